"""The schedule and the stopping rule of the search for a mixed equilibrium.

A pure equilibrium is the simplest mixed one, so the usual sources (generators of test points) run beside the sampling
of strategies. They share the time by *work*, a deterministic count of effort.
"""

from pyomo_gnep.clock import WORK_PER_MILLISECOND
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.options import Options
from pyomo_gnep.results import StopReason
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.schedule import sources
from pyomo_gnep.search.source import RUN_TO_END, Source
from pyomo_gnep.search.traits import Traits

from .mixtures import coupling_name
from .sampling import Sampling

# The sampling gets this many times the work of all the sources of pure points together.
SAMPLING_WORK_SHARE = 8
# Those sources do this much work before the sampling starts.
PURE_SEARCH_HEAD_START = 10 * WORK_PER_MILLISECOND


def require_mixable(game: Game, options: Options) -> None:
    """Raise an error if an option does not apply to mixed equilibria, or if the players' feasible sets are coupled."""
    for name, is_given in (
        ("pure", options.pure),
        ("proof", options.proof != "global"),
        ("method", options.method != "auto"),
    ):
        if is_given:
            raise ValueError(
                f"The option {name}={getattr(options, name)!r} does not apply to mixed equilibria. Leave it out."
            )
    if (coupling := coupling_name(game)) is not None:
        raise ModelError(
            f"{coupling} couples the players, so a strategy could be feasible against one draw of the others and not "
            "against the next. Mixed equilibria need each player's constraints to involve only its own variables. "
            "Turn that one into a penalty, or look for a pure equilibrium with solve."
        )


def mixed_sources(traits: Traits, sampling: Sampling) -> list[Source]:
    """Return the sources of the search: those for pure equilibria, and the sampling.

    Convex players never need to mix, so they get no sampling. Otherwise the exact searches are left out, except on
    payoff tables, since a proof that there is no pure equilibrium would be of no use.
    """
    if traits.is_convex or not traits.variables:
        return sources(traits)
    pure = [
        source
        for source in sources(traits)
        if not source.is_exact or traits.is_small_finite_game and source.name == "payoff table"
    ]
    pure_shares = sum(source.share for source in pure if source.share < RUN_TO_END) or 1.0
    return [
        *pure,
        Source(
            "sampling",
            sampling.points,
            lambda _: True,
            SAMPLING_WORK_SHARE * pure_shares,
            PURE_SEARCH_HEAD_START / pure_shares,
        ),
    ]


def run_mixed(driver: Driver, chosen: list[Source], sampling: Sampling) -> StopReason:
    """Run the search until the sampling ends or the usual rule stops it. A proof of no pure equilibrium does not."""
    found = driver.search.found

    def reason_to_stop(pure_reason: StopReason | None) -> StopReason | None:
        if sampling.has_ended:
            return StopReason.solved if sampling.best and sampling.best.is_equilibrium else StopReason.exhausted
        only_rules_out_pure = found.is_complete and not found.equilibria and found.unbounded_ray is None
        return None if only_rules_out_pure else pure_reason

    return driver.run(chosen, reason_to_stop)
