"""Games that the user gives as arrays, and the checks on those arrays.

`QuadraticGame` copies its arguments, matches pandas labels, and raises a `ModelError` that names any faulty array.
It then builds the `Game` on which the solver works, in which player k's gradient is block k of Mx + d.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import ConcreteModel
from scipy import sparse

from pyomo_gnep.algebra.matrices import (
    ALWAYS_DENSE_VARIABLES,
    Array,
    Jacobian,
    Matrix,
    are_equal,
    assemble,
    dense,
    entries,
    is_dense,
    stack,
)
from pyomo_gnep.errors import ModelError

from .as_pyomo import write_model
from .constraints import SHARED, Constraints, with_infinite_limits
from .game import Labels
from .quadratic_costs import QuadraticCosts
from .released_names import GameWithReleasedNames

# The players of a game from payoff tables may have this many strategies in all. The memory for M grows as the square.
MAX_TOTAL_STRATEGIES = 5000

MatrixLike: TypeAlias = "ArrayLike | sparse.sparray | sparse.spmatrix"
Bounds: TypeAlias = "ArrayLike | Sequence[float | None] | None"


class StandaloneGame(GameWithReleasedNames):
    """A game that did not come from a Pyomo model. It has only continuous variables and shared linear constraints."""

    def to_pyomo(self) -> ConcreteModel:
        """Write the game as a Pyomo model.

        Returns
        -------
        ConcreteModel
            It has a Block `player[k]` for each player, with `x` and `objective`, and the constraints `shared`.

        Examples
        --------
        >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
        >>> model = duopoly.to_pyomo()
        >>> model.player[0].x[0].setub(1)
        >>> print(pyomo_gnep.solve(model).x.round(6))
        [1. 4.]
        """
        return write_model(self)


class QuadraticGame(StandaloneGame):
    """A game given as arrays: player k minimises ½ x_k'M_kk x_k + x_k'(Σ_{j≠k} M_kj x_j + d_k).

    Matrices may be dense or SciPy sparse, and pandas labels are matched to the columns of M where they are the same.
    A constraint applies to every player on whose variables it depends.

    Parameters
    ----------
    sizes : sequence of int
        Each player's number of variables. They add up to n.
    M : (n, n) matrix
        Only the symmetric part of M_kk affects the objective, so only that part is kept.
    d : (n,) array_like
        The linear terms.
    lb, ub : float or (n,) array_like, optional
        The bounds `lb <= x <= ub`. None stands for no bound.
    A, b : (m, n) matrix and (m,) array_like, optional
        The constraints `A @ x <= b`.
    Aeq, beq : (p, n) matrix and (p,) array_like, optional
        The constraints `Aeq @ x == beq`.

    Attributes
    ----------
    sizes, M, d, lb, ub, A, b, Aeq, beq
        Checked copies of the arguments.
    n, players : int
        The numbers of variables and of players.

    Raises
    ------
    ModelError
        If an array has the wrong shape, or holds a number that is not finite where one must be.

    Examples
    --------
    Two firms sell at the price 9 - x[0] - x[1], and share a capacity of 4.

    >>> game = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0, A=[[1, 1]], b=[4])
    >>> print(pyomo_gnep.solve(game, equilibrium="variational").x.round(6))
    [2. 2.]
    """

    def __init__(
        self,
        sizes: Sequence[int],
        M: MatrixLike,
        d: ArrayLike,
        lb: Bounds = None,
        ub: Bounds = None,
        A: "MatrixLike | None" = None,
        b: ArrayLike | None = None,
        Aeq: "MatrixLike | None" = None,
        beq: ArrayLike | None = None,
    ) -> None:
        sizes = _checked_sizes(sizes)
        n = sum(sizes)
        variable_labels = _axis_labels(M)[1]
        d, lb, ub = (_aligned(vector, variable_labels) for vector in (d, lb, ub))
        A, Aeq = (_aligned(matrix, None, variable_labels) for matrix in (A, Aeq))
        M = _checked_matrix("M", _aligned(M, variable_labels), n, n)
        as_dense = is_dense(M) or n <= ALWAYS_DENSE_VARIABLES
        self.M = _symmetrise_diagonal_blocks(dense(M) if as_dense else M, sizes)
        self.d = _checked_vector("d", d, n)
        self.A, self.b = _checked_constraints("A", A, "b", b, n, as_dense, allowed_infinity=np.inf)
        self.Aeq, self.beq = _checked_constraints("Aeq", Aeq, "beq", beq, n, as_dense, allowed_infinity=None)
        constraints = Constraints(*_stacked_constraints(self), np.full(len(self.b) + len(self.beq), SHARED))
        labels = Labels(
            players=[f"player[{k}]" for k in range(len(sizes))],
            variables=[f"x[{i}]" for i in range(n)],
            constraints=[f"A[{r}]" for r in range(len(self.b))] + [f"Aeq[{r}]" for r in range(len(self.beq))],
            signs=np.ones(len(sizes)),
            order=np.arange(n),
        )
        costs = QuadraticCosts(Jacobian(self.M), self.d, sizes)
        lb, ub = with_infinite_limits(_checked_bounds("lb", lb, n, -np.inf), _checked_bounds("ub", ub, n, np.inf))
        super().__init__(sizes, costs, lb, ub, np.zeros(n, bool), constraints, labels, np.full(n, np.nan))

    @classmethod
    def from_bimatrix(cls, A: MatrixLike, B: MatrixLike) -> "QuadraticGame":
        """Make the mixed extension of two payoff tables.

        Parameters
        ----------
        A, B : (m, n) matrix
            The first player maximises x'Ay over its probabilities x, and the second x'By over y.
            Two pandas tables with the same labels are matched by them.

        Returns
        -------
        QuadraticGame
            Its variables are x, then y.

        Raises
        ------
        ModelError
            If the tables differ in shape, are empty or too large, or hold a number that is not finite.

        Examples
        --------
        >>> pennies = pyomo_gnep.QuadraticGame.from_bimatrix([[1, -1], [-1, 1]], [[-1, 1], [1, -1]])
        >>> print(pyomo_gnep.solve(pennies).x.round(6))
        [0.5 0.5 0.5 0.5]
        """
        first = _checked_matrix("A", A, None, None)
        rows, columns = first.shape
        second = _checked_matrix("B", _aligned(B, *_axis_labels(A)), rows, columns)
        n = rows + columns
        if not rows or not columns:
            raise ModelError(f"A has shape {first.shape}. Give each player at least one strategy.")
        if n > MAX_TOTAL_STRATEGIES:
            raise ModelError(
                f"The tables have {n} strategies in all; the limit is {MAX_TOTAL_STRATEGIES}. Remove some."
            )
        M = np.zeros((n, n))
        M[:rows, rows:] = -dense(first)
        M[rows:, :rows] = -dense(second).T
        probability_sums = np.repeat(np.eye(2), [rows, columns], axis=1)
        game = cls([rows, columns], M, np.zeros(n), lb=0.0, ub=1.0, Aeq=probability_sums, beq=np.ones(2))
        game.labels.signs[:] = -1  # Both players maximise, so each payoff is minus the cost.
        return game


def require_unchanged(game: QuadraticGame) -> None:
    """Raise a `ModelError` if the game's public arrays no longer equal those that the solver uses.

    The solver would not see such a change, and would certify a point of the game as it was.
    """
    costs, constraints = game.quadratic, game.constraints
    internal_arrays = costs.M.direct, costs.d, constraints.A, constraints.lower, constraints.upper
    names = "M", "d", "A or Aeq", "b or beq", "b or beq"
    for name, public, internal in zip(names, (game.M, game.d, *_stacked_constraints(game)), internal_arrays):
        if public is not internal and not are_equal(_float_copy(name, public), internal):
            raise ModelError(f"{name} was changed after the game was made. Make a new QuadraticGame.")


def _stacked_constraints(game: QuadraticGame) -> tuple[Matrix, Array, Array]:
    """Return the inequalities and then the equalities as one matrix, with its lower and its upper limits."""
    lower, upper = np.r_[np.full(len(game.b), -np.inf), game.beq], np.r_[game.b, game.beq]
    return stack([game.A, game.Aeq]), *with_infinite_limits(lower, upper)


def _checked_sizes(sizes: Sequence[int]) -> list[int]:
    """Return the players' numbers of variables, which must be positive integers."""
    try:
        counts = [int(size) for size in sizes]
        is_valid = counts == list(sizes) and min(counts) >= 1
    except (TypeError, ValueError, OverflowError):
        is_valid = False
    if not is_valid:
        raise ModelError(f"sizes is {sizes!r}. Give a list with one positive whole number for each player.")
    return counts


