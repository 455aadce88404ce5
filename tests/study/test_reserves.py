"""The tables [reserves] and [on], and patterns of files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stored import FORMATS
from support.study_files import FARM, HEAD, PAIR, TABLE, WIND, hours, load

import diffopf
from diffopf import InputError
from diffopf.study.new_series import with_new_series


def test_a_version_3_file_keeps_its_meaning():
    study = diffopf.load_study(FORMATS / "study-v3.toml")
    units, reserves, buses = study.grid.generators, study.reserves, study.grid.buses
    assert_allclose([units.ramp_up, units.ramp_down], np.outer([0.6, 2], units.p_max))
    assert_allclose([reserves.up_limit, reserves.down_limit], np.outer([0.2, 0.25], units.p_max))
    assert_allclose(reserves.up_cost, (units.cost.linear + units.cost.quadratic * units.p_max) / 2)
    south = np.isin(buses.number, [22, 23, 24, 25, 26, 27, 30])
    assert reserves.zones.tolist() == [[True] * 6, south[units.bus].tolist()]

    given = study.quantities_at(["2024-03-01", "2024-03-02"])
    # The farms miss 30, 3 and 7 MW, of which b misses 20, 1 and 3. A day's own error does not count.
    assert_allclose(given["up_requirement"], [[3 + 5, 4 + 2], [3 + 18.5, 4 + 11.5]])
    of_load = 0.01 * np.array([buses.load.sum(), buses.load[south].sum()])
    assert_allclose(given["down_requirement"], of_load + np.array([[3, 1], [4, 2]]))

    plan = study.layer()(**study.arguments(4, time="2024-03-01"))
    assert plan.generation[4:].tolist() == plan.up_reserve[4:].tolist() == [0, 0]
    assert plan.up_reserve.sum() >= 8 - 1e-6
    real = study.redispatch_layer()(plan, [0.0, 0.0])
    assert (real.up <= plan.up_reserve + 1e-6).all()
    call = study.arguments(4, time="2024-03-01", two_stage=True)
    assert study.layer(two_stage=True)(**call).generation[4:].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[reserves]\nzones = [1, 2]\nup_requirement = [1, 2, 3]", "each of the 2 zones, not 3"),
        ("[reserves]\nzones = [9]", "'zone 1' stands for 9"),
        ("[reserves]\nup_requirement = { share_of_load = 3 }", r"share_of_load must be in \[0, 1\]"),
        ("[reserves]\nup_requirement = { share_of_forecast = 0.1 }", "needs a forecast"),
        ("[reserves]\nup_requirement = { error_quantile = 0.9 }", r"Add \[forecast\] and \[actual\]"),
        ("[reserves]\nup_requirement = { scale = 2 }", "'file' is missing"),
        ("[reserves]\nup_requirement = { file = 'more.csv' }", "2 columns for 1 zones"),
        ("[reserves]\nup_limit = { minutes = 10 }", "has no ramp_up"),
        ("[reserves]\nup_limit = { times_marginal_cost = 1 }", "or { minutes = X }"),
        ("[redispatch]\nreach = 'reserves'\nminutes = 5", "each replaces the other"),
        ("[on]\nfile = 'more.csv'\ngenerators = { y = 1 }", "'y' is 2 at 2024-03-01 00:00:00, but must be 1"),
        ("[features]\nfile = 'none*.csv'", "no file matches"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, HEAD + FARM + TABLE + text, wind=WIND, more=hours(2, x=1, y=2))


@pytest.mark.parametrize("is_named", [True, False])
def test_a_file_for_each_farm_needs_a_pattern_and_the_columns_once(tmp_path, is_named):
    numbers = (1, 2, 10)
    farms = ", ".join(
        f"{{ bus = 7, price = 5{f', name = {chr(34)}Zone {n}{chr(34)}' * is_named} }}" for n in numbers
    )
    text = f"version = 3\nfarm = [{farms}]\ngrid.file = 'ieee30'\n"
    text += "actual = { file = 'Zone*.csv', columns = 'power' }\n"
    text += "features = { file = 'Zone*.csv', columns = ['U10', 'V10'] }"
    study = load(
        tmp_path, text, **{f"Zone{n}": hours(3, power=2 * n, U10=n, V10=-n, other=0) for n in numbers}
    )
    assert study.actual.iloc[0].tolist() == [2, 4, 20]
    assert study.features.iloc[0].tolist() == [1, -1, 2, -2, 10, -10]

    for n in numbers:
        hours(3, start="2024-03-02", U10=3 * n, V10=0).to_csv(
            tmp_path / f"new_{'Zone ' if is_named else 'Zone'}{n}.csv"
        )
    _, new = with_new_series(study, {"features": [str(path) for path in tmp_path.glob("new*")]})
    assert new["features"].iloc[0].tolist() == [3, 0, 6, 0, 30, 0]


def test_as_many_stretches_of_time_as_farms_are_joined_end_to_end(tmp_path):
    parts = {"part1": hours(2, speed=1), "part2": hours(2, start="2024-03-01 02:00", speed=2)}
    study = load(tmp_path, PAIR + "[features]\nfile = 'part*.csv'\ncolumns = 'speed'", **parts)
    assert study.features["speed"].tolist() == [1, 1, 2, 2]
