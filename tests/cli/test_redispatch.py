"""Redispatch as the realized cost of solve and sweep.

The forecast of 23.5 MW leaves 16.5 MW to the dear generator, which can move 10 MW in 10 minutes. With wind of
10, 20, 30 and 34 MW it moves by +10, +3.5, -6.5 and -10 MW, and in the first case 3.5 MW are shed.
"""

import re

import pytest
from support.commands import Page, squeezed
from support.study_files import FARM, HEAD, TABLE, write

import diffopf

RAMPS = HEAD + "ramp_up = [0, 60]\nramp_down = [0, 60]\n" + FARM
PLAN = "study.toml --dispatch no-risk"


def test_the_flag_makes_redispatch_the_total_cost(run, result, folder):
    write(folder, RAMPS + TABLE)
    found = result(f"solve {PLAN} --redispatch 10")
    assert found["total_cost"]["mean"] == pytest.approx(1095 + (30 * -3 + 3500) / 4)
    expected = {"moved_up": 13.5 / 4, "moved_down": 16.5 / 4, "shed": 3.5 / 4, "surplus": 0}
    assert found["redispatch"] == pytest.approx(expected, abs=1e-5)
    assert (found["version"], found["settings"]["redispatch"]) == (2, 10)
    text = squeezed(run(f"solve {PLAN} --redispatch 10 --report out.html").out)
    for shown in (text, Page(folder / "out.html").text):
        assert re.search(r"Load shed 0.8[78] 3.50 25.0", shown)
        assert "Mean 1,947.50" in shown


def test_the_flag_keeps_the_prices_of_the_studys_table(result, folder):
    write(folder, RAMPS + TABLE + "[redispatch]\nminutes = 10\nshed_price = 100\nup_premium = 4")
    assert result(f"solve {PLAN}")["total_cost"]["mean"] == pytest.approx(1095 + (-90 + 350 + 4 * 13.5) / 4)
    assert result(f"solve {PLAN} --redispatch 60")["total_cost"]["mean"] == pytest.approx(1095 + 4 * 17 / 4)
    assert result("solve study.toml --dispatch opf")["version"] == 1


def test_a_sweep_follows_and_passes_over_an_infeasible_value(result, folder):
    write(folder, RAMPS + TABLE)
    swept = result("sweep study.toml --mean-weight 1 --load-scale 1,9 --redispatch 10")["results"]
    # 30 MW are committed. The dear generator's 10 MW become 20, 20, 10 and 6, and once 10 MW are shed.
    assert swept["total_mean"] == [pytest.approx(600 + 30 * 14 + 10_000 / 4), None]
    assert [swept[key][0] for key in ("moved_up", "moved_down", "real_time_shed")] == pytest.approx(
        [5, 1, 2.5]
    )


def test_a_day_is_redispatched_on_fresh_paths(result, folder):
    study = diffopf.load_study(
        write(folder, RAMPS + "forecast = 20\n[scenarios]\ncovariance = [[25.0]]\nautocorrelation = 0.9")
    )
    found = result("solve study.toml --periods 2 --count 30 --seed 0 --redispatch 60")
    # With so much reach, the dear generator covers whatever the line and the wind leave.
    fresh = study.sample(found["total_cost"]["scenarios"], 1, periods=2)
    assert found["total_cost"]["mean"] == pytest.approx((600 + 30 * (40 - fresh)).sum((1, 2)).mean().item())
