"""Read a two-player game from payoff tables that were saved from a spreadsheet as CSV.

The tables may be in two files, one below the other in one file, or merged into one table with a pair of payoffs in
each cell. If both have labels, the second table's strategies are reordered to match the first's.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.arrays import StandaloneGame
from pyomo_gnep.games.normal_form import normal_form_game

from .csv_cells import Row, infer_decimal_mark, read_rows
from .csv_labels import (
    CSV_LABEL_OPTIONS,
    LABELS_ADVICE,
    PayoffTable,
    match_labels,
    read_table,
    reason_to_suspect_labels,
)
from .text import FilePath, error_at, quoted, read_text

# This matches one payoff of a pair. A leading zero is excluded, so that 1,05 or 1,000 is not taken for a pair.
_PAIR_ENTRY = r"[-+−–]?(?!0[0-9])[0-9.]+(?:[eE/][-+]?[0-9]+)?"
# This matches a pair of payoffs, such as 3,0 or (3; 0). Groups 1 and 2 are those of players 1 and 2.
_PAYOFF_PAIR = re.compile(rf"[(\[]? ?({_PAIR_ENTRY}) ?[,;] ?({_PAIR_ENTRY}) ?[)\]]?")
# This matches a pair in brackets that is not in quotes, so that a CSV parser would split it.
_UNQUOTED_PAIR = re.compile(rf'(?<!")[(\[] *{_PAIR_ENTRY} *[,;] *{_PAIR_ENTRY} *[)\]](?!")')
# This matches a pair that could also be one number with a decimal comma.
_DECIMAL_COMMA_NUMBER = re.compile(r"[-+−]?[0-9]+,[0-9]+")


def read_csv(
    first: FilePath,
    second: FilePath | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    labels: str | None = None,
) -> StandaloneGame:
    """Read a two-player game from two payoff tables. In both, rows are the row player's strategies.

    Parameters
    ----------
    first : str or path-like
        The table that the row player maximises, or both tables with a blank line or a title between them, or one
        table with both payoffs in each cell, as in "3,0".
    second : str or path-like, optional
        The table that the column player maximises.
    encoding : str, optional
        The encoding of a file that is not Unicode, such as "cp1251". The default is Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for files in which a number such as 1,250 could be read either way.
    labels : {"none", "rows", "columns", "both"}, optional
        Whether the rows have labels, in the first column, and whether the columns have, in the first row. It is needed
        where labels are numbers. Without it, a warning is given if some payoffs look like labels.

    Returns
    -------
    QuadraticGame
        The mixed extension, whose variables are the strategies' probabilities. The players are "row" and "column".

    Raises
    ------
    ModelError
        If a file cannot be read, or could be read in two ways. The message gives the line and the cause.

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
    if labels not in (None, *CSV_LABEL_OPTIONS):
        raise ModelError(f"labels is {labels!r}. {LABELS_ADVICE}.")
    if second is None:
        A, B = _read_both_tables(first, read_text(first, encoding), decimal, labels)
    else:
        A, B = (_read_one_table(path, read_text(path, encoding), decimal, labels) for path in (first, second))
    files = " and ".join(Path(path).name for path in (first, second) if path is not None)
    # For each axis, this reorders B to match A. It is None if labels are missing or do not match.
    permutations = [match_labels(*pair) if all(pair) else None for pair in zip(A.labels, B.labels)]
    # Numeric labels are confirmed if the tables agree in them, and yet differ in their payoffs.
    if (ambiguity := A.ambiguity or B.ambiguity) and (None in permutations or (A.values == B.values).all()):
        raise ambiguity
    if A.values.shape != B.values.shape:
        raise ModelError(
            f"The tables in {files} have the shapes {A.values.shape} and {B.values.shape}. "
            "In both, give a row for each strategy of the first player and a column for each of the second."
        )
    strategies, second_payoffs = [], B.values
    # The labels of the rows are in the first column, and those of the columns in the first row.
    for axis, (labelled, holder) in enumerate((("row", "column"), ("column", "row"))):
        first_labels, second_labels, permutation = A.labels[axis], B.labels[axis], permutations[axis]
        if first_labels and second_labels and permutation is None:
            mismatch = next((a, b) for a, b in zip(first_labels, second_labels) if match_labels([a], [b]) is None)
            raise ModelError(
                f"The tables in {files} label a {labelled} {quoted(mismatch[0])} and {quoted(mismatch[1])}. "
                "Give both the same labels, with the first player's strategies as rows."
            )
        if labels is None and (cause := reason_to_suspect_labels(A, B, axis)):
            warning = f"The first {holder} in {files} is read as payoffs, but it looks like labels for the {labelled}s"
            warnings.warn(f"{warning}: {cause}. {LABELS_ADVICE}.", stacklevel=2)
        second_payoffs = second_payoffs if permutation is None else second_payoffs.take(permutation, axis)
        strategies.append(first_labels or second_labels or [""] * A.values.shape[axis])
    return normal_form_game([A.values, second_payoffs], ["row", "column"], strategies)


