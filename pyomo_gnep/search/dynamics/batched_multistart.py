"""Batched multistart best response, as a source of test points for large nonconvex linear-quadratic games.

Hundreds of runs of best-response dynamics advance together, as the columns of one matrix. Users see this source under
the name "crowd". The shared constraints, lower ≤ Ax ≤ upper, are dualised, so that in each run the players respond to
the gradients

    Mx + d + E'λ + p.

Here Mx + d stacks each player's gradient in its own variables, E is A with each player's weight on the multipliers,
and p is a random perturbation. After each sweep the multipliers take the step of the method of multipliers,

    λ ← ρ(s − clip(s, lower, upper)),        s = Ax + λ/ρ.

A round starts all runs from random points, and is of one of two kinds:

- An unperturbed round is long and damped, which suppresses the cycles of undamped best responses.
- In a perturbed round p fades to zero over the first sweeps. That reaches equilibria far from where the dynamics
  usually settle. The round is short unless there are multipliers, which need a long one to converge.

A run's residual is the 1-norm of its undamped steps in a sweep. A round may replace the runs with the largest residuals
by copies of those with the smallest. After each sweep the run with the smallest is yielded, if its face (its active
bounds and integer values) is new and has nearly stopped changing. The search polishes it there by Newton's method.
"""

from collections.abc import Generator

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .sweep import DYNAMICS_DIVERGENCE_LIMIT, BatchResponder, SweepResult, sweep

# A larger batch is no cheaper for each run.
MAX_BATCH_RUNS = 512
# An unperturbed round has fewer runs, because it is about four times as long.
MAX_UNPERTURBED_RUNS = MAX_BATCH_RUNS // 4
# The number of runs is chosen so that a sweep takes about this much work, in nominal microseconds.
TARGET_SWEEP_WORK = 20_000.0
# Within a sweep, control returns to the search after this much work.
BATCH_WORK_PER_YIELD = 5000.0
# A long round has this many sweeps.
LONG_ROUND_SWEEPS = 40
# A short round has this many sweeps.
SHORT_ROUND_SWEEPS = 11
# This many short rounds follow each long one.
SHORT_ROUNDS_PER_LONG_ROUND = 6
# An unperturbed round begins with this many sweeps of half steps, which average out the random start.
WARM_UP_SWEEPS = 3
# The perturbation falls linearly to zero over this many sweeps.
PERTURBED_SWEEPS = 6
# A run is yielded only if its last sweep changed the active bound or the integer value of at most this many variables.
MAX_FACE_CHANGES = 2
# This lower limit keeps a constraint with no coefficients from causing a division by zero.
MIN_DUAL_CURVATURE = 1e-12
# In the size of a perturbation, a rival's variable counts as ranging over at most this width.
MAX_RIVAL_RANGE = 2.0

# No value of the parameters below suits every game, so each run or round draws its own.

# The step ρ is drawn from this range, as a share of the step that would remove a violation if the Hessian were I.
MULTIPLIER_STEP_RANGE = (0.2, 1.0)
# The size of the perturbation is drawn from this range, as a multiple of how far the rivals can move the gradient.
GRADIENT_PERTURBATION_RANGE = (0.7, 1.7)
# In a short round, a run moves by one of these shares of the way to each response.
SHORT_ROUND_DAMPING = (1.0, 1.0, 0.7)
# In a long round, it moves by one of these.
LONG_ROUND_DAMPING = (1.0, 0.7, 0.5, 0.25)
# A round replaces one of these shares of its runs after each sweep.
REPLACED_RUN_SHARES = (0.0, 0.0, 0.1, 0.3)


def batched_multistart(search: Search) -> Points:
    """Yield the candidates of unperturbed and perturbed rounds in turn, without end."""
    certifier = _certifier_without_shared_constraints(search)
    responders: list[BatchResponder] = []
    work_per_run = 0.0
    for k in range(search.game.players):
        responders.append(BatchResponder(certifier, k))
        work_per_run += responders[k].work_per_point
        yield None
    runs = int(np.clip(TARGET_SWEEP_WORK / work_per_run, 1, MAX_BATCH_RUNS))
    dynamics = _BatchedDynamics(search, responders)
    while True:
        yield from dynamics.round(min(runs, MAX_UNPERTURBED_RUNS), is_perturbed=False)
        for _ in range(1 if search.traits.has_shared_constraints else SHORT_ROUNDS_PER_LONG_ROUND):
            yield from dynamics.round(runs, is_perturbed=True)


