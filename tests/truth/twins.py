"""Solves an economy in two equivalent forms. Each answer is judged by itself, and then compared with its twin's."""

from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo

import pyomo_gnep

from .economies import Economy, Form, build_economy

PAYOFF_SHARE = 2e-6
TIE = 1e-9  # A smaller gain is rounding error, in an economy whose data are of order 1 to 100.
SAME_POINT = 1e-3
FIGURE_SHARE = 1e-4  # How far a dual or an optimum may be off.


@dataclass(frozen=True)
class Point:
    """A point in the economy's own units. `extras` is what each firm earns besides `Economy.profit`."""

    outputs: tuple
    extras: tuple
    price: float
    tax: float

    def is_near(self, other):
        return np.allclose([*self.outputs, self.price], [*other.outputs, other.price], rtol=0, atol=SAME_POINT)


@dataclass
class Answers:
    """What the package says about one form."""

    economy: Economy
    form: Form
    solved: object = None
    point: Point | None = None
    listed: object = None
    points: list = field(default_factory=list)
    best: object = None
    is_verified: bool = False
    faults: dict = field(default_factory=dict)

    def fault(self, kind, text):
        self.faults.setdefault(kind, f"in the form ({self.form}), {text}")

    def point_of(self, result):
        Q, P = self.form.quantity_unit, self.form.price_unit
        outputs, extras = [], []
        for k, firm in enumerate(self.economy.firms):
            player = result.players[f"firm[{k}]"]
            value = {name.split(".", 1)[1]: x for name, x in zip(player.variables, player.x)}
            outputs.append(value["q"] / (1 if firm.is_integer else Q))
            waste = value.get("extra", 0) / (P * Q) - np.interp(outputs[-1], firm.breakpoints, firm.step_costs)
            extras.append((firm.side or -1) * value.get("y", 0) / Q - firm.fixed * value.get("runs", 0) - waste)
        price = result.markets[0].price / P if self.economy.is_market else 0.0
        return Point(tuple(outputs), tuple(extras), price, getattr(result, "decisions", {}).get("tax", 0.0) / P)


def objection(economy, point):
    """Why the point is no equilibrium beyond doubt, or None."""
    x, total = point.outputs, sum(point.outputs)
    if economy.cap is not None and total > economy.cap * (1 + PAYOFF_SHARE):
        return f"the firms make {total:.9g}"
    surplus = total - (economy.choke - point.price) / economy.slope
    allowed = 1e-5 * economy.choke / economy.slope
    if economy.is_market and (surplus < -allowed or (surplus > allowed and point.price > 0)):
        return f"the surplus is {surplus:.3g}"
    for k in range(len(x)):
        profit = economy.profit(k, x[k], x, point.price, point.tax) + point.extras[k]
        gain = economy.best_profit(k, x, point.price, point.tax) - profit
        if abs(gain) > PAYOFF_SHARE * abs(profit) + TIE and (gain > 0 or gain < -1e-4):
            return f"firm {k} gains {gain:.3g}"
    return None


def answers(economy, form, limits):
    found, model = Answers(economy, form), build_economy(economy, form)
    solved = found.solved = pyomo_gnep.solve(model, time_limit=limits.solve)
    if solved.status == "equilibrium":
        found.point = found.point_of(solved)
        _judge_multipliers(found, model)
        verification = pyomo_gnep.verify(model, solved, time_limit=limits.check)
        found.is_verified = verification.is_verified
        refuted = [p for p in verification.players if "better" in p.reason]
        if verification.violations or any(p.regret_bound > solved.players[p.name].tolerance for p in refuted):
            found.fault("verify", f"solve says equilibrium, but verify says {verification}")
        _judge_refutation(found, pyomo_gnep.check_equilibrium(model, time_limit=limits.check), found.point)
    found.listed = pyomo_gnep.find_equilibria(build_economy(economy, form), time_limit=limits.find)
    found.points = [found.point_of(result) for result in found.listed]
    claimed = [found.point, *found.points[:8]]
    if economy.has_leader:
        model = build_economy(economy, form)
        found.best = pyomo_gnep.optimize_equilibrium(
            model, model.revenue, pyo.maximize, [model.tax], time_limit=2 * limits.find
        )
        claimed += [found.point_of(found.best)] if found.best.status == "equilibrium" else []
    for point in filter(None, claimed):
        if reason := objection(economy, point):
            found.fault("equilibrium", f"{point} is called an equilibrium, but {reason}")
    return found


