"""Convex, bimatrix, nonlinear and large games."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from benchmarks import applications, games, judges
from benchmarks.by_hand import Potential
from models import electricity, literature
from pyomo_gnep import QuadraticGame, check_equilibrium, find_equilibria, solve
from tests.helpers import circles, two_players


@pytest.mark.parametrize("family", [games.monotone, games.nonmonotone])
@pytest.mark.parametrize("seed", range(4))
def test_variational_equilibria(family, seed):
    game = family(10, 6, seed)
    result = solve(game)
    assert result.status == "equilibrium" and result.variational and judges.variational_gap(game, result.x) < 1e-7


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 5), (30, 12), (120, 120)])
@pytest.mark.parametrize("kind", ["uniform", "degenerate", "zero sum", "one huge entry"])
def test_bimatrix_games(shape, kind):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, B = rng.random((2, *shape)) if kind == "uniform" else rng.integers(0, 3, (2, *shape)).astype(float)
        B = B if kind in ("uniform", "degenerate") else -A
        A[0, 0] -= 1e4 * (kind == "one huge entry")
        result = solve(QuadraticGame.from_bimatrix(A, B))
        assert result.status == "equilibrium" and judges.normal_form_regret([A, B], result.x) < 1e-8
        assert result.players[1].payoff == pytest.approx(result.x[: shape[0]] @ B @ result.x[shape[0] :])


def test_all_equilibria_of_a_coordination_game():
    found = find_equilibria(QuadraticGame.from_bimatrix(np.eye(5), np.eye(5)))
    assert found.complete and len(found) == 2**5 - 1


def test_a_segment_of_bimatrix_equilibria():
    """From Nashpy's issue tracker: x = (p, 1 − p) for every p up to 2/7."""
    found = find_equilibria(QuadraticGame.from_bimatrix([[-3, 3], [-3, 5]], [[2, 7], [4, 2]]))
    assert found.continuum and not found.complete
    assert [found.equilibria[0].x[0], found.equilibria[-1].x[0]] == pytest.approx([0, 2 / 7])


def test_polymatrix_games_with_ties():
    for seed in range(10):
        rng, totals = np.random.default_rng(seed), np.kron(np.eye(6), np.ones(6))
        M = rng.integers(0, 3, (36, 36)) * (1 - totals.T @ totals)
        result = solve(QuadraticGame([6] * 6, M, np.zeros(36), lb=0, Aeq=totals, beq=np.ones(6)))
        costs = (M @ result.x).reshape(6, 6)
        assert (costs * result.x.reshape(6, 6)).sum(axis=1) == pytest.approx(costs.min(axis=1), abs=1e-8)


@pytest.mark.parametrize(
    ("build", "published"),
    [
        (literature.internet_switching, [0.3] + [0.06944] * 9),
        (literature.oligopoly, [10.403965, 13.035817, 15.407354, 17.381556, 18.771308]),
        (literature.saddle_on_balls, [0.7264, 0.4576, 0.3492, 0.6883, 0.5463, 0.4772]),
    ],
)
def test_published_nonlinear_games(build, published):
    result = solve(build())
    assert result.status == "equilibrium" and result.x == pytest.approx(published, abs=2e-4)
    assert not any("SCIP" in player.proof for player in result.players)


def test_players_on_circles():
    result = solve(circles())
    assert result.status == "equilibrium" and result.x == pytest.approx([-1, 0, 0.6, -0.8], abs=1e-7)


def test_a_nonlinear_conflict_is_proved_and_named():
    m, x, y = two_players(lambda x, y: x, lambda x, y: y)
    m.disc, m.far, m.idle = (pyo.Constraint(expr=row) for row in (x**2 + y**2 <= 1, x + y >= 1.5, x <= 0.9))
    result = solve(m)
    assert result.status == "infeasible" and sorted(result.conflict) == ["disc", "far"]


def test_the_electricity_study_against_each_firms_own_model():
    """At the equilibrium's tolls, and facing the residual demand, each firm's own model chooses the same output."""
    market = electricity.build()
    assert solve(market).variational and market.dual[market.line["hills-city", "evening"]] > 1
    for name, data in electricity.FIRMS.items():
        alone, firm = electricity.generator(**data), market.component(name)
        for n, t in market.price:
            toll = sum(
                market.dual[market.line[line, t]] * (shares.get(firm.node, 0) - shares.get(n, 0))
                for line, shares in electricity.SHIFT_FACTORS.items()
            )
            own_effect = electricity.DEMAND_SLOPE[n] * (alone.sales[n, t] - firm.sales[n, t].value)
            alone.paid[n, t] = market.price[n, t].value - own_effect - toll
        pyo.SolverFactory("highs").solve(alone)
        assert alone.output.extract_values() == pytest.approx(firm.output.extract_values(), abs=1e-2)