class _BatchedDynamics:
    """The rounds of one search. Each run is a column of x, the damped iterate, and of y, the latest responses."""

    def __init__(self, search: Search, responders: list[BatchResponder]) -> None:
        game = search.game
        self._search, self._responders = search, responders
        shared = np.flatnonzero(game.is_shared)
        self._A = dense(game.constraints.A[shared])
        self._E = dense(game.multiplier_matrix(game.constraints.A, search.weights)[shared])
        self._lower, self._upper = game.constraints.lower[shared, None], game.constraints.upper[shared, None]
        # If the Hessian were I, a unit change in a multiplier would change its constraint by this diagonal of AE'.
        self._dual_curvature = np.maximum(np.abs(self._A * self._E).sum(axis=1, keepdims=True), MIN_DUAL_CURVATURE)
        self._M = game.quadratic.M.dense()
        ranges = np.minimum(search.certifier.tolerances.span, MAX_RIVAL_RANGE)
        coupling = np.where(game.owner[:, None] == game.owner, 0.0, self._M) * ranges / 2
        # This measures how far the rivals can move each entry of the gradient.
        self._coupling_norms = np.linalg.norm(coupling, axis=1, keepdims=True)
        self._yielded_faces: set[int] = set()

    def round(self, runs: int, is_perturbed: bool) -> Points:
        """Yield the candidates of one round, which ends early if a run diverges."""
        search, game, rng = self._search, self._search.game, self._search.rng
        x = search.random_points(runs)
        y = x.copy()
        multipliers = np.zeros((len(self._A), runs))
        rho = rng.uniform(*MULTIPLIER_STEP_RANGE, runs) / self._dual_curvature
        sizes = (1.0 if is_perturbed else 0.0) * rng.uniform(*GRADIENT_PERTURBATION_RANGE, runs)
        perturbation = sizes * self._coupling_norms * rng.normal(size=x.shape)
        is_short = is_perturbed and not len(multipliers)
        run_damping = rng.choice(SHORT_ROUND_DAMPING if is_short else LONG_ROUND_DAMPING, runs)
        replaced = int(runs * rng.choice(REPLACED_RUN_SHARES))
        for iteration in range(SHORT_ROUND_SWEEPS if is_short else LONG_ROUND_SWEEPS):
            previous_y = y
            fade = max(1 - iteration / PERTURBED_SWEEPS, 0.0)
            multiplier_terms = self._E.T @ multipliers if len(multipliers) else 0.0
            offsets = game.quadratic.d[:, None] + fade * perturbation + multiplier_terms
            damping: Array | float = run_damping
            if not is_perturbed and iteration < WARM_UP_SWEEPS:
                damping = 0.5
            elif is_short and iteration >= PERTURBED_SWEEPS:
                damping = 1.0
            y, residual = yield from self._sweep(x, offsets, damping)
            shifted = multipliers / rho + self._A @ x
            multipliers = rho * (shifted - np.clip(shifted, self._lower, self._upper))
            if iteration > (PERTURBED_SWEEPS if is_perturbed else 0):
                yield from self._candidate(y, previous_y, multipliers, int(residual.argmin()))
            if replaced and iteration > WARM_UP_SWEEPS:
                ranking = np.argsort(residual)
                for state in (x, y, perturbation, multipliers):
                    state[:, ranking[-replaced:]] = state[:, ranking[:replaced]]
            if not np.abs(x).max() < DYNAMICS_DIVERGENCE_LIMIT:
                return

    def _sweep(self, x: Array, offsets: Array, damping: Array | float) -> Generator[None, None, SweepResult]:
        """Let every player respond once in all runs, to the gradients Mx + offsets, and update x in place."""
        search = self._search

        def respond(k: int) -> Array:
            own = search.game.slices[k]
            responses = self._responders[k].respond(x, self._M[own] @ x + offsets[own])
            search.clock.work += 30 + x.size / 2000
            return responses

        result = yield from sweep(search, x, respond, damping, work_per_yield=BATCH_WORK_PER_YIELD)
        yield None
        return result

    def _candidate(self, y: Array, previous_y: Array, multipliers: Array, run: int) -> Points:
        """Yield the responses of this run, if their face and active shared constraints are new and nearly steady."""
        game = self._search.game
        face = game.faces(y[:, run])
        key = hash(face.tobytes() + np.sign(multipliers[:, run]).tobytes())
        if key not in self._yielded_faces and (face != game.faces(previous_y[:, run])).sum() <= MAX_FACE_CHANGES:
            self._yielded_faces.add(key)
            # A candidate needs a multiplier for every constraint or for none, and only the shared ones are known.
            are_all_shared = len(multipliers) == len(game.constraints) > 0
            estimate = Multipliers(multipliers[:, run].copy(), self._search.weights) if are_all_shared else None
            yield Candidate(y[:, run].copy(), estimate)


def _certifier_without_shared_constraints(search: Search) -> Certifier:
    """Return a certifier whose best responses ignore the shared constraints, for which the multipliers stand in."""
    if not search.traits.has_shared_constraints:
        return search.certifier
    return Certifier(search.game.restrict(np.flatnonzero(~search.game.is_shared)), search.options, search.clock)
