"""Split a CSV file of payoffs into rows of cells, and parse its numbers.

Spreadsheets differ in their conventions, so the separator (semicolon, tab, bar, comma or space) and the decimal mark
(point or comma) are inferred from the contents. A file that could be read in two ways raises an error.

Parsing a large table cell by cell is slow. So a long line of plain numbers is split only after its first two cells,
which suffice to tell labels from payoffs. The rest of the line, its *tail*, is parsed by NumPy in one call.
"""

import csv
import io
import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.normal_form import size_refusal_reason

from .text import FilePath, error_at, parse_number, quoted

# A cell with more characters is not a number. The longest valid fraction fits, and the patterns are slow on much more.
MAX_NUMBER_LENGTH = 699
# A line with this many characters is long: it may keep an unsplit tail, and only its end is searched for a number.
LONG_LINE_LENGTH = 200

# For each decimal mark, this matches a number whose thousands are grouped, such as 1,250.5 or 1.250,5.
_GROUPED_THOUSANDS = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '’][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '’][0-9]{3})+(,[0-9]*)?"),
}
# This matches a cell that is meant as a number, even an invalid one such as $5, (3), 10%, NaN, #N/A or #DIV/0!.
_LOOKS_NUMERIC = re.compile(
    r"[-+−(]*[$€£]?\s?[-+−]?[0-9.,/ ]*[0-9][.,/ ]*([eE][-+]?[0-9]+)?\s?[%$€£)-]?|[-+]?(nan|inf|infinity)|#?n/a|#.*[!?]",
    re.IGNORECASE,
)
# This matches a line whose last cell is a number, whatever the separator.
_ENDS_IN_NUMBER = re.compile(r"(^|[,;\t| ])\s*[-+−]?[0-9.]+([eE/][-+]?[0-9]+)?[\s,;|]*$")
# A tail may contain only these characters.
_TAIL_CHARACTERS = b"-+0123456789eE.,;|\t "
# This matches a label such as "# 1", which would otherwise be taken to begin a comment.
_HASH_NUMBER_LABEL = re.compile(r"# [0-9]+")


@dataclass(frozen=True, eq=False)
class Row:
    """One row of the file. Its length is its number of cells, including those of the tail."""

    line: int  # The line's number in the file, from 1.
    cells: list[str]
    tail: str = ""  # The text of any further cells, which has not been split.
    separator: str = ","

    def __len__(self) -> int:
        return len(self.cells) + (self.tail.count(self.separator) + 1 if self.tail else 0)

    @property
    def all_cells(self) -> list[str]:
        return self.cells + [_normalise_whitespace(cell) for cell in self.tail.split(self.separator) if self.tail]

    @property
    def is_heading(self) -> bool:
        """Whether this is a title or a row of column labels: it has no number, or its first cell is empty."""
        return not any(map(looks_numeric, self.cells)) or not self.cells[0]

    def payoffs(self, path: FilePath, first_column: int, decimal: str) -> Array:
        """Parse the cells from `first_column` on, with this decimal mark. Raise ModelError at an invalid one."""
        tail_values = self._parse_tail(decimal)
        cells = (self.all_cells if tail_values is None else self.cells)[first_column:]
        values = [parse_cell(cell, decimal) for cell in cells]
        if None in values:
            cell = cells[values.index(None)]
            offender = quoted(cell) if cell else "an empty cell"
            raise error_at(path, self.line, f"{offender} is not a payoff. Write a finite decimal or a fraction")
        cell_values = np.array(values, float)
        return cell_values if tail_values is None else np.concatenate([cell_values, tail_values])

    def _parse_tail(self, decimal: str) -> Array | None:
        """Parse the tail with NumPy. Return None if there is no tail, or if it must be parsed cell by cell."""
        if not self.tail or (decimal == "," and "." in self.tail):
            return None
        text = self.tail.replace(",", ".") if decimal == "," and self.separator != "," else self.tail
        with suppress(ValueError):
            values = np.loadtxt([text], delimiter=self.separator, ndmin=1)
            return values if np.isfinite(values).all() else None
        return None


