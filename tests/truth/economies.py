"""Seeded economies that combine features, and the equivalent forms in which one can be written.

An economy's data are of order 1 to 100. A `Form` gives the units and every other choice that should not matter.
"""

from dataclasses import dataclass, field, fields, replace
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy.optimize import minimize_scalar

from .draw import Draw

FARTHEST = 200.0  # No firm gains by making more.


@dataclass(frozen=True)
class Firm:
    """It pays cost·q + rise·q^power, the steps' cost, and `fixed` if it runs. Or it makes y ≤ 1 at `side` a unit."""

    cost: float
    rise: float
    power: float = 2
    capacity: float | None = None
    fixed: float = 0
    is_integer: bool = False
    steps: tuple = ()  # The marginal costs on equal parts of the capacity.
    side: float | None = None

    @property
    def breakpoints(self):
        return np.linspace(0, self.capacity or FARTHEST, max(len(self.steps), 1) + 1)

    @property
    def step_costs(self):
        return np.r_[0, np.cumsum(np.diff(self.breakpoints) * (self.steps or 0))]

    def costs(self, q):
        return self.cost * q + self.rise * q**self.power + np.interp(q, self.breakpoints, self.step_costs)


@dataclass(frozen=True)
class Economy:
    """Under Cournot competition, a firm's price is choke − slope·(q + rivalry·others). Otherwise a market sets it."""

    firms: tuple
    choke: float
    slope: float
    is_market: bool
    rivalry: float = 1
    cap: float | None = None
    has_leader: bool = False  # The leader sets a tax on each unit, to maximise its revenue.

    @property
    def family(self):
        return ("price takers" if self.is_market else "cournot") + ", leader" * self.has_leader

    def profit(self, k, q, x, price, tax):
        """What firm k earns by making q, before its fixed cost, while the others make what x says."""
        if not self.is_market:
            price = self.choke - self.slope * (q + self.rivalry * (sum(x) - x[k]))
        return (price - tax) * q - self.firms[k].costs(q)

    def best_profit(self, k, x, price, tax):
        firm = self.firms[k]
        most = min(firm.breakpoints[-1], np.inf if self.cap is None else max(self.cap - sum(x) + x[k], x[k]))
        if firm.is_integer:
            outputs = list(np.arange(np.floor(most) + 1))
        else:
            ends = np.unique(np.minimum(firm.breakpoints, most))
            outputs = list(ends)
            for piece in pairwise(ends):
                found = minimize_scalar(
                    lambda q: -self.profit(k, q, x, price, tax), bounds=piece, options={"xatol": 1e-9}
                )
                outputs.append(found.x)
        return max(0, firm.side or 0, *(self.profit(k, q, x, price, tax) - firm.fixed for q in outputs))

    def marginal_profit(self, k, x, price, tax):
        """The derivative from the left, which is the only one at a capacity."""
        h = 1e-6
        return (self.profit(k, x[k], x, price, tax) - self.profit(k, x[k] - h, x, price, tax)) / h


@dataclass(frozen=True)
class Form:
    quantity_unit: float = 1
    price_unit: float = 1
    idle_bound: float | None = None  # A bound that is never reached, in the economy's units.
    bounds_as_constraints: bool = False
    piecewise: tuple = ("SOS2", "EQ")
    has_unused_member: bool = False
    is_price_defined: bool = False
    is_reversed: bool = False
    start: float | None = None

    def __str__(self):
        changed = [f"{f.name}={getattr(self, f.name)}" for f in fields(self) if getattr(self, f.name) != f.default]
        return ", ".join(changed) or "plain"


@dataclass(frozen=True)
class Twins:
    economy: Economy
    forms: tuple = field(default=())

    @property
    def family(self):
        return self.economy.family

    @property
    def description(self):
        return f"{self.economy}; {' | '.join(map(str, self.forms))}"


def generate_twins(seed):
    draw = Draw(seed)
    is_market = draw.chance(0.4)
    firms = [_firm(draw, is_market) for _ in range(draw.weighted({1: 1, 2: 7, 3: 2}))]
    if draw.chance(0.25):
        firms = [firms[0]] * len(firms)
    economy = Economy(tuple(firms), draw.number(10, 20), draw.one_of(0.5, 1, 1, 2), is_market)
    if not is_market and draw.chance(0.3):
        economy = replace(economy, rivalry=draw.one_of(0.5, 3, 4))
    if draw.chance(0.35):
        economy = replace(economy, cap=draw.number(2, 7))
    economy = replace(economy, has_leader=draw.chance(0.2))
    first = _changed(Form(), draw, 0.1)
    second = first
    while second == first:
        second = _changed(first, draw, 0.3)
    return Twins(economy, (first, second))