def _axis_labels(values: Any) -> list[Any]:
    """Return the pandas labels of the rows and of the columns, with None for an axis that has none."""
    return [*getattr(values, "axes", ()), None, None][:2]


def _aligned(values: Any, *orders: Any) -> Any:
    """Reorder each axis of a pandas table or Series whose labels are a permutation of those given for that axis."""
    for axis, (labels, order) in enumerate(zip(_axis_labels(values), orders)):
        if labels is not None and order is not None and labels.is_unique and order.is_unique:
            values = values.reindex(order, axis=axis) if set(labels) == set(order) else values
    return values


def _float_copy(name: str, values: MatrixLike) -> Matrix:
    """Copy the values into an array of floats, which is in CSR format if they are sparse."""
    if np.ma.is_masked(values):
        raise ModelError(f"{name} has masked entries. Give them values, as with {name}.filled(0).")
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        if sparse.issparse(values):
            matrix = sparse.csr_array(values, dtype=float, copy=True)
            # This also sorts the entries, which a product of sparse matrices leaves in any order.
            matrix.sum_duplicates()
            return matrix
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        remedy = "Give real numbers, as an array or in lists of equal length."
        raise ModelError(f"{name} is not an array of real numbers ({error}). {remedy}") from None


def _require_finite(name: str, values: Array, allowed_infinity: float | None = None) -> None:
    is_finite = np.isfinite(values)
    if not is_finite.all() and (is_invalid := ~is_finite & (values != allowed_infinity)).any():
        raise ModelError(f"{name} holds {values[is_invalid][0]}. Replace it with a finite number.")


