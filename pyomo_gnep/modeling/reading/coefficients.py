"""Assemble parsed expressions into the matrices and compiled functions of a game.

Each expression arrives as a `Form`: a constant, linear and quadratic coefficients, and a list of nonlinear terms. Its
variables are z = (x, Wx). Each row of W is an *aggregate*: a long linear sum, such as a market's total output, that is
kept as one extra variable so that the forms stay sparse.

The costs define the pseudo-gradient F, which stacks the gradient of each player's cost in that player's own variables.
A *market*, which pairs a price with a complementarity condition, is held as one more player. It owns the price, and its
entry of F is the condition.

Throughout, `sizes` gives each player's number of variables, and `signs` is −1 for a player who maximises and 1 for one
who minimises. The markets come last in both. A market's sign orients its condition.
"""

from itertools import chain

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, assemble, dense, entries
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.form_reader import FormReader
from pyomo_gnep.expressions.forms import Form, flatten
from pyomo_gnep.expressions.functions import Functions
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.games.graph_constraints import GraphConstraints, compiled_constraints
from pyomo_gnep.games.graph_costs import GraphCosts, evaluations_before_translation
from pyomo_gnep.games.nonlinear_constraints import NonlinearConstraints
from pyomo_gnep.games.quadratic_costs import QuadraticCosts, Terms

# Expanding the aggregates in the linear constraints may create at most this many coefficients, to bound the memory.
MAX_EXPANDED_COEFFICIENTS = 10_000_000


def linear_matrix(rows: list[dict[int, float]], reader: FormReader, as_dense: bool) -> Matrix:
    """Return the matrix in x of some linear functions, each of which is given by its coefficients in z."""
    n, W = reader.size, reader.aggregate_matrix()
    matrix_in_z = assemble(*flatten(rows), (len(rows), n + W.shape[0]), as_dense=False)
    expanded_count = int(np.diff(W.indptr)[matrix_in_z[:, n:].indices].sum())
    if expanded_count > MAX_EXPANDED_COEFFICIENTS:
        raise ModelError(
            f"The constraints have {expanded_count:,} coefficients once their sums are written out; the limit is "
            f"{MAX_EXPANDED_COEFFICIENTS:,}. State a constraint that applies to every player once, outside the players."
        )
    matrix = matrix_in_z[:, :n] + matrix_in_z[:, n:] @ W
    matrix.sort_indices()
    return dense(matrix) if as_dense else matrix


def market_costs(conditions: list[Form], reader: FormReader) -> list[Form]:
    """Return, for each affine condition f with price p, the quadratic p·f − ½p²·∂f/∂p. Its derivative in p is f.

    The prices are the last variables, in the order of their conditions.
    """
    costs = []
    for price, condition in enumerate(conditions, reader.size - len(conditions)):
        cost, linear = Form(), condition.linear
        # ∂f/∂p = a + b, where a is the coefficient of p itself, and b is the sum of these terms.
        via_aggregates = (
            value * reader.aggregates[i - reader.size].get(price, 0.0)
            for i, value in linear.items()
            if i >= reader.size
        )
        cost.linear[price] = condition.constant
        cost.quadratic = {(price, i): value for i, value in linear.items()}
        # The coefficient of p² is a − ½(a + b).
        cost.quadratic[price, price] = (linear.get(price, 0.0) - sum(via_aggregates)) / 2
        costs.append(cost)
    return costs


