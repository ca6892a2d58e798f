"""Formats results as reports, in plain text for a terminal and in HTML for a notebook.

`report` dispatches on the class of the answer. Long answers are truncated to about a screen, and a list of equilibria
to a few screens, with a note on where to find the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from html import escape

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.names import MAX_LISTED_NAMES, join_names, printable
from pyomo_gnep.results import (
    BestResult,
    Certificate,
    Equilibria,
    GameResult,
    MarketResult,
    MixedPlayer,
    MixedResult,
    PlayerResult,
)
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .records import multipliers_by_constraint

# A table shows at most this many players, markets, decisions or strategies of a support.
MAX_REPORT_ROWS = 12
# A list shows at most this many equilibria.
MAX_REPORT_EQUILIBRIA = 120
# A strategy shows at most this many variables.
MAX_REPORT_VARIABLES = 6
# The notes describe the deviations, or list the multipliers, of at most this many players.
MAX_REPORT_DEVIATORS = 3
# One line of the notes holds this many multipliers.
MULTIPLIERS_PER_LINE = 3
# A smaller relative change in a best response is the subsolver's error, and is not shown.
MIN_REPORTED_MOVE = FEASIBILITY_TOL

# A report without an equilibrium ends with one of these.
_ADVICE_BY_STATUS = {
    "no_equilibrium": "Next: use this point as an approximate equilibrium.",
    "uncertified": "Next: raise time_limit or tol, or give the unproved players' variables finite bounds.",
    "not_found": "Next: raise time_limit, try another seed, or start from a better point.",
    "infeasible": "Next: relax or remove one of these.",
}


Table = list[list[str]]  # The first row is the header.


@dataclass(frozen=True)
class Report:
    """The content of a report: a headline, then tables, and then lines of notes."""

    headline: str
    tables: list[Table]
    notes: list[str]

    def text(self) -> str:
        return "\n\n".join(
            "\n".join(part) for part in ([self.headline], *map(_text_lines, self.tables), self.notes) if part
        )

    def html(self) -> str:
        tables = "".join(f"<table>{_html_rows(table)}</table>" for table in self.tables if table)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax from reading a dollar sign in a name as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p><b>{escape(self.headline)}</b></p>{tables}{notes}</div>"


def _text_lines(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _html_rows(table: Table) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return "".join(line(row, "td" if index else "th") for index, row in enumerate(table))


@singledispatch
def report(answer: object) -> Report:
    """Return the report for a result, a certificate or a list of equilibria."""
    raise TypeError(f"A {type(answer).__name__} has no report.")


@report.register
def result_report(result: GameResult) -> Report:
    """Report the point, the players who would deviate, and what to try next if there is no equilibrium."""
    tables, left_out = _point_tables(result)
    notes = _deviation_notes(result.players) + left_out
    if result.unbounded_player is not None:
        notes.append(
            f"Next: bound the variables of {printable(result.unbounded_player)}, or check its objective's sense."
        )
    elif result.status == "no_equilibrium" and result.equilibrium == "variational":
        notes.append("Next: solve with equilibrium='any'.")
    elif result.status == "no_equilibrium" and result.x is None:
        notes.append("Next: check the constraints, and each market's limits and direction.")
    elif result.status in _ADVICE_BY_STATUS:
        notes.append(_ADVICE_BY_STATUS[result.status])
    return Report(f"{result.status}: {result.message}", tables, notes)


@report.register
def best_report(result: BestResult) -> Report:
    """Report as for any result, with a first table of the objective, its bound and the leader's decisions."""
    shown = result_report(result)
    if result.objective is None:
        return shown
    rows = [["objective", _format_number(result.objective)], ["bound", _format_number(result.bound)]]
    rows += [
        [printable(name), _format_number(value)] for name, value in list(result.decisions.items())[:MAX_REPORT_ROWS]
    ]
    hidden = len(result.decisions) - MAX_REPORT_ROWS
    if hidden > 0:
        rows.append([f"... {hidden} more decisions", ""])
    return Report(shown.headline, [rows, *shown.tables], shown.notes)


@report.register
def certificate_report(certificate: Certificate) -> Report:
    """Report whether a checked point is an equilibrium, with the regrets and the profitable deviations."""
    if certificate.is_equilibrium:
        headline = "This point is an equilibrium."
    elif certificate.violations:
        headline = f"This point is not feasible: {join_names(certificate.violations)}."
    elif any(player.deviates for player in certificate.players):
        headline = "This point is not an equilibrium."
    elif np.isfinite(certificate.regret):
        headline = "No player was found to gain, but not every regret could be proved small."
    else:
        headline = "It is not known whether this point is an equilibrium."
    tables, left_out = _point_tables(certificate)
    notes = _deviation_notes(certificate.players) + left_out
    if certificate.message:
        notes.append(certificate.message)
    return Report(headline, tables, notes)


