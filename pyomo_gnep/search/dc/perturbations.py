"""The global search of the D.C. method, which tries to improve on a local minimum of the Nikaido-Isoda gap V.

The gap is a difference of convex functions, V = l − φ, with l(x) = ½x'Hx + d'x (see reformulation/gap.py). Let the
local search have ended at z, with V(z) = ξ. If z is a global minimiser over the feasible set X, then for every y and β
with φ(y) = β − ξ,

    l(x) − β  ≥  ∇φ(y)'(x − y)     for all x in X.

We draw test points y on such level surfaces of φ. For each, a convex program finds the x that violates this condition
most. A violation by more than ε says that the convex majorant l(x) − φ(y) − ∇φ(y)'(x − y) of V falls below ξ − ε. Then
V(x) does too, and the local search restarts from x.

These are steps 2 and 3 of Algorithm 2 in Gompil, Sagaarenchen, Sukhee and Rentsen, "D.C. programming approach to
generalized Nash equilibrium with quadratic objective functions" (2026), where the test reads Λ(y) < Θ(y) − ε. Since
V ≥ 0, it can pass only while ξ > 0. At a zero of V that is not an equilibrium, other test points must move the search.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.reformulation.gap import GapPoint
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .local_search import ZERO_GAP, local_search

# At most this many test points y are tried for each z. Each costs three QPs.
MAX_LEVEL_SURFACE_POINTS = 12
# This is ε, relative to ξ.
MIN_RELATIVE_GAP_IMPROVEMENT = 1e-3


def perturbations(search: Search) -> Points:
    """Each time that the local search stops at a positive gap, try to yield a point with a lower gap."""
    local = local_search(search)
    tested: GapPoint | None = None
    while True:
        z = local.last_point
        if z is None or z is tested or z.value <= ZERO_GAP:
            # There is nothing new to test. The charge hands the next turns to the rest of the search.
            search.clock.work += 1000
            yield None
            continue
        tested = z
        for _ in range(MAX_LEVEL_SURFACE_POINTS):
            x = _improving_point(search, z)
            if x is not None:
                yield Candidate(x)
                break
            yield None


def _improving_point(search: Search, z: GapPoint) -> Array | None:
    """Minimise the majorant of V at a random test point y. Return the minimiser if it improves on z, or else None."""
    local = local_search(search)
    y = _on_level_surface(search, z, search.random_point() - z.x)
    if y is None:
        return None
    x = local.linearized.minimise(local.gap.linearized_cost(y))
    if x is None:
        return None
    return x if local.gap.majorant(y, x) < (1 - MIN_RELATIVE_GAP_IMPROVEMENT) * z.value else None


def _on_level_surface(search: Search, z: GapPoint, direction: Array) -> GapPoint | None:
    """Return a point y = z + t·direction with φ(y) ≈ β − ξ, where β is the value of l at a random point.

    If the costs are not quadratic, or no such t is found, t is 1. None means that the gap could not be evaluated.
    """
    gap, inner = local_search(search).gap, local_search(search).inner
    search.clock.work += 300
    end = gap.at(z.x + direction, inner)
    if end is None or not gap.is_quadratic:
        return end
    times_H, d = gap.times_H, gap.linear_term
    other = search.random_point()
    # This is β − l(z), which is the required φ(y) − φ(z).
    increase = other @ (times_H(other) / 2 + d) - z.x @ (times_H(z.x) / 2 + d)
    # Along the line, φ is convex and piecewise quadratic. It is modelled by the parabola φ(z) + b·t + a·t², which
    # matches its derivative at t = 0 and its value at t = 1.
    b = (times_H(z.x) + d - z.gradient) @ direction
    a = direction @ times_H(direction) / 2 - (end.value - z.value - z.gradient @ direction)
    discriminant = b**2 + 4 * a * increase
    if a <= ZERO_GAP or discriminant < 0:
        return end
    return gap.at(z.x + (np.sqrt(discriminant) - b) / (2 * a) * direction, inner)
