"""The messages of results: what is known, why no more is, and what the user can do.

They are built from the search's findings, and from a *verdict*, which is the certifier's record of one point: its
violations, each player's gain from deviating alone (its regret), and a proved bound on that gain. A function that
returns one part of a message returns "" where that part does not apply.
"""

from collections import defaultdict

import numpy as np

from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.names import join_names
from pyomo_gnep.results import Status, StopReason
from pyomo_gnep.search.findings import CheckedPoint
from pyomo_gnep.search.state import Search
from pyomo_gnep.studies.mixed.mixtures import coupling_name
from pyomo_gnep.thresholds import DEFAULT_TOL, INTERVAL_INFINITY


def solve_message(search: Search, stop: StopReason, status: Status, best: CheckedPoint | None) -> str:
    """Return the message of a search for one equilibrium. `best` is the point that is returned, if any."""
    found = search.found
    if status in (Status.equilibrium, Status.local_equilibrium) and best is not None:
        kind = " It is variational." if best.variational else " It is not variational."
        claim = tolerance_note(best.verdict) or _local_claim(best.verdict) or "No player can gain by deviating."
        if len(search.game.markets) > search.game.markets.state_count:
            claim = (
                f"Every market clears. {claim}" if search.traits.has_optimising_players else "Every condition holds."
            )
        return claim + kind if search.traits.has_shared_constraints else claim
    if status == Status.infeasible:
        return _infeasible_message(found.conflict or [])
    if status == Status.uncertified and best is not None:
        advice = _local_advice(best.verdict, search.traits.accepts_local_optima)
        return f"No gain was found. {reasons_uncertified(best.verdict)} {advice}".strip()
    if status == Status.not_found:
        claim = f"No {_kind_sought(search)}equilibrium was found."
        return f"{claim} {stop_message(stop)} {_point_note(search, best)}{_mixed_advice(search)}"
    if found.unbounded_ray is not None:
        name = join_names([search.game.labels.players[found.unbounded_ray.player]])
        if found.unbounded_ray.is_unbounded:
            return f"The problem of {name} is unbounded whatever the others do, so there is no equilibrium."
        return f"Whatever the others do, {name} gains by going further for ever, so there is no equilibrium."
    if _kind_sought(search) == "variational ":
        return "It is proved that there is no variational equilibrium. The claim does not cover other kinds."
    claim = f"It is proved that there is no {_kind_sought(search)}equilibrium{_range_caveat(search)}."
    return f"{claim} {_point_note(search, best)}{_mixed_advice(search)}"


def _mixed_advice(search: Search) -> str:
    """Suggest a search for a mixed equilibrium, if the game allows one and it could help."""
    if search.options.pure:
        return " There is a mixed one: leave out pure=True, or --pure."
    if search.traits.is_convex or search.traits.is_single_player or coupling_name(search.game) is not None:
        return ""
    return " For one in mixed strategies, call find_mixed_equilibrium, or pass --mixed."


def _local_claim(verdict: Verdict) -> str:
    """State what is shown at a local equilibrium, and who would gain by a distant move."""
    if verdict.is_equilibrium:
        return ""
    names = verdict.tolerance.game.labels.players
    only_local = [
        names[k] for k in verdict.local_optima if k in verdict.deviators or verdict.bounds[k] > verdict.allowed[k]
    ]
    claim = f"No player can gain by a small move. Only a strict local optimum is shown for {join_names(only_local)}."
    deviators = join_names([names[k] for k in verdict.deviators])
    return f"{claim} A distant move would pay for {deviators}." if verdict.deviators else claim


def _local_advice(verdict: Verdict, accepts_local: bool) -> str:
    """Name the players of an uncertified point who are at strict local optima."""
    if not verdict.local_optima:
        return ""
    names = join_names([verdict.tolerance.game.labels.players[k] for k in verdict.local_optima])
    return f"A strict local optimum is shown for {names}" + ("." if accepts_local else ', which proof="local" accepts.')


def _range_caveat(search: Search) -> str:
    """Qualify a proof that there is no equilibrium, since interval arithmetic covers only a finite range."""
    game = search.game
    is_cut_off = not game.is_linear_quadratic and np.isinf(game.ub - game.lb).any()
    return f" with values below {INTERVAL_INFINITY:g}" if is_cut_off else ""


