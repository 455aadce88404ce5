"""A study's stores, ramps, outages, generator series and redispatch."""

import re
from argparse import Namespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from support.stored import FORMATS
from support.study_files import FARM, HEAD, PAIR, TABLE, WIND, hours, load

import diffopf
from diffopf import DiffopfWarning, InputError
from diffopf.cli import init
from diffopf.study.redispatch import Redispatch, TimesMarginalCost

STORE = "[[storage]]\nbus = 2\npower = 20\nenergy = 30\n"
RAMPED = HEAD + "ramp_up = 60\n" + FARM
LIMITS = HEAD + FARM + '[p_max]\nfile = "units.csv"\n'


def test_a_version_2_file_keeps_its_meaning():
    with pytest.warns(DiffopfWarning, match="marginal costs are the case file's"):
        study = diffopf.load_study(FORMATS / "study-v2.toml")
    units = study.grid.generators
    assert np.flatnonzero(study.outages).tolist() == [0, 2, 3]
    assert [values[0] for values in vars(study.grid.storage).values()] == [
        *(15, "battery", 5, 12, 0.9, 0.8, 0.01, 4, 1, 6, 0.1, 0.2, 0.03)
    ]
    options = study.redispatch.options(study.grid)
    assert_allclose(options["reach"], [4, 4, 2, 2, 1, 4])
    middle = (units.p_min + units.p_max) / 2  # where a quadratic cost has its mean slope
    assert_allclose(options["up_premium"], 2 * (units.cost.linear + 2 * units.cost.quadratic * middle))
    assert (options["down_premium"].tolist(), options["shed_price"]) == ([1, 2, 3, 4, 5, 6], 800)

    call = study.arguments(4000, periods="all")
    assert study.period_hours == 0.5
    assert_allclose(call["p_max"][1], units.p_max * [1, 1, 0.6, 1, 0.6, 1])
    assert_allclose(call["p_min"][:, 5], [3, 4, 5])
    assert_allclose(call["linear_cost"][2], [-1, -1, *units.cost.linear[2:]])
    assert np.corrcoef(call["scenarios"][..., 0].T)[0] == approx([1, 0.9, 0.81], abs=0.02)
    hour = study.arguments(time="2024-03-01 10:30")
    for name in ("load", "p_max", "p_min", "linear_cost"):
        assert_allclose(hour[name], call[name][1])


def test_a_store_and_series_reach_the_dispatch(tmp_path):
    series = '[load]\nfile = "day.csv"\ncolumns = "demand"\n'
    series += '[linear_cost]\nfile = "day.csv"\ngenerators = { gas = 2 }\n'
    text = HEAD + FARM + "forecast = 0\n" + STORE + "[scenarios]\ncovariance = [[0]]\nautocorrelation = 0\n"
    study = load(tmp_path, text + series, day=hours(2, demand=[30, 100], gas=[30, 45]))
    out = diffopf.MultiPeriodLayer(study.grid, study.farms)(**study.arguments(3, periods="all"))
    # The store moves 20 MW to the hour in which the line is full.
    assert out.objective.item() == approx(10 * (30 + 20) + 10 * 60 + 45 * 20, rel=1e-5)
    with pytest.warns(DiffopfWarning, match="storage is held idle"):
        diffopf.solve(study.grid, study.farms, **study.arguments(3, time="2024-03-01 01:00"))


def test_redispatch_at_three_times_the_marginal_cost(tmp_path):
    table = "[redispatch]\nminutes = 5\nup_premium = { times_marginal_cost = 2 }\n"
    study = load(tmp_path, RAMPED + TABLE + table, wind=WIND)
    plan = diffopf.solve(study.grid, study.farms, fixed_wind=[30.0])
    real = diffopf.RedispatchLayer(study.grid, study.farms, **study.redispatch.options(study.grid))(
        plan, [22.0]
    )
    assert real.objective.item() == approx(10 * 60 + 30 * 10 + 3 * 30 * 5 + 1000 * 3, rel=1e-5)


def test_the_marginal_cost_of_a_piecewise_curve_is_its_mean_slope():
    grid = diffopf.load_study("rts-gmlc").grid
    cost, most = grid.generators.cost, grid.generators.p_max
    rise = cost.linear * most + (cost.kink_rise * (most[:, None] - cost.kink_at).clip(0)).sum(1)
    options = Redispatch(10, TimesMarginalCost(2)).options(grid)
    assert_allclose(options["up_premium"], 2 * rise / most)
    assert options["reach"][0] == approx(30)  # 3 MW a minute in the source


def test_no_minutes_leave_no_reach_even_without_a_ramp_limit(tmp_path):
    study = load(tmp_path, RAMPED.replace("60", "[60, inf]") + "[redispatch]\nminutes = 0")
    assert study.redispatch.options(study.grid)["reach"].tolist() == [0, 0]


