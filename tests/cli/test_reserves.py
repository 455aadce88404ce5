"""Reserves and two-stage plans in solve and sweep, on two buses.

The line brings 60 MW for 600 $/h. The other 40 MW come from the wind, of 10, 20, 30 or 34 MW, and from the
dear generator of 50 MW at 30 $/MWh. To hold 25 MW it stays at 25 MW, so 15 MW of wind are committed.
"""

import json

import pytest
from support.commands import Page, squeezed
from support.stored import assert_same_csv, assert_same_json
from support.study_files import FARM, HEAD, SERIES, TABLE, TWO_BUSES, WIND, hours, write

from diffopf.cli.flags import in_flags

OFFERS = "[reserves]\nzones = [2]\nup_cost = 2\ndown_cost = 1\n"
REQUIRED = OFFERS + "up_requirement = 25\n"


def test_reserves_are_shown_priced_and_paid(run, result, folder):
    write(folder, HEAD + FARM + TABLE + REQUIRED)
    found = result("solve study.toml")
    assert found["zones"]["up_price"] == pytest.approx([2 + 50 - 30])
    assert found["generators"]["up_reserve"] == pytest.approx([0, 25], abs=1e-5)
    assert found["total_cost"]["mean"] == pytest.approx(600 + 750 + 50 + 5 * 50 / 4)
    held = result("solve study.toml --redispatch reserves")
    assert held["total_cost"]["mean"] == pytest.approx(600 + 750 + 50 + 5 * 30 / 4)
    text = squeezed(run("solve study.toml --report out.html").out)
    for shown in (text, Page(folder / "out.html").text):
        assert "Zone 1, up 25.00 25.00 0.00 22.000" in shown
        assert "Reserves 50.00" in shown


def test_a_file_without_farms_buys_reserves_too(run, result, folder):
    write(folder, HEAD + OFFERS + "up_requirement = 10")
    assert result("solve study.toml")["summary"]["objective"] == pytest.approx(600 + 1200 + 20)
    assert "the study has [reserves]" in run("solve study.toml --reserves", 2).err
    assert "two has none" in run("solve two.m --reserves", 2).err


def test_a_two_stage_plan_buys_what_its_scenarios_need(run, result, folder):
    write(folder, HEAD + FARM + TABLE + OFFERS + "[redispatch]\nreach = 'reserves'")
    found = result("solve study.toml --two-stage --mean-weight 1")
    # It plans for the least wind, since moving down is the cheaper reserve.
    assert found["scenarios"]["scenario_cost"] == pytest.approx([1500, 1200, 900, 780], abs=1e-2)
    assert [found["summary"]["objective"], found["total_cost"]["mean"]] == pytest.approx([1095 + 24] * 2)
    swept = result("sweep study.toml --two-stage --mean-weight 0,1")["results"]
    assert swept["objective"] == pytest.approx([1500, 1119])
    for flag in ("--mu 2", "--budget 5", "--periods 2", "--shed-price 9", "--dispatch no-risk"):
        assert f"{flag.split()[0]} does not apply" in run(f"solve study.toml --two-stage {flag}", 2).err


def test_a_two_stage_plan_that_spends_its_required_reserve_is_warned_of(run, folder):
    # Holding 25 MW on the dear generator leaves it 25 MW, so 15 MW of wind are committed.
    study = HEAD + FARM + TABLE + "[redispatch]\nreach = 'reserves'\n"
    write(folder, study + REQUIRED, wind="north\n8.5\n10.0\n")
    out, err = run("solve study.toml --two-stage")
    assert "commits up to 5.00 MW more wind than its windiest scenario" in err
    assert "It includes generation but not reserves." in squeezed(out)
    assert "5.00 MW more wind" in run("sweep study.toml --two-stage --beta 0,0.5").err
    write(folder, study + REQUIRED, wind=WIND)
    assert run("solve study.toml --two-stage").err == ""


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--two-stage --backend cvxpy", "--backend cvxpy does not apply with --two-stage"),
        ("--two-stage --table t.csv", "single hour. Use --out"),
        ("--redispatch reserve", "or the word reserves, not 'reserve'"),
        ("--checkpoint p.pt --time 2024-03-01", "whole days. Use --day"),
    ],
)
def test_a_mistaken_flag_gets_a_remedy_that_works(run, flags, message):
    assert message in run(f"solve study.toml {flags}", 2).err


def test_a_reach_in_megawatts_is_told_the_choices(run, folder):
    write(folder, HEAD + FARM + TABLE + "[redispatch]\nreach = 10")
    assert "reach must be 'reserves', but is 10." in run("solve study.toml", 2).err


