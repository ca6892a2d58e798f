"""Each mistake gets a ModelError that names the component, and the model keeps its values."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec

from pyomo_gnep import ModelError, QuadraticGame, add_player, check_equilibrium, solve
from tests.helpers import duopoly, values

NAN, INF = float("nan"), float("inf")


def add(block, name, component):
    block.add_component(name, component)
    return component


def in_goal(m, term):
    m.player[0].goal.expr += term


def fixed_without_value(m, x, y):
    add(m, "culprit", pyo.Var()).fix()
    in_goal(m, m.culprit * x)


def claimed_twice(m, x, y):
    add(m, "culprit", pyo.Var())
    for player in m.player.values():
        player.mine = pyo.Reference(m.culprit)


def other_model(m, x, y):
    other = pyo.ConcreteModel()
    in_goal(m, add(other, "culprit", pyo.Var()) * x)


def undiscretised(m, x, y):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.player[0].culprit = dae.DerivativeVar(add(m.player[0], "state", pyo.Var(m.t)))


MISTAKES = {
    "no player": (lambda m, x, y: [p.goal.deactivate() for p in m.player.values()], "no player"),
    "two objectives": (lambda m, x, y: add(m.player[0], "culprit", pyo.Objective(expr=x)), "culprit.*Deactivate"),
    "objective on the model": (lambda m, x, y: add(m, "culprit", pyo.Objective(expr=x)), "culprit.*add_player"),
    "nested player": (
        lambda m, x, y: add(add(m.player[0], "b", pyo.Block()), "culprit", pyo.Objective(expr=x)),
        "culprit",
    ),
    "no owner": (lambda m, x, y: add(m, "culprit", pyo.Var()), "culprit has no owner"),
    "two owners": (
        lambda m, x, y: add_player(m, "z", add(m, "f", pyo.Objective(expr=x)), x),
        r"\[0\].x has two owners",
    ),
    "two references": (claimed_twice, "culprit has two owners"),
    "another model": (other_model, "culprit has no owner"),
    "two roots": (lambda m, x, y: add(m, "c", pyo.Constraint(expr=add(m, "culprit", pyo.Var()) ** 2 == x)), "culprit"),
    "NaN": (lambda m, x, y: in_goal(m, NAN * x), r"goal.*NaN"),
    "NaN inside a function": (lambda m, x, y: in_goal(m, pyo.exp(NAN * x + y)), r"goal.*NaN"),
    "infinite": (lambda m, x, y: add(m, "culprit", pyo.Constraint(expr=INF * x + y <= 1)), "culprit.*infinite"),
    "NaN bound": (lambda m, x, y: x.setub(NAN), r"player\[0\].x"),
    "empty Param": (lambda m, x, y: in_goal(m, add(m, "culprit", pyo.Param(mutable=True)) * x), "culprit has no"),
    "empty bound": (
        lambda m, x, y: add(m, "c", pyo.Constraint(expr=x <= add(m, "culprit", pyo.Param(mutable=True)))),
        "culprit",
    ),
    "empty fixed Var": (fixed_without_value, "culprit has no"),
    "division by zero": (
        lambda m, x, y: in_goal(m, x / add(m, "culprit", pyo.Param(mutable=True, initialize=0))),
        "culprit",
    ),
    "floor": (lambda m, x, y: in_goal(m, pyo.floor(x)), "goal.*floor"),
    "condition": (lambda m, x, y: in_goal(m, pyo.Expr_if(x >= 1, x, y)), "goal.*Expr_if"),
    "odd domain": (lambda m, x, y: add(m.player[0], "culprit", pyo.Var(within=pyo.RangeSet(0, 9, 3))), "culprit"),
    "Complementarity": (
        lambda m, x, y: add(m, "culprit", mpec.Complementarity(expr=mpec.complements(x >= 0, y >= 0))),
        "culprit",
    ),
    "Disjunction": (lambda m, x, y: add(m, "culprit", gdp.Disjunction(expr=[[x <= 1], [x >= 2]])), "culprit.*gdp.bigm"),
    "logic": (lambda m, x, y: add(m, "culprit", pyo.LogicalConstraint(expr=~add(m, "b", pyo.BooleanVar()))), "culprit"),
    "DerivativeVar": (undiscretised, "culprit.*Discretise"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_mistakes_in_a_model(name):
    spoil, message = MISTAKES[name]
    m, x, y = duopoly()
    x.value = 1
    spoil(m, x, y)
    before = values(m)
    with pytest.raises(ModelError, match=message):
        pyo.SolverFactory("gnep_dc").solve(m)
    assert values(m) == before


@pytest.mark.parametrize(
    ("given", "message"), [(pyo.AbstractModel(), "create_instance"), ("model.py", "ConcreteModel")]
)
def test_what_is_not_a_concrete_model(given, message):
    with pytest.raises(ModelError, match=message):
        solve(given)


@pytest.mark.parametrize(
    "change",
    [{"sizes": [1, 0, 1]}, {"sizes": [1.5]}, {"M": np.eye(3)}, {"M": [[1, 2], [3]]}, {"M": np.eye(2) * 1j}, {"d": [1]}]
    + [{"d": [1, NAN]}, {"lb": [0, 0, 0]}, {"lb": INF}, {"ub": [1, NAN]}, {"A": [[1, 1]]}, {"A": [[1]], "b": [1]}]
    + [{"b": [1, 2], "A": [[1, 1]]}, {"beq": [INF], "Aeq": [[1, 1]]}, {"d": np.ma.array([1, 2], mask=[0, 1])}],
)
def test_bad_arrays(change):
    with pytest.raises(ModelError, match=rf"\b{next(iter(change))}\b"):
        QuadraticGame(**{"sizes": [1, 1], "M": np.eye(2), "d": [0, 0]} | change)


@pytest.mark.parametrize("name", ["M", "d", "A", "b", "Aeq", "beq"])
def test_a_change_to_an_array_that_the_solver_would_miss(name):
    game = QuadraticGame([1, 1], np.eye(2), [-1, -1], A=[[1, 1]], b=[1], Aeq=[[1, -1]], beq=[0.5])
    setattr(game, name, 1 * getattr(game, name))
    assert solve(game).status == "equilibrium"
    getattr(game, name)[0] *= 2
    with pytest.raises(ModelError, match=rf"\b{name}\b.*was changed"):
        solve(game)


def test_payoff_tables_of_different_shapes():
    with pytest.raises(ModelError, match=r"B has shape \(3, 2\)"):
        QuadraticGame.from_bimatrix(np.ones((2, 3)), np.ones((3, 2)))


def test_bad_arguments_to_add_player():
    m, x, _ = duopoly()
    with pytest.raises(ModelError, match="Give Objective components"):
        add_player(m, "a", objective=x**2, variables=[x])
    with pytest.raises(ModelError, match="not on this model"):
        add_player(m, "a", objective=m.player[0].goal, variables=[duopoly()[1]])


def test_points_that_cannot_be_checked():
    with pytest.raises(ModelError, match="has no value"):
        check_equilibrium(duopoly()[0])
    with pytest.raises(ModelError, match="each of the 2 variables"):
        check_equilibrium(duopoly()[0], [1, 2, 3])


def test_a_game_too_large_for_the_method_is_refused_with_the_limit():
    with pytest.raises(ModelError, match="second derivatives, and the limit is 3,000,000"):
        solve(QuadraticGame([900, 900], np.ones((1800, 1800)), np.zeros(1800)), method="dc")
