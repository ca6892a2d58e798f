"""Games from energy, transport, marketing and control, as plain Pyomo models with their players in `m.player`."""

import math
from itertools import combinations

import numpy as np
import pyomo.environ as pyo


def _players(count, seed):
    m = pyo.ConcreteModel()
    m.player = pyo.Block(range(count))
    return m, list(m.player.values()), np.random.default_rng(seed)


def _maximises(player, payoff):
    player.payoff = pyo.Objective(expr=payoff, sense=pyo.maximize)


def _daily(hour):
    """Demand, which peaks in the afternoon."""
    return 1 + 0.3 * math.cos((hour - 15) * math.pi / 12)


def storage_market(firms, hours, seed, nodes=6):
    """Each firm has a plant with ramp limits and a battery, and sells at every node of a ring with line limits."""
    m, players, rng = _players(firms, seed)
    T, N = range(hours), range(nodes)
    for firm in players:
        firm.made = pyo.Var(T, bounds=(0, rng.uniform(200, 500)))
        firm.put, firm.taken, firm.stored = (pyo.Var(T, bounds=(0, most)) for most in (50, 50, 200))
        firm.sold = pyo.Var(N, T, bounds=(0, None))
        firm.net = pyo.Expression(T, rule=lambda f, t: f.made[t] + f.taken[t] - f.put[t])
        firm.rows = pyo.ConstraintList()
        for t in T:
            firm.rows.add(sum(firm.sold[n, t] for n in N) == firm.net[t])
            firm.rows.add(firm.stored[t] - firm.stored[(t - 1) % hours] == 0.9 * firm.put[t] - firm.taken[t] / 0.9)
            if t:
                firm.rows.add(pyo.inequality(-60, firm.made[t] - firm.made[t - 1], 60))
    m.bought = pyo.Expression(N, T, rule=lambda _, n, t: sum(firm.sold[n, t] for firm in players))
    m.fed = pyo.Expression(N, T, rule=lambda m, n, t: sum(firm.net[t] for firm in players[n::nodes]) - m.bought[n, t])
    # On a ring of equal lines, what is fed in at a node loads each line by its distance round the ring.
    share = [[(nodes - 1 - 2 * ((line - n) % nodes)) / (2 * nodes) for n in N] for line in N]
    m.lines = pyo.Constraint(N, T, rule=lambda m, e, t: (-120, sum(share[e][n] * m.fed[n, t] for n in N), 120))
    choke = rng.uniform(80, 120, nodes).tolist()
    for firm, fuel in zip(players, rng.uniform(10, 40, firms).tolist()):
        revenue = sum((choke[n] * _daily(t) - 0.1 * m.bought[n, t]) * firm.sold[n, t] for n, t in firm.sold)
        _maximises(firm, revenue - sum(fuel * made + 0.01 * made**2 for made in firm.made.values()))
    return m


def capacity_investment(firms, scenarios, seed):
    """Firms build base, middle and peak plants, and then compete in quantities in each scenario."""
    m, players, rng = _players(firms, seed)
    S, kinds = range(scenarios), range(3)
    for firm in players:
        firm.built, firm.run = pyo.Var(kinds, bounds=(0, None)), pyo.Var(kinds, S, bounds=(0, None))
        firm.within = pyo.Constraint(kinds, S, rule=lambda f, k, s: f.run[k, s] <= f.built[k])
    choke = (100 * np.exp(0.3 * rng.normal(size=scenarios))).tolist()
    m.price = pyo.Expression(S, rule=lambda _, s: choke[s] - 0.05 * sum(f.run[k, s] for f in players for k in kinds))
    for firm in players:
        capital, fuel = ([[30, 18, 6], [8, 24, 40]] * rng.uniform(0.9, 1.1, (2, 3))).tolist()
        earned = sum((m.price[s] - fuel[k]) * run for (k, s), run in firm.run.items())
        _maximises(firm, earned / scenarios - sum(capital[k] * firm.built[k] for k in kinds))
    return m


