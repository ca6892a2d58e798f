"""CasADi, loaded when it is first used: it is slow to load, and a small linear-quadratic game never needs it."""

from typing import TYPE_CHECKING, TypeAlias

from pyomo.common.dependencies import attempt_import

if TYPE_CHECKING:
    import casadi

ca = attempt_import("casadi", defer_import=True)[0]

Symbolic: TypeAlias = "casadi.SX"  # a column or matrix of expressions
Graph: TypeAlias = "casadi.SX | casadi.MX"  # the same, or with whole matrices as its nodes
Numeric: TypeAlias = "casadi.DM"
Compiled: TypeAlias = "casadi.Function"
