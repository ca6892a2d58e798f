"""The simplest generators of test points for the search: the user's start, a feasible point, and random points.

In a large game, measuring how much every player gains by deviating takes long. So the check of a starting point stops
at the first player who gains.
"""

from .candidates import Candidate, Points
from .state import Search


def given_start(search: Search) -> Points:
    """Yield the model's initial values, with defaults where the user gave none."""
    yield Candidate(search.start, stop_at_first_gain=search.traits.is_large)


def feasible_start(search: Search) -> Points:
    """Yield a feasible point for the result to fall back on. Raises `Infeasible` if there is proved to be none."""
    if search.feasible_point is not None:
        yield Candidate(search.feasible_point, stop_at_first_gain=search.traits.is_large)


def restarts(search: Search) -> Points:
    """Yield random points within the bounds, without end."""
    while True:
        yield Candidate(search.random_point())
