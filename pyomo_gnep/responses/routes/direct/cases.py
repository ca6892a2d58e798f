"""A best response by splitting the player's problem into a few smooth, continuous cases.

- A mixed-integer player has a case for each assignment of its integers.
- A continuous player whose functions have kinks, |z| or max(z, 0), has a case for each choice of the signs of the z.

A big-M constant or an inactive penalty then leaves no trace in a case. Each case goes to an oracle of its own, which
picks the method that suits it. The best response is the best of the cases' strategies, and the bound on the gain (the
decrease in the player's cost) is the largest of their bounds.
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

from .enumeration import MAX_ENUMERATION_VARIABLES

# With more assignments of the integers than this, branch and bound is quicker.
MAX_INTEGER_CASES = 16
# At most this many assignments are listed before the constraints filter them.
MAX_LISTED_ASSIGNMENTS = 1024
# A proof may take this many assignments of indicator variables, since each case is usually convex and the union is not.
MAX_INDICATOR_CASES = 400
# A player whose matrix of linear constraints has more entries than this is not split.
MAX_CASE_MATRIX_ENTRIES = 10_000
# Each kink doubles the number of cases.
MAX_CASE_KINKS = 3
# The oracles of at most this many cases are kept between responses.
MAX_CACHED_CASES = 400


def _has_indicators(player: Player) -> bool:
    """Test whether the player's integers are all binary, and some turn constraints on and off through products."""
    is_binary = (player.lb >= 0) & (player.ub <= 1)
    return isinstance(player, NonlinearPlayer) and bool(is_binary[player.integer].all() and player.split_indicators[1])


