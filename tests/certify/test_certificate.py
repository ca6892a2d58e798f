"""`check_equilibrium` against closed forms and brute force."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from benchmarks import games, judges
from pyomo_gnep import QuadraticGame, check_equilibrium, solve
from tests import brute_force
from tests.helpers import duopoly, two_players

INF = np.inf


@pytest.mark.parametrize("rows", [0, 1, 3])
@pytest.mark.parametrize("whole", [False, True])
def test_regrets_match_brute_force(rows, whole):
    for seed in range(40):
        game = brute_force.random_game(seed, [3, 2], rows, whole)
        points = np.random.default_rng(seed).integers(-2, 3, (6, 5)) / 2
        for x, expected in zip(points, brute_force.regrets(game, points)):
            certificate = check_equilibrium(game, x)
            assert certificate.regret == pytest.approx(expected, abs=1e-8)
            assert certificate.is_equilibrium == (expected < 1e-9)


@pytest.mark.parametrize("rows", [0, 1])
def test_players_too_large_to_enumerate(rows):
    """Two independent halves, so that the judge can enumerate. An inactive constraint sends the player to SCIP."""
    halves = [games.nonconvex(2, 9, seed).M[:9, :9] for seed in (0, 1)]
    d = np.random.default_rng(0).normal(size=18)
    Q = np.block([[halves[0], np.zeros((9, 9))], [np.zeros((9, 9)), halves[1]]])
    game = QuadraticGame([18], Q, d, -1, 1, np.ones((rows, 18)), [50] * rows)
    best = [judges.box_minimum(half, c) for half, c in zip(halves, d.reshape(2, 9))]
    assert check_equilibrium(game, np.zeros(18)).regret == pytest.approx(-sum(value for _, value in best), rel=1e-6)
    certificate = check_equilibrium(game, np.concatenate([y for y, _ in best]))
    assert certificate.is_equilibrium
    assert certificate.players[0].proof == ("SCIP's dual bound" if rows else "parts: face enumeration")


@pytest.mark.parametrize(
    ("Q", "d", "lb", "regret"),
    [
        ([[0, 1], [1, 0]], [1, 1], [0, 0], 0),  # copositive
        ([[0, 1], [1, 0]], [1, -1], [0, 0], INF),  # falls along a flat ray
        ([[0, 1], [1, 0]], [0, 0], [-1, 0], INF),  # the same, from another point only
        ([[2, -3], [-3, 2]], [9, 9], [0, 0], INF),  # a local minimum, with negative curvature inside the cone
        ([[2, 3], [3, 2]], [-2, -4], [0, 0], 4),
        ([[1, -1], [-1, 1]], [1, -1], [-INF, -INF], 0.5),  # singular, with a line of minima
        ([[1, -1], [-1, 1]], [1e-4, 0], [-INF, -INF], INF),
        ([[2, 0], [0, 2e-12]], [0, -1e-5], [-INF, -INF], 25),  # a tiny gradient over a long way
    ],
)
def test_unbounded_sets(Q, d, lb, regret):
    certificate = check_equilibrium(QuadraticGame([2], Q, d, lb=lb), [0, 0])
    assert certificate.regret == pytest.approx(regret)
    assert certificate.is_equilibrium == (regret == 0)


def test_a_huge_value_does_not_hide_a_ray_or_a_gain():
    assert check_equilibrium(QuadraticGame([2], [[0, 1], [1, 0]], [0, 0], [-INF, -1], 1), [-1e11, 1]).regret == INF
    indifferent = QuadraticGame([2, 1], [[0, 0, 1], [0, -2, 0], [0, 0, 2]], [0, 0, 0], [0, -1, -1], [INF, 1, 1])
    assert not check_equilibrium(indifferent, [1e12, 0, 0]).is_equilibrium


def test_a_large_sparse_player():
    """Second differences make Q definite but not diagonally dominant. The bounds hold the odd variables at zero."""
    n = 1500
    bending = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    Q, best = bending.T @ bending + sparse.eye_array(n), np.arange(n) % 2 == 0
    game = QuadraticGame([n], Q, ~best - Q @ best, lb=0, A=sparse.csr_array(np.ones((1, n))), b=[n])
    certificate = check_equilibrium(game, np.zeros(n))
    assert certificate.regret == pytest.approx(best @ Q @ best / 2)
    assert certificate.players[0].proof == "convex duality"
    bent = QuadraticGame([n], Q - 1.5 * sparse.eye_array(n), np.zeros(n), lb=-1, ub=1)
    assert not check_equilibrium(bent, np.zeros(n), time_limit=1).is_equilibrium


def test_a_polynomial_without_bounds_in_several_variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    wells = sum(x**4 - 2 * x**2 for x in (m.x[0], m.x[1]))
    m.cost = pyo.Objective(expr=wells + (m.x[2] - 30) ** 2 + m.x[3] ** 2 + m.x[0] * m.x[1])
    assert check_equilibrium(m, [0.75**0.5, 0.75**0.5, 30, 0]).regret == pytest.approx(2, abs=1e-4)
    assert check_equilibrium(m, [1.25**0.5, -(1.25**0.5), 30, 0]).is_equilibrium


def test_feasibility():
    m, x, y = duopoly()
    m.cap = pyo.Constraint(expr=1e-9 * (x + y) <= 6e-9)
    assert check_equilibrium(m, [3, 3 + 1e-8]).is_equilibrium
    for point, culprit in (([4, 4], "cap"), ([-1e-9, 6], "player[0].x"), ([np.nan, 3], "player[0].x")):
        certificate = check_equilibrium(m, point)
        assert not certificate.is_equilibrium and certificate.regret == INF and culprit in str(certificate)


def test_a_big_m_does_not_excuse_a_violation():
    m, x, _ = duopoly()
    m.player[0].on = pyo.Var(within=pyo.Binary)
    m.player[0].link = pyo.Constraint(expr=x <= 1e6 * m.player[0].on)
    assert not check_equilibrium(m, [0.5, 0, 4]).is_feasible


def test_an_inactive_penalty_does_not_excuse_a_gain():
    game = QuadraticGame([2], [[-2, 0], [0, 0]], [0, 1e8], lb=[-1, 0], ub=1)
    assert not check_equilibrium(game, [0, 0]).is_equilibrium
    assert check_equilibrium(QuadraticGame([2], np.zeros((2, 2)), [-0.5, 1e9], lb=0), [0, 0]).regret == INF


def test_a_singularity_does_not_excuse_a_gain():
    m, *_ = two_players(lambda x, y: x - 4 * x / (x + y), lambda x, y: y - 4 * y / (x + y), [(0, None)] * 2)
    assert not check_equilibrium(m, [1e-10, 1e-10]).is_equilibrium
    assert "undefined" in check_equilibrium(m, [0, 0]).violations[0]
    assert check_equilibrium(m, [1, 1]).is_equilibrium


@pytest.mark.parametrize(
    ("cost", "bounds", "stationary"),
    [
        (lambda x: x**4 - 8 * x**2 + x**3, (None, None), (-3 + 265**0.5) / 8),
        (lambda x: x**3, (-1, 1), 0),
        (lambda x: -abs(x), (-1, 1), 0),
        (lambda x: -pyo.sqrt(x**2 + 1), (-1, 1), 0),
        (lambda x: pyo.sin(x) - x / 2, (0, 20), 5 * np.pi / 3),
        (lambda x: x**2 - 3 * pyo.exp(-100 * (x - 1) ** 2), (-2, 2), 0),
        (lambda x: -pyo.log(x**2 + 1), (-1, 1), 0),
    ],
)
def test_local_minima_and_saddles_are_rejected(cost, bounds, stationary):
    m, *_ = two_players(lambda x, y: cost(x), lambda x, y: y**2, [bounds, (-1, 1)])
    assert check_equilibrium(m, [stationary, 0]).players[0].deviates
    result = solve(m)
    grid = np.linspace(bounds[0] or -5 * (bounds[0] is None), bounds[1] or 5, 2001)
    assert result.status == "equilibrium"
    assert result.players[0].payoff <= min(pyo.value(cost(float(x))) for x in grid) + 1e-6


def test_a_coupling_term_at_the_origin_is_certified():
    m, *_ = two_players(lambda x, y: x**3 + x**2, lambda x, y: (y - x) ** 2)
    assert check_equilibrium(m, [0, 0]).is_equilibrium


def test_a_flat_minimum_is_certified():
    m, *_ = two_players(lambda x, y: (x - y) ** 4, lambda x, y: (y - 0.5) ** 2, [(None, None)] * 2)
    assert check_equilibrium(m, [0.5, 0.5]).is_equilibrium
    assert not check_equilibrium(m, [0.6, 0.5]).is_equilibrium
