"""The best response of a quadratic player whose problem decomposes, as that of a firm in separate markets does.

Two variables are linked if they share a constraint or an entry of the Hessian. Each connected component of that graph
is a smaller quadratic program, which goes to an oracle of its own with an equal share of the tolerance. The parts'
gains (their decreases in cost) add up, and so do their optimality gaps.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.definiteness import gershgorin_bounds
from pyomo_gnep.algebra.matrices import MAX_DENSE_ENTRIES, Array, connected_components, dense, entries
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response, joined_proof
from pyomo_gnep.responses.routes.base import OracleProtocol, Route

# Each part costs a millisecond or so.
MAX_RESPONSE_PARTS = 2000
# This label gathers the variables that are linked to nothing into one part, which has a closed form.
_ISOLATED_LABEL = -1
# This label gathers the components that are continuous and plainly convex into one part, which takes one solve.
_CONVEX_LABEL = -2


class _Part(NamedTuple):
    """An independent part of a player's problem."""

    variables: Array
    constraints: Array
    oracle: OracleProtocol


class IndependentParts(Route[QuadraticPlayer]):
    """Decomposition, for a quadratic player that is nonconvex or has integers."""

    proof = "parts"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and not player.is_convex

    @cached_property
    def _parts(self) -> list[_Part]:
        """The parts, or an empty list if there is only one or there are too many."""
        player, n = self.player, len(self.player.lb)
        # The nodes of the graph are the n variables and then the constraints.
        A_rows, A_columns, _ = entries(player.A)
        Q_rows, Q_columns, _ = entries(player.Q)
        label = connected_components(n + player.linear_count, np.r_[n + A_rows, Q_rows], np.r_[A_columns, Q_columns])
        may_be_nonconvex = np.zeros(len(label), bool)
        may_be_nonconvex[label[:n][player.integer | (gershgorin_bounds(player.Q) < 0)]] = True
        is_isolated = np.bincount(label)[label] == 1
        label = np.select([is_isolated, may_be_nonconvex[label]], [_ISOLATED_LABEL, label], _CONVEX_LABEL)
        # A constraint that depends on no variable joins the part of the first variable.
        label[n:][label[n:] == _ISOLATED_LABEL] = label[0]
        if not 1 < len(labels := np.unique(label)) <= MAX_RESPONSE_PARTS:
            return []
        return [self._part(np.flatnonzero(label[:n] == one), np.flatnonzero(label[n:] == one)) for one in labels]

    def _part(self, variables: Array, constraints: Array) -> _Part:
        """Build the player that has only these variables and constraints, and its oracle."""
        player = self.player
        Q, A = player.Q[variables][:, variables], player.A[constraints][:, variables]
        if len(variables) * (len(variables) + len(constraints)) <= MAX_DENSE_ENTRIES:
            Q, A = dense(Q), dense(A)
        limits = player.limits[0][constraints], player.limits[1][constraints]
        domain = player.lb[variables], player.ub[variables], player.integer[variables]
        # The memory for tables of faces is divided by the number of players. This gives a part its share by size.
        player_count = player.player_count * len(player.lb) // len(variables)
        part_player = QuadraticPlayer(Q, A, limits, *domain, player.clock, player_count)
        return _Part(variables, constraints, self.oracle.for_player(part_player))

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if not self._parts:
            return None
        y, answers = problem.y.copy(), []
        deadline = self.player.clock.elapsed + problem.seconds
        for variables, constraints, oracle in self._parts:
            self.player.clock.check()
            # A part may use all the time that is left, and gets an equal share even if none is.
            seconds = problem.seconds and max(deadline - self.player.clock.elapsed, problem.seconds / len(self._parts))
            answer = oracle.respond(problem.restricted(variables, constraints, 1 / len(self._parts), seconds))
            if answer is None or answer.is_infeasible:
                return answer and replace(answer, y=problem.y)
            y[variables] = answer.y
            answers.append(answer)
        # Every part is feasible, so an unbounded ray of one part, padded with zeros, is a ray of the full problem.
        for (variables, _, _), answer in zip(self._parts, answers):
            if answer.ray is not None:
                return replace(answer, y=y, ray=np.bincount(variables, answer.ray, len(y)))
        found = Response(y, sum(answer.gain for answer in answers))
        if not all(answer.proof for answer in answers):
            return found.unproved(max(answer.reason_unproved for answer in answers))
        proved = found.proved(joined_proof(self.proof, answers), sum(answer.gap for answer in answers))
        return replace(proved, is_unverified=any(answer.is_unverified for answer in answers))
