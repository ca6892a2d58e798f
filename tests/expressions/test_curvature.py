"""The convexity rules and the interval arithmetic never prove what is false. Tested on random expressions."""

import numpy as np
import pytest

from pyomo_gnep.algebra.matrices import LONG_DOUBLE
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes, lower_bound_of_sum
from pyomo_gnep.expressions.curvature import CurvatureForm
from pyomo_gnep.expressions.enclosures import Domain
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.expressions.rounded import Rounded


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
            shape = function(*CurvatureForm.variables(lb, lb + 3))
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
    assert cost(*CurvatureForm.variables(np.zeros(2), np.full(2, np.inf))).is_convex()


@np.errstate(all="ignore")
def test_intervals_enclose_every_value():
    for seed in range(2000):
        rng = np.random.default_rng(seed)
        function, low = random_function(rng, 3), rng.integers(-4, 4, (2, 50)) * rng.choice([0.5, 40.0])
        high = low + rng.choice([1e-3, 1.0, 50.0], (2, 50))
        enclosure, values = (
            function(*map(Intervals, LONG_DOUBLE(low), LONG_DOUBLE(high))),
            function(*rng.uniform(low, high).astype(LONG_DOUBLE)),
        )
        assert ((enclosure.low <= values) & (values <= enclosure.high))[np.isfinite(values)].all(), seed


@np.errstate(all="ignore")
def test_lower_bounds_and_domains_hold_at_random_points():
    """With a share, a penalty and a constraint, each of which has a bound of its own."""
    for seed in range(600):
        rng = np.random.default_rng(seed)
        f, g, z, row = (random_function(rng, depth) for depth in (3, 1, 1, 1))
        kink, power = rng.choice(["abs", "sinh"]), int(rng.choice([1, 2]))

        def terms(x, y, f=f, g=g, z=z, kink=kink, power=power):
            effort, excess = g(x, y), apply(kink, z(x, y))
            return [f(x, y), effort * x / (effort + y + 2.0), 1e3 * (excess**2 if power == 2 else excess)]

        low = rng.integers(-4, 4, (2, 40)) / 2
        boxes = Boxes(low, low + rng.choice([1e-3, 0.1, 2.0], (2, 40)), np.zeros(2, bool))
        enclosures, point = terms(*boxes.variables()), rng.uniform(boxes.low, boxes.high).astype(LONG_DOUBLE)
        values, bounds = sum(terms(*point)), lower_bound_of_sum(enclosures, [row(*boxes.variables())], boxes)
        counted = np.isfinite(values) & (row(*point) <= 0)
        assert (bounds <= values + 1e-12 * np.abs(values))[counted].all(), seed
        first = f(*map(Rounded, point)).value
        assert not (np.isnan(first) & (enclosures[0].domain <= Domain.EDGE)).any(), seed
        assert not (np.isfinite(first) & (enclosures[0].domain == Domain.NOWHERE)).any(), seed


@np.errstate(all="ignore")
def test_rounding_errors_cover_the_difference_from_wider_arithmetic():
    for seed in range(2000):
        rng = np.random.default_rng(seed)
        function, point = random_function(rng, 3), rng.uniform(-3, 3, (2, 30))
        rounded, exact = function(*map(Rounded, point)), function(*point.astype(LONG_DOUBLE))
        is_ordinary = np.isfinite(rounded.value + exact) & (np.abs(rounded.value) > 1e-100)
        assert (np.abs(rounded.value - exact) <= 2 * rounded.error)[is_ordinary].all(), seed
