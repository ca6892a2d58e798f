"""Two short proofs that there is nothing to find: no feasible point, or a player who always gains without bound."""

import numpy as np

from ..clock import Clock
from ..errors import Unsupported
from ..game import Game, QuadraticCosts
from ..matrices import Array, entries
from ..subsolvers.linear import LinearProgram
from ..subsolvers.scip import GlobalProgram
from .judge import Judge, Verdict

REDUCED_CONFLICT = 40  # a conflict of up to this many rows is cut down until every row is needed


class Infeasible(Exception):
    """Carries the names of constraints and bounds that cannot hold together."""

    def __init__(self, conflict: list[str]) -> None:
        super().__init__(conflict)
        self.conflict = list(dict.fromkeys(conflict))


def feasible_set(game: Game, kept: Array | None = None, feasibility: float = 1e-7) -> GlobalProgram:
    """All constraints, or the kept ones, on SCIP. Raises `Unsupported` for a function that SCIP lacks."""
    program = GlobalProgram(game.lb, game.ub, game.integer, feasibility)
    bodies = program.products(game.rows.A, program.x)
    if game.rows.curved is not None:
        from ..expressions.tape import Tape

        bodies += Tape(game.rows.curved.function).run([program.x], program.apply)[0]
    kept = np.arange(len(bodies)) if kept is None else kept
    program.require([bodies[r] for r in kept], game.rows.lower[kept], game.rows.upper[kept])
    return program


def feasible_point(game: Game, clock: Clock) -> Array | None:
    """A point that meets the constraints, or None if none was found. Raises `Infeasible` only with a proof."""
    if (crossed := np.flatnonzero(game.lb > game.ub)).size:
        raise Infeasible([f"the bounds of {game.labels.variables[crossed[0]]}"])
    linear = game.rows.A.shape[0]
    program = LinearProgram(game.rows.A, game.rows.lower[:linear], game.rows.upper[:linear], game.lb, game.ub, clock)
    solution = program.minimise()
    if (weights := program.conflict) is not None:
        _, columns, _ = entries((np.abs(weights @ game.rows.A) > 1e-9)[None])
        rows = [game.labels.rows[r] for r in np.flatnonzero(weights).tolist()]
        raise Infeasible(rows + [f"the bounds of {game.labels.variables[i]}" for i in columns])
    if game.rows.curved is None and not game.integer.any():
        return None if solution is None else solution.x
    try:
        outcome = feasible_set(game).minimise(None, clock, clock.remaining / 2, solutions=1)
    except Unsupported:
        return None
    # The claim must also hold at the tolerance to which points are accepted.
    if outcome.bound == np.inf and _conflicts(game, np.arange(len(game.rows)), clock):
        kept = np.arange(len(game.rows))
        for row in kept if len(kept) <= REDUCED_CONFLICT else ():
            if not clock.expired and _conflicts(game, kept[kept != row], clock):
                kept = kept[kept != row]
        raise Infeasible([game.labels.rows[r] for r in kept.tolist()])
    return outcome.x


def _conflicts(game: Game, rows: Array, clock: Clock) -> bool:
    return feasible_set(game, rows, 1e-6).minimise(None, clock, clock.remaining / 4, solutions=1).bound == np.inf


def always_unbounded(judge: Judge, verdict: Verdict) -> int | None:
    """A deviator of the verdict who gains without bound at every feasible point, if that can be shown."""
    game = judge.game
    for k in verdict.deviators:
        solver, rows = judge.player(k)
        ray, own = verdict.responses[k].ray, game.slices[k]
        if not isinstance(game.costs, QuadraticCosts) or (rows >= game.rows.A.shape[0]).any():
            if (ray is not None and solver.is_isolated and not game.is_shared[rows].any()) or _never_stationary(
                game, k
            ):
                return k
        elif ray is not None:
            if ray @ solver.Q @ ray < -1e-11 * (np.abs(ray) @ abs(solver.Q) @ np.abs(ray)):
                return k
            # The cost is linear along the ray. Its slope there is linear in x, so maximise it over the feasible set.
            M, linear = game.costs.M, game.rows.A.shape[0]
            slope = ray @ M.direct[own] + (0.0 if M.left is None else ray @ M.left[own] @ M.right)
            limits = game.rows.lower[:linear], game.rows.upper[:linear], game.lb, game.ub
            steepest = LinearProgram(game.rows.A, *limits, judge.clock).minimise(-slope)
            if steepest is not None and slope @ steepest.x + ray @ game.costs.d[own] < -1e-7:
                return k
    return None


def _never_stationary(game: Game, k: int) -> bool:
    """Whether the cost falls, at every point, in a direction that nothing blocks."""
    import casadi as ca

    from ..expressions.intervals import Intervals
    from ..expressions.tape import Tape
    from .smooth import player_views

    own = game.slices[k]
    unblocked = ~np.isin(np.arange(own.start, own.stop), game.rows.mentions[1])
    if not (unblocked & np.isinf(game.ub - game.lb)[own]).any():
        return False
    view = player_views(game, k)[0]
    y, p = view.function.sx_in()
    boxes = [
        Intervals.images(np.eye(len(unblocked)), game.lb[own], game.ub[own]),
        Intervals.images(view.rivals, game.lb, game.ub),
    ]
    try:
        tape = Tape(ca.Function("slopes", [y, p], [ca.densify(ca.gradient(view.function(y, p), y))]))
        slopes = tape.run(boxes)[0]
    except Unsupported:
        return False
    low, high = np.array([(slope.low, slope.high) for slope in map(Intervals.of, slopes)]).T
    return bool((unblocked & ((high < 0) & np.isinf(game.ub[own]) | (low > 0) & np.isinf(game.lb[own]))).any())
