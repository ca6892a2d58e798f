"""The cells of a CSV file: its separator, its comments, its decimal mark and its numbers."""

import csv
import io
import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.normal_form import size_problem

from .text import FilePath, error_at, number, quoted

LONGEST_NUMBER = 699  # characters: the longest fraction fits, and the patterns are slow on much more
LONG_LINE = 200  # characters; past its first two cells, such a line of plain numbers is left to NumPy

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '’][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '’][0-9]{3})+(,[0-9]*)?"),
}
_LOOKS_NUMERIC = re.compile(
    r"[-+−(]*[$€£]?\s?[-+−]?[0-9.,/ ]*[0-9][.,/ ]*([eE][-+]?[0-9]+)?\s?[%$€£)-]?|[-+]?(nan|inf|infinity)|#?n/a|#.*[!?]",
    re.IGNORECASE,
)
_ENDS_IN_NUMBER = re.compile(r"(^|[,;\t| ])\s*[-+−]?[0-9.]+([eE/][-+]?[0-9]+)?[\s,;|]*$")
_PLAIN = b"-+0123456789eE.,;|\t "
_NUMBERED = re.compile(r"# [0-9]+")


@dataclass(frozen=True, eq=False)
class Row:
    line: int
    cells: list[str]
    tail: str = ""  # further cells that have not been split
    separator: str = ","

    def __len__(self) -> int:
        return len(self.cells) + (self.tail.count(self.separator) + 1 if self.tail else 0)

    @property
    def all_cells(self) -> list[str]:
        return self.cells + [_tidy(cell) for cell in self.tail.split(self.separator) if self.tail]

    @property
    def is_heading(self) -> bool:
        return not any(map(is_payoff, self.cells)) or not self.cells[0]

    def payoffs(self, path: FilePath, first: int, decimal: str) -> Array:
        tail = self._plain_tail(decimal)
        cells = (self.all_cells if tail is None else self.cells)[first:]
        values = [value(cell, decimal) for cell in cells]
        if None in values:
            culprit = quoted(cell) if (cell := cells[values.index(None)]) else "an empty cell"
            raise error_at(path, self.line, f"{culprit} is not a payoff. Write a finite decimal or a fraction")
        return np.array(values, float) if tail is None else np.concatenate([np.array(values, float), tail])

    def _plain_tail(self, decimal: str) -> Array | None:
        if not self.tail or (decimal == "," and "." in self.tail):
            return None
        text = self.tail.replace(",", ".") if decimal == "," != self.separator else self.tail
        with suppress(ValueError):
            values = np.loadtxt([text], delimiter=self.separator, ndmin=1)
            return values if np.isfinite(values).all() else None
        return None