def test_a_column_can_stand_for_a_kind(tmp_path):
    text = PAIR.replace("ieee30", "rts-gmlc").replace("bus = 7", "bus = 107").replace("bus = 15", "bus = 115")
    text += '[p_max]\nfile = "units.csv"\ngenerators = { river = "hydro" }\n'
    study = load(tmp_path, text, units=hours(2, river=[232.4, 0]))
    share = study.quantities_at(study.times(periods="all"))["p_max"] / study.grid.generators.p_max
    assert_allclose(share, [[1] * 73 + [0.5] * 20, [1] * 73 + [0] * 20])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "outages = [2]\n" + FARM, "the branch rows of 'two' run from 1 to 1"),
        (HEAD + "outages = [0]\n" + FARM, "run from 1 to 1"),
        (HEAD + "outages = true\n" + FARM, 'must stand for "all", branch rows from 1'),
        (HEAD + "outages = [1]\n" + FARM, "would split an island"),
        (HEAD + "ramp_up = [1, 2, 3]\n" + FARM, "one for each of the 2 generators, not 3"),
        (HEAD + "ramp_down = [1, -2]\n" + FARM, "generator 2: ramp_down must be >= 0"),
        (HEAD + FARM + STORE.replace("energy = 30", ""), "number 1: the key 'energy' is missing"),
        (HEAD + FARM + STORE.replace("bus = 2", "bus = 9"), "bus 9 is no bus"),
        (HEAD + FARM + STORE + "charge_efficiency = 92", "must be in (0, 1]"),
        (HEAD + FARM + STORE + "initial_energy = 31", "outside the store's range of 0 to 30"),
        (HEAD + FARM + 2 * (STORE + 'name = "x"\n'), "2 different labels"),
        (HEAD + FARM + "[redispatch]\nminutes = 10", "needs the generators' ramp rates"),
        (RAMPED + "[redispatch]\nup_premium = 1", "the key 'minutes' is missing"),
        (RAMPED + "[redispatch]\nminutes = 1\nup_premium = { times_cost = 2 }", "mean 'times_marginal_cost'"),
        (RAMPED + "[redispatch]\nminutes = 1\ntimes_marginal_cost = 2", "belongs within a premium"),
        (RAMPED + "[redispatch]\nminutes = 1\ndown_premium = -1", "down_premium must be finite and >= 0"),
        (LIMITS, 'Set generators = "columns"'),
        (LIMITS + 'generators = { sun = "2-3" }', "generator rows of 'two' run from 1 to 2"),
        (LIMITS + 'generators = { sun = 1, tide = "1-2" }', "gives generator 1 to 'sun' and to 'tide'"),
    ],
    ids=lambda value: "" if "version = " in value else value[:30],
)
def test_mistakes(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, text, units=hours(2, sun=20, tide=10))


@pytest.mark.parametrize(
    ("value", "message"), [(0.5, "no value is above 1 MW"), (50_000, "capacity of 50 MW")]
)
def test_availability_in_another_unit_is_warned_of(tmp_path, value, message):
    with pytest.warns(DiffopfWarning, match=message):
        load(tmp_path, LIMITS + "generators = { sun = 2 }", units=hours(2, sun=value))


def test_crossed_limits_name_their_time(tmp_path):
    text = LIMITS + 'generators = { sun = 2 }\n[p_min]\nfile = "units.csv"\ngenerators = { least = 2 }'
    study = load(tmp_path, text, units=hours(2, sun=[20, 5], least=10))
    with pytest.raises(
        InputError, match="At 2024-03-01 01:00:00, generator 2 must give 10 MW but can give only 5"
    ):
        study.quantities_at(study.times(periods=2))


def test_the_template_s_store_ramps_and_redispatch_run(tmp_path):
    init.run(Namespace(file=tmp_path / "new.toml", grid=None))
    keys = r"\[\[storage|\[redispatch|(ramp_\w+|bus|power|\w*energy|\w+_efficiency|minutes|\w+_premium) ="
    study = load(tmp_path, re.sub(rf"(?m)^# (?={keys})", "", (tmp_path / "new.toml").read_text()))
    plan = diffopf.MultiPeriodLayer(study.grid, study.farms)(**study.arguments(20, periods=3))
    assert plan.energy.shape == (3, 1)
    assert study.redispatch.options(study.grid)["reach"].tolist() == [5] * 6


def test_rts_gmlc_full():
    study = diffopf.load_study("rts-gmlc-full")
    kind = np.array(study.grid.generators.kind)
    call = study.arguments(20, day="2020-04-15")
    out = diffopf.MultiPeriodLayer(study.grid, study.farms)(**call)
    solar = out.generation[:, kind == "solar"].sum(1)
    assert solar[0] < 1e-6 < 500 < solar[12]
    assert_allclose(out.generation[:, kind == "hydro"], call["p_max"][:, kind == "hydro"], atol=1e-6)
    assert (out.discharge.sum() / out.charge.sum()).item() == approx(0.85, abs=1e-3)
    # One of its hours leaves the battery idle without a warning, which would fail this test.
    assert diffopf.solve(study.grid, study.farms, **study.arguments(20)).ok
