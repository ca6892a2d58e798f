"""What every solver of arrays takes and gives."""

from dataclasses import dataclass

from pyomo_gnep.algebra.matrices import Array

Limits = tuple[Array, Array, Array, Array]  # lower and upper for the rows, then lb and ub

QP_TOLERANCE = 1e-11  # a hundredth of FEASIBILITY, so that an answer passes that test with room to spare


@dataclass(frozen=True, eq=False)
class Solution:
    """A point and its row prices λ, signed so that gradient + A'λ = 0: positive at an upper limit."""

    x: Array
    prices: Array