def read_rows(path: FilePath, text: str, separator: str | None = None) -> list[Row]:
    """Those that are neither blank nor comments, without the columns that are empty throughout."""
    if declared := re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    lines = text.split("\n")
    separator = separator or _separator(lines, declared[1] if declared else None)
    if separator in '"\n':
        raise error_at(path, 1, f"{separator!r} cannot separate the cells")
    heads, tails = zip(*(_abridged(line.strip() if separator == " " else line, separator) for line in lines))
    reader = csv.reader(io.StringIO("\n".join(heads)), delimiter=separator, skipinitialspace=True)
    try:
        rows = [
            Row(reader.line_num, list(map(_tidy, cells)), tails[reader.line_num - 1], separator) for cells in reader
        ]
    except (csv.Error, ValueError) as error:
        raise error_at(path, reader.line_num, f"{error}. Check the quotes") from None
    rows = _without_comments([row for row in rows if any(row.cells)])
    if not rows:
        raise error_at(path, 1, "the file holds no table")
    filled = {column for row in rows for column, cell in enumerate(row.cells) if cell}
    used = sorted(filled.union(range(max(len(row) if row.tail else 0 for row in rows))))
    if (problem := size_problem([max(len(rows) // 2, 1), len(used)])) is not None:
        raise error_at(path, rows[-1].line, problem)
    rows = [row if row.tail else replace(row, cells=[row.cells[j] for j in used if j < len(row)]) for row in rows]
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    width = max(map(len, rows))
    for row, following in zip(rows, rows[1:]):
        # A title that a separator has split, as in "Payoffs, 2026", is short and stands above a header.
        if len(row) < width and " " in row.cells[0] and not row.is_heading and following.is_heading:
            del row.cells[1:]
    return rows


def _tidy(cell: str) -> str:
    return " ".join(cell.replace("\u200b", "").split())


def _abridged(line: str, separator: str) -> tuple[str, str]:
    """The first two cells and the rest, if the line is long and plain."""
    if len(line) < LONG_LINE:
        return line, ""
    parts = (" ".join(line.split()) if separator == " " else line.rstrip(separator + " ")).split(separator, 2)
    is_plain = len(parts) == 3 and parts[0].strip('" ') and parts[0].count('"') % 2 == 0 and is_payoff(parts[1].strip())
    if (
        is_plain
        and not parts[2].encode(errors="replace").translate(None, _PLAIN)
        and 2 * separator not in separator + parts[2]
    ):
        return separator.join(parts[:2]), parts[2]
    return line, ""


def _without_comments(rows: list[Row]) -> list[Row]:
    """A row that begins with "# " is one, unless it begins as "# 1" does in a table whose rows have labels."""

    def is_marked(row: Row) -> bool:
        return row.cells[0].startswith("# ") or row.cells[0] == "#"

    has_labels = not any(is_payoff(row.cells[0]) for row in rows)

    def is_numbered(row: Row) -> bool:
        return has_labels and bool(_NUMBERED.fullmatch(row.cells[0])) and any(row.cells[1:])

    return [row for row in rows if not is_marked(row) or is_numbered(row)]


def _separator(lines: list[str], declared: str | None) -> str:
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines if line.strip(" \t,;|")]
    # Titles may hold any punctuation, so look at the later lines that hold payoffs.
    numeric = [line for line in lines if _ENDS_IN_NUMBER.search(line.rstrip(" \t,;|")[-LONG_LINE:])] or lines
    sample = numeric[len(numeric) // 2 :]
    if not sample:
        return declared or ","
    on_every_line = (mark for mark in ";\t|," if all(mark in line for line in sample))
    separator = declared or next(on_every_line, ",")
    if separator == "," and all("," not in line and len(line.split()) > 1 for line in sample):
        return " "
    return separator


def value(cell: str, decimal: str) -> float | None:
    if _GROUPED[decimal].fullmatch(cell.replace("−", "-")):
        cell = re.sub(r"[ '’,]" if decimal == "." else r"[ '’.]", "", cell)
    if decimal == ",":
        return None if "." in cell else number(cell.replace(",", "."))
    return number(cell)


def decimal_mark(path: FilePath, rows: list[Row]) -> str:
    """The mark that some number proves, since it can be read only one way."""
    proved, doubtful = _evidence([(row, row.cells) for row in rows])
    if not proved:
        marked = (row for row in rows if "." in row.tail or ("," in row.tail and row.separator != ","))
        proved, in_tails = _evidence([(row, row.all_cells) for row in marked])
        doubtful = doubtful or in_tails
    if len(proved) == 2:
        (_, earlier), (line, cell) = sorted(proved.values())
        raise error_at(
            path, line, f"{quoted(cell)} and {quoted(earlier)} use different decimal marks. Use one throughout"
        )
    if doubtful and not proved:
        cause = f"in {quoted(doubtful[1])} the mark may be a decimal mark or group thousands"
        raise error_at(path, doubtful[0], f"{cause}. Set the option decimal to '.' or ','")
    return next(iter(proved), ".")


def _evidence(rows: list[tuple[Row, list[str]]]) -> tuple[dict[str, tuple[int, str]], tuple[int, str] | None]:
    """The first line and cell that proves each mark, and the first that could have either."""
    proved: dict[str, tuple[int, str]] = {}
    doubtful = None
    for row, cells in rows:
        for cell in (cell for cell in cells if "," in cell or "." in cell):
            readings = [mark for mark in ".," if value(cell, mark) is not None]
            if len(readings) == 1 or (readings and row.separator in ", " and "," not in cell):
                proved.setdefault(readings[0], (row.line, cell))
            elif readings:
                doubtful = doubtful or (row.line, cell)
    return proved, doubtful


def is_payoff(cell: str) -> bool:
    """Whether the cell is meant as a number, readable or not."""
    if len(cell) > LONGEST_NUMBER:
        return False
    return bool(_LOOKS_NUMERIC.fullmatch(cell)) or any(value(cell, mark) is not None for mark in ".,")
