"""pandas input is read by its labels, or refused; another order never changes the answer in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.cases import random_problem

import diffopf

PROBLEM = random_problem("tiers", 0)
NAMES, BUSES = ["north", "south", "west"], [20, 60, 80]
PRICES = PROBLEM.farms.price + np.array([30, 50, 40])
FARMS = diffopf.WindFarms(BUSES, PRICES, capacity=[30, 35, 40], name=NAMES)
WIND = pd.DataFrame(PROBLEM.scenarios, columns=NAMES)
SHUFFLE = [2, 0, 1]


def solve(scenarios=WIND, **arguments):
    return diffopf.solve(PROBLEM.grid, FARMS, scenarios, **arguments)


@pytest.mark.parametrize("labels", [NAMES, [" North", "SOUTH", "west"], BUSES, ["20", "60.0", "80"]])
def test_farms_are_found_by_name_or_bus(labels):
    table = WIND.set_axis(labels, axis=1).iloc[:, SHUFFLE]
    row = table.iloc[0]
    out, expected = solve(table), solve(WIND.to_numpy())
    assert_allclose(out.wind, expected.wind)
    assert out.realized_cost(row, price=row) == expected.realized_cost(*[WIND.to_numpy()[0]] * 2)


@pytest.mark.parametrize(
    ("name", "value", "axis"),
    [
        ("price", pd.Series([90.0, 120.0, 70.0], NAMES), 0),
        ("fixed_wind", pd.Series([3.0, 9.0, 6.0], NAMES), 0),
        ("scenario_price", 70 + WIND, 1),
        ("tier_price", pd.DataFrame([[90.0], [120.0], [70.0]], NAMES), 0),
        ("load", pd.Series(PROBLEM.grid.load, PROBLEM.grid.buses.number), 0),
        ("load", pd.DataFrame([PROBLEM.grid.load], columns=PROBLEM.grid.buses.number.astype(str)), 1),
    ],
)
def test_every_labelled_argument_is_put_in_order(name, value, axis):
    backwards = value.take(range(value.shape[axis])[::-1], axis=axis)
    expected = solve(**{name: value.to_numpy()}).objective
    assert solve(**{name: backwards}).objective == expected
    assert solve(**{name: backwards.to_numpy()}).objective != expected


def test_the_farms_own_columns_are_put_in_order():
    capacity = pd.Series([30.0, 35.0, 40.0], NAMES).iloc[SHUFFLE]
    farms = diffopf.WindFarms(BUSES, 2 * capacity, capacity, NAMES)
    assert (farms.capacity.tolist(), farms.price.tolist()) == ([30, 35, 40], [60, 70, 80])


def test_labels_that_contradict_the_order_are_refused():
    with pytest.raises(diffopf.InputError, match="'south' in the place of farm 'north'"):
        solve(WIND.set_axis(["south", "nord", "west"], axis=1))
    with pytest.raises(diffopf.InputError, match="load has the label '30' in the place of bus '20'"):
        solve(load=pd.Series(PROBLEM.grid.load, [10, 30, 40, 50, 60, 70, 80, 90]))


@pytest.mark.parametrize("labels", [range(3), ["a", "b", "c"], ["nord", "south", "west"]])
def test_other_labels_go_by_position(labels):
    assert_allclose(solve(WIND.set_axis(labels, axis=1)).wind, solve().wind)


def test_solve_warns_of_scenarios_in_kilowatts():
    with pytest.warns(diffopf.DiffopfWarning, match="north average .* capacity is 30 MW"):
        solve(1000 * WIND)
