"""The search for a mixed equilibrium. A pure one is the simplest, so the usual sources run beside the sampling."""

from pyomo_gnep.clock import MS
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.options import Options
from pyomo_gnep.results import StopReason
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.schedule import sources
from pyomo_gnep.search.source import RUN_TO_END, Source
from pyomo_gnep.search.traits import Traits

from .mixtures import coupling
from .sampling import Sampling

SHARE = 8  # of the sampling, against all the sources of pure points together
HEAD_START = 10 * MS  # of those


def require_mixable(game: Game, options: Options) -> None:
    for name, is_given in (
        ("pure", options.pure),
        ("proof", options.proof != "global"),
        ("method", options.method != "auto"),
    ):
        if is_given:
            raise ValueError(
                f"The option {name}={getattr(options, name)!r} does not apply to mixed equilibria. Leave it out."
            )
    if (link := coupling(game)) is not None:
        raise ModelError(
            f"{link} couples the players, so a strategy could be feasible against one draw of the others and not "
            "against the next. Mixed equilibria need each player's constraints to mention only its own variables. "
            "Turn that one into a penalty, or look for a pure equilibrium with solve."
        )


def mixed_sources(traits: Traits, sampling: Sampling) -> list[Source]:
    """Convex players never need to mix, and a proof that there is no pure equilibrium would be of no use."""
    if traits.is_convex or not traits.variables:
        return sources(traits)
    pure = [
        source
        for source in sources(traits)
        if not source.is_exact or traits.has_table and source.name == "payoff table"
    ]
    others = sum(source.share for source in pure if source.share < RUN_TO_END) or 1.0
    return [*pure, Source("sampling", sampling.points, lambda _: True, SHARE * others, HEAD_START / others)]


def run_mixed(driver: Driver, chosen: list[Source], sampling: Sampling) -> StopReason:
    found = driver.search.found

    def reason_to_stop(for_pure: StopReason | None) -> StopReason | None:
        if sampling.has_ended:
            return StopReason.solved if sampling.best and sampling.best.is_equilibrium else StopReason.exhausted
        is_pure_only = found.is_complete and not found.equilibria and found.unbounded_ray is None
        return None if is_pure_only else for_pure

    return driver.run(chosen, reason_to_stop)