def _read_one_table(path: FilePath, text: str, decimal: str | None, labels: str | None) -> PayoffTable:
    rows = read_rows(path, text)
    return read_table(path, rows, decimal or infer_decimal_mark(path, rows), labels)


def _read_both_tables(path: FilePath, text: str, decimal: str | None, labels: str | None) -> list[PayoffTable]:
    """Read both players' tables from one file: as two tables if possible, and otherwise as one table of pairs.

    So a cell such as 3,5 is a pair only in a file that does not hold two tables. If both attempts fail, the error of
    the first is raised.
    """
    try:
        rows = read_rows(path, text)
        mark = decimal or infer_decimal_mark(path, rows)
        return [read_table(path, table_rows, mark, labels) for table_rows in _split_into_two_tables(path, rows)]
    except ModelError:
        with_quoted_pairs = _UNQUOTED_PAIR.sub(r'"\g<0>"', text)
        # The commas inside the pairs may mislead the inference of the separator, so a space is tried too.
        for separator in (None, " "):
            with suppress(ModelError):
                if tables := _tables_from_pairs(path, read_rows(path, with_quoted_pairs, separator), decimal, labels):
                    return tables
        raise


def _tables_from_pairs(path: FilePath, rows: list[Row], decimal: str | None, labels: str | None) -> list[PayoffTable]:
    """Split a table with a pair of payoffs in each cell into the two players' tables. Return [] if it is not one."""
    if not any(_PAYOFF_PAIR.fullmatch(cell) for cell in rows[-1].all_cells):
        return []
    cells = [row.all_cells for row in rows]
    pairs = [cell for row in cells for cell in row if _PAYOFF_PAIR.fullmatch(cell)]
    could_be_decimals = all(map(_DECIMAL_COMMA_NUMBER.fullmatch, pairs))
    tables = []
    for player in (1, 2):
        player_cells = [[_own_payoff(cell, player) for cell in row] for row in cells]
        player_rows = [replace(row, cells=row_cells, tail="") for row, row_cells in zip(rows, player_cells)]
        if _table_breaks(player_rows) or (could_be_decimals and decimal == ","):
            return []
        # Any cell that is not a pair is a label, even a numeric one, so no ambiguity remains.
        has_row_labels = not _PAYOFF_PAIR.fullmatch(cells[-1][0])
        has_column_labels = len(cells[0]) > 1 and not _PAYOFF_PAIR.fullmatch(cells[0][-1])
        has_numeric_header = has_row_labels and has_column_labels and not player_rows[0].is_heading
        labels_option = labels or ("both" if has_numeric_header else None)
        table = read_table(path, player_rows, ".", labels_option)
        tables.append(replace(table, ambiguity=None))
    if tables[0].values.size != len(pairs):
        return []
    if could_be_decimals and rows[-1].separator == ";" and decimal is None:
        cause = f"{quoted(pairs[0])} is read as two payoffs, since {Path(path).name} holds one table"
        warnings.warn(
            f"{cause}. If it has a decimal comma, give both tables; if not, set decimal to '.'.", stacklevel=4
        )
    return tables


def _own_payoff(cell: str, player: int) -> str:
    """Return the entry of player 1 or 2 if the cell is a pair, and otherwise the cell itself."""
    pair = _PAYOFF_PAIR.fullmatch(cell)
    return pair[player] if pair else cell


def _table_breaks(rows: list[Row]) -> list[int]:
    """Return the indices of the rows that begin a new table.

    Those are the headings that follow payoffs or, if there are none, the rows that follow payoffs and a blank line.
    """
    is_heading = [row.is_heading for row in rows]
    after_payoffs = [index for index in range(1, len(rows)) if not is_heading[index - 1]]
    by_headings = [index for index in after_payoffs if is_heading[index]]
    return by_headings or [index for index in after_payoffs if rows[index].line > rows[index - 1].line + 1]


def _split_into_two_tables(path: FilePath, rows: list[Row]) -> list[list[Row]]:
    """Return the rows of the first table and of the second. Raise ModelError unless there are exactly two tables."""
    breaks = _table_breaks(rows)
    advice = "Separate two tables by one blank line or a title, or give two files"
    if not breaks:
        alternative = 'or write a pair such as "3,0" in every cell, with the quotes'
        raise error_at(path, rows[-1].line, f"found 1 payoff table where two are needed. {advice}, {alternative}")
    if len(breaks) > 1:
        cause = f"found {len(breaks) + 1} payoff tables where two are needed"
        raise error_at(path, rows[breaks[1]].line, f"{cause}. {advice}")
    return [rows[: breaks[0]], rows[breaks[0] :]]
