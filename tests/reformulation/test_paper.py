"""The D.C. method and the transformation, on the paper's examples."""

import io
import os
import shutil
import sysconfig

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import games, judges
from models import literature
from models.paper_examples import PAYOFFS, example_1, example_2, example_3
from pyomo_gnep import ModelError, QuadraticGame, add_player, check_equilibrium, solve
from tests.helpers import needs_scip_interface, two_players

SUBSOLVERS = ["auto", "highs", "ipopt"]
transformation = pyo.TransformationFactory("gnep.nikaido_isoda")


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize("start", [(0, 1), (1, 0), (1, 1), (0, 0)])
def test_example_1(start, subsolver):
    result = solve(example_1(start), method="dc", subsolver=subsolver)
    assert result.status == "equilibrium"
    assert result.x * np.sign(result.x[0]) == pytest.approx([1, 0.25], abs=1e-9)
    assert [player.payoff for player in result.players] == pytest.approx(PAYOFFS["Example 1"])
    assert any(step.gap is not None for step in result.history)


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize(
    ("example", "expected"),
    [
        (example_2, [1 / 16, 0, 15 / 16, 0, 0, 0, 13 / 24, 0, 11 / 24]),
        (example_3, [0, 0, 6 / 7, 0, 0, 1 / 7, 7 / 12, 0, 5 / 12]),
    ],
)
def test_bimatrix_examples(example, expected, subsolver):
    assert solve(example(), method="dc", subsolver=subsolver).x == pytest.approx(expected, abs=1e-9)


def test_an_ipopt_executable_is_used_without_the_users_options_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("print_level 0\nno_such_option 1\n")
    pounce = shutil.which("pounce", path=sysconfig.get_path("scripts"))
    script = tmp_path / "ipopt"
    script.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\nexec {pounce} "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("pyomo_gnep.reformulation.programs.DirectProgram.minimise", lambda *_: pytest.fail("fell back"))
    assert solve(literature.harker(), method="dc", subsolver="ipopt").x == pytest.approx([5, 9])
    assert ".nl" in (tmp_path / "calls").read_text()


@needs_scip_interface
@pytest.mark.parametrize("subsolver", ["scip_persistent", "scip_direct"])
def test_any_pyomo_solver_is_a_subsolver(subsolver, monkeypatch):
    monkeypatch.setattr("pyomo_gnep.reformulation.programs.DirectProgram.minimise", lambda *_: pytest.fail("fell back"))
    assert solve(literature.harker(), method="dc", subsolver=subsolver).x == pytest.approx([5, 9])


def test_the_papers_point_for_example_2_is_rejected():
    certificate = check_equilibrium(example_2(), [5 / 7, 2 / 7, 0, 0, 0, 4 / 9, 0, 0, 5 / 9])
    assert not certificate.is_equilibrium
    assert [player.regret for player in certificate.players] == pytest.approx([2.29, 12.1], abs=0.05)


def test_a_zero_gap_is_not_an_equilibrium():
    model = example_1((0, 0))
    transformation.apply_to(model, alpha=2.5)
    assert model.nikaido_isoda.gap([0, 0]) == pytest.approx(0, abs=1e-12)
    certificate = check_equilibrium(model)
    assert not certificate.is_equilibrium
    assert certificate.regret == pytest.approx(1)
    assert abs(certificate.players["a"].best_response[0]) == 1


def closed_form(point, alpha=2.5):
    """z, V, ∇V and H for Example 1."""
    M = np.array([[-2, -1], [-0.5, 2]])
    G, x = np.diag(M.diagonal() + alpha), np.array(point)
    z = np.clip(x - M @ x / G.diagonal(), -1, 1)
    return z, M @ x @ (x - z) - (z - x) @ G @ (z - x) / 2, M @ x - (M - G).T @ (z - x), M.T @ np.linalg.solve(G, M)


def test_the_generated_models_match_the_formulas_and_move():
    model = example_1((0.05, 0.1))
    transformation.apply_to(model, alpha=2.5)
    block, highs = model.nikaido_isoda, pyo.SolverFactory("highs")
    for move, point in enumerate([(0.05, 0.1), (-0.1, 0.1), (0.02, -0.03)]):
        if move:
            block.set_point(point)
        z, gap, gradient, H = closed_form(point)
        highs.solve(block.inner)
        highs.solve(block.linearized)
        assert [v.value for v in block.inner.z.values()] == pytest.approx(z, abs=1e-6)
        assert block.gap(point) == pytest.approx(gap)
        assert [v.value for v in block.linearized.x.values()] == pytest.approx(
            point - np.linalg.solve(H, gradient), abs=1e-5
        )
    assert (model.a.x.value, model.b.y.value) == (0.05, 0.1)


@pytest.mark.parametrize("seed", range(5))
def test_the_linearised_problem_never_raises_the_gap(seed):
    rng = np.random.default_rng(seed)
    model = QuadraticGame([2, 2], rng.normal(size=(4, 4)), rng.normal(size=4), -1, 1, np.ones((1, 4)), [1]).to_pyomo()
    transformation.apply_to(model)
    block, x = model.nikaido_isoda, rng.uniform(-1, 0.25, 4)
    for _ in range(4):
        block.set_point(x)
        pyo.SolverFactory("highs").solve(block.linearized)
        before, x = block.gap(x), [v.value for v in block.linearized.x.values()]
        assert -1e-9 <= block.gap(x) <= before + 1e-7


