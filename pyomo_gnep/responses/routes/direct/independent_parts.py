"""Route: a quadratic program that falls into independent parts, such as a firm's separate markets, part by part."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.definiteness import gershgorin_bounds
from pyomo_gnep.algebra.matrices import MAX_DENSE_ENTRIES, Array, connected_components, dense, entries
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response, joined_proof
from pyomo_gnep.responses.routes.base import OracleProtocol, Route

MOST_PARTS = 2000  # each costs a millisecond or so


class IndependentParts(Route[QuadraticPlayer]):
    proof = "parts"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and not player.is_convex

    @cached_property
    def _parts(self) -> list[tuple[Array, Array, OracleProtocol]]:
        """Each one's variables and rows. The convex parts stay together, and so do the lone variables."""
        player, n = self.player, len(self.player.lb)
        (rows, columns, _), (first, second, _) = entries(player.A), entries(player.Q)
        label = connected_components(n + player.linear_count, np.r_[n + rows, first], np.r_[columns, second])
        is_hard = np.zeros(len(label), bool)
        is_hard[label[:n][player.integer | (gershgorin_bounds(player.Q) < 0)]] = True
        label = np.select([np.bincount(label)[label] == 1, is_hard[label]], [-1, label], -2)
        label[n:][label[n:] == -1] = label[0]  # a row that mentions no variable
        if not 1 < len(labels := np.unique(label)) <= MOST_PARTS:
            return []
        return [self._part(np.flatnonzero(label[:n] == one), np.flatnonzero(label[n:] == one)) for one in labels]

    def _part(self, own: Array, rows: Array) -> tuple[Array, Array, OracleProtocol]:
        player = self.player
        Q, A = player.Q[own][:, own], player.A[rows][:, own]
        if len(own) * (len(own) + len(rows)) <= MAX_DENSE_ENTRIES:
            Q, A = dense(Q), dense(A)
        limits, domain = (player.limits[0][rows], player.limits[1][rows]), (player.lb[own], player.ub[own])
        sharers = player.player_count * len(player.lb) // len(own)  # of the memory for tables of faces
        return (
            own,
            rows,
            self.oracle.for_player(QuadraticPlayer(Q, A, limits, *domain, player.integer[own], player.clock, sharers)),
        )

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if not self._parts:
            return None
        y, answers = problem.y.copy(), []
        until = self.player.clock.elapsed + problem.seconds
        for own, rows, table in self._parts:
            self.player.clock.check()
            seconds = problem.seconds and max(until - self.player.clock.elapsed, problem.seconds / len(self._parts))
            answer = table.respond(problem.restricted(own, rows, 1 / len(self._parts), seconds))
            if answer is None or answer.is_infeasible:
                return answer and replace(answer, y=problem.y)
            y[own] = answer.y
            answers.append(answer)
        for (own, _, _), answer in zip(self._parts, answers):
            if answer.ray is not None:
                return replace(answer, y=y, ray=np.bincount(own, answer.ray, len(y)))
        found = Response(y, sum(answer.gain for answer in answers))
        if not all(answer.proof for answer in answers):
            return found.unproved(max(answer.reason_unproved for answer in answers))
        proved = found.proved(joined_proof(self.proof, answers), sum(answer.gap for answer in answers))
        return replace(proved, is_unverified=any(answer.is_unverified for answer in answers))
