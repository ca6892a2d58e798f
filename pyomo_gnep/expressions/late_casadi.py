"""CasADi, loaded when it is first used: it is slow to load, and a linear-quadratic game never needs it."""

from typing import TYPE_CHECKING, TypeAlias

from pyomo.common.dependencies import attempt_import

if TYPE_CHECKING:
    import casadi

ca = attempt_import("casadi", defer_import=True)[0]

Symbolic: TypeAlias = "casadi.SX"  # a column or matrix of expressions
Compiled: TypeAlias = "casadi.Function"