def read_rows(path: FilePath, text: str, separator: str | None = None) -> list[Row]:
    """Split the text of a file into rows, leaving out blank lines, comments and columns that are entirely empty.

    The separator is inferred unless it is given. The path is only for error messages.
    """
    # Excel allows a first line such as "sep=;". It is blanked, so that the line numbers stay right.
    if declared := re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    lines = text.split("\n")
    separator = separator or _infer_separator(lines, declared[1] if declared else None)
    if separator in '"\n':
        raise error_at(path, 1, f"{separator!r} cannot separate the cells")
    heads, tails = zip(*(_split_off_tail(line.strip() if separator == " " else line, separator) for line in lines))
    reader = csv.reader(io.StringIO("\n".join(heads)), delimiter=separator, skipinitialspace=True)
    try:
        rows = [
            Row(reader.line_num, list(map(_normalise_whitespace, cells)), tails[reader.line_num - 1], separator)
            for cells in reader
        ]
    except (csv.Error, ValueError) as error:
        raise error_at(path, reader.line_num, f"{error}. Check the quotes") from None
    rows = _without_comments([row for row in rows if any(row.cells)])
    if not rows:
        raise error_at(path, 1, "the file holds no table")
    filled_columns = {column for row in rows for column, cell in enumerate(row.cells) if cell}
    # A tail has no empty cell, so every column up to its end is in use.
    used_columns = sorted(filled_columns.union(range(max(len(row) if row.tail else 0 for row in rows))))
    # A game that is too large is refused early. The rows may belong to two tables.
    if (problem := size_refusal_reason([max(len(rows) // 2, 1), len(used_columns)])) is not None:
        raise error_at(path, rows[-1].line, problem)
    rows = [
        row if row.tail else replace(row, cells=[row.cells[j] for j in used_columns if j < len(row)]) for row in rows
    ]
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    width = max(map(len, rows))
    for row, following in zip(rows, rows[1:]):
        # A title that a separator has split, as in "Payoffs, 2026", is a short row above a heading. Its first cell
        # is kept alone, so that the rest is not taken for a payoff.
        if len(row) < width and " " in row.cells[0] and not row.is_heading and following.is_heading:
            del row.cells[1:]
    return rows


def _normalise_whitespace(cell: str) -> str:
    """Remove zero-width spaces and outer whitespace, and collapse each inner run of whitespace to one space."""
    return " ".join(cell.replace("\u200b", "").split())


def _split_off_tail(line: str, separator: str) -> tuple[str, str]:
    """Split a long line of plain numbers into its first two cells and its tail. Any other line has an empty tail."""
    if len(line) < LONG_LINE_LENGTH:
        return line, ""
    trimmed = " ".join(line.split()) if separator == " " else line.rstrip(separator + " ")
    parts = trimmed.split(separator, 2)
    if len(parts) < 3:
        return line, ""
    first, second, tail = parts
    # The first cell may be a label. With an odd number of quotes, it has been cut at a separator inside them.
    starts_payoffs = first.strip('" ') and first.count('"') % 2 == 0 and looks_numeric(second.strip())
    has_other_characters = tail.encode(errors="replace").translate(None, _TAIL_CHARACTERS)
    has_empty_cell = 2 * separator in separator + tail
    if starts_payoffs and not has_other_characters and not has_empty_cell:
        return first + separator + second, tail
    return line, ""


def _without_comments(rows: list[Row]) -> list[Row]:
    """Drop the rows that begin with "# ", except for a label such as "# 1" in a table whose rows have labels."""

    def starts_with_hash(row: Row) -> bool:
        return row.cells[0].startswith("# ") or row.cells[0] == "#"

    has_labels = not any(looks_numeric(row.cells[0]) for row in rows)

    def is_numbered_label(row: Row) -> bool:
        return has_labels and bool(_HASH_NUMBER_LABEL.fullmatch(row.cells[0])) and any(row.cells[1:])

    return [row for row in rows if not starts_with_hash(row) or is_numbered_label(row)]


def _infer_separator(lines: list[str], declared: str | None) -> str:
    """Return the declared separator, or else the first of semicolon, tab, bar and comma that is on every sampled line.

    The fallback is a comma. A comma gives way to a space if the sampled lines have several words each, and no comma.
    """
    # A quoted cell may contain any separator, so it is replaced by a digit.
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines if line.strip(" \t,;|")]
    # Titles may contain any punctuation, so only the later half of the lines that end in a number is examined.
    numeric = [line for line in lines if _ENDS_IN_NUMBER.search(line.rstrip(" \t,;|")[-LONG_LINE_LENGTH:])] or lines
    sample = numeric[len(numeric) // 2 :]
    if not sample:
        return declared or ","
    on_every_line = (mark for mark in ";\t|," if all(mark in line for line in sample))
    separator = declared or next(on_every_line, ",")
    if separator == "," and all("," not in line and len(line.split()) > 1 for line in sample):
        return " "
    return separator


def parse_cell(cell: str, decimal: str) -> float | None:
    """Parse a number with this decimal mark, and perhaps grouped thousands. Return None if it is not valid."""
    if _GROUPED_THOUSANDS[decimal].fullmatch(cell.replace("−", "-")):
        cell = re.sub(r"[ '’,]" if decimal == "." else r"[ '’.]", "", cell)
    if decimal == ",":
        return None if "." in cell else parse_number(cell.replace(",", "."))
    return parse_number(cell)


def infer_decimal_mark(path: FilePath, rows: list[Row]) -> str:
    """Infer the decimal mark from the numbers that can be read in only one way, such as 0,5. The default is a point.

    Raise ModelError if those disagree, or if there are none and another number, such as 1,250, can be read in two ways.
    """
    unambiguous, ambiguous = _decimal_mark_evidence([(row, row.cells) for row in rows])
    if not unambiguous:
        # Splitting the tails is slow, so it is done only if the other cells do not decide.
        with_marks = (row for row in rows if "." in row.tail or ("," in row.tail and row.separator != ","))
        unambiguous, ambiguous_in_tails = _decimal_mark_evidence([(row, row.all_cells) for row in with_marks])
        ambiguous = ambiguous or ambiguous_in_tails
    if len(unambiguous) == 2:
        (_, earlier), (line, cell) = sorted(unambiguous.values())
        raise error_at(
            path, line, f"{quoted(cell)} and {quoted(earlier)} use different decimal marks. Use one throughout"
        )
    if ambiguous and not unambiguous:
        cause = f"in {quoted(ambiguous[1])} the mark may be a decimal mark or group thousands"
        raise error_at(path, ambiguous[0], f"{cause}. Set the option decimal to '.' or ','")
    return next(iter(unambiguous), ".")


def _decimal_mark_evidence(
    rows: list[tuple[Row, list[str]]],
) -> tuple[dict[str, tuple[int, str]], tuple[int, str] | None]:
    """Search the given cells of each row for evidence of the decimal mark.

    Return a map from each mark to the first (line, cell) that requires it, and the first (line, cell) that allows
    both marks, or None if there is none.
    """
    unambiguous: dict[str, tuple[int, str]] = {}
    ambiguous = None
    for row, cells in rows:
        for cell in cells:
            if "," not in cell and "." not in cell:
                continue
            valid_marks = [mark for mark in ".," if parse_cell(cell, mark) is not None]
            # Where commas or spaces separate the cells, the point in a cell such as 1.250 is a decimal point.
            if len(valid_marks) == 1 or (valid_marks and row.separator in ", " and "," not in cell):
                unambiguous.setdefault(valid_marks[0], (row.line, cell))
            elif valid_marks:
                ambiguous = ambiguous or (row.line, cell)
    return unambiguous, ambiguous


def looks_numeric(cell: str) -> bool:
    """Test whether a cell is meant as a number, and not as a label. It need not be a valid number."""
    if len(cell) > MAX_NUMBER_LENGTH:
        return False
    return bool(_LOOKS_NUMERIC.fullmatch(cell)) or any(parse_cell(cell, mark) is not None for mark in ".,")