def test_a_unit_that_is_off_is_not_available(run, folder):
    series = "[load]\nfile = 'load.csv'\n[on]\nfile = 'on.csv'\ngenerators = { dear = [2] }\n"
    tables = {"load": hours(3, total=50), "on": hours(3, dear=[1, 0, 0])}
    write(folder, HEAD + FARM + TABLE + series, **tables)
    text = squeezed(run("solve study.toml --periods 3 --dispatch opf").out)
    assert "generator 2 at bus 2 1 0.0 50.0 0.0" in text
    assert "Prices\n 10.000 $/MWh at every bus" in text


def test_the_report_says_who_moves_and_what_binds_in_the_tail(run, folder):
    write(folder, HEAD + "ramp_up = 600\nramp_down = 600\n" + FARM + TABLE)
    run("solve study.toml --dispatch no-risk --beta 0.5 --redispatch 10 --report out.html")
    # The forecast of 23.5 MW is missed by 13.5 and by 3.5 MW in the two dearest scenarios.
    text = " ".join(Page(folder / "out.html").text.split())
    assert "Down MW 2 2 8.50 0.00 Means over the dearest 50%" in text
    assert "1-2 1 100.00 20.00" in text


def test_version_3_is_written_as_it_was(run, folder):
    write(folder, HEAD + FARM + TABLE + REQUIRED + "[redispatch]\nreach = 'reserves'")
    run("sweep study.toml --mu 1,2 --out sweep.json")
    assert_same_json(folder / "sweep.json", "sweep-v3.json")
    run("solve study.toml --out hour.json")
    assert_same_json(folder / "hour.json", "solve-v3.json")
    run("solve study.toml --periods 1 --out day.csv --table table.csv")
    assert_same_csv(folder / "day.csv", "dispatch-v3.csv")
    assert_same_csv(folder / "table.csv", "table-v2.csv")


def test_a_days_report_has_the_actual_wind_and_ends_with_the_gaps(run, folder):
    actual = hours(72, north=[12] * 24 + [20] * 48)
    tables = {"forecast": hours(72, north=20), "actual": actual.drop(actual.index[40])}
    write(folder, HEAD + FARM + SERIES, **tables)
    run("solve study.toml --time 2024-03-01 --periods 2 --count 9 --report out.html")
    text = " ".join(Page(folder / "out.html").text.split())
    assert "north 2 40.0 40.0 24.0" in text
    assert f"Shortfall {2 * 8 * 50:.2f} Total 3,200.00" in text
    assert text.index("Periods") < text.index("nothing was filled in")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("cost_epochs is 0. Use tail_of='cost'.", "--cost-epochs is 0. Use --tail-of cost."),
        ("hours must be whole. 5 hours are left out.", "--hours must be whole. 5 hours are left out."),
        ("Cannot read runs/cost_epochs, cost_epochs.csv or 'cost_epochs'.", None),
        ("my.toml: [risk]: hours must be whole.", None),
    ],
)
def test_messages_name_flags(message, expected):
    flags = {"cost_epochs": "--cost-epochs", "tail_of": "--tail-of", "hours": "--hours"}
    assert in_flags(message, flags) == (expected or message)


def test_tune_prints_requirements_and_evaluate_saves_the_hours(run, result, folder):
    tables = {"forecast": hours(72, north=30), "actual": hours(72, north=24)}
    write(folder, HEAD + FARM + SERIES + "[scenarios]\ncovariance = [[0.0]]\n" + REQUIRED, **tables)
    flags = "--redispatch reserves --hours 2"
    found = result(f"tune study.toml {flags} --parameters requirements --count 1 --steps 3 --out held.pt")
    (folder / "tuned.json").write_text(json.dumps(found))
    assert_same_json(folder / "tuned.json", "tune-v2.json")
    assert 6 < found["up_requirement"][0] < 25
    text = squeezed(run(f"evaluate study.toml held.pt {flags} --table hours.csv").out)
    assert f"requirements of {found['up_requirement'][0]:.0f} MW up" in text
    assert len((folder / "hours.csv").read_text().splitlines()) == 1 + 3 * 2


def test_the_flag_takes_the_case_files_own_reserves(result, folder):
    fields = "".join(
        f"mpc.reserves.{field};\n" for field in ("zones = [0 1]", "req = 10", "cost = 3", "qty = 20")
    )
    (folder / "own.m").write_text(TWO_BUSES + fields)
    assert result("solve own.m --reserves")["summary"]["reserve_cost"] == pytest.approx(30)
