"""One contract for every subsolver. It reaches below the public interface, since only there can a QP be prescribed."""

import numpy as np
import pytest

from pyomo_gnep import QuadraticGame
from pyomo_gnep.clock import Clock
from pyomo_gnep.reformulation.gap import Quadratic
from pyomo_gnep.reformulation.programs import make_program

pytestmark = pytest.mark.parametrize("subsolver", ["auto", "highs", "ipopt"])


def program(subsolver, Q, **constraints):
    n = len(Q)
    return make_program(
        QuadraticGame([n], Q, np.zeros(n), **constraints), Quadratic(Q, np.zeros((0, n))), subsolver, Clock(30)
    )


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 1, 1e6])
@pytest.mark.parametrize("weakly_active", [False, True])
def test_planted_minima_over_repeated_solves(subsolver, scale, weakly_active):
    """Weakly active constraints and small objectives are where HiGHS cycles."""
    rng = np.random.default_rng(0)
    for n in (4, 10, 20):
        root, A = rng.normal(size=(n, n)), rng.normal(size=(n // 2, n))
        Q, x = scale * (root @ root.T + np.eye(n)), np.clip(rng.normal(size=n), -1, 1)
        solver = program(subsolver, Q, lb=-1, ub=1, A=np.vstack([A, A[:1]]), b=np.r_[A @ x, A[0] @ x])
        for _ in range(3):
            prices, pushes = (rng.random(size) * (not weakly_active) for size in (len(A), n))
            c = -Q @ x - scale * (prices @ A + pushes * np.trunc(x))
            assert solver.minimise(c) == pytest.approx(x, abs=1e-4 if weakly_active else 1e-6)


def test_dependent_equalities_and_free_variables_need_no_fallback(subsolver, monkeypatch):
    monkeypatch.setattr("pyomo_gnep.reformulation.programs.solve_sparse", None)
    if subsolver != "auto":
        monkeypatch.setattr("pyomo_gnep.reformulation.programs.DirectProgram.minimise", None)
    solver = program(subsolver, np.eye(3), Aeq=[[1, 1, 1], [2, 2, 2]], beq=[3, 6])
    assert solver.minimise(np.array([0.0, 0, 3])) == pytest.approx([2, 2, -1], abs=1e-6)


def test_an_infeasible_program_gives_no_point(subsolver):
    assert program(subsolver, np.eye(2), lb=0, A=[[1, 1]], b=[-1]).minimise(np.zeros(2)) is None
