"""Assembles forms into the matrices and formulas of a game."""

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

from .definitions import blaming

ENTRY_LIMIT = 10_000_000  # coefficients of the linear constraints, with their sums written out; bounds the memory
LONG_SUM = 50  # terms of a condition; as an aggregate they cost one symbol, and the Newton system one more unknown


def linear_matrix(rows: list[dict[int, float]], reader: FormReader, as_dense: bool) -> Matrix:
    n, aggregates = reader.size, reader.aggregate_matrix()
    lifted = assemble(*flatten(rows), (len(rows), n + aggregates.shape[0]), as_dense=False)
    count = int(np.diff(aggregates.indptr)[lifted[:, n:].indices].sum())
    if count > ENTRY_LIMIT:
        raise ModelError(
            f"The constraints have {count:,} coefficients once their sums are written out; the limit is "
            f"{ENTRY_LIMIT:,}. State a constraint that binds every player once, outside the players."
        )
    matrix = lifted[:, :n] + lifted[:, n:] @ aggregates
    matrix.sort_indices()
    return dense(matrix) if as_dense else matrix


def as_costs(conditions: list[Form], reader: FormReader) -> list[Form]:
    """For each affine condition F of a price p, the quadratic p·F − ½p²·∂F/∂p, whose slope in p is F."""
    costs = []
    for price, condition in enumerate(conditions, reader.size - len(conditions)):
        cost, linear = Form(), condition.linear
        through_sums = (
            value * reader.aggregates[i - reader.size].get(price, 0.0)
            for i, value in linear.items()
            if i >= reader.size
        )
        cost.linear[price], cost.quadratic = condition.constant, {(price, i): value for i, value in linear.items()}
        cost.quadratic[price, price] = (linear.get(price, 0.0) - sum(through_sums)) / 2
        costs.append(cost)
    return costs


def quadratic_costs(forms: list[Form], W: Matrix, sizes: list[int], signs: Array, as_dense: bool) -> QuadraticCosts:
    """Differentiate each objective, a quadratic in z = (x, Wx, 1), in its player's variables."""
    p, n = W.shape
    players = len(forms)
    one = n + p  # the position of 1 in z
    quadratic_player, pairs, quadratic_values = flatten([form.quadratic for form in forms])
    linear_player, columns, linear_values = flatten([form.linear for form in forms])
    left, right = np.fromiter(chain.from_iterable(pairs), int).reshape(-1, 2).T
    player = np.concatenate([quadratic_player, linear_player, np.arange(players)])
    first = np.concatenate([left, columns, np.full(players, one)]).astype(int)
    second = np.concatenate([right, np.full(len(columns) + players, one)])
    values = (
        np.concatenate([quadratic_values, linear_values, [form.product_constant for form in forms]]) * signs[player]
    )

    # The chain rule: F_i = Σ_c (∂z_c/∂x_i)·(∂θ_k/∂z_c) for the owner k of i, with a row for each pair (k, c).
    owner = np.repeat(np.arange(players), sizes)
    aggregates, variables, weights = entries(W)
    variables, weights = np.r_[np.arange(n), variables], np.r_[np.ones(n), weights]
    inner = owner[variables] * (one + 1) + np.r_[np.arange(n), n + aggregates]
    outer = np.tile(player, 2) * (one + 1) + np.r_[first, second]
    keys, key = np.unique(np.r_[inner, outer], return_inverse=True)
    moves = assemble(variables, key[: len(inner)], weights, (n, len(keys)), as_dense=False)
    partials = assemble(
        key[len(inner) :], np.r_[second, first], np.tile(values, 2), (len(keys), one + 1), as_dense=False
    )
    F = moves @ partials
    M = Jacobian(F[:, :n], F[:, n:one], W) if p else Jacobian(F[:, :n])
    d = dense(F[:, one:]).ravel()
    terms = Terms(player, first, second, values, W, _offsets(forms, signs))
    return QuadraticCosts(Jacobian(M.dense()) if as_dense else M, d, sizes, terms)


def _offsets(forms: list[Form], signs: Array) -> Array:
    return signs * np.array([form.constant - form.product_constant for form in forms])


def smooth_parts(
    objectives: list[tuple[ObjectiveData, Form]],
    conditions: list[tuple[ComponentData, Form]],
    rows: list[tuple[ComponentData, Form]],
    reader: FormReader,
    sizes: list[int],
    signs: Array,
    as_dense: bool,
) -> "tuple[NonlinearCosts | None, NonlinearConstraints | None]":
    """The costs, unless they are all quadratic, and the nonlinear rows less their constants, if there are any."""
    quadratic = not any(form.nonlinear for _, form in objectives) and all(form.is_affine for _, form in conditions)
    if quadratic and not rows:
        return None, None

    translator = Translator(reader)

    def terms(component: ComponentData, form: Form) -> list[Term]:
        with blaming(component):
            return translator.terms(form)

    bodies = column([total(term for term, _ in terms(*row)) for row in rows])
    costs = [] if quadratic else [terms(*objective) for objective in objectives]
    slopes = []
    for component, form in [] if quadratic else conditions:
        form = reader.compressed(form) if len(form.linear) >= LONG_SUM else form
        slopes.append(total((term for term, _ in terms(component, form)), form.constant))
    z, W = translator.lifted(), reader.aggregate_matrix()
    curved = NonlinearConstraints.from_lifted(z, bodies, W) if rows else None
    if quadratic:
        return None, curved
    # Terms that a player does not move are kept apart, so that their size cannot drown its regret.
    owner = np.repeat(np.arange(len(sizes)), sizes).tolist()
    movers = [{k} for k in owner] + [{owner[i] for i in aggregate} for aggregate in reader.aggregates]
    moved, rest = [], []
    for k, (_, form) in enumerate(objectives):
        own = [any(k in movers[index] for index in columns) for _, columns in costs[k]]
        moved.append(total(term for (term, _), mine in zip(costs[k], own) if mine))
        rest.append(total((term for (term, _), mine in zip(costs[k], own) if not mine), form.product_constant))
    nothing, chosen = ca.SX.zeros(len(slopes)), len(objectives)
    function = ca.Function(
        "costs", [z], [ca.densify(ca.vertcat(column(part), nothing) * signs) for part in (moved, rest)]
    )
    offsets = np.r_[_offsets([form for _, form in objectives], signs[:chosen]), np.zeros(len(slopes))]
    markets = ca.Function("conditions", [z], [ca.densify(column(slopes) * signs[chosen:])]) if slopes else None
    return NonlinearCosts(function, W, sizes, as_dense, offsets, markets), curved