def test_the_block_is_not_a_player_and_survives_printing_cloning_and_reapplying():
    model = transformation.create_using(literature.harker())
    transformation.apply_to(model, alpha=[1, 2])
    printed = io.StringIO()
    model.pprint(printed)
    assert "linearized" in printed.getvalue()
    assert model.clone().nikaido_isoda.gap([5, 9]) == pytest.approx(0, abs=1e-9)
    assert solve(model).players.keys() == ["player[0]", "player[1]"]


def test_generated_variables_follow_the_declaration_order():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(5, 6))
    m.f, m.g = pyo.Objective(expr=(m.x - 2) ** 2), pyo.Objective(expr=m.y**2)
    add_player(m, "second", m.g, m.y)
    add_player(m, "first", m.f, m.x)
    transformation.apply_to(m)
    pyo.SolverFactory("highs").solve(m.nikaido_isoda.inner)
    assert [v.value for v in m.nikaido_isoda.inner.z.values()] == pytest.approx([1, 5])
    assert solve(m).x == pytest.approx([1, 5])


@pytest.mark.parametrize("run", [transformation.apply_to, solve])
def test_a_small_alpha_is_refused_with_its_bound(run):
    model = example_1()
    with pytest.raises(ModelError, match="must exceed 2 .* a "):
        run(model, alpha=2)
    assert model.component("nikaido_isoda") is None


def nonconvex_set():
    m, x, y = two_players(lambda x, y: x, lambda x, y: y)
    m.outside_disc = pyo.Constraint(expr=x**2 + y**2 >= 0.5)
    return m


@pytest.mark.parametrize(
    ("build", "culprit"),
    [(literature.knapsack, "blue.packs"), (literature.internet_switching, "buffer"), (nonconvex_set, "outside_disc")],
)
def test_games_without_a_gap_are_refused_by_dc_and_solved_by_auto(build, culprit):
    for refused in (transformation.apply_to, lambda model: solve(model, method="dc")):
        with pytest.raises(ModelError, match=culprit):
            refused(build())
    assert solve(build()).status == "equilibrium"


def test_dc_on_a_convex_nonlinear_set():
    m, x, y = two_players(lambda x, y: (x - 1) ** 2, lambda x, y: (y - 1) ** 2)
    m.disc = pyo.Constraint(expr=x**2 + y**2 <= 1)
    with pytest.raises(ModelError, match="HiGHS cannot solve .* disc"):
        solve(m, method="dc", subsolver="highs")
    assert solve(m, method="dc", subsolver="ipopt").x == pytest.approx([0.5**0.5] * 2, abs=1e-8)


def test_the_transformation_of_a_nonlinear_game_descends():
    model = literature.oligopoly()
    transformation.apply_to(model)
    block, x = model.nikaido_isoda, [10.0] * 5
    block.set_point(x)
    pyo.SolverFactory("highs").solve(block.linearized)
    assert 0 <= block.gap([v.value for v in block.linearized.x.values()]) < block.gap(x)


def test_dc_on_nonlinear_costs():
    result = solve(literature.oligopoly(), method="dc")
    assert result.x == pytest.approx([10.403965, 13.035817, 15.407354, 17.381556, 18.771308], abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "dc"])
def test_a_variational_equilibrium_is_preferred_to_a_start_of_another_kind(method):
    model = literature.harker()
    model.player[0].x, model.player[1].x = 10, 5
    certificate = check_equilibrium(model)
    assert certificate.is_equilibrium and not certificate.variational
    result = solve(model, method=method)
    assert result.variational and result.x == pytest.approx([5, 9])


@pytest.mark.parametrize("subsolver", ["auto", "ipopt"])
def test_the_method_alone_solves_a_large_sparse_game(subsolver):
    result = solve(games.ring(110, 0), method="dc", subsolver=subsolver)
    assert result.status == "equilibrium" and judges.ring_regret(*games.ring_data(110, 0), result.x) < 1e-8


def test_the_sparse_models_are_those_of_the_dense_formulas():
    model = games.ring(32, 0)
    pyo.TransformationFactory("gnep.nikaido_isoda").apply_to(model, alpha=1.5)
    block, y = model.nikaido_isoda, np.random.default_rng(0).uniform(0, 1.4, 320)
    block.set_point(y)
    market = ((np.arange(32)[:, None] + np.arange(10)) % 32).ravel()
    M = (market[:, None] == market) + np.eye(320)
    x = np.random.default_rng(1).uniform(0, 1, 320)
    u = M @ x / 3.5  # G = 2I + αI
    block.linearized.x.set_values(dict(enumerate(x.tolist())))
    block.linearized.u.set_values(dict(enumerate([*u.tolist(), *np.bincount(market, x).tolist()])))
    assert max(abs(pyo.value(row.body) - row.ub) for row in block.linearized.links.values()) < 1e-12
    cost = np.array([c.value for c in block.linearized.cost.values()])
    assert pyo.value(block.linearized.objective) - cost @ x == pytest.approx(x @ M @ M @ x / 7, rel=1e-4)
    pyo.SolverFactory("highs").solve(block.linearized)
    assert block.gap([variable.value for variable in block.linearized.x.values()]) < block.gap(y) / 2
