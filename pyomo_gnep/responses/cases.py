"""Route: split a problem into a few smooth, continuous cases, by the values of its integers or the sides of its kinks.

A big-M or an idle penalty then leaves no trace in a case, and each case gets the route that suits it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .enumeration import MOST_VARIABLES
from .player import Player, better
from .problem import Problem, Response, joined_proof
from .route import Route, Table
from .settings import feasible_settings
from .smooth_player import SmoothPlayer

MOST_CASES = 16  # choices of the integers; past this a branching search is quicker
MOST_LISTED = 1024  # choices, before the rows sift them
MOST_SETTINGS = 400  # of switches, for a proof: each is usually convex, where the whole is not
MOST_ENTRIES = 10_000  # of the linear rows
MOST_KINKS = 3  # each doubles the cases
MOST_KEPT = 400  # cases whose routes are remembered


def _has_switches(player: Player) -> bool:
    """Whether its integers are all binary, and some turn rows on and off through products."""
    is_binary = (player.lb >= 0) & (player.ub <= 1)
    return isinstance(player, SmoothPlayer) and bool(is_binary[player.integer].all() and player.switched[1])


class Cases(Route[Player]):
    proof = "cases"

    def __init__(self, player: Player, table: Table) -> None:
        super().__init__(player, table)
        self._held: dict[bytes, Table] = {}

    @staticmethod
    def takes(player: Player) -> bool:
        if player.integer.any():
            is_small = player.linear_rows * len(player.lb) <= MOST_ENTRIES
            is_small = is_small and (player.integer.sum() <= MOST_VARIABLES or _has_switches(player))
            return bool(is_small and not player.integer.all())
        if not isinstance(player, SmoothPlayer) or not player.formulas.has_kinks or (player.lb < player.ub).sum() < 2:
            return False
        return 0 < player.formulas.by_pieces[1] <= MOST_KINKS

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        problem = replace(problem, known=None, prices=None, seconds=problem.seconds / 4)
        answers = list(self._by_integers(problem) if self.player.integer.any() else self._by_kinks(problem))
        leader = None
        for answer in answers:
            leader = better(leader, answer)
        if leader is None or (leader.is_empty and None in answers):
            return None
        if leader.gain == np.inf or None in answers:
            return leader if leader.ray is not None else leader.unproved(leader.doubt)
        known = [answer for answer in answers if answer is not None]
        if not all(answer.proof for answer in known):
            return None if leader.is_empty else leader.unproved(max(answer.doubt for answer in known))
        gap = 0.0 if leader.is_empty else max(answer.bound for answer in known) - leader.gain
        is_trusted = any(answer.is_trusted for answer in known)
        return replace(leader, gap=gap, proof=joined_proof(self.proof, known), is_trusted=is_trusted)

    def _choices(self, problem: Problem) -> Array | None:
        """Of the integers, less those that a row in them alone rules out, such as one that picks a segment."""
        player, linear = self.player, self.player.linear_rows
        if _has_switches(player) and isinstance(player, SmoothPlayer):
            return feasible_settings(player, problem, MOST_SETTINGS if problem.seconds else MOST_CASES)
        choices = player.hull(problem).lattice(MOST_LISTED)
        if choices is not None and choices.shape[1] > MOST_CASES:
            rows = np.flatnonzero(abs(player.A) @ ~player.integer == 0)
            A, whole = player.A[rows][:, player.integer], choices[player.integer]
            values, room = A @ whole, FEASIBILITY_TOL * (1 + abs(A) @ np.abs(whole))
            lower, upper = problem.lower[:linear][rows, None], problem.upper[:linear][rows, None]
            choices = choices[:, ((values >= lower - room) & (values <= upper + room)).all(axis=0)]
        return choices if choices is not None and choices.shape[1] <= MOST_CASES else None

    def _by_integers(self, problem: Problem) -> Iterator[Response | None]:
        player = self.player
        choices = self._choices(problem)
        if choices is None:
            return
        for values in choices.T:
            player.clock.check()
            key = values[player.integer].tobytes()
            table = self._held.get(key) or self.table.of(player.holding(values))
            held = table.player
            if len(self._held) < MOST_KEPT:
                self._held[key] = table
            # A local solve takes far longer to fail than a linear program takes to show why.
            is_ruled_out = isinstance(held, SmoothPlayer) and held.has_curved_rows and held.has_conflict(problem)
            answer = None if is_ruled_out else table.respond(problem)
            yield problem.no_strategy(self.proof) if answer is None and held.has_conflict(problem) else answer

    @cached_property
    def _pieces(self) -> Table:
        player = self.player
        assert isinstance(player, SmoothPlayer)
        domain = player.lb, player.ub, player.integer
        return self.table.of(
            SmoothPlayer(player.formulas.by_pieces[0], player.A, *domain, player.clock, player.players)
        )

    def _by_kinks(self, problem: Problem) -> Iterator[Response | None]:
        assert isinstance(self.player, SmoothPlayer)
        count = self.player.formulas.by_pieces[1]
        limits = {"lower": np.r_[problem.lower, np.zeros(count)], "upper": np.r_[problem.upper, np.full(count, np.inf)]}
        for signs in product((-1.0, 1.0), repeat=count):
            self.player.clock.check()
            rivals = Rounded(np.r_[problem.rivals.value, signs], np.r_[problem.rivals.error, np.zeros(count)])
            piece = replace(problem, rivals=rivals, lower=limits["lower"], upper=limits["upper"])
            answer = self._pieces.respond(piece)
            if answer is None or answer.is_empty or answer.ray is not None:
                yield answer
                continue
            # The piece's gain is measured from a cost that the player does not have. A point that is a hair on the
            # wrong side of a kink pays the penalty, which is no part of the piece's bound.
            found = self.player.deviation(problem, answer.y)
            if found is None or not answer.proof:
                yield found
                continue
            smooth_terms = self.player.formulas.by_pieces[0].terms_at(found.y, rivals.value)
            now = self.player.formulas.terms_at(problem.y, problem.rivals.value)
            bound = now.sum() - smooth_terms.sum() + answer.gap
            yield replace(answer, gain=found.gain, gap=max(bound - found.gain, 0.0))
