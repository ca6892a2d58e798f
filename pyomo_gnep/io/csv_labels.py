"""Read one payoff table from the rows of a CSV file, and separate the strategies' labels from the payoffs.

The first column may hold the labels of the rows, and the first row those of the columns. Labels that are words are
easy to recognise. Labels that are numbers, such as 1, 2, 3 or a grid of prices, look like payoffs, and mistaking one
for the other would silently give a different game. So unless the user sets the option `labels`, the heuristics here
lead to an error or a warning wherever the first row or column could be either.
"""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.normal_form import size_refusal_reason

from .csv_cells import Row, looks_numeric
from .text import FilePath, error_at, parse_number, quoted

# Each value of the option `labels` says whether the rows have labels, and whether the columns have.
CSV_LABEL_OPTIONS = {"none": (False, False), "rows": (True, False), "columns": (False, True), "both": (True, True)}
# Messages about ambiguous labels end with this advice.
LABELS_ADVICE = "Set the option labels to 'rows', 'columns', 'both' or 'none'"
# This many payoffs may count up by chance, as 1, 2 does. A longer run looks like labels.
MAX_CHANCE_RUN_LENGTH = 2

# This matches the label of a row or column of totals or averages, which is not a strategy.
_SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
# This matches text that is typical of the top left corner of a table, such as "Player 1 / Player 2".
_CORNER_LABEL = re.compile(r"[\\/]|strateg|player|payoff|row|index|label|^(id|no\.?|#)$", re.IGNORECASE)
# This matches a heading that suggests a column of numeric strategies.
_NUMERIC_STRATEGY_HEADING = re.compile(r"(price|quantity|output|bid|effort|level|action|choice)s?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class PayoffTable:
    """One player's payoffs, with the labels of the strategies."""

    values: Array
    # The labels of the rows and of the columns. Each list is empty if the file has none.
    labels: tuple[list[str], list[str]]
    # An error about labels that may be payoffs. It is raised unless the other player's table has the same labels.
    ambiguity: ModelError | None = None


def read_table(path: FilePath, rows: list[Row], decimal: str, labels: str | None) -> PayoffTable:
    """Read a table that consists of any titles, an optional header of column labels, and then rows of payoffs.

    `decimal` is the decimal mark. `labels` is the user's option, or None if the labels are to be inferred.
    """
    body_start = next((index for index, row in enumerate(rows) if not row.is_heading), None)
    if body_start is None:
        raise error_at(
            path, rows[-1].line, "there is no row of payoffs. Check the separators, and that no first cell is empty"
        )
    has_row_labels, has_column_labels = (None, None) if labels is None else CSV_LABEL_OPTIONS[labels]
    width = max(map(len, rows[body_start:]))
    if has_column_labels and not (body_start and len(rows[body_start - 1]) >= width - bool(has_row_labels)):
        body_start += 1  # No heading is wide enough to label the columns, so the first row of numbers does.
    headings, body = rows[:body_start], rows[body_start:]
    if not body:
        raise error_at(path, rows[-1].line, "there is no row of payoffs below the labels. Check the option labels")
    header = headings[-1] if headings else Row(0, [])
    header_cells = header.all_cells
    if has_row_labels is None:
        # A header with an empty corner shows that the first column holds labels, even if they are numbers.
        has_empty_corner = len(header_cells) == width and not header_cells[0]
        has_row_labels = not any(looks_numeric(row.cells[0]) for row in body) or has_empty_corner

    for row in body:
        if len(row) < width:
            cause = f"this row has {len(row)} cells, and another has {width}. Fill in or remove the row"
            raise error_at(path, row.line, cause)
    values = np.array([row.payoffs(path, int(has_row_labels), decimal) for row in body])
    if (problem := size_refusal_reason(list(values.shape))) is not None:
        raise error_at(path, body[-1].line, problem)
    # Apart from the header, a heading with several numbers is a row of payoffs that lacks its first cell.
    for row in headings[: None if has_column_labels is False else -1]:
        if sum(map(looks_numeric, row.cells)) > 1:
            raise error_at(path, row.line, "the first cell is empty. Fill it in")

    row_labels = [row.cells[0] for row in body] if has_row_labels else []
    column_labels = header_cells[1:] if has_row_labels and len(header_cells) == width else header_cells
    if len(column_labels) != values.shape[1] or not all(column_labels):
        if has_column_labels or (sum(map(bool, header_cells)) > 1 and any(map(looks_numeric, header_cells))):
            raise error_at(path, header.line, "this is neither a row of payoffs nor a label for each column")
        column_labels = []  # The last heading is only a title.
    for line, label in [(header.line, label) for label in column_labels] + [(row.line, row.cells[0]) for row in body]:
        if _SUMMARY_LABEL.fullmatch(label):
            raise error_at(path, line, f"{quoted(label)} looks like a summary and not a strategy. Remove or rename it")
    ambiguity = None if labels else _check_numeric_labels(path, header, body, has_row_labels, bool(column_labels))
    return PayoffTable(values, (row_labels, column_labels), ambiguity)


def _check_numeric_labels(
    path: FilePath, header: Row, body: list[Row], has_row_labels: bool, has_column_labels: bool
) -> ModelError | None:
    """Raise ModelError if the first column or row of payoffs counts 1, 2, 3 and could well be labels.

    Conversely, numeric labels with an empty corner could be payoffs with the first one missing. The error for that is
    returned and not raised, since the other player's table may settle it. None means that nothing is ambiguous.
    """
    first_row, first_column, header_cells = body[0].all_cells[1:], [row.cells[0] for row in body], header.all_cells
    column_counts_up = len(first_column) > 1 and _counts_up(first_column)
    if has_column_labels and not has_row_labels and column_counts_up and _starts_with_corner(header_cells):
        raise error_at(path, body[0].line, f"the first column may hold labels or payoffs. {LABELS_ADVICE}")
    row_counts_up = len(body) > 1 and _counts_up(first_row)
    is_unlikely_by_chance = len(first_row) > MAX_CHANCE_RUN_LENGTH or _starts_with_corner(first_column)
    if has_row_labels and not has_column_labels and row_counts_up and is_unlikely_by_chance:
        raise error_at(path, body[0].line, f"this row may hold labels or payoffs. {LABELS_ADVICE}")
    are_all_numeric = has_column_labels and has_row_labels and all(map(looks_numeric, first_column + header_cells[1:]))
    if are_all_numeric and not (_counts_up(first_column) and _counts_up(header_cells[1:])):
        cause = "the first cell is empty, so this row may hold labels or payoffs"
        return error_at(path, header.line, f"{cause}. Fill the cell in, or set the option labels to 'both'")
    return None


def _counts_up(cells: list[str]) -> bool:
    """Test whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def _starts_with_corner(labels: list[str]) -> bool:
    """Test whether the first label, and no other, looks like the caption in a table's top left corner."""
    return bool(_CORNER_LABEL.search(labels[0])) and not any(map(_CORNER_LABEL.search, labels[1:]))


def reason_to_suspect_labels(first: PayoffTable, second: PayoffTable, axis: int) -> str:
    """Say why the first column (axis 0) or first row (axis 1) of payoffs looks like labels, or return "" if not.

    Labels that were read as payoffs are typically monotone, and the same in both players' tables.
    """
    # After this transposition, it is always the first column that is examined.
    A, B = (table.values.T if axis else table.values for table in (first, second))
    headings = first.labels[1 - axis]
    # If the other axis has no labels either, the first entry may be a corner, which belongs to neither list of labels.
    start = 0 if headings else 1
    if first.labels[axis] or second.labels[axis] or A.shape[1] < 2 or len(A) < 2:
        return ""
    for in_first, in_second in ((A[:, 0], B[:, 0]), (A[start:, 0], B[start:, 0])):
        steps = np.diff(in_first)
        if len(in_first) < 2 or (in_first != in_second).any() or not ((steps > 0).all() or (steps < 0).all()):
            continue
        if headings and (_starts_with_corner(headings) or _NUMERIC_STRATEGY_HEADING.fullmatch(headings[0])):
            return f"it is headed {quoted(headings[0])}"
        if np.allclose(steps, steps[0]) and (len(in_first) > MAX_CHANCE_RUN_LENGTH or list(A[:, 0]) == [0, 1]):
            return "it counts in equal steps"
        if (A != B).any():
            return "it is in order, and the same in both tables"
    counts_from_zero = (np.array_equal(table[:, 0], np.arange(len(table))) for table in (A, B))
    return "it counts from 0" if len(A) > MAX_CHANCE_RUN_LENGTH and any(counts_from_zero) else ""


def match_labels(wanted: list[str], given: list[str]) -> list[int] | None:
    """Return the position in `given` of each wanted label, or None if one list is not a permutation of the other.

    The labels are compared exactly and, if that fails, in canonical form.
    """
    for key in (str, _canonical_label):
        wanted_keys, given_keys = list(map(key, wanted)), list(map(key, given))
        if wanted_keys == given_keys:
            return list(range(len(wanted_keys)))
        position = {label: index for index, label in enumerate(given_keys)}
        if len(position) == len(given_keys) and position.keys() == set(wanted_keys):
            return [position[label] for label in wanted_keys]
    return None


def _canonical_label(label: str) -> str:
    """Remove differences in letter case, in Unicode form, and in how a number is written."""
    value = parse_number(label)
    if value is not None:
        return str(value)
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", label).casefold())