def equilibria_message(search: Search, stop: StopReason, complete: bool) -> str:
    """Return the message of a search for all equilibria: how many were found, and whether there may be more."""
    found, count = search.found, len(search.found.equilibria)
    if found.conflict is not None:
        return _infeasible_message(found.conflict)
    message = f"Found {count} {_kind_sought(search)}equilibri{'um' if count == 1 else 'a'}"
    if local := sum(not point.verdict.is_equilibrium for point in found.equilibria):
        message += f" ({local} only local)"
    if search.options.tol > DEFAULT_TOL:
        message += f" to within tol={search.options.tol:g} (ε-equilibria)"
    if found.has_continuum:
        return f"{message}. The game has a continuum of equilibria, and these are representatives."
    ending = ", and proved that there is no other." if complete else f"; there may be more. {stop_message(stop)}"
    return message + ending + ("" if count or found.unbounded_ray else _mixed_advice(search))


def tolerance_note(verdict: Verdict) -> str:
    """State the ε of an equilibrium that was certified under a tolerance looser than the default."""
    if not verdict.is_equilibrium or verdict.tolerance.tol <= DEFAULT_TOL:
        return ""
    max_gain = (verdict.bounds * verdict.tolerance.game.units.costs).max()
    return f"This is an ε-equilibrium for tol={verdict.tolerance.tol:g}: no player can gain more than {max_gain:.3g}."


def reasons_uncertified(verdict: Verdict) -> str:
    """Explain why a point that nothing refutes is not certified."""
    labels, sentences = verdict.tolerance.game.labels, []
    by_reason = defaultdict(list)
    for k in np.flatnonzero(verdict.is_known & (verdict.bounds > verdict.allowed)).tolist():
        response = verdict.responses.get(k)
        by_reason[response.reason_unproved if response else ""].append(labels.players[k])
    for reason, names in by_reason.items():
        cause = reason or "no search could finish in the time that it had. Raise time_limit, or tighten the bounds"
        sentences.append(f"No bound within the tolerance could be proved for {join_names(names)}: {cause}.")
    return " ".join(filter(None, [*sentences, _rounding_note(verdict), _unknown_regret_note(verdict)]))


def no_derivative_message(verdict: Verdict) -> str:
    """Explain that a sensitivity cannot be computed because the point is not a certified equilibrium."""
    if not verdict.is_refuted:
        return f"The model's point cannot be certified as an equilibrium. {reasons_uncertified(verdict)}"
    names = [verdict.tolerance.game.labels.players[k] for k in verdict.deviators]
    cause = join_names(verdict.violations) or f"{join_names(names)} would deviate"
    return f"The model's point is not an equilibrium: {cause}. Solve the model first."


def _rounding_note(verdict: Verdict) -> str:
    """Name the variables in which rounding error can hide a gain."""
    names = [verdict.tolerance.game.labels.variables[i] for i in verdict.tolerance.below_resolution.tolist()]
    if not names:
        return ""
    cause = f"Rounding error can hide a gain in {join_names(names)}, whose values or effects are too large."
    return f"{cause} Rescale the model."


def _kind_sought(search: Search) -> str:
    """Return the adjective for the equilibria that were sought, with a trailing space."""
    if search.options.pure:
        return "pure "
    return "variational " if search.traits.has_shared_constraints and not search.traits.allows_nonvariational else ""


def _point_note(search: Search, best: CheckedPoint | None) -> str:
    """Describe the point that is returned in place of an equilibrium, or say that there is none."""
    if best is None and search.traits.has_markets:
        return "No point was seen at which every market clears."
    if best is None:
        return "No feasible point was found either."
    return (
        _unknown_regret_note(best.verdict)
        or f"This is the point of least regret seen. {_rounding_note(best.verdict)}".strip()
    )


def _unknown_regret_note(verdict: Verdict) -> str:
    """Name the players for whom every search for a best response failed."""
    names = [verdict.tolerance.game.labels.players[k] for k in np.flatnonzero(~verdict.is_known).tolist()]
    if not names:
        return ""
    return f"The point is feasible, but the regret of {join_names(names)} is unknown: no search for a gain succeeded."


def _infeasible_message(conflict: list[str]) -> str:
    return f"No point meets the constraints. These conflict: {join_names(conflict, 12)}."


def stop_message(stop: StopReason) -> str:
    """Say why a search ended before it had an answer."""
    causes = {StopReason.time_limit: "Time ran out.", StopReason.interrupted: "The search was interrupted."}
    return causes.get(stop, "The search had nothing more to try.")
