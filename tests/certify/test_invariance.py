"""A status does not depend on how the same game is written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_gnep import QuadraticGame, check_equilibrium, solve
from tests import brute_force

REWRITINGS = st.fixed_dictionaries(
    {
        "scale": st.sampled_from([1e-7, 1e-3, 1, 1e4, 1e7]),
        "constant": st.sampled_from([0, 1e9]),
        "unit": st.sampled_from([1e-4, 1, 1e4]),
        "reverse": st.booleans(),
        "duplicate": st.booleans(),
        "maximise": st.booleans(),
    }
)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def rewritten(game, scale, constant, unit, reverse, duplicate, maximise):
    """The first player's objective and first variable are changed. Returns the model, and x in the original units."""
    m = pyo.ConcreteModel()
    m.p = pyo.Block(list(range(game.players))[:: -1 if reverse else 1])
    units, x = np.r_[unit, np.ones(game.n - 1)], []
    for k, own in enumerate(game.slices):
        bounds = np.column_stack([game.lb, game.ub]) * units[:, None]
        m.p[k].x = pyo.Var(range(own.start, own.stop), bounds=lambda _, i, bounds=bounds: tuple(bounds[i]))
        x += [variable / units[i] for i, variable in m.p[k].x.items()]
    for k, own in enumerate(game.slices):
        halved = game.M * np.where(game.owner == k, 0.5, 1)
        cost = sum(x[i] * (halved[i] @ x + game.d[i]) for i in range(own.start, own.stop))
        cost = scale * cost + constant if k == 0 else cost
        m.p[k].goal = pyo.Objective(expr=-cost if maximise else cost, sense=pyo.maximize if maximise else pyo.minimize)
    m.rows = pyo.ConstraintList()
    for row, limit in list(zip(game.A, game.b)) * (1 + duplicate):
        if row.any():
            m.rows.add(row @ x <= limit)
    return m, x


@seeded
@given(
    st.integers(0, 10**6), st.sampled_from([[1, 1], [2, 2], [1, 2, 1]]), st.integers(0, 2), st.booleans(), REWRITINGS
)
def test_a_status_survives_rewriting(seed, sizes, rows, whole, rewriting):
    game = brute_force.random_game(seed, sizes, rows, whole)
    model, x = rewritten(game, **rewriting)
    status = solve(model, time_limit=10).status
    assert status == solve(game).status
    if status == "equilibrium":
        assert brute_force.regrets(game, np.array([[pyo.value(term) for term in x]]))[0] < 1e-5


@seeded
@given(REWRITINGS)
def test_the_false_zero_of_example_1_is_always_rejected(rewriting):
    game = QuadraticGame([1, 1], [[-2, -1], [-0.5, 2]], [0, 0], -1, 1, [[1, 1]], [2])
    assert not check_equilibrium(rewritten(game, **rewriting)[0], [0, 0]).is_equilibrium


@seeded
@given(REWRITINGS, st.sampled_from([6, 100]))
def test_a_market_without_upper_bounds(rewriting, cap):
    game = QuadraticGame([1, 1], [[2, 1], [1, 2]], [-12, -12], lb=0, A=[[1, 1]], b=[cap])
    model, x = rewritten(game, **rewriting)
    assert solve(model, time_limit=10).status == "equilibrium"
    first, second = map(pyo.value, x)
    assert (first, second) == pytest.approx(
        tuple(min(6 - other / 2, cap - other) for other in (second, first)), abs=1e-6
    )
    for variable in model.component_data_objects(pyo.Var):
        variable.value *= 0.95
    assert not check_equilibrium(model).is_equilibrium