@report.register
def equilibria_report(found: Equilibria) -> Report:
    """Report a list of equilibria in one table, with a row for each player of each."""
    rows = [["equilibrium", "player", "payoff", "strategy"]] if found.equilibria else []
    for number, result in enumerate(found.equilibria[:MAX_REPORT_EQUILIBRIA], 1):
        for index, player in enumerate(result.players[:MAX_REPORT_ROWS]):
            strategy = ", ".join(_assignments(player, player.x))
            rows.append(["" if index else str(number), printable(player.name), f"{player.payoff:.6g}", strategy])
        if (hidden := len(result.players) - MAX_REPORT_ROWS) > 0:
            rows.append(["", f"... {hidden} more", "", ""])
        if prices := [f"{printable(market.variable)} = {_format_number(market.price)}" for market in result.markets]:
            rows.append(
                ["" if result.players else str(number), "markets", "", join_names(prices, MAX_REPORT_VARIABLES)]
            )
    hidden = len(found) - MAX_REPORT_EQUILIBRIA
    notes = [f"... and {hidden} more."] if hidden > 0 else []
    if hidden > 0 or any(
        len(result.markets) > MAX_REPORT_VARIABLES or _is_truncated(result.players) for result in found
    ):
        notes.append("This is a part. Index the list for one equilibrium, or call to_dataframe() for all.")
    return Report(found.message, [rows], notes)


@report.register
def mixed_report(result: MixedResult) -> Report:
    """Report mixed strategies, with a row for each strategy in each player's support."""
    rows = [["player", "payoff", "regret", "probability", "strategy"]] if result.players else []
    for player in result.players[:MAX_REPORT_ROWS]:
        leading_cells = [printable(player.name), _format_number(player.payoff), _format_regret(player)]
        # In a long strategy, only the variables in which the support differs tell its members apart.
        differing = np.flatnonzero(np.ptp(player.support, axis=0))
        subset = differing if len(differing) and len(player.variables) > MAX_REPORT_VARIABLES else None
        for strategy, probability in zip(player.support[:MAX_REPORT_ROWS], player.probabilities):
            rows.append(
                [*leading_cells, _format_number(probability), ", ".join(_assignments(player, strategy, subset))]
            )
            leading_cells = ["", "", ""]
        if len(player.support) > MAX_REPORT_ROWS:
            rows.append([*leading_cells, "", f"... {len(player.support) - MAX_REPORT_ROWS} more"])
    if len(result.players) > MAX_REPORT_ROWS:
        rows.append([f"... {len(result.players) - MAX_REPORT_ROWS} more", "", "", "", ""])
    deviators = [player for player in result.players if player.deviates][:MAX_REPORT_DEVIATORS]
    notes = [f"{printable(player.name)} would gain {player.regret:.6g}." for player in deviators]
    if any(len(p.variables) > MAX_REPORT_VARIABLES and len(p.support) > 1 for p in result.players):
        notes.append("A long strategy is shown where the player's strategies differ.")
    if _is_truncated(result.players) or any(len(player.support) > MAX_REPORT_ROWS for player in result.players):
        notes.append("This is a part. All of it is in .players, or call to_dataframe().")
    advice = [_ADVICE_BY_STATUS[result.status]] if result.status in ("uncertified", "not_found", "infeasible") else []
    return Report(f"{result.status}: {result.message}", [rows], notes + advice)


def _is_truncated(players: Sequence[PlayerResult | MixedPlayer]) -> bool:
    return len(players) > MAX_REPORT_ROWS or any(len(player.variables) > MAX_REPORT_VARIABLES for player in players)


def _point_tables(answer: GameResult | Certificate) -> tuple[list[Table], list[str]]:
    """Return the tables of players and of markets, and notes on the nonzero multipliers and on what is left out."""
    multipliers = _nonzero_multipliers(answer)
    tables = [_player_rows(answer.players), _market_rows(answer.markets)]
    counts = {
        "players": len(answer.players) - MAX_REPORT_ROWS,
        "values": sum(max(len(player.x) - MAX_REPORT_VARIABLES, 0) for player in answer.players[:MAX_REPORT_ROWS]),
        "markets": len(answer.markets) - MAX_REPORT_ROWS,
        "binding prices": len(multipliers) - MAX_LISTED_NAMES,
    }
    left_out = ", ".join(f"{kind} ({count})" for kind, count in counts.items() if count > 0)
    note = f"Left out: {left_out}. See .players and .markets, or to_dataframe() and to_dataframe('prices')."
    shown = multipliers[:MAX_LISTED_NAMES]
    lines = [
        "; ".join(shown[first : first + MULTIPLIERS_PER_LINE]) for first in range(0, len(shown), MULTIPLIERS_PER_LINE)
    ]
    return tables, [f"Binding prices: {line}" for line in lines] + [note] * bool(left_out)


