"""Sources: the user's starting point, a feasible point, and random restarts."""

from .candidates import Candidate, Points
from .state import Search


def given_start(search: Search) -> Points:
    yield Candidate(search.start, stop_at_first_gain=search.traits.is_large)


def feasible_start(search: Search) -> Points:
    """Gives the result a feasible point to fall back on, or ends the search with the proof that there is none."""
    if search.feasible_point is not None:
        yield Candidate(search.feasible_point, stop_at_first_gain=search.traits.is_large)


def restarts(search: Search) -> Points:
    while True:
        yield Candidate(search.random_point())
