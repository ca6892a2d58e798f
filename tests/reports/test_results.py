"""Results as people use them: printed, indexed, as data frames and as pictures."""

import datetime
import io
import pickle

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_gnep
from benchmarks import games
from models import cournot, literature, permits
from pyomo_gnep import ModelError, check_equilibrium, find_equilibria, find_mixed_equilibrium, solve

DAYS = [datetime.date(2026, 1, day) for day in (1, 2, 3)]


def daily(names=("north", "south", "west"), days=DAYS):
    """On day j the price is 12(j + 1) less the total, and no more than 20 can be carried."""
    m = pyo.ConcreteModel()
    m.firm, m.price = pyo.Block(names), pyo.Var(days)
    for firm in m.firm.values():
        firm.plant = pyo.Block([7])
        firm.plant[7].q = pyo.Var(days, bounds=(0, None))
    m.total = pyo.Expression(days, rule=lambda m, day: sum(firm.plant[7].q[day] for firm in m.firm.values()))
    m.demand = pyo.Constraint(days, rule=lambda m, day: m.price[day] == 12 * (days.index(day) + 1) - m.total[day])
    m.road = pyo.Constraint(days, rule=lambda m, day: m.total[day] <= 20)
    for firm in m.firm.values():
        firm.profit = pyo.Objective(expr=sum(m.price[day] * firm.plant[7].q[day] for day in days), sense=pyo.maximize)
    return m


def test_data_frames_keep_pyomos_indices_through_a_pickle():
    result = pickle.loads(pickle.dumps(solve(daily())))
    strategies = result.to_dataframe().pivot(index="index", columns=["variable", "player"], values="value")
    assert list(strategies.index) == [(7, day) for day in DAYS]
    assert strategies["plant.q", "firm[west]"].tolist() == approx([3, 6, 20 / 3])
    assert result.to_dataframe("players")["index"].tolist() == ["north", "south", "west"]
    prices = result.to_dataframe("prices").set_index(["kind", "component", "index"])["price"]
    assert (prices["defined", "price", DAYS[2]], prices["shared", "road", DAYS[2]]) == approx((16, 28 / 3))
    with pytest.raises(ValueError, match="'strategies', 'players' or 'prices'"):
        result.to_dataframe("duals")


def test_every_answer_has_a_data_frame():
    found = find_equilibria(pyomo_gnep.read_nfg("models/battle.nfg"))
    assert found[-1] is found.equilibria[2] and len(found[1:]) == 2
    assert found.to_dataframe().groupby("equilibrium")["value"].sum().tolist() == approx([2, 2, 2])
    mixed = find_mixed_equilibrium(literature.pursuit()).to_dataframe()
    assert mixed[["value", "probability"]].values.ravel() == approx([-1, 0.5, 1, 0.5, 0, 1])
    assert check_equilibrium(literature.harker(), [0, 0]).to_dataframe("players")["deviates"].all()
    assert "market" in solve(permits.build()).to_dataframe("prices")["kind"].tolist()


def test_a_printed_result_shows_the_binding_prices_and_says_what_it_leaves_out():
    text = str(solve(daily()))
    assert "road[2026-01-03] = 9.33333" in text and "road[2026-01-01]" not in text and "Left out" not in text
    assert "Left out: players (8)." in str(solve(daily(range(20)))) and "to_dataframe" in str(solve(daily(range(20))))
    assert "... 8 more" in str(find_equilibria(daily(range(20)), equilibrium="variational"))
    assert "-0.333333 to player[0], -1.375 to player[1]" in str(check_equilibrium(literature.harker(), [9.5, 5.5]))


def test_a_point_by_name_or_by_var():
    m = cournot.build()
    values = {"firm[north].output": 22, "firm[south].output": 18, "firm[west].output": 14}
    assert check_equilibrium(m, values) and check_equilibrium(m, values | {"price": 46})
    assert check_equilibrium(m, pyo.ComponentMap((m.find_component(name), value) for name, value in values.items()))
    assert check_equilibrium(m, values | {"price": 50}).violations == ["price is 50, but its equality gives 46"]
    with pytest.raises(ModelError, match="'north', which is not a variable"):
        check_equilibrium(m, values | {"north": 1})
    with pytest.raises(ModelError, match=r"firm\[south\].output has no value"):
        check_equilibrium(m, {"firm[north].output": 22})
    solve(m)
    assert check_equilibrium(m, {"firm[west].output": 1}).x == approx([22, 18, 1])


def test_three_players_are_lines_over_their_index_and_names_stay_text():
    results = pyo.SolverFactory("gnep_dc").solve(daily(["$a^$", "_b", "c"], [1, 2, 3]))
    figure = pyomo_gnep.plot_result(results)
    figure.savefig(io.BytesIO())
    panels = {ax.get_title(): ax for ax in figure.axes}
    assert [line.get_ydata() for line in panels["plant.q"].lines] == [approx([3, 6, 20 / 3])] * 3
    assert len(panels["plant.q"].get_legend().get_texts()) == 3
    assert panels["Price of road"].lines[0].get_ydata() == approx([0, 0, 28 / 3])
    assert [bar.get_width() for bar in panels["Payoffs"].patches] == approx([9 + 36 + 320 / 3] * 3)
    assert pyomo_gnep.plot_prices(results, "price").axes[0].lines[0].get_ydata() == approx([3, 6, 16])
    with pytest.raises(ValueError, match="no variable 'p' to plot. There are plant.q"):
        pyomo_gnep.plot_strategies(results, "p")


def test_many_players_are_a_heat_map():
    result = solve(daily(range(200), [1, 2, 3]))
    assert pyomo_gnep.plot_strategies(result).axes[0].images[0].get_array().ravel().tolist() == approx(result.x)
    assert "all 200" in pyomo_gnep.plot_payoffs(result).axes[0].get_xlabel()


def test_mixtures_are_plotted():
    evader = pyomo_gnep.plot_mixtures(find_mixed_equilibrium(literature.pursuit())).axes[0].lines[0]
    assert evader.get_xydata().ravel() == approx([-1, 0.5, 1, 0.5])
    result = find_mixed_equilibrium(games.nonconvex(3, 5, 4))
    bars = pyomo_gnep.plot_result(result).axes[0].collections
    assert [len(row.get_paths()) for row in bars] == [len(player.support) for player in result.players]


def test_the_timings_add_up_to_the_time_taken():
    result = solve(literature.oligopoly())
    assert list(result.timings) == ["reading", "searching", "certifying"] and min(result.timings.values()) > 0
    assert sum(result.timings.values()) == pytest.approx(result.seconds)
