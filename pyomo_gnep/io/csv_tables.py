"""Two payoff tables, saved from a spreadsheet."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.arrays import StandaloneGame
from pyomo_gnep.games.normal_form import normal_form_game

from .csv_cells import Row, decimal_mark, read_rows
from .csv_table import LABELS, REMEDY, Table, matching, read_table, suspect_edge
from .text import FilePath, error_at, quoted, read_text

_NUMBER = r"[-+−–]?(?!0[0-9])[0-9.]+(?:[eE/][-+]?[0-9]+)?"
_PAIR = re.compile(rf"[(\[]? ?({_NUMBER}) ?[,;] ?({_NUMBER}) ?[)\]]?")
_BRACKETED = re.compile(rf'(?<!")[(\[] *{_NUMBER} *[,;] *{_NUMBER} *[)\]](?!")')
_DECIMAL_COMMA = re.compile(r"[-+−]?[0-9]+,[0-9]+")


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
        Of a file that is not Unicode, such as "cp1251". By default, Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for files in which a number such as 1,250 could be read either way.
    labels : {"none", "rows", "columns", "both"}, optional
        Which have labels: the rows, in the first column, and the columns, in the first row. It is needed where labels
        are numbers. Without it, a warning says if some payoffs look like labels.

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
    if labels not in (None, *LABELS):
        raise ModelError(f"labels is {labels!r}. {REMEDY}.")
    if second is None:
        A, B = _both_tables(first, read_text(first, encoding), decimal, labels)
    else:
        A, B = (_only_table(path, read_text(path, encoding), decimal, labels) for path in (first, second))
    files = " and ".join(Path(path).name for path in (first, second) if path is not None)
    orders = [matching(*names) if all(names) else None for names in zip(A.names, B.names)]
    if (doubt := A.doubt or B.doubt) and (None in orders or (A.values == B.values).all()):
        raise doubt
    if A.values.shape != B.values.shape:
        raise ModelError(
            f"The tables in {files} have the shapes {A.values.shape} and {B.values.shape}. "
            "In both, give a row for each strategy of the first player and a column for each of the second."
        )
    strategies, payoffs = [], B.values
    for axis, (kind, edge) in enumerate((("row", "column"), ("column", "row"))):
        mine, other, order = A.names[axis], B.names[axis], orders[axis]
        if mine and other and order is None:
            odd = next(pair for pair in zip(mine, other) if matching([pair[0]], [pair[1]]) is None)
            raise ModelError(
                f"The tables in {files} label a {kind} {quoted(odd[0])} and {quoted(odd[1])}. "
                "Give both the same labels, with the first player's strategies as rows."
            )
        if labels is None and (cause := suspect_edge(A, B, axis)):
            reading = f"The first {edge} in {files} is read as payoffs, but it looks like labels for the {kind}s"
            warnings.warn(f"{reading}: {cause}. {REMEDY}.", stacklevel=2)
        payoffs = payoffs if order is None else payoffs.take(order, axis)
        strategies.append(mine or other or [""] * A.values.shape[axis])
    return normal_form_game([A.values, payoffs], ["row", "column"], strategies)


def _only_table(path: FilePath, text: str, decimal: str | None, labels: str | None) -> Table:
    rows = read_rows(path, text)
    return read_table(path, rows, decimal or decimal_mark(path, rows), labels)


def _both_tables(path: FilePath, text: str, decimal: str | None, labels: str | None) -> list[Table]:
    """A cell such as 3,5 is a pair only in a file that does not hold two tables."""
    try:
        rows = read_rows(path, text)
        mark = decimal or decimal_mark(path, rows)
        return [read_table(path, half, mark, labels) for half in _halves(path, rows)]
    except ModelError:
        quoted_pairs = _BRACKETED.sub(r'"\g<0>"', text)
        for separator in (None, " "):
            with suppress(ModelError):
                if tables := _from_pairs(path, read_rows(path, quoted_pairs, separator), decimal, labels):
                    return tables
        raise


def _from_pairs(path: FilePath, rows: list[Row], decimal: str | None, labels: str | None) -> list[Table]:
    if not any(_PAIR.fullmatch(cell) for cell in rows[-1].all_cells):
        return []
    cells = [row.all_cells for row in rows]
    pairs = [cell for row in cells for cell in row if _PAIR.fullmatch(cell)]
    could_be_decimals = all(map(_DECIMAL_COMMA.fullmatch, pairs))
    tables = []
    for player in (1, 2):
        own = [[pair[player] if (pair := _PAIR.fullmatch(cell)) else cell for cell in row] for row in cells]
        one = [replace(row, cells=picked, tail="") for row, picked in zip(rows, own)]
        if _breaks(one) or (could_be_decimals and decimal == ","):
            return []
        # Whatever is no pair is a label.
        has_side, has_top = not _PAIR.fullmatch(cells[-1][0]), len(cells[0]) > 1 and not _PAIR.fullmatch(cells[0][-1])
        said = labels or ("both" if has_side and has_top and not one[0].is_heading else None)
        table = read_table(path, one, ".", said)
        tables.append(replace(table, doubt=None))
    if tables[0].values.size != len(pairs):
        return []
    if could_be_decimals and rows[-1].separator == ";" and decimal is None:
        cause = f"{quoted(pairs[0])} is read as two payoffs, since {Path(path).name} holds one table"
        warnings.warn(
            f"{cause}. If it has a decimal comma, give both tables; if not, set decimal to '.'.", stacklevel=4
        )
    return tables


def _breaks(rows: list[Row]) -> list[int]:
    is_heading = [row.is_heading for row in rows]
    after_payoffs = [index for index in range(1, len(rows)) if not is_heading[index - 1]]
    by_headings = [index for index in after_payoffs if is_heading[index]]
    return by_headings or [index for index in after_payoffs if rows[index].line > rows[index - 1].line + 1]


def _halves(path: FilePath, rows: list[Row]) -> list[list[Row]]:
    breaks, remedy = _breaks(rows), "Separate two tables by one blank line or a title, or give two files"
    if not breaks:
        pairs = 'or write a pair such as "3,0" in every cell, with the quotes'
        raise error_at(path, rows[-1].line, f"found 1 payoff table where two are needed. {remedy}, {pairs}")
    if len(breaks) > 1:
        cause = f"found {len(breaks) + 1} payoff tables where two are needed"
        raise error_at(path, rows[breaks[1]].line, f"{cause}. {remedy}")
    return [rows[: breaks[0]], rows[breaks[0] :]]
