"""Solves after a change of data, by the plain and by the persistent solver."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_gnep  # noqa: F401  (This registers the solvers.)

from .timing import confirm, timed

CHANGES = 9


def _firms(count, seed):
    m = pyo.ConcreteModel()
    m.shock, m.firm = pyo.Param(initialize=1.0, mutable=True), pyo.Block(range(count))
    return m, np.random.default_rng(seed)


def taxed_cournot(firms, seed):
    """Isoelastic demand and power-law costs, under a tax."""
    m, rng = _firms(firms, seed)
    for firm in m.firm.values():
        firm.q = pyo.Var(within=pyo.NonNegativeReals, initialize=10)
    m.price = pyo.Expression(expr=(1000 * firms / sum(m.firm[:].q)) ** 0.9)
    for firm in m.firm.values():
        cost = (rng.uniform(2, 10) + m.shock) * firm.q + 0.1 * firm.q ** rng.uniform(1.8, 2.2)
        firm.profit = pyo.Objective(expr=m.price * firm.q - cost, sense=pyo.maximize)
    return m


def charging(vehicles, seed, hours=24):
    """Vehicles pay a power of the total load, whose base changes."""
    m, rng = _firms(vehicles, seed)
    for vehicle in m.firm.values():
        vehicle.x = pyo.Var(range(hours), bounds=(0, 7))
        vehicle.need = pyo.Constraint(expr=sum(vehicle.x.values()) == rng.uniform(10, 30))
    base = 4 + np.sin(np.arange(hours) / 4)
    price = [(m.shock * base[t] + sum(m.firm[:].x[t]) / vehicles) ** 1.5 / 100 for t in range(hours)]
    for vehicle in m.firm.values():
        wear = rng.uniform(0.001, 0.004)
        vehicle.cost = pyo.Objective(expr=sum(price[t] * x + wear * x**2 for t, x in vehicle.x.items()))
    return m


def hourly_markets(firms, seed, elasticity=None, hours=24):
    """Price takers with rising costs meet a demand that shifts, and is linear unless it has an elasticity."""
    m, rng = _firms(firms, seed)
    m.price = pyo.Var(range(hours), initialize=30)
    for firm in m.firm.values():
        firm.q = pyo.Var(range(hours), bounds=(0, rng.uniform(20, 60)))
        cost, rise = rng.uniform(5, 40), rng.uniform(0.05, 0.3)
        profit = sum((m.price[t] - cost) * q - rise * q**2 for t, q in firm.q.items())
        firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    load = firms * (25 + 5 * np.sin(np.arange(hours) / 4))

    def clearing(m, t):
        share = m.shock - m.price[t] / 200 if elasticity is None else m.shock * (m.price[t] / 30) ** -elasticity
        return complements(m.price[t] >= 0, sum(m.firm[:].q[t]) >= load[t] * share)

    m.clearing = Complementarity(range(hours), rule=clearing)
    return m


GAMES = {
    "taxed_cournot(5)": partial(taxed_cournot, 5),
    "taxed_cournot(1000)": partial(taxed_cournot, 1000),
    "charging(100)": partial(charging, 100),
    "hourly_markets(100)": partial(hourly_markets, 100),
    "hourly_markets(100), isoelastic": partial(hourly_markets, 100, elasticity=0.5),
}


def resolves(first):
    """A solve after a change of about 1% in one Param: the median of nine, in ms"""
    yield "game", "gnep_dc", "gnep_dc_persistent", "ratio"
    for name, build in GAMES.items():
        runs = [(pyo.SolverFactory(solver), build(first), []) for solver in ("gnep_dc", "gnep_dc_persistent")]
        for shock in 1 + 0.01 * np.random.default_rng(first).normal(size=CHANGES + 4):
            points = []
            for solver, model, times in runs:
                model.shock = shock
                seconds, results = timed(partial(solver.solve, model))
                confirm(results.game.status == "equilibrium", name)
                times.append(seconds), points.append(results.game.x)
            confirm(np.allclose(*points, atol=1e-6), name)
        plain, kept = (1e3 * np.median(times[-CHANGES:]) for _, _, times in runs)
        yield name, f"{plain:.0f}", f"{kept:.0f}", f"{kept / plain:.2f}"
