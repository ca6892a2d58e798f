"""Route, which only finds: local minima of a quadratic program with its integers held, by convex majorants."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.definiteness import gershgorin_bounds, matrix_modulus
from pyomo_gnep.algebra.matrices import Array, Matrix, dense, is_dense, max_norm
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.subsolvers.daqp import DenseProgram
from pyomo_gnep.subsolvers.highs import solve_linear
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.subsolvers.solution import Solution
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .box_descent import MAX_DESCENT_VARIABLES, BoxDescent

STEPS = 60  # they converge linearly, and a point that is nearly a minimum refutes as well
EXTRA_STARTS = 4  # seeded, around the point
DENSE_SOLVER_LIMIT = 150  # continuous variables; past it the sparse solver is quicker
RUNAWAY = 1e9  # the cost is taken to fall for ever
SHIFT_FACTOR, LEAST_SHIFT = 1.1, 1e-3  # of the eigenvalue and the largest entry; they keep a majorant well conditioned


class ProximalSteps(Route[QuadraticPlayer]):
    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and not player.integer.all() and not BoxDescent.takes(player)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, starts = self.player, problem.starts
        if not starts:
            if player.integer.any() or player.is_convex or len(player.lb) > MAX_DESCENT_VARIABLES:
                return None
            shifts = np.random.default_rng(0).normal(size=(EXTRA_STARTS, len(player.lb)))
            reach = np.minimum(player.ub - player.lb, np.maximum(np.abs(problem.y), 1))
            starts = (problem.y, *(problem.y + reach * shifts))
        found = None
        for start in starts:
            found = better(found, self._descend(problem, player.clip(start)))
            if player.clock.expired:
                break
        return found

    @cached_property
    def _majorant(self) -> tuple[Matrix, float]:
        """The Hessian in the continuous variables, and the shift that was added to make it convex."""
        free = ~self.player.integer
        Q = self.player.Q[free][:, free]
        Q = dense(Q) if free.sum() <= DENSE_SOLVER_LIMIT else sparse.csr_array(Q)
        if matrix_modulus(Q) is not None:
            return Q, 0.0
        if is_dense(Q):
            least = np.linalg.eigvalsh(Q)[0]
            identity = np.eye(len(Q))
        else:
            least = gershgorin_bounds(Q).min()
            identity = sparse.eye_array(Q.shape[0])
        shift = SHIFT_FACTOR * max(-least, 0.0) + LEAST_SHIFT * abs(Q).max()
        return Q + shift * identity, shift

    def _descend(self, problem: Problem, y: Array) -> Response | None:
        player = self.player
        free = ~player.integer
        H, shift = self._majorant
        held = np.where(free, 0.0, y)
        A, used = player.A[:, free], player.A @ held
        rows = np.flatnonzero(abs(A).sum(axis=1))
        limits = (problem.lower - used)[rows], (problem.upper - used)[rows], player.lb[free], player.ub[free]
        unit = abs(H).max() or problem.accuracy.unit
        slope = (problem.gradient + player.Q @ (held - problem.y))[free]
        if not player.nonzeros:
            vertex = solve_linear(H, slope / (max_norm(slope) or 1.0), A[rows], limits, player.clock)
            y[free] = y[free] if vertex is None else vertex.x
            return None if vertex is None else player.deviation(problem, y)
        program = DenseProgram(H / unit, A[rows], limits, player.clock) if is_dense(H) else None

        def minimise(c: Array) -> Solution | None:
            solution = None if program is None else program.minimise(c)
            if solution is None:
                return solve_sparse(H / unit, c, A[rows], limits, player.clock)
            return solution

        for step in range(STEPS if shift else 1):
            solution = minimise((slope - shift * y[free]) / unit)
            if solution is None or max_norm(solution.x) > RUNAWAY:
                if not step:
                    return None
                break
            length = max_norm(solution.x - y[free])
            y[free] = solution.x
            if length < FEASIBILITY_TOL or player.clock.expired:
                break
        return player.deviation(problem, y)
