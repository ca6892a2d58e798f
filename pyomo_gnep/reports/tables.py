"""Results as tables, for a terminal and for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from html import escape

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.names import MAX_LISTED_NAMES, listing, printable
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

from .records import multipliers

# These keep a report to about a screen, and a list of equilibria to a few.
MOST_ROWS = 12
MOST_EQUILIBRIA = 120
MOST_VARIABLES = 6
MOST_DEVIATORS = 3
PRICES_A_LINE = 3

LEAST_MOVE = FEASIBILITY_TOL  # relative; a smaller change in a best response is the subsolver's noise, and is not shown

_ADVICE = {
    "no_equilibrium": "Next: use this point as an approximate equilibrium.",
    "uncertified": "Next: raise time_limit or tol, or give the unproved players' variables finite bounds.",
    "not_found": "Next: raise time_limit, try another seed, or start from a better point.",
    "infeasible": "Next: relax or remove one of these.",
}


Table = list[list[str]]  # the first row is the header


@dataclass(frozen=True)
class Report:
    headline: str
    tables: list[Table]
    notes: list[str]

    def text(self) -> str:
        return "\n\n".join("\n".join(part) for part in ([self.headline], *map(_lines, self.tables), self.notes) if part)

    def html(self) -> str:
        tables = "".join(f"<table>{_cells(table)}</table>" for table in self.tables if table)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax from reading a dollar sign in a name as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<p><b>{escape(self.headline)}</b></p>{tables}{notes}</div>"


def _lines(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _cells(table: Table) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return "".join(line(row, "td" if index else "th") for index, row in enumerate(table))


@singledispatch
def report(answer: object) -> Report:
    raise TypeError(f"A {type(answer).__name__} has no report.")


@report.register
def result_report(result: GameResult) -> Report:
    tables, left_out = _point_tables(result)
    notes = _deviations(result.players) + left_out
    if result.unbounded_player is not None:
        notes.append(
            f"Next: bound the variables of {printable(result.unbounded_player)}, or check its objective's sense."
        )
    elif result.status == "no_equilibrium" and result.equilibrium == "variational":
        notes.append("Next: solve with equilibrium='any'.")
    elif result.status == "no_equilibrium" and result.x is None:
        notes.append("Next: check the constraints, and each market's limits and direction.")
    elif result.status in _ADVICE:
        notes.append(_ADVICE[result.status])
    return Report(f"{result.status}: {result.message}", tables, notes)


@report.register
def best_report(result: BestResult) -> Report:
    shown = result_report(result)
    if result.objective is None:
        return shown
    rows = [["objective", _figure(result.objective)], ["bound", _figure(result.bound)]]
    rows += [[printable(name), _figure(value)] for name, value in list(result.decisions.items())[:MOST_ROWS]]
    hidden = len(result.decisions) - MOST_ROWS
    return Report(
        shown.headline, [rows + [[f"... {hidden} more decisions", ""]] * (hidden > 0), *shown.tables], shown.notes
    )


@report.register
def certificate_report(certificate: Certificate) -> Report:
    if certificate.is_equilibrium:
        headline = "This point is an equilibrium."
    elif certificate.violations:
        headline = f"This point is not feasible: {listing(certificate.violations)}."
    elif any(player.deviates for player in certificate.players):
        headline = "This point is not an equilibrium."
    elif np.isfinite(certificate.regret):
        headline = "No player was found to gain, but not every regret could be proved small."
    else:
        headline = "It is not known whether this point is an equilibrium."
    tables, left_out = _point_tables(certificate)
    notes = _deviations(certificate.players) + left_out
    if certificate.message:
        notes.append(certificate.message)
    return Report(headline, tables, notes)


@report.register
def equilibria_report(found: Equilibria) -> Report:
    rows = [["equilibrium", "player", "payoff", "strategy"]] if found.equilibria else []
    for number, result in enumerate(found.equilibria[:MOST_EQUILIBRIA], 1):
        for index, player in enumerate(result.players[:MOST_ROWS]):
            strategy = ", ".join(_assignments(player, player.x))
            rows.append(["" if index else str(number), printable(player.name), f"{player.payoff:.6g}", strategy])
        if (hidden := len(result.players) - MOST_ROWS) > 0:
            rows.append(["", f"... {hidden} more", "", ""])
        if prices := [f"{printable(market.variable)} = {_figure(market.price)}" for market in result.markets]:
            rows.append(["" if result.players else str(number), "markets", "", listing(prices, MOST_VARIABLES)])
    hidden = len(found) - MOST_EQUILIBRIA
    notes = [f"... and {hidden} more."] if hidden > 0 else []
    if hidden > 0 or any(len(result.markets) > MOST_VARIABLES or _is_cut(result.players) for result in found):
        notes.append("This is a part. Index the list for one equilibrium, or call to_dataframe() for all.")
    return Report(found.message, [rows], notes)


@report.register
def mixed_report(result: MixedResult) -> Report:
    rows = [["player", "payoff", "regret", "probability", "strategy"]] if result.players else []
    for player in result.players[:MOST_ROWS]:
        figures = [printable(player.name), _figure(player.payoff), _regret(player)]
        # In a long strategy, only the variables in which the support differs tell its members apart.
        differing = np.flatnonzero(np.ptp(player.support, axis=0))
        among = differing if len(differing) and len(player.variables) > MOST_VARIABLES else None
        for strategy, probability in zip(player.support[:MOST_ROWS], player.probabilities):
            rows.append([*figures, _figure(probability), ", ".join(_assignments(player, strategy, among))])
            figures = ["", "", ""]
        rows += [[*figures, "", f"... {len(player.support) - MOST_ROWS} more"]] * (len(player.support) > MOST_ROWS)
    rows += [[f"... {len(result.players) - MOST_ROWS} more", "", "", "", ""]] * (len(result.players) > MOST_ROWS)
    notes = [f"{printable(p.name)} would gain {p.regret:.6g}." for p in result.players if p.deviates][:MOST_DEVIATORS]
    if any(len(p.variables) > MOST_VARIABLES and len(p.support) > 1 for p in result.players):
        notes.append("A long strategy is shown where the player's strategies differ.")
    if _is_cut(result.players) or any(len(player.support) > MOST_ROWS for player in result.players):
        notes.append("This is a part. All of it is in .players, or call to_dataframe().")
    advice = [_ADVICE[result.status]] if result.status in ("uncertified", "not_found", "infeasible") else []
    return Report(f"{result.status}: {result.message}", [rows], notes + advice)


def _is_cut(players: Sequence[PlayerResult | MixedPlayer]) -> bool:
    return len(players) > MOST_ROWS or any(len(player.variables) > MOST_VARIABLES for player in players)


def _point_tables(answer: GameResult | Certificate) -> tuple[list[Table], list[str]]:
    """With notes on the binding prices and on what is left out."""
    binding = _binding(answer)
    tables = [_player_rows(answer.players), _market_rows(answer.markets)]
    counts = {
        "players": len(answer.players) - MOST_ROWS,
        "values": sum(max(len(player.x) - MOST_VARIABLES, 0) for player in answer.players[:MOST_ROWS]),
        "markets": len(answer.markets) - MOST_ROWS,
        "binding prices": len(binding) - MAX_LISTED_NAMES,
    }
    left_out = ", ".join(f"{kind} ({count})" for kind, count in counts.items() if count > 0)
    note = f"Left out: {left_out}. See .players and .markets, or to_dataframe() and to_dataframe('prices')."
    shown = binding[:MAX_LISTED_NAMES]
    lines = ["; ".join(shown[first : first + PRICES_A_LINE]) for first in range(0, len(shown), PRICES_A_LINE)]
    return tables, [f"Binding prices: {line}" for line in lines] + [note] * bool(left_out)


def _binding(answer: GameResult | Certificate) -> list[str]:
    """The constraints that have a price, the shared ones first."""
    common, rows = getattr(answer, "prices", {}), []
    for name, paid in sorted(multipliers(answer).items(), key=lambda pair: len(pair[1]) == 1):
        is_total = not answer._origin.paths and name.endswith(".total")  # of probabilities, whose price is the payoff
        if any(paid.values()) and not is_total:
            each = [f"{_figure(price)} to {printable(player)}" for player, price in paid.items()]
            is_one = name in common or len(paid) == 1
            price = _figure(common.get(name, sum(paid.values()))) if is_one else listing(each, MOST_DEVIATORS)
            rows.append(f"{printable(name)} = {price}")
    return rows


def _player_rows(players: Sequence[PlayerResult]) -> list[list[str]]:
    if not players:
        return []
    rows = [["player", "payoff", "regret", "strategy"]]
    # A long table keeps the players who would deviate.
    by_gain = sorted(range(len(players)), key=lambda k: -players[k].regret if players[k].deviates else 0)
    shown = sorted(by_gain[:MOST_ROWS])
    for player in (players[k] for k in shown):
        first, *others = _assignments(player, player.x) or [""]
        rows.append([printable(player.name), _figure(player.payoff), _regret(player), first])
        rows += [["", "", "", line] for line in others]
    if len(players) > len(shown):
        rows.append([f"... {len(players) - len(shown)} more", "", "", ""])
    return rows


def _market_rows(markets: Sequence[MarketResult]) -> Table:
    """A long table keeps those that do not clear. An imbalance within its tolerance is shown as none."""
    if not markets:
        return []
    rows = [["market", "price", "imbalance"]]
    for market in (
        markets[j] for j in sorted(sorted(range(len(markets)), key=lambda j: markets[j].clears)[:MOST_ROWS])
    ):
        imbalance = "0" if market.clears and abs(market.imbalance) <= market.tolerance else _figure(market.imbalance)
        price = f"{printable(market.variable)} = {_figure(market.price)}"
        rows.append([printable(market.name), price, imbalance if market.clears else f"{imbalance}, not cleared"])
    return rows + ([[f"... {len(markets) - MOST_ROWS} more", "", ""]] if len(markets) > MOST_ROWS else [])


def _figure(value: float) -> str:
    return f"{value + 0.0:.6g}"  # adding zero turns -0 into 0


def _regret(player: PlayerResult | MixedPlayer) -> str:
    if np.isinf(player.regret):
        return "inf" if player.deviates else "unknown"
    return f"{player.regret:.3g}" if player.proof else f">= {player.regret:.3g}"


def _assignments(player: PlayerResult | MixedPlayer, values: Array, among: Array | None = None) -> list[str]:
    indices = np.arange(len(values)) if among is None else among
    skips_zeros = len(indices) > MOST_VARIABLES and (among is None or isinstance(player, MixedPlayer))
    candidates = indices[values[indices] != 0] if skips_zeros else indices
    shown = candidates[:MOST_VARIABLES]
    lines = [f"{printable(player.variables[i].removeprefix(player.name + '.'))} = {_figure(values[i])}" for i in shown]
    if hidden := len(indices) - len(shown):
        rest = values[np.setdiff1d(indices, shown)]
        lines.append(f"... {hidden} more" if rest.any() else f"... {hidden} more, all 0")
    return lines


def _deviations(players: Sequence[PlayerResult]) -> list[str]:
    deviators = sorted((player for player in players if player.deviates), key=lambda player: -player.regret)
    notes = []
    for player in deviators[:MOST_DEVIATORS]:
        moved = np.flatnonzero(~np.isclose(player.best_response, player.x, rtol=LEAST_MOVE, atol=0))
        target = ", ".join(_assignments(player, player.best_response, moved))
        gain = f"gain {player.regret:.6g} by moving to" if np.isfinite(player.regret) else "gain without bound, beyond"
        notes.append(f"{printable(player.name)} would {gain} {target}.")
    if len(deviators) > MOST_DEVIATORS:
        notes.append(f"{len(deviators) - MOST_DEVIATORS} more players would deviate.")
    return notes
