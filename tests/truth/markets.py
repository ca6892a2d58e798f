"""Seeded markets with one price, and their judge: best outputs are closed forms, and the price is bisected."""

import math
import random
from dataclasses import dataclass
from itertools import product

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_gnep

SHARE = 8  # one seed in so many gives a market
TIE = 1e-11  # relative; profits or prices that are closer are equal
PAYOFF_SHARE, CLEARING_SHARE = 2e-6, 1e-5
FARTHEST = 1e9  # stands for the lack of a bound on a price or an output


@dataclass
class Firm:
    """It pays cost·q + rise·q²/2, and `fixed` if it runs. Then it makes `least` at least."""

    cost: float
    rise: float
    capacity: float
    fixed: float = 0
    least: float = 0
    whole: bool = False
    big_m: float = 0

    def profit(self, price, q, runs):
        return (price - self.cost) * q - self.rise * q * q / 2 - self.fixed * runs

    def options(self, price):
        """Ranges of output, each with its profit, among which are all the best."""
        if self.whole:
            ranges = [(q, q) for q in range(int(self.capacity) + 1)]
        elif self.rise > 0:
            ranges = [(min(max((price - self.cost) / self.rise, self.least), self.capacity),) * 2]
        elif not self.rise and abs(price - self.cost) <= TIE * self.cost:
            ranges = [(self.least, self.capacity)]
        else:
            ranges = [(self.least,) * 2, (min(self.capacity, FARTHEST**2),) * 2]
        return [(self.profit(price, low, 1), low, high) for low, high in ranges] + [(0.0, 0, 0)]

    def best(self, price, tie=0.0):
        options = self.options(price)
        most = max(options)[0]
        return [
            (low, high)
            for profit, low, high in options
            if profit >= most - tie * (abs(price) * low + self.fixed + most)
        ]


@dataclass
class Market:
    firms: list
    curve: str
    size: float  # the demand at the usual price
    usual: float
    form: str
    floor: float
    cap: float
    start: float | None
    family = "market"

    @property
    def description(self):
        return repr(self)

    def demand(self, price, functions=math):
        ratio = price / self.usual
        curves = {
            "fixed": lambda: 1,
            "linear": lambda: 2 - ratio,
            "isoelastic": lambda: ratio**-1.5,
            "exponential": lambda: functions.exp(1 - ratio),
            "consumer": lambda: 1 / ratio,
        }
        return self.size * curves[self.curve]()

    @property
    def prices(self):
        """Where the demand is defined, and the condition allows."""
        return max(self.floor, self.usual / FARTHEST if self.curve in ("isoelastic", "consumer") else -FARTHEST), min(
            self.cap, FARTHEST
        )

    def clearing_price(self):
        """One at which the market clears beyond doubt, or None. The excess supply never falls as the price rises."""
        low, high = self.prices
        low = max(low, -100 * self.usual)
        for _ in range(200):
            middle = (low + high) / 2
            is_short = sum(firm.best(middle)[0][0] for firm in self.firms) < self.demand(middle)
            low, high = (middle, high) if is_short else (low, middle)
        price = next((limit for limit in (self.floor, self.cap) if abs(high - limit) < TIE * self.usual), high)
        wanted = self.demand(price)
        for ranges in product(*(firm.best(price, TIE) for firm in self.firms)):
            least, most = (sum(ends) for ends in zip(*ranges))
            if least > FARTHEST**1.5:  # some firm's profit is unbounded
                continue
            is_enough = most >= wanted - 1e-9 * self.size or price == self.cap
            if is_enough and (least <= wanted + 1e-9 * self.size or price == self.floor):
                return (
                    price
                    if abs(price) < FARTHEST / 2 and (wanted > 1e-6 * self.size or self.curve == "linear")
                    else None
                )
        return None

    def objection(self, m):
        """Why the model's values are no equilibrium beyond doubt, or None."""
        price, supply = m.price.value, sum(firm.q.value for firm in m.firm.values())
        if not self.floor <= price <= self.cap:
            return f"its price {price} is beyond its limits"
        for firm, block in zip(self.firms, m.firm.values()):
            q, runs = block.q.value, block.runs.value if firm.fixed else 1
            tolerance = 2e-6 * q + 1e-9 * self.size
            if not firm.least * runs - tolerance <= q <= (firm.capacity + tolerance if runs else tolerance):
                return f"{block.name} cannot make {q}"
            profit, (most, output, _) = firm.profit(price, q, runs), max(firm.options(price))
            if most - profit > PAYOFF_SHARE * abs(profit) + 1e-10 * (abs(price) * max(q, output) + firm.fixed):
                return f"{block.name} gains {most - profit:.3g} on {profit:.6g} at {output:.6g}"
        bought = m.consumer.q.value if self.curve == "consumer" else self.demand(price)
        if self.curve == "consumer":
            ratio, loss = bought / self.demand(price), abs(pyo.value(m.consumer.loss))
            if self.size * self.usual * (ratio - 1 - math.log(ratio) - 1e-11) > PAYOFF_SHARE * loss:
                return f"the consumer wants {self.demand(price):.6g}"
        excess, tolerance = supply - bought, CLEARING_SHARE * (supply + abs(bought) + self.size)
        if (excess > tolerance and price > self.floor) or (excess < -tolerance and price < self.cap):
            return f"the excess supply is {excess:.3g} at the price {price:.9g}"
        return None

    def model(self):
        m = pyo.ConcreteModel()
        m.price, m.firm = pyo.Var(initialize=self.start), pyo.Block(range(len(self.firms)))
        for firm, block in zip(self.firms, m.firm.values()):
            block.q = pyo.Var(bounds=(0, firm.capacity), within=pyo.Integers if firm.whole else pyo.Reals)
            if firm.fixed:
                block.runs = pyo.Var(within=pyo.Binary)
                block.on = pyo.Constraint(expr=block.q <= firm.big_m * block.runs)
                block.least = pyo.Constraint(expr=block.q >= firm.least * block.runs)
            profit = firm.profit(m.price, block.q, block.runs if firm.fixed else 0)
            block.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        supply = sum(m.firm[:].q)
        if self.curve == "consumer":
            m.consumer = pyo.Block()
            wanted = m.consumer.q = pyo.Var(bounds=(0, None))
            m.consumer.loss = pyo.Objective(expr=m.price * wanted - self.size * self.usual * pyo.log(wanted))
        else:
            wanted = self.demand(m.price, pyo)
        forms = {
            "floor": lambda: (m.price >= self.floor, supply >= wanted),
            "floor, reversed": lambda: (wanted <= supply, -m.price <= -self.floor),
            "floor and cap": lambda: (pyo.inequality(self.floor, m.price, self.cap), supply - wanted),
            "equality": lambda: (supply == wanted, m.price),
            "equality, reversed": lambda: (m.price, wanted == supply),
        }
        m.market = Complementarity(expr=complements(*forms[self.form]()))
        return m