def ev_charging(vehicles, seed, hours=24):
    """The price rises with the load to the power 1.5, and the feeder is shared."""
    m, players, rng = _players(vehicles, seed)
    T = range(hours)
    for car in players:
        plugged = range(rng.integers(hours // 3), rng.integers(2 * hours // 3, hours) + 1)
        car.charge = pyo.Var(T, bounds={t: (0, 7 * (t in plugged)) for t in T})
        car.full = pyo.Constraint(expr=sum(car.charge.values()) == rng.uniform(10, 30))
    m.drawn = pyo.Expression(T, rule=lambda _, t: sum(car.charge[t] for car in players))
    m.feeder = pyo.Constraint(T, rule=lambda m, t: m.drawn[t] <= 1.6 * vehicles)
    m.price = pyo.Expression(T, rule=lambda m, t: 0.15 * ((5 * _daily(t + 14) + m.drawn[t] / vehicles) / 8) ** 1.5)
    for car, wear in zip(players, rng.uniform(0.001, 0.004, vehicles).tolist()):
        car.bill = pyo.Objective(expr=sum(m.price[t] * charge + wear * charge**2 for t, charge in car.charge.items()))
    return m


def isoelastic_cournot(firms, seed):
    """Demand has the elasticity 1.1, and each marginal cost is c + (q/5)^a."""
    m, players, rng = _players(firms, seed)
    for firm in players:
        firm.q = pyo.Var(bounds=(0, None), initialize=10)
    m.total = pyo.Expression(expr=sum(firm.q for firm in players))
    m.price = pyo.Expression(expr=(1000 * firms / m.total) ** (1 / 1.1))
    for firm, c, a in zip(players, rng.uniform(2, 10, firms).tolist(), rng.uniform(0.8, 1.25, firms).tolist()):
        _maximises(firm, (m.price - c) * firm.q - 5**-a / (1 + a) * firm.q ** (1 + a))
    return m


def power_control(users, channels, seed):
    """Each user spreads its power over the channels, where the others' signals are noise."""
    m, players, rng = _players(users, seed)
    for user in players:
        user.power = pyo.Var(range(channels), bounds=(0, None))
        user.battery = pyo.Constraint(expr=sum(user.power.values()) <= channels)
    for user in players:
        rivals, rates = [other for other in players if other is not user], []
        for c, power in user.power.items():
            own, *leaks = rng.exponential(size=users).tolist()
            noise = 0.1 + sum(0.3 * leak / users * other.power[c] for leak, other in zip(leaks, rivals))
            rates.append(pyo.log(1 + own * power / noise))
        _maximises(user, sum(rates))
    return m


def traffic_routing(fleets, seed, height=4, width=6):
    """Fleets cross a grid of two-way roads, on which the time rises with the fourth power of the flow."""
    m, players, rng = _players(fleets, seed)
    nodes = height * width
    roads = [(i, i + 1) for i in range(nodes) if (i + 1) % width] + [(i, i + width) for i in range(nodes - width)]
    roads += [(j, i) for i, j in roads]
    for fleet in players:
        fleet.flow, fleet.nodes = pyo.Var(roads, bounds=(0, None)), pyo.ConstraintList()
        supply = np.zeros(nodes)
        supply[rng.choice(nodes, 2, replace=False)] = rng.uniform(4000, 12000) * np.array([1, -1])
        for node, trips in enumerate(supply.tolist()):
            fleet.nodes.add(sum(fleet.flow[i, j] - fleet.flow[j, i] for i, j in roads if i == node) == trips)
    load = {road: sum(fleet.flow[road] for fleet in players) / rng.uniform(4000, 12000) for road in roads}
    m.minutes = pyo.Expression(roads, rule=lambda m, i, j: rng.uniform(2, 8) * (1 + 0.15 * load[i, j] ** 4))
    for fleet in players:
        fleet.time = pyo.Objective(expr=sum(flow * m.minutes[road] for road, flow in fleet.flow.items()))
    return m


def logit_data(firms, products, seed):
    """Each product's quality and cost."""
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 4, (firms, products)), rng.uniform(1, 3, (firms, products))


def logit_pricing(firms, products, seed):
    m, players, _ = _players(firms, seed)
    qualities, costs = (values.tolist() for values in logit_data(firms, products, seed))
    for firm, quality, cost in zip(players, qualities, costs):
        firm.price = pyo.Var(range(products), bounds={j: (floor, 20) for j, floor in enumerate(cost)})
        firm.pull = pyo.Expression(range(products), rule={j: pyo.exp(quality[j] - p) for j, p in firm.price.items()})
    m.choices = pyo.Expression(expr=1 + sum(pull for firm in players for pull in firm.pull.values()))
    for firm, cost in zip(players, costs):
        _maximises(firm, sum((price - cost[j]) * firm.pull[j] / m.choices for j, price in firm.price.items()))
    return m


def lot_sizing(firms, periods, seed):
    """Quantity competition with set-up costs, capacities and stock."""
    m, players, rng = _players(firms, seed)
    T = range(periods)
    for firm, capacity in zip(players, rng.uniform(40, 70, firms).tolist()):
        firm.ready, firm.rows = pyo.Var(T, within=pyo.Binary), pyo.ConstraintList()
        firm.made, firm.kept, firm.sold = (pyo.Var(T, bounds=(0, None)) for _ in range(3))
        for t, before in zip(T, [0, *firm.kept.values()]):
            firm.rows.add(before + firm.made[t] - firm.sold[t] == firm.kept[t])
            firm.rows.add(firm.made[t] <= capacity * firm.ready[t])
    m.price = pyo.Expression(T, rule=lambda _, t: rng.uniform(20, 30) - sum(firm.sold[t] for firm in players) / 4)
    for firm in players:
        setup, unit = rng.uniform(40, 80), rng.uniform(3, 6)
        costs = sum(setup * firm.ready[t] + unit * firm.made[t] + firm.kept[t] / 2 for t in T)
        _maximises(firm, sum(m.price[t] * firm.sold[t] for t in T) - costs)
    return m


def unit_commitment(firms, seed, units=3, hours=24):
    """A unit that starts must run for three hours, at two fifths of its size or more."""
    m, players, rng = _players(firms, seed)
    U, T = range(units), range(hours)
    for firm in players:
        firm.on, firm.started = (pyo.Var(U, T, within=pyo.Binary) for _ in range(2))
        firm.power, firm.rows = pyo.Var(U, T, bounds=(0, None)), pyo.ConstraintList()
        for u, size in enumerate(rng.uniform(100, 400, units).tolist()):
            for t in T:
                on, power = firm.on[u, t], firm.power[u, t]
                firm.rows.add(power <= size * on)
                firm.rows.add(0.4 * size * on <= power)
                firm.rows.add(on - (firm.on[u, t - 1] if t else 0) <= firm.started[u, t])
                firm.rows.add(sum(firm.started[u, s] for s in range(max(t - 2, 0), t + 1)) <= on)
    m.price = pyo.Expression(T, rule=lambda _, t: 110 * _daily(t) - sum(f.power[u, t] for f in players for u in U) / 25)
    for firm in players:
        fuel, idle, start = rng.uniform([[15], [200], [500]], [[50], [900], [3000]], (3, units)).tolist()
        running = sum(idle[u] * firm.on[u, t] + start[u] * firm.started[u, t] for u, t in firm.on)
        _maximises(firm, sum((m.price[t] - fuel[u]) * power for (u, t), power in firm.power.items()) - running)
    return m


def trajectories(vehicles, seed, steps=20):
    """Cars steer across a junction in four seconds, and keep 1.5 m apart."""
    m, players, rng = _players(vehicles, seed)
    T, tick = range(steps + 1), 4 / steps
    for k, car in enumerate(players):
        bearing = k * math.pi / 2 + rng.uniform(-0.2, 0.2)
        goal = 6 * math.cos(bearing), 6 * math.sin(bearing)
        car.x = pyo.Var(T, bounds=(-10, 10), initialize={t: goal[0] * (2 * t / steps - 1) for t in T})
        car.y = pyo.Var(
            T, bounds=(-10, 10), initialize={t: goal[1] * (2 * t / steps - 1) + k / 10 * (t > 0) for t in T}
        )
        car.heading = pyo.Var(T, bounds=(bearing - 2, bearing + 2), initialize=bearing)
        car.speed = pyo.Var(T, bounds=(0, 6), initialize=3)
        car.steer, car.gas = (
            pyo.Var(T[:-1], bounds=(-1, 1), initialize=0),
            pyo.Var(T[:-1], bounds=(-3, 3), initialize=0),
        )
        car.motion, states = pyo.ConstraintList(), (car.x, car.y, car.heading, car.speed)
        for t in T[:-1]:
            speed, heading = car.speed[t], car.heading[t]
            for state, rate in zip(
                states, (speed * pyo.cos(heading), speed * pyo.sin(heading), car.steer[t], car.gas[t])
            ):
                state[0].fix()
                car.motion.add(state[t + 1] == state[t] + tick * rate)
        miss = (car.x[steps] - goal[0]) ** 2 + (car.y[steps] - goal[1]) ** 2
        car.cost = pyo.Objective(expr=10 * miss + tick * sum(car.steer[t] ** 2 + car.gas[t] ** 2 for t in T[:-1]))
    m.apart = pyo.ConstraintList()
    for one, other in combinations(players, 2):
        for t in T[1:]:
            m.apart.add((one.x[t] - other.x[t]) ** 2 + (one.y[t] - other.y[t]) ** 2 >= 2.25)
    return m
