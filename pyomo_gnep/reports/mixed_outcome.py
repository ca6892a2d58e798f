"""Converts the search for a mixed equilibrium into a `MixedResult`, in the user's units and names.

Two searches ran side by side: the usual one for a pure equilibrium, and the sampling of mixed strategies. The
sampling's best profile is reported unless the pure search has a better answer. An *atom* is a pure strategy in a
player's support, and a *verdict* is the certifier's record of the gains from deviating and of their proved bounds.
"""

from contextlib import suppress
from itertools import compress

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.values.origin import origin
from pyomo_gnep.responses.routes.direct.kkt_point import KKTPoint
from pyomo_gnep.results import GameResult, MixedPlayer, MixedPlayers, MixedResult, PlayerResult, Status, StopReason
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.state import Search
from pyomo_gnep.studies.mixed.expectation import TooLarge
from pyomo_gnep.studies.mixed.sampling import Sampling
from pyomo_gnep.studies.mixed.verdict import MixedVerdict, full_verdict
from pyomo_gnep.thresholds import DEFAULT_TOL

from .messages import reasons_uncertified, stop_message
from .outcome import report_seconds, solve_result

# This is added to the message if the expected costs could not be built.
TOO_LARGE_MESSAGE = "A nonlinear term couples too many mixing players for their profiles to be listed."


def mixed_result(game: Game, driver: Driver, sampling: Sampling, stop: StopReason) -> MixedResult:
    """Return the result for the sampling's best profile, or else for the outcome of the pure search."""
    search, verdict, clock = driver.search, sampling.best, driver.search.clock
    if verdict is not None and not search.found.equilibria and search.found.unbounded_ray is None:
        clock.allow(report_seconds(clock.remaining))
        with suppress(OutOfTime, TooLarge):
            if verdict.is_refuted:
                # The search stopped at the first deviation, but the result needs every atom's regret.
                measured = full_verdict(sampling.expectation, verdict.mixtures, stop_at_deviation=False)
                verdict = measured if measured.is_measured else verdict
            payoffs = sampling.expectation.payoffs(verdict.mixtures)
            players = MixedPlayers(
                _player_result(search.game, verdict, k, payoff) for k, payoff in enumerate(payoffs.tolist())
            )
            # A pure point that nothing refutes is a better answer than a refuted profile.
            pure_is_better = verdict.is_refuted and search.found.uncertified is not None
            if np.isfinite(payoffs).all() and not pure_is_better:
                status, message = _status_and_message(search, verdict, players, stop, sampling.is_too_large)
                return MixedResult(
                    status,
                    message,
                    max(p.regret for p in players),
                    players,
                    stop,
                    clock.elapsed,
                    _origin=origin(search.certifier.reading),
                )
    return _from_pure(search, solve_result(game, driver, stop), sampling.is_too_large)


def _status_and_message(
    search: Search, verdict: MixedVerdict, players: MixedPlayers, stop: StopReason, is_too_large: bool
) -> tuple[Status, str]:
    """Return the status that the verdict justifies, and the message that explains it."""
    if verdict.is_equilibrium and search.options.tol > DEFAULT_TOL:
        max_gain = max(player.regret_bound for player in players)
        claim = f"This is an ε-equilibrium for tol={search.options.tol:g}: no player can gain more than {max_gain:.3g}."
        return Status.equilibrium, claim
    if verdict.is_equilibrium:
        return Status.equilibrium, "No player can gain by deviating from these mixtures."
    if verdict.is_measured and not verdict.is_refuted:
        reasons = dict.fromkeys(reasons_uncertified(atom.verdict) for own in verdict.atoms for atom in own)
        return Status.uncertified, " ".join(["No gain was found.", *filter(None, reasons)])
    return Status.not_found, f"{_not_found_message(stop, is_too_large)} These are the mixtures of least regret seen."


def _not_found_message(stop: StopReason, is_too_large: bool) -> str:
    return f"No mixed equilibrium was found. {stop_message(stop)} {TOO_LARGE_MESSAGE if is_too_large else ''}".strip()


def _player_result(game: Game, verdict: MixedVerdict, k: int, payoff: float) -> MixedPlayer:
    """Return player k's result. Its regret, bound and tolerance are the largest over its atoms."""
    own, mixture, atoms = game.slices[k], verdict.mixtures[k], verdict.atoms[k]
    is_declared, units = game.labels.is_declared[own], game.units.variables[own]
    regret, bound, tolerance = np.max([atom.gain_bound_tolerance for atom in atoms], axis=0).tolist()
    bound = bound if len(atoms) == len(mixture) else np.inf  # An atom that was not checked has no bound.
    worst = int(np.argmax([atom.gain_bound_tolerance[0] for atom in atoms]))
    response = atoms[worst].verdict.responses.get(atoms[worst].k)
    support, probabilities = _sorted_support((mixture.atoms * units)[:, is_declared] + 0.0, mixture.probabilities)
    return MixedPlayer(
        name=game.labels.players[k],
        variables=list(compress(game.labels.variables[own], is_declared)),
        support=support,
        probabilities=probabilities,
        payoff=payoff + 0.0,
        regret=regret,
        regret_bound=bound,
        tolerance=tolerance,
        best_response=((mixture.atoms[worst] if response is None else response.y) * units)[is_declared],
        deviates=any(atom.verdict.deviators for atom in atoms),
        proof="" if bound == np.inf else KKTPoint.proof if response is None else response.proof,
    )


def _sorted_support(support: Array, probabilities: Array) -> tuple[Array, Array]:
    """Return the support and its probabilities, the likeliest first, with equal strategies merged.

    Equal strategies arise from atoms that differ only in auxiliary variables, which the user did not declare.
    """
    support, position = np.unique(support, axis=0, return_inverse=True)
    probabilities = np.bincount(position.ravel(), probabilities)
    order = np.argsort(-probabilities.round(9), kind="stable")
    return support[order], probabilities[order]


def _from_pure(search: Search, result: GameResult, is_too_large: bool) -> MixedResult:
    """Convert the result of the pure search.

    A proof that there is no pure equilibrium says nothing about mixed ones, unless some player has no best response.
    """
    status, message = result.status, result.message
    if status == Status.not_found or (status == Status.no_equilibrium and search.found.unbounded_ray is None):
        status, message = Status.not_found, _not_found_message(result.stop_reason, is_too_large)
    # In a model, the user's own variables are the strategies, even if they add up to one.
    vertices, units = search.traits.simplex_vertices, search.game.units.variables
    is_bimatrix = search.certifier.reading is None and vertices is not None and bool((vertices * units == 1).all())
    players = MixedPlayers(
        _as_mixed(player, is_bimatrix or search.traits.has_payoff_tensors) for player in result.players
    )
    return MixedResult(
        status, message, result.regret, players, result.stop_reason, result.seconds, _origin=result._origin
    )


def _as_mixed(player: PlayerResult, has_probabilities: bool) -> MixedPlayer:
    """Convert a player's pure strategy into a mixture with one atom.

    In a game from payoff tables the variables are probabilities already, and each atom is a unit vector.
    """
    support, probabilities, played = player.x[None], np.ones(1), np.flatnonzero(player.x)
    if has_probabilities:
        support, probabilities = _sorted_support(1.0 * (played[:, None] == np.arange(len(player.x))), player.x[played])
    figures = player.payoff, player.regret, player.regret_bound, player.tolerance
    return MixedPlayer(
        player.name,
        player.variables,
        support,
        probabilities,
        *figures,
        player.best_response,
        player.deviates,
        player.proof,
    )
