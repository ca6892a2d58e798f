"""Assemble parsed expressions into the matrices and CasADi functions of a game.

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
from pyomo.core.base.component import ComponentData
from pyomo.core.base.objective import ObjectiveData

from pyomo_gnep.algebra.lazy_casadi import ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, assemble, dense, entries
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Form, FormReader, flatten
from pyomo_gnep.expressions.symbolic import Term, Translator, column, total
from pyomo_gnep.games.nonlinear_constraints import NonlinearConstraints
from pyomo_gnep.games.nonlinear_costs import NonlinearCosts
from pyomo_gnep.games.quadratic_costs import QuadraticCosts, Terms

from .definitions import naming_in_errors

# Expanding the aggregates in the linear constraints may create at most this many coefficients, to bound the memory.
MAX_EXPANDED_COEFFICIENTS = 10_000_000
# A market's condition with this many linear terms gets an aggregate. The terms then cost only one CasADi symbol, at the
# expense of one more unknown in the Newton system.
MIN_CONDITION_AGGREGATE_TERMS = 50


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


def nonlinear_parts(
    objectives: list[tuple[ObjectiveData, Form]],
    conditions: list[tuple[ComponentData, Form]],
    constraints: list[tuple[ComponentData, Form]],
    reader: FormReader,
    sizes: list[int],
    signs: Array,
    as_dense: bool,
) -> "tuple[NonlinearCosts | None, NonlinearConstraints | None]":
    """Translate the objectives, the markets' conditions and the nonlinear constraints into CasADi functions.

    Return the costs and the bodies of the constraints without their constants. The costs are None if F is affine, since
    `quadratic_costs` then applies. The bodies are None if no constraint is given.
    """
    is_quadratic = not any(form.nonlinear for _, form in objectives) and all(form.is_affine for _, form in conditions)
    if is_quadratic and not constraints:
        return None, None

    translator = Translator(reader)

    def terms(component: ComponentData, form: Form) -> list[Term]:
        """Return each term but the constant, paired with the indices in z that it depends on."""
        with naming_in_errors(component):
            return translator.terms(form)

    bodies = column([total(term for term, _ in terms(*constraint)) for constraint in constraints])
    cost_terms = [] if is_quadratic else [terms(*objective) for objective in objectives]
    imbalances = []
    for component, form in [] if is_quadratic else conditions:
        form = reader.compressed(form) if len(form.linear) >= MIN_CONDITION_AGGREGATE_TERMS else form
        imbalances.append(total((term for term, _ in terms(component, form)), form.constant))
    # Translating may add aggregates, so z and W are complete only now.
    z, W = translator.lifted(), reader.aggregate_matrix()
    nonlinear_constraints = NonlinearConstraints.from_lifted(z, bodies, W) if constraints else None
    if is_quadratic:
        return None, nonlinear_constraints

    # Each cost is split into the terms that depend on the player's own variables, and the others. Otherwise the
    # rounding error of large terms that the player cannot change could hide what it gains by deviating.
    owner = np.repeat(np.arange(len(sizes)), sizes).tolist()
    owners_of_z = [{k} for k in owner] + [{owner[i] for i in aggregate} for aggregate in reader.aggregates]
    own_parts, other_parts = [], []
    for k, (_, form) in enumerate(objectives):
        tagged = [(term, any(k in owners_of_z[index] for index in indices)) for term, indices in cost_terms[k]]
        own_parts.append(total(term for term, is_own in tagged if is_own))
        other_parts.append(total((term for term, is_own in tagged if not is_own), form.product_constant))

    # A market has no cost. Its entry of F comes from a function of its own.
    market_zeros, objective_count = ca.SX.zeros(len(imbalances)), len(objectives)
    outputs = [ca.densify(ca.vertcat(column(parts), market_zeros) * signs) for parts in (own_parts, other_parts)]
    cost_function = ca.Function("costs", [z], outputs)
    offsets = np.r_[_cost_offsets([form for _, form in objectives], signs[:objective_count]), np.zeros(len(imbalances))]
    condition_function = None
    if imbalances:
        condition_function = ca.Function("conditions", [z], [ca.densify(column(imbalances) * signs[objective_count:])])
    return NonlinearCosts(cost_function, W, sizes, as_dense, offsets, condition_function), nonlinear_constraints
