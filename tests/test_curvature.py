"""The convexity rules and the interval arithmetic never prove what is false. Tested on random expressions."""

import numpy as np
import pytest

from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.curvature import Shape
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.precision import WIDE


def apply(name, term):
    return term.apply(name) if hasattr(term, "apply") else getattr(np, {"atan": "arctan"}.get(name, name))(term)


def random_function(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        a, b, c = rng.choice([0.0, 0.0, 1.0, 1.0, -1.0, 2.0], 3).tolist()
        return lambda x, y: a * x + b * y + c
    f, g = random_function(rng, depth - 1), random_function(rng, depth - 1)
    power = float(rng.choice([-2, -1, -0.5, 0.3, 0.5, 1.5, 2, 3, 4]))
    name = str(rng.choice(["exp", "log", "sqrt", "abs", "tanh", "atan", "cosh", "sinh", "sin"]))
    return [
        lambda x, y: f(x, y) + g(x, y),
        lambda x, y: f(x, y) - g(x, y),
        lambda x, y: f(x, y) * g(x, y),
        lambda x, y: f(x, y) * g(x, y),
        lambda x, y: f(x, y) / g(x, y),
        lambda x, y: f(x, y) ** power,
        lambda x, y: f(x, y) ** power,
        lambda x, y: apply(name, f(x, y)),
    ][rng.integers(8)]


@np.errstate(all="ignore")
def test_what_is_proved_holds_at_random_points():
    proved = 0
    for seed in range(6000):
        rng = np.random.default_rng(seed)
        function, lb = random_function(rng, rng.integers(1, 4)), rng.choice([-2.0, 0.0, 0.0, 0.5], 2)
        try:
            shape = function(*Shape.variables(lb, lb + 3))
        except Unsupported:
            continue
        a, b = lb[:, None] + 3 * rng.random((2, 2, 200))
        at_a, at_b, between = function(*a), function(*b), function(*(a + b) / 2)
        defined = np.isfinite(at_a + at_b)
        room = 1e-7 * (1 + np.abs(at_a) + np.abs(at_b))
        low, high = shape.range()
        assert ((low - room <= at_a) & (at_a <= high + room))[defined].all(), seed
        for sign, claimed in ((1, shape.is_convex()), (-1, shape.is_concave())):
            if claimed and defined.any():
                proved += not shape.is_quadratic
                assert (sign * (between - (at_a + at_b) / 2) <= room)[defined].all(), seed
    assert proved > 500


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, y: -x * (x + 3) ** -0.9,
        lambda x, y: -((x + y + 3) ** -0.5) * x - (x + y + 3) ** -0.5 * y,
        lambda x, y: -x / (x + 1) * (1 - (x + 1)),
        lambda x, y: x * apply("log", x),
        lambda x, y: -(x**0.3) * y**0.7,
        lambda x, y: apply("sqrt", x**2 + (x - y) ** 2 + 1),
        lambda x, y: -apply("log", 1 + x / (x + 2)),
    ],
)
@np.errstate(all="ignore")
def test_ordinary_economic_costs_are_proved_convex(cost):
    assert cost(*Shape.variables(np.zeros(2), np.full(2, np.inf))).is_convex()


@np.errstate(all="ignore")
def test_intervals_enclose_every_value():
    for seed in range(2000):
        rng = np.random.default_rng(seed)
        function, low = random_function(rng, 3), rng.integers(-4, 4, (2, 50)) * rng.choice([0.5, 40.0])
        high = low + rng.choice([1e-3, 1.0, 50.0], (2, 50))
        enclosure, values = (
            function(*map(Intervals, WIDE(low), WIDE(high))),
            function(*rng.uniform(low, high).astype(WIDE)),
        )
        assert ((enclosure.low <= values) & (values <= enclosure.high))[np.isfinite(values)].all(), seed
