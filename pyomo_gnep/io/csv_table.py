"""One payoff table among the rows of a CSV file, and which of its edges are labels."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.normal_form import size_problem

from .csv_cells import Row, is_payoff
from .text import FilePath, error_at, number, quoted

# By the option `labels`: whether the rows have labels, in the first column, and whether the columns have.
LABELS = {"none": (False, False), "rows": (True, False), "columns": (False, True), "both": (True, True)}
REMEDY = "Set the option labels to 'rows', 'columns', 'both' or 'none'"
CHANCE_COUNT = 2  # payoffs may count up this far by chance, as 1, 2 does; a longer run looks like labels

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_CORNER = re.compile(r"[\\/]|strateg|player|payoff|row|index|label|^(id|no\.?|#)$", re.IGNORECASE)
_QUANTITY = re.compile(r"(price|quantity|output|bid|effort|level|action|choice)s?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    values: Array
    names: tuple[list[str], list[str]]  # of the rows and of the columns; empty where the file has none
    doubt: ModelError | None = None  # that stands unless the other table has the same labels


def read_table(path: FilePath, rows: list[Row], decimal: str, labels: str | None) -> Table:
    first = next((index for index, row in enumerate(rows) if not row.is_heading), None)
    if first is None:
        raise error_at(
            path, rows[-1].line, "there is no row of payoffs. Check the separators, and that no first cell is empty"
        )
    has_side, has_top = (None, None) if labels is None else LABELS[labels]
    width = max(map(len, rows[first:]))
    if has_top and not (first and len(rows[first - 1]) >= width - bool(has_side)):
        first += 1  # the labels are numbers
    headings, body = rows[:first], rows[first:]
    if not body:
        raise error_at(path, rows[-1].line, "there is no row of payoffs below the labels. Check the option labels")
    header = headings[-1] if headings else Row(0, [])
    top = header.all_cells
    if has_side is None:
        # A header with an empty corner shows that the first column holds labels, even if they are numbers.
        has_side = not any(is_payoff(row.cells[0]) for row in body) or (len(top) == width and not top[0])
    for row in (row for row in body if len(row) < width):
        raise error_at(
            path, row.line, f"this row has {len(row)} cells, and another has {width}. Fill in or remove the row"
        )
    values = np.array([row.payoffs(path, has_side, decimal) for row in body])
    if (problem := size_problem(list(values.shape))) is not None:
        raise error_at(path, body[-1].line, problem)
    for row in headings[: None if has_top is False else -1]:
        if sum(map(is_payoff, row.cells)) > 1:
            raise error_at(path, row.line, "the first cell is empty. Fill it in")
    names = top[1:] if has_side and len(top) == width else top
    if len(names) != values.shape[1] or not all(names):
        if has_top or (sum(map(bool, top)) > 1 and any(map(is_payoff, top))):
            raise error_at(path, header.line, "this is neither a row of payoffs nor a label for each column")
        names = []
    for line, label in [(header.line, name) for name in names] + [(row.line, row.cells[0]) for row in body]:
        if _SUMMARY.fullmatch(label):
            raise error_at(path, line, f"{quoted(label)} looks like a summary and not a strategy. Remove or rename it")
    doubt = None if labels else _numbered_edges(path, header, body, has_side, bool(names))
    return Table(values, ([row.cells[0] for row in body] if has_side else [], names), doubt)


def _numbered_edges(path: FilePath, header: Row, body: list[Row], has_side: bool, has_top: bool) -> ModelError | None:
    """Labels that are numbers look like payoffs, and an empty first payoff looks like a header's corner."""
    first, side, top = body[0].all_cells[1:], [row.cells[0] for row in body], header.all_cells
    if has_top and not has_side and len(side) > 1 and _counts(side) and _is_corner(top):
        raise error_at(path, body[0].line, f"the first column may hold labels or payoffs. {REMEDY}")
    if (
        has_side
        and not has_top
        and len(body) > 1
        and _counts(first)
        and (len(first) > CHANCE_COUNT or _is_corner(side))
    ):
        raise error_at(path, body[0].line, f"this row may hold labels or payoffs. {REMEDY}")
    if has_top and has_side and all(map(is_payoff, side + top[1:])) and not (_counts(side) and _counts(top[1:])):
        cause = "the first cell is empty, so this row may hold labels or payoffs"
        return error_at(path, header.line, f"{cause}. Fill the cell in, or set the option labels to 'both'")
    return None


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def _is_corner(labels: list[str]) -> bool:
    """Whether the first label describes the table, as the others do not."""
    return bool(_CORNER.search(labels[0])) and not any(map(_CORNER.search, labels[1:]))


def suspect_edge(first: Table, second: Table, axis: int) -> str:
    """Why the first column (axis 0) or row of payoffs looks like labels; empty if it does not."""
    A, B = (table.values.T if axis else table.values for table in (first, second))
    across = first.names[1 - axis]
    start = 0 if across else 1  # the corner belongs to neither kind of label
    if first.names[axis] or second.names[axis] or A.shape[1] < 2 or len(A) < 2:
        return ""
    for edge, other in ((A[:, 0], B[:, 0]), (A[start:, 0], B[start:, 0])):
        steps = np.diff(edge)
        if len(edge) < 2 or (edge != other).any() or not ((steps > 0).all() or (steps < 0).all()):
            continue
        if across and (_is_corner(across) or _QUANTITY.fullmatch(across[0])):
            return f"it is headed {quoted(across[0])}"
        if np.allclose(steps, steps[0]) and (len(edge) > CHANCE_COUNT or list(A[:, 0]) == [0, 1]):
            return "it counts in equal steps"
        if (A != B).any():
            return "it is in order, and the same in both tables"
    counting = (np.array_equal(table[:, 0], np.arange(len(table))) for table in (A, B))
    return "it counts from 0" if len(A) > CHANCE_COUNT and any(counting) else ""


def matching(wanted: list[str], given: list[str]) -> list[int] | None:
    """The position of each label among the others, whatever its letter case and Unicode form."""
    for key in (str, _folded):
        ours, theirs = list(map(key, wanted)), list(map(key, given))
        if ours == theirs:
            return list(range(len(ours)))
        position = {label: index for index, label in enumerate(theirs)}
        if len(position) == len(theirs) and position.keys() == set(ours):
            return [position[label] for label in ours]
    return None


def _folded(label: str) -> str:
    value = number(label)
    return (
        unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", label).casefold()) if value is None else str(value)
    )