def quadratic_costs(forms: list[Form], W: Matrix, sizes: list[int], signs: Array, as_dense: bool) -> QuadraticCosts:
    """Differentiate each player's quadratic objective in its own variables, which gives F(x) = Mx + d.

    Here z is extended to (x, Wx, 1), so that every term of a cost θ_k has the form coefficient·z[first]·z[second].
    """
    aggregate_count, n = W.shape
    player_count = len(forms)
    one = n + aggregate_count  # This is the position of the 1 in z.
    z_size = one + 1

    # List the quadratic terms, then the linear terms, and then one constant for each player.
    quadratic_player, pairs, quadratic_values = flatten([form.quadratic for form in forms])
    linear_player, columns, linear_values = flatten([form.linear for form in forms])
    left, right = np.fromiter(chain.from_iterable(pairs), int).reshape(-1, 2).T
    player = np.concatenate([quadratic_player, linear_player, np.arange(player_count)])
    first = np.concatenate([left, columns, np.full(player_count, one)]).astype(int)
    second = np.concatenate([right, np.full(len(columns) + player_count, one)])
    constants = [form.product_constant for form in forms]
    coefficients = np.concatenate([quadratic_values, linear_values, constants]) * signs[player]

    # By the chain rule, F_i = Σ_c (∂z_c/∂x_i)·(∂θ_k/∂z_c), where k owns x_i. This is a product of two sparse matrices,
    # whose inner index runs over the pairs (k, c) that occur. A pair is encoded as the key k·z_size + c.
    owner = np.repeat(np.arange(player_count), sizes)
    aggregates, variables, weights = entries(W)
    variables, weights = np.r_[np.arange(n), variables], np.r_[np.ones(n), weights]
    dz_keys = owner[variables] * z_size + np.r_[np.arange(n), n + aggregates]
    dcost_keys = np.tile(player, 2) * z_size + np.r_[first, second]
    keys, key_index = np.unique(np.r_[dz_keys, dcost_keys], return_inverse=True)
    dz_index, dcost_index = key_index[: len(dz_keys)], key_index[len(dz_keys) :]
    dz_dx = assemble(variables, dz_index, weights, (n, len(keys)), as_dense=False)
    # Each row holds the coefficients in z of one ∂θ_k/∂z_c. A term contributes once for each of its two factors.
    dcost_dz = assemble(
        dcost_index, np.r_[second, first], np.tile(coefficients, 2), (len(keys), z_size), as_dense=False
    )
    F_in_z = dz_dx @ dcost_dz

    M = Jacobian(F_in_z[:, :n], F_in_z[:, n:one], W) if aggregate_count else Jacobian(F_in_z[:, :n])
    d = dense(F_in_z[:, one:]).ravel()
    terms = Terms(player, first, second, coefficients, W, _cost_offsets(forms, signs))
    return QuadraticCosts(Jacobian(M.dense()) if as_dense else M, d, sizes, terms)


def _cost_offsets(forms: list[Form], signs: Array) -> Array:
    """Return the constant that the user added to each cost, without any that came from expanding a product."""
    return signs * np.array([form.constant - form.product_constant for form in forms])


def compiled(forms: list[Form], constants: list[float], reader: FormReader) -> Functions:
    """Return the forms as compiled functions, with these constants in place of their own."""
    return Functions.of(reader.compile(forms, constants), reader.aggregate_matrix())


def nonlinear_costs(
    objectives: list[Form], conditions: list[Form], reader: FormReader, sizes: list[int], signs: Array, as_dense: bool
) -> Costs | None:
    """Compile the objectives and the markets' conditions. Return None if F is affine, and `quadratic_costs` applies."""
    if not any(form.nonlinear for form in objectives) and all(form.is_affine for form in conditions):
        return None
    # The terms that a player can change are told from the others one by one. Otherwise the rounding error of large
    # terms that it cannot change could hide what it gains by deviating.
    for form in objectives:
        reader.list_terms(form)
    constants = [form.product_constant for form in objectives] + [form.constant for form in conditions]
    functions = compiled(objectives + conditions, constants, reader)
    offsets = np.r_[_cost_offsets(objectives, signs[: len(objectives)]), np.zeros(len(conditions))]
    patience = evaluations_before_translation(functions, as_dense)
    costs = GraphCosts(functions, signs, sizes, len(conditions), as_dense, offsets, patience)
    return costs if patience else costs.symbolic


def nonlinear_constraints(
    bodies: list[Form], reader: FormReader, as_dense: bool
) -> NonlinearConstraints | GraphConstraints | None:
    """Compile the bodies of the nonlinear constraints, without their constants. Return None if there are none."""
    if not bodies:
        return None
    for form in bodies:
        reader.list_terms(form)
    return compiled_constraints(compiled(bodies, [0.0] * len(bodies), reader), as_dense)