class Cases(Route[Player]):
    """Case splitting, for a mixed-integer player with few integers or a continuous player with few kinks."""

    proof = "cases"

    def __init__(self, player: Player, oracle: OracleProtocol) -> None:
        super().__init__(player, oracle)
        self._case_oracles: dict[bytes, OracleProtocol] = {}

    @staticmethod
    def takes(player: Player) -> bool:
        if player.integer.any():
            is_small = player.linear_count * len(player.lb) <= MAX_CASE_MATRIX_ENTRIES
            is_small = is_small and (player.integer.sum() <= MAX_ENUMERATION_VARIABLES or _has_indicators(player))
            return bool(is_small and not player.integer.all())
        if not isinstance(player, NonlinearPlayer) or not player.formulas.has_kinks:
            return False
        # A single free variable is left to coordinate search and interval arithmetic, which handle kinks directly.
        if (player.lb < player.ub).sum() < 2:
            return False
        return 0 < player.formulas.smooth_pieces[1] <= MAX_CASE_KINKS

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        problem = replace(problem, known=None, multipliers=None, seconds=problem.seconds / 4)
        answers = list(self._integer_cases(problem) if self.player.integer.any() else self._kink_cases(problem))
        best_case = None
        for answer in answers:
            best_case = better(best_case, answer)
        # An answer of None is a case that was not solved, so that nothing is proved about the union.
        if best_case is None or (best_case.is_infeasible and None in answers):
            return None
        if best_case.gain == np.inf or None in answers:
            return best_case if best_case.ray is not None else best_case.unproved(best_case.reason_unproved)
        solved = [answer for answer in answers if answer is not None]
        if not all(answer.proof for answer in solved):
            reason = max(answer.reason_unproved for answer in solved)
            return None if best_case.is_infeasible else best_case.unproved(reason)
        gap = 0.0 if best_case.is_infeasible else max(answer.bound for answer in solved) - best_case.gain
        is_unverified = any(answer.is_unverified for answer in solved)
        return replace(best_case, gap=gap, proof=joined_proof(self.proof, solved), is_unverified=is_unverified)

    def _assignments(self, problem: Problem) -> Array | None:
        """Return the assignments of the integers as columns of strategies, or None if there are too many.

        A long list is filtered by the constraints in integers alone, such as one that selects a single segment.
        """
        player, linear = self.player, self.player.linear_count
        if _has_indicators(player) and isinstance(player, NonlinearPlayer):
            return feasible_assignments(player, problem, MAX_INDICATOR_CASES if problem.seconds else MAX_INTEGER_CASES)
        assignments = player.bounding_box(problem).lattice(MAX_LISTED_ASSIGNMENTS)
        if assignments is not None and assignments.shape[1] > MAX_INTEGER_CASES:
            rows = np.flatnonzero(abs(player.A) @ ~player.integer == 0)
            A, integers = player.A[rows][:, player.integer], assignments[player.integer]
            values, tol = A @ integers, FEASIBILITY_TOL * (1 + abs(A) @ np.abs(integers))
            lower, upper = problem.lower[:linear][rows, None], problem.upper[:linear][rows, None]
            assignments = assignments[:, ((values >= lower - tol) & (values <= upper + tol)).all(axis=0)]
        return assignments if assignments is not None and assignments.shape[1] <= MAX_INTEGER_CASES else None

    def _integer_cases(self, problem: Problem) -> Iterator[Response | None]:
        """Yield the response for each assignment of the integers, or None for one that could not be solved."""
        player = self.player
        assignments = self._assignments(problem)
        if assignments is None:
            return
        for values in assignments.T:
            player.clock.check()
            key = values[player.integer].tobytes()
            oracle = self._case_oracles.get(key) or self.oracle.for_player(player.with_integers_fixed(values))
            case = oracle.player
            if len(self._case_oracles) < MAX_CACHED_CASES:
                self._case_oracles[key] = oracle
            # A local solve takes far longer to fail than a linear program takes to prove infeasibility.
            is_ruled_out = (
                isinstance(case, NonlinearPlayer)
                and case.has_nonlinear_constraints
                and case.is_proved_infeasible(problem)
            )
            answer = None if is_ruled_out else oracle.respond(problem)
            yield problem.infeasible(self.proof) if answer is None and case.is_proved_infeasible(problem) else answer

    @cached_property
    def _piece_oracle(self) -> OracleProtocol:
        """The oracle of all smooth pieces. Each kink z = 0 adds a parameter s = ±1 and a constraint s·z ≥ 0."""
        player = self.player
        assert isinstance(player, NonlinearPlayer)
        domain = player.lb, player.ub, player.integer
        return self.oracle.for_player(
            NonlinearPlayer(player.formulas.smooth_pieces[0], player.A, *domain, player.clock, player.player_count)
        )

    def _kink_cases(self, problem: Problem) -> Iterator[Response | None]:
        """Yield the response on each smooth piece, or None for one that could not be solved."""
        player = self.player
        assert isinstance(player, NonlinearPlayer)
        smooth_formulas, kinks = player.formulas.smooth_pieces
        lower, upper = np.r_[problem.lower, np.zeros(kinks)], np.r_[problem.upper, np.full(kinks, np.inf)]
        for signs in product((-1.0, 1.0), repeat=kinks):
            player.clock.check()
            parameters = Rounded(np.r_[problem.rivals.value, signs], np.r_[problem.rivals.error, np.zeros(kinks)])
            answer = self._piece_oracle.respond(replace(problem, rivals=parameters, lower=lower, upper=upper))
            if answer is None or answer.is_infeasible or answer.ray is not None:
                yield answer
                continue
            # The current strategy may lie on another piece, so the gain is measured again on the true cost.
            found = player.deviation(problem, answer.y)
            if found is None or not answer.proof:
                yield found
                continue
            # The bound uses the smooth cost, since a point just on the wrong side of a kink pays a penalty that is no
            # part of the piece.
            smooth_terms = smooth_formulas.terms_at(found.y, parameters.value)
            current_terms = player.formulas.terms_at(problem.y, problem.rivals.value)
            bound = current_terms.sum() - smooth_terms.sum() + answer.gap
            yield replace(answer, gain=found.gain, gap=max(bound - found.gain, 0.0))
