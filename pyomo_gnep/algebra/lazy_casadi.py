"""CasADi, the library for automatic differentiation, imported on first use as `ca`, and aliases for its types.

It is slow to load, and a small linear-quadratic game never needs it. The aliases are strings, so that an annotation
does not trigger the import.
"""

from typing import TYPE_CHECKING, TypeAlias

from pyomo.common.dependencies import attempt_import

if TYPE_CHECKING:
    import casadi

ca = attempt_import("casadi", defer_import=True)[0]

# A matrix of scalar expressions, which is often a single column or a single entry.
Symbolic: TypeAlias = "casadi.SX"
# An expression graph whose nodes are either scalar operations (SX) or matrix operations (MX).
Graph: TypeAlias = "casadi.SX | casadi.MX"
# A matrix of numbers.
Numeric: TypeAlias = "casadi.DM"
# A function from input symbols to output expressions, which can be called on numbers or on other expressions.
Compiled: TypeAlias = "casadi.Function"