def _nonzero_multipliers(answer: GameResult | Certificate) -> list[str]:
    """Return "name = multiplier" for each constraint with a nonzero multiplier, the shared ones first."""
    common, items = getattr(answer, "prices", {}), []
    for name, by_player in sorted(multipliers_by_constraint(answer).items(), key=lambda pair: len(pair[1]) == 1):
        # In a game from payoff tables, the multiplier of "probabilities sum to one" only repeats the payoff.
        is_probability_sum = not answer._origin.paths and name.endswith(".total")
        if any(by_player.values()) and not is_probability_sum:
            each = [f"{_format_number(multiplier)} to {printable(player)}" for player, multiplier in by_player.items()]
            has_single_value = name in common or len(by_player) == 1
            if has_single_value:
                text = _format_number(common.get(name, sum(by_player.values())))
            else:
                text = join_names(each, MAX_REPORT_DEVIATORS)
            items.append(f"{printable(name)} = {text}")
    return items


def _player_rows(players: Sequence[PlayerResult]) -> list[list[str]]:
    """Return the table of players, with a row for each variable that is shown."""
    if not players:
        return []
    rows = [["player", "payoff", "regret", "strategy"]]
    # A truncated table keeps the players who would deviate.
    by_gain = sorted(range(len(players)), key=lambda k: -players[k].regret if players[k].deviates else 0)
    shown = sorted(by_gain[:MAX_REPORT_ROWS])
    for player in (players[k] for k in shown):
        first, *others = _assignments(player, player.x) or [""]
        rows.append([printable(player.name), _format_number(player.payoff), _format_regret(player), first])
        rows += [["", "", "", line] for line in others]
    if len(players) > len(shown):
        rows.append([f"... {len(players) - len(shown)} more", "", "", ""])
    return rows


def _market_rows(markets: Sequence[MarketResult]) -> Table:
    """Return the table of markets. An imbalance within its tolerance is shown as zero."""
    if not markets:
        return []
    rows = [["market", "price", "imbalance"]]
    # A truncated table keeps the markets that do not clear.
    uncleared_first = sorted(range(len(markets)), key=lambda j: markets[j].clears)
    for market in (markets[j] for j in sorted(uncleared_first[:MAX_REPORT_ROWS])):
        imbalance = (
            "0" if market.clears and abs(market.imbalance) <= market.tolerance else _format_number(market.imbalance)
        )
        price = f"{printable(market.variable)} = {_format_number(market.price)}"
        rows.append([printable(market.name), price, imbalance if market.clears else f"{imbalance}, not cleared"])
    return rows + ([[f"... {len(markets) - MAX_REPORT_ROWS} more", "", ""]] if len(markets) > MAX_REPORT_ROWS else [])


def _format_number(value: float) -> str:
    return f"{value + 0.0:.6g}"  # Adding zero turns −0 into 0.


def _format_regret(player: PlayerResult | MixedPlayer) -> str:
    """Format a regret. Without a proof, the gain that was found is only a lower bound."""
    if np.isinf(player.regret):
        return "inf" if player.deviates else "unknown"
    return f"{player.regret:.3g}" if player.proof else f">= {player.regret:.3g}"


def _assignments(player: PlayerResult | MixedPlayer, values: Array, subset: Array | None = None) -> list[str]:
    """Return "name = value" for the first few of a player's variables, or of those whose indices are in `subset`.

    A long strategy skips its zeros, except where a pure deviation is described. A last item counts what is left out.
    """
    indices = np.arange(len(values)) if subset is None else subset
    skips_zeros = len(indices) > MAX_REPORT_VARIABLES and (subset is None or isinstance(player, MixedPlayer))
    candidates = indices[values[indices] != 0] if skips_zeros else indices
    shown = candidates[:MAX_REPORT_VARIABLES]
    lines = [
        f"{printable(player.variables[i].removeprefix(player.name + '.'))} = {_format_number(values[i])}" for i in shown
    ]
    if hidden := len(indices) - len(shown):
        rest = values[np.setdiff1d(indices, shown)]
        lines.append(f"... {hidden} more" if rest.any() else f"... {hidden} more, all 0")
    return lines


def _deviation_notes(players: Sequence[PlayerResult]) -> list[str]:
    """Describe the most profitable deviations: who gains how much, and which variables it would change."""
    deviators = sorted((player for player in players if player.deviates), key=lambda player: -player.regret)
    notes = []
    for player in deviators[:MAX_REPORT_DEVIATORS]:
        moved = np.flatnonzero(~np.isclose(player.best_response, player.x, rtol=MIN_REPORTED_MOVE, atol=0))
        target = ", ".join(_assignments(player, player.best_response, moved))
        gain = f"gain {player.regret:.6g} by moving to" if np.isfinite(player.regret) else "gain without bound, beyond"
        notes.append(f"{printable(player.name)} would {gain} {target}.")
    if len(deviators) > MAX_REPORT_DEVIATORS:
        notes.append(f"{len(deviators) - MAX_REPORT_DEVIATORS} more players would deviate.")
    return notes
