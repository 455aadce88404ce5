"""--outages. Of two lines of 60 and 80 MW, the first limits the cheap generator once the second is lost."""

import pandas as pd
import pytest
from support.commands import Page, squeezed
from support.stored import assert_same_csv, assert_same_json
from support.study_files import FARM, HEAD, TABLE, with_second_line, write

PAIR = HEAD.replace("two.m", "pair.m")


@pytest.fixture(autouse=True)
def pair(folder):
    with_second_line(folder)


@pytest.mark.parametrize(
    ("rows", "cost", "pairs"), [("all", 1800, [(2, 1)]), ("1", 1400, [(1, 2)]), ("2,1", 1800, [(2, 1)])]
)
def test_the_flag_chooses_the_outages(result, rows, cost, pairs):
    found = result(f"solve pair.m --outages {rows}")
    assert found["summary"]["objective"] == pytest.approx(cost)
    assert list(zip(found["outages"]["lost"], found["outages"]["branch"], strict=True)) == pairs
    assert found["outages"]["price"] == pytest.approx([20])
    assert found["warnings"] == []


def test_every_output_names_the_pair(run, folder):
    text = squeezed(run("solve pair.m --outages 2 --out out.csv --report out.html").out)
    assert "outages of branch row 2" in text
    assert "1-2 2 1-2 1 60.00 20.000" in text
    assert "1-2 2 1-2 1 60.00 20.000" in Page(folder / "out.html").text
    assert "Binding lines 0 Binding after an outage 1" in Page(folder / "out.html").text
    line = pd.read_csv("out.csv").query("table == 'outages' and quantity == 'price'")
    assert line[["lost", "element", "value"]].astype(float).to_numpy()[0] == pytest.approx([2, 1, 20])
    assert "No outage binds." in run("solve pair.m --outages all --load-scale 0.5").out


@pytest.mark.parametrize(("farms", "costs"), [("", (1800, 1400)), (FARM + TABLE, (1500, 1100))])
def test_a_study_has_outages_and_the_flag_replaces_them(result, folder, farms, costs):
    write(folder, PAIR + 'outages = "all"\n' + farms)
    found = [result(f"solve study.toml {flag}")["summary"]["objective"] for flag in ("", "--outages 1")]
    assert found == pytest.approx(costs)


def test_a_low_emergency_rating_is_used_and_warned_of_once(run, folder):
    with_second_line(folder, rate_c=55)
    out, err = run("solve pair.m --outages all")
    assert "Objective 1,900.00" in squeezed(out)
    assert err.count("branch row 1: the emergency rating (RATE_C) is below") == 1
    assert run("solve pair.m").err == ""


def test_a_sweep_names_the_pairs_of_each_value(run, folder):
    for name, check in (("sweep-v2.json", assert_same_json), ("sweep-v2.csv", assert_same_csv)):
        out, err = run(f"sweep pair.m --outages all --load-scale 0.5,1,1.2 --out {name}")
        check(folder / name, name)
    assert "1 1-2 2 1-2 1 60.00 20.000" in squeezed(out)
    assert "10.00 MW over its limit after the loss of 1-2 (branch row 2)" in err
    assert pd.read_csv("sweep-v2.csv")["pairs"].fillna("").tolist() == ["", "2>1@20", ""]