def _judge_multipliers(found, model):
    """Where a firm's marginal profit can only go to one constraint or bound, it is that one's multiplier."""
    economy, point, P = found.economy, found.point, found.form.price_unit
    x = point.outputs
    is_capped = economy.cap is not None and sum(x) > economy.cap - SAME_POINT
    worths = []
    for k, firm in enumerate(economy.firms):
        block, marginal = model.firm[k], economy.marginal_profit(k, x, point.price, 0.0) if x[k] > SAME_POINT else 0.0
        if firm.is_integer or x[k] <= SAME_POINT:
            continue
        if is_capped and sum(x) > economy.cap - TIE and abs(firm.breakpoints - x[k]).min() > SAME_POINT:
            stated = found.solved.players[block].multipliers.get("cap")
            worths.append(marginal)
        elif not is_capped and x[k] > (firm.capacity or np.inf) - TIE and not firm.fixed and not firm.steps:
            stated = model.dual.get(block.capacity) if hasattr(block, "capacity") else model.rc.get(block.q)
        else:
            continue
        if stated is None or abs(stated / P - marginal) > FIGURE_SHARE * economy.choke:
            found.fault("multipliers", f"a unit more is worth {marginal * P:.6g} to firm {k} at {point}, not {stated}")
    if found.solved.variational and worths and np.ptp(worths) > FIGURE_SHARE * economy.choke:
        found.fault("variational", f"{point} is called variational, but the cap is worth {worths}")


def _judge_refutation(found, certificate, point):
    """ "This is not an equilibrium" is a claim too."""
    if certificate.violations or any(player.deviates for player in certificate.players):
        found.fault("refutation", f"the equilibrium {point} is refuted: {certificate}")


def _compare(one, other, limits):
    """Record on `one` whatever it denies of its twin's answers."""
    theirs = [point for point in [other.point, *other.points, one.point] if point and not objection(one.economy, point)]
    if theirs and one.solved.status in ("no_equilibrium", "infeasible"):
        one.fault("no_equilibrium", f"solve says {one.solved.status}, but {theirs[0]} is an equilibrium")
    if one.listed.complete:
        for point in theirs:
            if not any(map(point.is_near, one.points)):
                one.fault("complete", f"the list of {len(one.points)} is called complete, but lacks {point}")
        if other.listed.continuum or (other.listed.complete and len(other.points) != len(one.points)):
            one.fault("lists", f"{one.listed.message} Its twin: {other.listed.message}")
    if one.best is not None and other.best.objective is not None:
        bound, reached = (
            value / (found.form.price_unit * found.form.quantity_unit)
            for value, found in ((one.best.bound, one), (other.best.objective, other))
        )
        if reached > bound + FIGURE_SHARE * max(abs(reached), 1):
            one.fault("bound", f"the revenue is at most {bound:.6g}, but its twin reaches {reached:.6g}")
    if other.point and not any(firm.steps for firm in one.economy.firms):
        _judge_refutation(
            one, pyomo_gnep.check_equilibrium(_model_at(one, other), time_limit=limits.check), other.point
        )


def _model_at(one, other):
    """One's model, holding the point that its twin found."""
    model, Q = build_economy(one.economy, one.form), one.form.quantity_unit
    for k in model.firm:
        player = other.solved.players[f"firm[{k}]"]
        values = dict(zip(player.variables, player.x))
        for variable in model.firm[k].component_data_objects(pyo.Var):
            value = values.get(variable.name, 0.0)
            value = value / other.form.quantity_unit * Q if variable.is_continuous() else value
            variable.set_value(float(np.clip(value, variable.lb, variable.ub)), skip_validation=True)
    if one.economy.is_market:
        model.price.value = other.point.price * one.form.price_unit
    elif hasattr(model, "price"):
        model.price.value = pyo.value(model.demand.expr.arg(1))
    return model


def try_twins(twins, limits):
    """Return the answers for both forms, each with its false claims."""
    first, second = (answers(twins.economy, form, limits) for form in twins.forms)
    _compare(first, second, limits)
    _compare(second, first, limits)
    return first, second
