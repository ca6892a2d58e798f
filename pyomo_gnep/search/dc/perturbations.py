"""Source: steps 2 and 3 of Algorithm 2. Points y on level surfaces of φ are tested against the optimality condition.

With ξ = V(z), the paper's test Λ(y) < Θ(y) − ε says that the convex majorant of V at y reaches below ξ − ε. It can
only pass while ξ > 0, so at a zero of V this source waits for another to move the search on.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.reformulation.gap import GapPoint
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .local import ZERO_GAP, local_search

TEST_POINTS = 12  # for each stationary point; each costs three QPs
IMPROVEMENT = 1e-3  # ε, relative to ξ


def perturbations(search: Search) -> Points:
    local = local_search(search)
    tested: GapPoint | None = None
    while True:
        z = local.stationary
        if z is None or z is tested or z.value <= ZERO_GAP:
            search.clock.work += 1000
            yield None
            continue
        tested = z
        for _ in range(TEST_POINTS):
            x = _passing_point(search, z)
            if x is not None:
                yield Candidate(x)
                break
            yield None


def _passing_point(search: Search, z: GapPoint) -> Array | None:
    """The solution of (PL(y)) for a random test point y, if it passes the test."""
    local = local_search(search)
    y = _on_level_surface(search, z, search.random_point() - z.x)
    if y is None:
        return None
    x = local.linearized.minimise(local.gap.linearized_cost(y))
    if x is None:
        return None
    return x if local.gap.majorant(y, x) < (1 - IMPROVEMENT) * z.value else None


def _on_level_surface(search: Search, z: GapPoint, direction: Array) -> GapPoint | None:
    """A point y = z + t·direction with φ(y) = β − ξ, where β is the value of l at a random point."""
    gap, inner = local_search(search).gap, local_search(search).inner
    search.clock.work += 300
    far = gap.at(z.x + direction, inner)
    if far is None or not gap.is_quadratic:
        return far
    H, d = gap.times_H, gap.linear_term
    other = search.random_point()
    rise = other @ (H(other) / 2 + d) - z.x @ (H(z.x) / 2 + d)  # β − l(z) = φ(y) − φ(z)
    # Along the line, φ is convex and piecewise quadratic. Solve on the parabola through what is known of it.
    slope = (H(z.x) + d - z.gradient) @ direction
    bend = direction @ H(direction) / 2 - (far.value - z.value - z.gradient @ direction)
    discriminant = slope**2 + 4 * bend * rise
    if bend <= ZERO_GAP or discriminant < 0:
        return far
    return gap.at(z.x + (np.sqrt(discriminant) - slope) / (2 * bend) * direction, inner)
