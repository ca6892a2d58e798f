"""Bounds the gains of all convex players at once from the residuals of their KKT conditions, with no solve.

A player's gain is how much its cost falls when it alone deviates. Let F stack each player's gradient in its own
variables. Player k's multiplier λ_kj on constraint j is weights[k]·λ_j if the constraint is shared, and otherwise λ_j.
Let E be the constraints' Jacobian with those weights in it, so that r = F + E'λ is the residual of all the stationarity
conditions. If player k's Lagrangian has a Hessian of at least diag(μ), weak duality gives

    gain_k  ≤  Σ_i max (−r_i δ_i − ½ μ_i δ_i²)  +  Σ_j |λ_kj| · slack_j.

The first sum is over the player's variables, and each maximum is over the steps δ_i that the bounds allow. With μ = 0,
it is enough that the Lagrangian stays above its tangent plane, which responses/proofs/separable.py can show for
nonconvex players too.
"""

from contextlib import suppress

import numpy as np

from pyomo_gnep.algebra.duality import active_limits, dual_bound, feasible_changes, feasible_steps, sign_feasible
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.responses.kkt_residual import zero_residual_tols
from pyomo_gnep.responses.oracles import Oracles
from pyomo_gnep.thresholds import ZERO_RESIDUAL_SHARE

from .verdict import Verdict

# From this number of players on, it is quicker to examine them together than one at a time.
MIN_JOINTLY_BOUNDED_PLAYERS = 12


def bound_gains_by_residuals(oracles: Oracles, verdict: Verdict) -> None:
    """Enter the bound in the verdict for each player for whom it is valid and far below the gain that is allowed.

    `oracles` holds the players' best-response solvers, which know who is convex. Markets are stored as further players,
    after the `optimising_players`, and get no bound.
    """
    game, x, F, tolerance = oracles.game, verdict.x, verdict.gradient, verdict.tolerance
    is_convex, modulus = oracles.convexity
    is_large = game.players >= MIN_JOINTLY_BOUNDED_PLAYERS or not game.is_dense
    is_large_nonlinear = not game.is_linear_quadratic and is_large
    if not game.optimising_players or (not is_convex[: game.optimising_players].any() and not is_large_nonlinear):
        return

    constraints = game.constraints
    # Each constraint's value g may change by between lower − g and upper − g.
    changes = feasible_changes(verdict.constraint_values, constraints.lower, constraints.upper)
    multipliers, weights = np.zeros(len(constraints)), np.ones(game.players)
    E, multiplier_terms = np.zeros((0, game.n)), np.zeros(game.n)
    if verdict.multipliers is not None and len(constraints):
        multipliers, weights = sign_feasible(verdict.multipliers.values, *changes), verdict.multipliers.weights
        # A multiplier is kept only if the limit that its sign selects is active.
        is_active = np.abs(active_limits(multipliers, changes)) <= tolerance.feasibility_tol
        multipliers = np.where(is_active, multipliers, 0.0)
        E = game.multiplier_matrix(constraints.jacobian(x), weights)
        multiplier_terms = np.abs(multipliers) @ abs(E)  # These set the rounding error of E'λ.
        if is_large_nonlinear and constraints.nonlinear is not None:
            curvature = game.constraint_curvature(x, multipliers, weights, game.is_dense)
            multiplier_terms = multiplier_terms + abs(curvature) @ tolerance.size

    # A gradient of this size would gain all that is allowed over a move of its variable's size.
    tolerated = verdict.allowed[game.owner] / tolerance.size
    zero_tols = zero_residual_tols(F, tolerance.gradient_error, tolerance.curvature, multiplier_terms, tolerated)
    # Without multipliers, the constraints are left out, and the bound holds over the variables' bounds alone.
    used = E.shape[0]
    steps, changes = feasible_steps(x, game.lb, game.ub), (changes[0][:used], changes[1][:used])
    bound = dual_bound(F, E, multipliers[:used], steps, changes, modulus, *zero_tols)
    bounds = np.bincount(game.owner, bound.variable_terms, game.players)
    if used:
        bounds = bounds + game.player_multipliers(bound.constraint_terms, weights).sum(axis=1)

    is_small = bounds <= ZERO_RESIDUAL_SHARE * verdict.allowed
    is_small[game.optimising_players :] = False
    is_valid = is_convex
    if is_large_nonlinear:
        with suppress(OutOfTime):
            by_player, is_tested = game.player_multipliers(multipliers, weights), is_small & ~is_convex
            is_valid = is_convex | oracles.lagrangians_above_tangents(
                x, by_player, bound.residual, tolerated, is_tested
            )
    is_proved = is_small & is_valid
    verdict.bounds[is_proved] = bounds[is_proved]
    verdict.is_known[is_proved] = True