def _checked_matrix(name: str, values: object, rows: int | None, columns: int | None) -> Matrix:
    """Return the values as a finite matrix of this shape, in which None allows any length."""
    matrix = _float_copy(name, values)
    if matrix.ndim != 2 or rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
        expected = f"({'rows' if rows is None else rows}, {'columns' if columns is None else columns})"
        raise ModelError(f"{name} has shape {matrix.shape}. Give a matrix of shape {expected}.")
    _require_finite(name, matrix if is_dense(matrix) else matrix.data)
    return matrix


def _checked_vector(name: str, values: object, length: int, allowed_infinity: float | None = None) -> Array:
    """Return the values as a flat vector of this length. A matrix of one row or one column is accepted."""
    vector = dense(_float_copy(name, values))
    if vector.size != length or vector.squeeze().ndim > 1:
        raise ModelError(f"{name} has shape {vector.shape}. Give a vector of length {length}.")
    _require_finite(name, vector.ravel(), allowed_infinity)
    return vector.ravel()


def _checked_bounds(name: str, values: object, length: int, infinity: float) -> Array:
    """Return a bound for each variable. A scalar applies to all of them, and None becomes `infinity`."""
    if values is None or np.isscalar(values):
        values = np.full(length, infinity if values is None else values)
    elif isinstance(values, list | tuple):
        values = [infinity if value is None else value for value in values]
    return _checked_vector(name, values, length, allowed_infinity=infinity)


def _checked_constraints(
    name: str, matrix: object, rhs_name: str, rhs: object, n: int, as_dense: bool, allowed_infinity: float | None
) -> tuple[Matrix, Array]:
    """Return a constraint matrix of n columns and its right-hand side. Both are empty if neither is given."""
    if (matrix is None) != (rhs is None):
        raise ModelError(f"Only one of {name} and {rhs_name} is given. Give both or neither.")
    if matrix is None or (isinstance(matrix, list | tuple) and not matrix):
        matrix = np.zeros((0, n))
    checked = _checked_matrix(name, matrix, None, n)
    rhs = _aligned(rhs, _axis_labels(matrix)[0])
    limits = _checked_vector(rhs_name, [] if rhs is None else rhs, checked.shape[0], allowed_infinity)
    stored = dense(checked) if as_dense else sparse.csr_array(checked)
    return stored, limits


def _symmetrise_diagonal_blocks(M: Matrix, sizes: list[int]) -> Matrix:
    """Replace each player's block M_kk by (M_kk + M_kk')/2, which is its Hessian. A dense M is changed in place."""
    if is_dense(M):
        for end, size in zip(np.cumsum(sizes).tolist(), sizes):
            block = M[end - size : end, end - size : end]
            block[:] = (block + block.T) / 2
        return M
    # Each entry of a diagonal block is halved and listed again in the transposed position. Duplicates are summed.
    owner = np.repeat(np.arange(len(sizes)), sizes)
    rows, columns, values = entries(M)
    own = owner[rows] == owner[columns]
    values = np.where(own, values / 2, values)
    return assemble(np.r_[rows, columns[own]], np.r_[columns, rows[own]], np.r_[values, values[own]], M.shape, False)