def is_market(seed):
    return seed % SHARE == SHARE - 1


def generate_market(seed):
    rng = random.Random(seed)
    money, amount = rng.choice([1, 1, 1, 0.01, 1000]), rng.choice([1, 1, 1, 0.01, 1e4, 1e6])
    firms = []
    for kind in rng.choices(["step", "rising", "falling", "fixed", "whole"], [3, 3, 1, 3, 1], k=rng.randint(1, 3)):
        firm = Firm(money * rng.randint(1, 20), 0.0, amount * rng.randint(2, 12))
        if kind == "whole":
            firm.whole, firm.capacity, firm.rise = True, rng.randint(2, 12), money * rng.choice([0, 1, 2])
        elif kind == "fixed":
            firm.fixed, firm.least = money * amount * rng.randint(1, 40), amount * rng.choice([0, 0, 1, 2])
            firm.rise, firm.big_m = money / amount * rng.choice([0, 0.5]), firm.capacity * rng.choice([1, 1e3, 1e6])
        elif kind == "step":
            firm.capacity = rng.choice([firm.capacity, firm.capacity, math.inf])
        else:
            firm.rise = money / amount * rng.choice([0.5, 1, 3]) * (1 if kind == "rising" else -0.2)
        firms.append(firm)
    form = rng.choice(["floor", "floor", "floor, reversed", "floor and cap", "equality", "equality, reversed"])
    floor = -math.inf if "equality" in form else money * rng.choice([0, 0, 0, 4])
    cap = money * rng.randint(8, 25) if form == "floor and cap" else math.inf
    curve = rng.choice(["fixed", "linear", "linear", "isoelastic", "exponential", "consumer"])
    start = rng.choice([None, None, 0, money, 1000 * money])
    return Market(firms, curve, amount * rng.randint(1, 14), money * rng.randint(4, 20), form, floor, cap, start)


def try_market(market, limits):
    """The result of `solve`, and the false claims by their kinds."""
    known, model, faults = market.clearing_price(), market.model(), {}
    result = pyomo_gnep.solve(model, time_limit=limits.solve)
    if result.status == "equilibrium":
        if objection := market.objection(model):
            faults["equilibrium"] = f"{result.x} is called an equilibrium, but {objection}"
        check = pyomo_gnep.check_equilibrium(model, time_limit=limits.check)
        if check.violations or any(player.deviates for player in check.players):
            faults["agreement"] = f"{result.x} is rejected, though it was returned as an equilibrium"
    if result.status in ("no_equilibrium", "infeasible") and known is not None:
        faults[str(result.status)] = f"solve says {result.status}, but the market clears at {known}"

    listed = pyomo_gnep.find_equilibria(market.model(), time_limit=limits.find)
    prices = [entry.markets[0].price for entry in listed]
    if listed.complete and known is not None and not any(abs(p - known) <= 1e-4 * market.usual for p in prices):
        faults["complete"] = f"the list of prices {prices} is called complete, but lacks {known}"
    for x in [entry.x for entry in listed.equilibria[:4]]:
        if objection := market.objection(_holding(model, x)):
            faults["listed"] = f"{x} is listed, but {objection}"

    for factor in (1.001, 0.5) if result.x is not None else ():
        for moved in (slice(0, 1), slice(1, 2), slice(None)):
            x = result.x.copy()
            x[moved] *= factor
            is_accepted = pyomo_gnep.check_equilibrium(market.model(), x, time_limit=limits.check)
            if is_accepted and (objection := market.objection(_holding(model, x))):
                faults["check"] = f"{x} passes the check, but {objection}"
    return result, faults


def _holding(model, x):
    for variable, value in zip(model.component_data_objects(pyo.Var), x.tolist()):
        variable.set_value(value, skip_validation=True)
    return model