def _firm(draw, is_market):
    firm = Firm(draw.one_of(0, 1, 2, draw.number(1, 9)), draw.one_of(0, 0, 0.5, draw.number(0.1, 1)))
    feature = draw.weighted({"plain": 40, "fixed": 15, "integer": 12, "steps": 18, "side": 8, "power": 7})
    if feature not in ("plain", "power") or draw.chance(0.5) or (is_market and not firm.rise):
        firm = replace(firm, capacity=draw.one_of(2, 3, 4, 6, 8))
    if feature == "steps":
        steps = [draw.number(0.5, 5) for _ in range(draw.one_of(2, 2, 4))]
        return replace(firm, steps=tuple(sorted(steps) if draw.chance(0.7) else steps))
    changes = {
        "fixed": {"fixed": draw.number(1, 15)},
        "integer": {"is_integer": True},
        "side": {"side": draw.number(1, 15)},
        "power": {"power": draw.one_of(1.5, 3), "rise": draw.number(0.5, 1)},
    }
    return replace(firm, **changes.get(feature, {}))


def _changed(form, draw, probability):
    options = {
        "quantity_unit": 10.0 ** draw.randint(-6, 12),
        "price_unit": 10.0 ** draw.randint(-6, 12),
        "idle_bound": 10.0 ** draw.randint(3, 7),
        "bounds_as_constraints": not form.bounds_as_constraints,
        "piecewise": (draw.one_of("SOS2", "CC", "DCC", "INC", "MC", "LOG", "DLOG"), draw.one_of("EQ", "LB")),
        "has_unused_member": not form.has_unused_member,
        "is_price_defined": not form.is_price_defined,
        "is_reversed": not form.is_reversed,
        "start": draw.one_of(0, 0.5, 1, 2),
    }
    changed = replace(form, **{name: value for name, value in options.items() if draw.chance(probability)})
    # Money too must be in a unit that people use. Beyond 1e20, a limit would count as none.
    return changed if 1e-6 <= changed.quantity_unit * changed.price_unit <= 1e12 else form


def build_economy(economy, form):
    """The Pyomo model. Each firm's `output` is its quantity in the form's units."""
    m, Q, P = pyo.ConcreteModel(), form.quantity_unit, form.price_unit
    order = list(range(len(economy.firms)))[:: -1 if form.is_reversed else 1]
    m.tax = pyo.Var(bounds=(0, economy.choke * P))
    m.tax.fix(0)
    m.firm = pyo.Block(order)
    costs = {k: _add_technology(m.firm[k], economy.firms[k], form) for k in order}
    total = sum(m.firm[k].output for k in order)
    if economy.is_market:
        start = None if form.start is None else form.start * P
        m.price = pyo.Var(bounds=(0, form.idle_bound and form.idle_bound * P), initialize=start)
        demand = (economy.choke - m.price / P) / economy.slope * Q
        m.clearing = Complementarity(expr=complements(m.price >= 0, total >= demand))
    elif form.is_price_defined:
        m.price = pyo.Var()
        m.demand = pyo.Constraint(expr=m.price == P * (economy.choke - economy.slope * economy.rivalry * total / Q))
    for k in order:
        q = m.firm[k].output
        price = m.price if hasattr(m, "price") else P * (economy.choke - economy.slope * economy.rivalry * total / Q)
        if not economy.is_market and economy.rivalry != 1:
            price = price + P * economy.slope * (economy.rivalry - 1) * q / Q
        m.firm[k].profit = pyo.Objective(expr=(price - m.tax) * q - costs[k], sense=pyo.maximize)
    if economy.cap is not None:
        m.cap = pyo.Constraint(expr=total <= economy.cap * Q)
    m.revenue = pyo.Expression(expr=m.tax * total)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def _add_technology(block, firm, form):
    """Give the block the firm's variables and constraints, and return its cost."""
    Q, money = form.quantity_unit, form.quantity_unit * form.price_unit
    unit = 1 if firm.is_integer else Q
    is_constraint = form.bounds_as_constraints and firm.capacity and not firm.steps
    upper = form.idle_bound if is_constraint or not firm.capacity else firm.capacity
    start = None if form.start is None else (round(form.start) if firm.is_integer else form.start) * unit
    block.q = pyo.Var(
        within=pyo.Integers if firm.is_integer else pyo.Reals, bounds=(0, upper and upper * unit), initialize=start
    )
    q = block.output = pyo.Expression(expr=Q / unit * block.q)
    if is_constraint:
        block.capacity = pyo.Constraint(expr=block.q <= firm.capacity * unit)
    cost = form.price_unit * firm.cost * q + money * firm.rise * (q / Q) ** firm.power
    if firm.fixed:
        block.runs = pyo.Var(within=pyo.Binary)
        block.entry = pyo.Constraint(expr=q <= firm.capacity * Q * block.runs)
        cost += money * firm.fixed * block.runs
    if firm.steps:
        block.extra = pyo.Var()
        points, values = (firm.breakpoints * Q).tolist(), (firm.step_costs * money).tolist()
        representation, kind = form.piecewise
        block.steps = pyo.Piecewise(
            block.extra,
            block.q,
            pw_pts=points,
            f_rule=values,
            pw_repn=representation,
            pw_constr_type=kind,
            warning_tol=-1.0,
        )
        cost += block.extra
    if firm.side or form.has_unused_member:
        block.y = pyo.Var(bounds=(0, Q))
        block.either = pyo.SOSConstraint(rule=lambda block: ([block.q, block.y], [1, 2]), sos=1)
        cost -= form.price_unit * (firm.side or -1) * block.y
    return cost
