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
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response, joined_proof
from pyomo_gnep.responses.proofs.indicator_assignments import feasible_assignments
from pyomo_gnep.responses.routes.base import OracleProtocol, Route
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .enumeration import MOST_VARIABLES

MOST_CASES = 16  # choices of the integers; past this a branching search is quicker
MOST_LISTED = 1024  # choices, before the rows sift them
MOST_SETTINGS = 400  # of switches, for a proof: each is usually convex, where the whole is not
MOST_ENTRIES = 10_000  # of the linear rows
MOST_KINKS = 3  # each doubles the cases
MOST_KEPT = 400  # cases whose routes are remembered


def _has_switches(player: Player) -> bool:
    """Whether its integers are all binary, and some turn rows on and off through products."""
    is_binary = (player.lb >= 0) & (player.ub <= 1)
    return isinstance(player, NonlinearPlayer) and bool(is_binary[player.integer].all() and player.split_indicators[1])


class Cases(Route[Player]):
    proof = "cases"

    def __init__(self, player: Player, table: OracleProtocol) -> None:
        super().__init__(player, table)
        self._held: dict[bytes, OracleProtocol] = {}

    @staticmethod
    def takes(player: Player) -> bool:
        if player.integer.any():
            is_small = player.linear_count * len(player.lb) <= MOST_ENTRIES
            is_small = is_small and (player.integer.sum() <= MOST_VARIABLES or _has_switches(player))
            return bool(is_small and not player.integer.all())
        if (
            not isinstance(player, NonlinearPlayer)
            or not player.formulas.has_kinks
            or (player.lb < player.ub).sum() < 2
        ):
            return False
        return 0 < player.formulas.smooth_pieces[1] <= MOST_KINKS

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        problem = replace(problem, known=None, multipliers=None, seconds=problem.seconds / 4)
        answers = list(self._by_integers(problem) if self.player.integer.any() else self._by_kinks(problem))
        leader = None
        for answer in answers:
            leader = better(leader, answer)
        if leader is None or (leader.is_infeasible and None in answers):
            return None
        if leader.gain == np.inf or None in answers:
            return leader if leader.ray is not None else leader.unproved(leader.reason_unproved)
        known = [answer for answer in answers if answer is not None]
        if not all(answer.proof for answer in known):
            return None if leader.is_infeasible else leader.unproved(max(answer.reason_unproved for answer in known))
        gap = 0.0 if leader.is_infeasible else max(answer.bound for answer in known) - leader.gain
        is_trusted = any(answer.is_unverified for answer in known)
        return replace(leader, gap=gap, proof=joined_proof(self.proof, known), is_unverified=is_trusted)

    def _choices(self, problem: Problem) -> Array | None:
        """Of the integers, less those that a row in them alone rules out, such as one that picks a segment."""
        player, linear = self.player, self.player.linear_count
        if _has_switches(player) and isinstance(player, NonlinearPlayer):
            return feasible_assignments(player, problem, MOST_SETTINGS if problem.seconds else MOST_CASES)
        choices = player.bounding_box(problem).lattice(MOST_LISTED)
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
            table = self._held.get(key) or self.oracle.for_player(player.with_integers_fixed(values))
            held = table.player
            if len(self._held) < MOST_KEPT:
                self._held[key] = table
            # A local solve takes far longer to fail than a linear program takes to show why.
            is_ruled_out = (
                isinstance(held, NonlinearPlayer)
                and held.has_nonlinear_constraints
                and held.is_proved_infeasible(problem)
            )
            answer = None if is_ruled_out else table.respond(problem)
            yield problem.infeasible(self.proof) if answer is None and held.is_proved_infeasible(problem) else answer

    @cached_property
    def _pieces(self) -> OracleProtocol:
        player = self.player
        assert isinstance(player, NonlinearPlayer)
        domain = player.lb, player.ub, player.integer
        return self.oracle.for_player(
            NonlinearPlayer(player.formulas.smooth_pieces[0], player.A, *domain, player.clock, player.player_count)
        )

    def _by_kinks(self, problem: Problem) -> Iterator[Response | None]:
        assert isinstance(self.player, NonlinearPlayer)
        count = self.player.formulas.smooth_pieces[1]
        limits = {"lower": np.r_[problem.lower, np.zeros(count)], "upper": np.r_[problem.upper, np.full(count, np.inf)]}
        for signs in product((-1.0, 1.0), repeat=count):
            self.player.clock.check()
            rivals = Rounded(np.r_[problem.rivals.value, signs], np.r_[problem.rivals.error, np.zeros(count)])
            piece = replace(problem, rivals=rivals, lower=limits["lower"], upper=limits["upper"])
            answer = self._pieces.respond(piece)
            if answer is None or answer.is_infeasible or answer.ray is not None:
                yield answer
                continue
            # The piece's gain is measured from a cost that the player does not have. A point that is a hair on the
            # wrong side of a kink pays the penalty, which is no part of the piece's bound.
            found = self.player.deviation(problem, answer.y)
            if found is None or not answer.proof:
                yield found
                continue
            smooth_terms = self.player.formulas.smooth_pieces[0].terms_at(found.y, rivals.value)
            now = self.player.formulas.terms_at(problem.y, problem.rivals.value)
            bound = now.sum() - smooth_terms.sum() + answer.gap
            yield replace(answer, gain=found.gain, gap=max(bound - found.gain, 0.0))
