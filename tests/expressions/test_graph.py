"""Derivatives on arrays agree with CasADi's, and values with Pyomo's, on random models with shared subexpressions."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import ComplementarityList, complements
from pytest import approx

from pyomo_gnep.algebra.matrices import dense
from pyomo_gnep.expressions.elementary import ELEMENTARY_FUNCTIONS
from pyomo_gnep.games.graph_constraints import GraphConstraints
from pyomo_gnep.games.graph_costs import GraphCosts
from pyomo_gnep.games.nonlinear_constraints import NonlinearConstraints
from pyomo_gnep.modeling.reading.reader import read_model

OPERATIONS = [
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
    lambda a, b: pyo.log(1 + a**2) - 0.3 * b,
    lambda a, b: (1 + abs(a - b)) ** 0.7,
    lambda a, b: pyo.exp(-(a**2)) * pyo.tanh(b),
    lambda a, b: (a - 2 * b) ** 2 / 10,
]


def random_model(seed):
    """Each new expression uses earlier ones, among them long sums, so that many are shared."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.player, m.price = pyo.Block(range(16)), pyo.Var(range(seed % 3))
    for player in m.player.values():
        player.x = pyo.Var(range(rng.integers(1, 4)))
    variables = [*m.player[:].x[:], *m.price.values()]
    pool = [*variables, sum(variables) / 30, sum(pyo.cos(x) for x in variables) / 30]

    def drawn():
        return pool[-rng.integers(1, 12)] if rng.random() < 0.6 else pool[rng.integers(len(pool))]

    def mixture(count):
        return sum(float(rng.normal()) * drawn() for _ in range(count)) / count

    for _ in range(60):
        pool.append(mixture(12) if rng.random() < 0.2 else rng.choice(OPERATIONS)(drawn(), drawn()))
    m.shared, m.markets = pyo.ConstraintList(), ComplementarityList()
    for player in m.player.values():
        sense = int(rng.choice([1, -1]))
        player.cost = pyo.Objective(expr=mixture(4) + player.x[0] * pool[len(variables) + 1] + 3, sense=sense)
        player.limit = pyo.Constraint(expr=pyo.exp(player.x[0]) * drawn() <= 5)
    for _ in range(3):
        m.shared.add(mixture(8) + pyo.sin(sum(variables)) <= 1)
    for price in m.price.values():
        m.markets.add(complements(price >= 0, mixture(5) + price**3 >= 0))
    return m


@pytest.mark.parametrize("as_dense", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_arrays_and_casadi_give_the_same_derivatives(seed, as_dense, monkeypatch):
    monkeypatch.setattr("pyomo_gnep.games.graph_costs.MAX_TRANSLATED_GRAPH_EDGES", 0)
    reading, rng = read_model(random_model(seed)), np.random.default_rng(seed)
    game = reading.game
    assert isinstance(game.costs, GraphCosts) and isinstance(game.constraints.nonlinear, GraphConstraints)
    x, unit = rng.uniform(-1, 1, game.n), 2.0 ** rng.integers(-2, 2, game.n)
    for variable, value in zip(reading.variables, x):
        variable.value = value
    payoffs = (game.labels.signs * game.costs.values(x))[: game.optimising_players]
    assert payoffs == approx([pyo.value(objective) for objective in reading.objectives])

    costs = pickle.loads(pickle.dumps(game.costs.rescaled(unit, 2.0 ** rng.integers(-2, 2, game.players))))
    costs.as_dense, y = as_dense, x / unit
    assert costs.gradient(y) == approx(costs.symbolic.gradient(y))
    assert costs.jacobian(y).dense() == approx(costs.symbolic.jacobian(y).dense())
    assert np.array(costs.own_and_varying(y, None)) == approx(np.array(costs.symbolic.own_and_varying(y, None)))

    bodies = game.constraints.nonlinear.rescaled(unit, 2.0 ** rng.integers(-2, 2, len(game.constraints)))
    translated = NonlinearConstraints(bodies.function)
    assert bodies.values(y) == approx(translated.values(y))
    assert dense(bodies.jacobian(y, as_dense)) == approx(translated.jacobian(y, True))
    by_player = rng.normal(size=(len(game.constraints), game.players)) * (rng.random(game.players) < 0.7)

    def hessian(constraints):
        multipliers = by_player[constraints.sparsity[0], game.owner[constraints.sparsity[1]]]
        return constraints.hessian(y, game.owner, multipliers != 0, multipliers[multipliers != 0], as_dense).dense()

    assert hessian(bodies) == approx(hessian(translated))


@pytest.mark.parametrize("name", ELEMENTARY_FUNCTIONS)
def test_each_elementary_function_has_its_own_derivatives(name):
    function, step = ELEMENTARY_FUNCTIONS[name], 1e-5
    x = np.array([1.3, 2.1] if name == "acosh" else [0.3, 0.6] if function.domain[0] == 0 else [-0.4, 0.6])
    first = function.first(x)
    assert first == approx((function.value(x + step) - function.value(x - step)) / (2 * step), rel=1e-7)
    second = (function.first(x + step) - function.first(x - step)) / (2 * step)
    assert function.second(x, function.value(x), first) == approx(second, rel=1e-7)
