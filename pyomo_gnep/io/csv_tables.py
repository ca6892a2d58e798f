"""Two payoff tables, saved from a spreadsheet."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.arrays import StandaloneGame
from pyomo_gnep.games.normal_form import normal_form_game, size_problem

from .text import FilePath, error_at, number, quoted, read_text

Row = tuple[int, list[str]]  # the line number and the cells

LONGEST_NUMBER = 699  # characters: the longest fraction fits, and the patterns are slow on much more
CHANCE_COUNT = 2  # payoffs may count up this far by chance, as 1, 2 does; a longer run looks like labels

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '’][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '’][0-9]{3})+(,[0-9]*)?"),
}
_LOOKS_NUMERIC = re.compile(
    r"[-+−(]*[$€£]?\s?[-+−]?[0-9.,/ ]*[0-9][.,/ ]*([eE][-+]?[0-9]+)?\s?[%$€£)-]?|[-+]?(nan|inf|infinity)|#?n/a|#.*[!?]",
    re.IGNORECASE,
)
_ENDS_IN_NUMBER = re.compile(r"(^|[,;\t| ])\s*[-+−]?[0-9.]+([eE/][-+]?[0-9]+)?[\s,;|]*$")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_CORNER = re.compile(r"[\\/]|strateg|player|payoff|row|index|label|^(id|no\.?|#)$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Table:
    values: Array
    names: tuple[list[str], list[str]]  # of the rows and of the columns; empty where the file has none


def read_csv(
    first: FilePath, second: FilePath | None = None, encoding: str | None = None, decimal: str | None = None
) -> StandaloneGame:
    """Read a two-player game from two payoff tables. In both, rows are the row player's strategies.

    Parameters
    ----------
    first : str or path-like
        The table that the row player maximises, or both tables with a blank line or a title between them.
    second : str or path-like, optional
        The table that the column player maximises.
    encoding : str, optional
        Of a file that is not Unicode, such as "cp1251". By default, Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for files in which a number such as 1,250 could be read either way.

    Returns
    -------
    QuadraticGame
        The mixed extension, with the players "row" and "column".

    Raises
    ------
    ModelError
        If a file cannot be read, or could be read in two ways, with the line and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pennies.csv")
    ...     _ = path.write_text("1,-1\\n-1,1\\n\\n-1,1\\n1,-1\\n")
    ...     game = pyomo_gnep.read_csv(path)
    >>> print(pyomo_gnep.solve(game).players["row"].x.round(6))
    [0.5 0.5]
    """
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal is {decimal!r}. Give '.' or ','.")
    files = [first] if second is None else [first, second]
    tables_per_file = 2 if second is None else 1
    A, B = [table for path in files for table in _read_tables(path, tables_per_file, encoding, decimal)]
    names = " and ".join(Path(path).name for path in files)
    if A.values.shape != B.values.shape:
        raise ModelError(
            f"The tables in {names} have the shapes {A.values.shape} and {B.values.shape}. "
            "In both, give a row for each strategy of the first player and a column for each of the second."
        )
    strategies, payoffs = [], B.values
    for axis, kind in enumerate(("row", "column")):
        mine, other = A.names[axis], B.names[axis]
        if mine and other and mine != other:
            if sorted(mine) != sorted(other) or len(set(mine)) < len(mine):
                odd = next(pair for pair in zip(mine, other) if pair[0] != pair[1])
                raise ModelError(
                    f"The tables in {names} label a {kind} {quoted(odd[0])} and {quoted(odd[1])}. "
                    "Give both the same labels, with the first player's strategies as rows."
                )
            payoffs = payoffs.take([other.index(name) for name in mine], axis)
        strategies.append(mine or other or [""] * A.values.shape[axis])
    return normal_form_game([A.values, payoffs], ["row", "column"], strategies)


def _read_tables(path: FilePath, count: int, encoding: str | None, decimal: str | None) -> list[_Table]:
    rows, separator = _rows(path, read_text(path, encoding))
    if not rows:
        raise error_at(path, 1, "the file holds no table")
    width = max(len(cells) for _, cells in rows)
    for (_, cells), (_, following) in zip(rows, rows[1:]):
        # A title that a separator has split, as in "Payoffs, 2026", is short and stands above a header.
        if len(cells) < width and " " in cells[0] and not _is_heading(cells) and _is_heading(following):
            del cells[1:]
    decimal = decimal or _decimal_mark(path, rows, separator)
    return [_table(path, part, decimal) for part in ([rows] if count == 1 else _halves(path, rows))]


def _rows(path: FilePath, text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, without the columns that are empty throughout, and the separator."""
    if declared := re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    separator = _separator(text, declared[1] if declared else None)
    if separator in '"\n':
        raise error_at(path, 1, f"{separator!r} cannot separate the cells")
    if separator == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [" ".join(cell.replace("\u200b", "").split()) for cell in cells]) for cells in reader]
    except (csv.Error, ValueError) as error:
        raise error_at(path, reader.line_num, f"{error}. Check the quotes") from None
    rows = [(line, cells) for line, cells in rows if any(cells) and not (cells[0].startswith("# ") or cells[0] == "#")]
    used = sorted({column for _, cells in rows for column, cell in enumerate(cells) if cell})
    if (problem := size_problem([max(len(rows) // 2, 1), max(len(used), 1)])) is not None:
        raise error_at(path, rows[-1][0], problem)
    rows = [(line, [cells[column] for column in used if column < len(cells)]) for line, cells in rows]
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    return rows, separator


def _separator(text: str, declared: str | None) -> str:
    lines = [re.sub(r'"[^"]*"', "0", line) for line in text.split("\n") if line.strip(" \t,;|")]
    # Titles may hold any punctuation, so look at the later lines that hold payoffs.
    numeric = [line for line in lines if _ENDS_IN_NUMBER.search(line)] or lines
    sample = numeric[len(numeric) // 2 :]
    if not sample:
        return declared or ","
    on_every_line = (mark for mark in ";\t|," if all(mark in line for line in sample))
    separator = declared or next(on_every_line, ",")
    if separator == "," and all("," not in line and len(line.split()) > 1 for line in sample):
        return " "
    return separator


def _value(cell: str, decimal: str) -> float | None:
    if _GROUPED[decimal].fullmatch(cell.replace("−", "-")):
        cell = re.sub(r"[ '’,]" if decimal == "." else r"[ '’.]", "", cell)
    if decimal == ",":
        return None if "." in cell else number(cell.replace(",", "."))
    return number(cell)


def _decimal_mark(path: FilePath, rows: list[Row], separator: str) -> str:
    """The mark that some number proves, since it can be read only one way."""
    proved: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cells in rows:
        for cell in (cell for cell in cells if "," in cell or "." in cell):
            readings = [mark for mark in ".," if _value(cell, mark) is not None]
            if len(readings) == 1 or (readings and separator in ", " and "," not in cell):
                proved.setdefault(readings[0], (line, cell))
            elif readings:
                doubtful = doubtful or (line, cell)
    if len(proved) == 2:
        (_, earlier), (line, cell) = sorted(proved.values())
        raise error_at(
            path, line, f"{quoted(cell)} and {quoted(earlier)} use different decimal marks. Use one throughout"
        )
    if doubtful and not proved:
        cause = f"in {quoted(doubtful[1])} the mark may be a decimal mark or group thousands"
        raise error_at(path, doubtful[0], f"{cause}. Set the option decimal to '.' or ','")
    return next(iter(proved), ".")


def _is_payoff(cell: str) -> bool:
    """Whether the cell is meant as a number, readable or not."""
    if len(cell) > LONGEST_NUMBER:
        return False
    return bool(_LOOKS_NUMERIC.fullmatch(cell)) or any(_value(cell, mark) is not None for mark in ".,")


def _is_heading(cells: list[str]) -> bool:
    return not any(map(_is_payoff, cells)) or not cells[0]


def _halves(path: FilePath, rows: list[Row]) -> list[list[Row]]:
    after_payoffs = [index for index in range(1, len(rows)) if not _is_heading(rows[index - 1][1])]
    breaks = [index for index in after_payoffs if _is_heading(rows[index][1])]
    breaks = breaks or [index for index in after_payoffs if rows[index][0] > rows[index - 1][0] + 1]
    remedy = "Separate two tables by one blank line or a title, or give two files"
    if not breaks:
        last_line, _ = rows[-1]
        raise error_at(path, last_line, f"found 1 payoff table where two are needed. {remedy}")
    if len(breaks) > 1:
        third_table_line, _ = rows[breaks[1]]
        raise error_at(path, third_table_line, f"found {len(breaks) + 1} payoff tables where two are needed. {remedy}")
    return [rows[: breaks[0]], rows[breaks[0] :]]


def _table(path: FilePath, rows: list[Row], decimal: str) -> _Table:
    first = next((index for index, (_, cells) in enumerate(rows) if not _is_heading(cells)), None)
    if first is None:
        raise error_at(
            path, rows[-1][0], "there is no row of payoffs. Check the separators, and that no first cell is empty"
        )
    headings, body = rows[:first], rows[first:]
    width = max(len(cells) for _, cells in body)
    header_line, header = headings[-1] if headings else (0, [])
    has_full_header = len(header) == width
    # A header with an empty corner shows that the first column holds labels, even if they are numbers.
    labelled = not any(_is_payoff(cells[0]) for _, cells in body) or (has_full_header and not header[0])
    values = [_payoffs(path, line, cells, width, labelled, decimal) for line, cells in body]
    columns = width - 1 if labelled else width
    if (problem := size_problem([len(body), columns])) is not None:
        raise error_at(path, body[-1][0], problem)
    for line, cells in headings[:-1]:
        if len([cell for cell in cells if _is_payoff(cell)]) > 1:
            raise error_at(path, line, "the first cell is empty. Fill it in")
    names = header[1:] if labelled and has_full_header else header
    if len(names) != columns or not all(names):
        filled = [cell for cell in header if cell]
        if len(filled) > 1 and any(map(_is_payoff, header)):
            raise error_at(path, header_line, "this is neither a row of payoffs nor a label for each column")
        names = []
    _refuse_totals(path, header_line, names, body)
    _refuse_numbered_edges(path, header_line, header, body, labelled, bool(names))
    row_names = [cells[0] for _, cells in body] if labelled else []
    return _Table(np.array(values), (row_names, names))


def _payoffs(path: FilePath, line: int, cells: list[str], width: int, labelled: bool, decimal: str) -> list[float]:
    if len(cells) < width:
        raise error_at(
            path, line, f"this row has {len(cells)} cells, and another has {width}. Fill in or remove the row"
        )
    values = []
    for cell in cells[1:] if labelled else cells:
        value = _value(cell, decimal)
        if value is None:
            culprit = quoted(cell) if cell else "an empty cell"
            raise error_at(path, line, f"{culprit} is not a payoff. Write a finite decimal or a fraction")
        values.append(value)
    return values


def _refuse_totals(path: FilePath, header_line: int, names: list[str], body: list[Row]) -> None:
    for line, label in [(header_line, name) for name in names] + [(line, cells[0]) for line, cells in body]:
        if _SUMMARY.fullmatch(label):
            raise error_at(path, line, f"{quoted(label)} looks like a summary and not a strategy. Remove or rename it")


def _refuse_numbered_edges(
    path: FilePath, header_line: int, header: list[str], body: list[Row], labelled: bool, named: bool
) -> None:
    """Labels that are numbers look like payoffs, and an empty first payoff looks like a header's corner."""
    line, top = body[0]
    side = [cells[0] for _, cells in body]
    all_numbers = named and labelled and all(map(_is_payoff, side + header[1:]))
    if all_numbers and not (_counts(side) and _counts(header[1:])):
        cause = "the first cell is empty, so this row may hold labels or payoffs"
        raise error_at(path, header_line, f"{cause}. Fill the cell in, or use words as labels")
    if named and not labelled and len(side) > 1 and _counts(side) and _is_corner(header):
        raise error_at(path, line, "the first column may hold labels or payoffs. Leave the header's first cell empty")
    if (
        not named
        and labelled
        and len(body) > 1
        and _counts(top[1:])
        and (len(top[1:]) > CHANCE_COUNT or _is_corner(side))
    ):
        remedy = "If labels, leave its first cell empty; if payoffs, add a row of labels"
        raise error_at(path, line, f"this row may hold labels or payoffs. {remedy}")


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def _is_corner(labels: list[str]) -> bool:
    """Whether the first label describes the table, as the others do not."""
    return bool(_CORNER.search(labels[0])) and not any(map(_CORNER.search, labels[1:]))