def test_a_large_market_never_forms_a_dense_matrix():
    model = games.cournot(4000, 0)
    tracemalloc.start()
    result = solve(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "equilibrium" and judges.cournot_regret(games.unit_costs(4000, 0), result.x) < 1e-9
    assert peak < 4000**2 * 8 / 4
    assert len(str(result).splitlines()) < 20


def test_a_large_network():
    model = games.ring(300, 0)
    result = solve(model)
    assert result.status == "equilibrium" and judges.ring_regret(*games.ring_data(300, 0), result.x) < 1e-8
    assert check_equilibrium(model).variational


@pytest.mark.parametrize("prize", [1e-3, 1, 1e8])
def test_a_contest_of_any_size(prize):
    m, *_ = two_players(lambda x, y: x - prize * x / (x + y), lambda x, y: y - prize * y / (x + y), [(0, None)] * 2)
    assert solve(m).x == pytest.approx([prize / 4] * 2, rel=1e-8)


def test_a_large_contest():
    m, efforts = literature.scalar_players("contest", *[(0, None)] * 400)
    m.total = pyo.Expression(expr=sum(efforts))
    for player in m.player.values():
        player.cost = pyo.Objective(expr=player.x - 1000 * player.x / m.total)
    result = solve(m)
    assert result.status == "equilibrium" and result.x == pytest.approx(np.full(400, 1000 * 399 / 400**2))


def test_a_sparse_game_whose_factors_would_fill_in():
    n, rng = 8000, np.random.default_rng(0)
    links = sparse.csr_array((rng.uniform(-0.2, 0.2, 5 * n), rng.integers(0, n, (2, 5 * n))), shape=(n, n))
    M, d = links + 2 * sparse.eye_array(n), rng.normal(size=n)
    result = solve(QuadraticGame([1] * n, M, d, lb=0))
    assert result.status == "equilibrium" and np.abs(np.minimum(result.x, M @ result.x + d)).max() < 1e-8


def with_repeated_entries(matrix):
    halves = np.c_[-matrix.data, 2 * matrix.data].ravel()
    return sparse.csr_array((halves, np.repeat(matrix.indices, 2), 2 * matrix.indptr), shape=matrix.shape)


@pytest.mark.parametrize("stored", [lambda product: product, with_repeated_entries])
def test_a_sparse_game_is_the_same_however_it_is_stored_and_however_often_it_is_solved(stored):
    n, rng = 400, np.random.default_rng(0)
    B = sparse.csr_array(rng.random((n, n)) * (rng.random((n, n)) < 0.005) + np.eye(n))
    M, A, d = B.T.tocsr() @ B, sparse.csr_array(1.0 * (rng.random((20, n)) < 0.02)) @ B, -rng.random(n)
    assert not A.has_sorted_indices
    game = QuadraticGame([1] * n, stored(M), d, lb=0, ub=1, A=stored(A), b=np.ones(20))
    expected = solve(QuadraticGame([1] * n, M.toarray(), d, lb=0, ub=1, A=A.toarray(), b=np.ones(20))).x
    for _ in range(2):
        assert solve(game).x == pytest.approx(expected, abs=1e-6)
        assert check_equilibrium(game, expected).is_equilibrium


def test_logit_pricing_without_an_upper_bound():
    m, prices = literature.scalar_players("logit", *[(0, None)] * 3)
    appeal = [pyo.exp(2 + i - price) for i, price in enumerate(prices)]
    for player, own in zip(m.player.values(), appeal):
        player.share = pyo.Expression(expr=own / (1 + sum(appeal)))
        player.profit = pyo.Objective(expr=(player.x - 1) * player.share, sense=pyo.maximize)
    result = solve(m)
    assert result.status == "equilibrium"
    assert result.x == pytest.approx([1 + 1 / (1 - pyo.value(player.share)) for player in m.player.values()])


@pytest.mark.parametrize(
    "build", [lambda: applications.storage_market(4, 24, 0), lambda: applications.capacity_investment(3, 60, 0)]
)
def test_a_sparse_game_with_a_potential_reaches_its_minimum(build):
    result, potential = solve(model := build()), Potential(model)
    assert result.status == "equilibrium" and result.source == "interior point"
    assert potential.value(result.x) == pytest.approx(potential.value(potential.minimum()), rel=1e-7)


def test_a_sparse_game_without_a_potential():
    result = solve(applications.storage_market(4, 24, 0), weights=[1, 2, 3, 4])
    assert result.status == "equilibrium" and result.variational
    paid = np.array(
        [[price for row, price in p.multipliers.items() if row.startswith("lines")] for p in result.players]
    )
    assert paid.any() and paid * [[1], [2], [3], [4]] == pytest.approx(np.tile(paid[0], (4, 1)), abs=1e-6)


def test_a_block_whose_prices_must_clear_the_market():
    m = pyo.ConcreteModel()
    m.market, m.seller = pyo.Block(), pyo.Block(range(3))
    m.market.price = pyo.Var(bounds=(0, None))
    for cost, seller in enumerate(m.seller.values(), 1):
        seller.sold = pyo.Var(bounds=(0, 4000))
        seller.loss = pyo.Objective(expr=(cost / 20 - m.market.price) * seller.sold)
    m.market.indifferent = pyo.Objective(expr=0)
    m.market.clears = pyo.Constraint(expr=sum(seller.sold for seller in m.seller.values()) == 10_000)
    result = solve(m)
    assert result.source == "interior point" and result.x == pytest.approx([0.15, 4000, 4000, 2000])
