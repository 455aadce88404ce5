"""A study's settings mean the same in every command, or the command says that it leaves them out."""

import numpy as np
import pytest
from support.commands import squeezed
from support.learn_studies import write_study
from support.study_files import FARM, HEAD, SERIES, hours, write

import diffopf
from diffopf import InputError, learn

PATHS = '[scenarios]\nfile = "paths.csv"\nscenario_column = "path"\nperiod_column = "step"\n'
CALM = "path,step,north\n1,1,0\n1,2,0\n1,3,0\n"
QUICK = {"steps": 1, "hours": 24, "scenario_count": 8, "progress": False}


@pytest.mark.parametrize(("step", "total"), [("h", 300), ("30min", 150)])
def test_a_studys_budget_is_for_each_hour_and_the_flags_for_all_periods(run, result, folder, step, total):
    text = HEAD + FARM + PATHS + '[load]\nfile = "load.csv"\n[risk]\nbudget = 100\n'
    study = diffopf.load_study(write(folder, text, paths=CALM, load=hours(3, step, total=100)))
    assert study.layer(periods=3)(**study.arguments(periods=3)).cvar.item() == pytest.approx(total)
    assert result("solve study.toml --periods 3")["summary"]["cvar"] == pytest.approx(total)
    swept = result("sweep study.toml --periods 3 --beta 0,0.5")["results"]
    assert swept["cvar"] == pytest.approx([total, total])
    assert f"budget {total} $ (100 $/h)" in run("solve study.toml --periods 3").out
    assert result("solve study.toml --periods 3 --budget 70")["summary"]["cvar"] == pytest.approx(70)


def test_one_period_of_a_case_file_is_its_hour(result):
    assert result("solve two.m --periods 1")["summary"]["objective"] == pytest.approx(1800)


def test_a_lone_snapshot_keeps_its_weight_also_in_a_study(result, folder):
    tables = {
        "network": "name\nnet",
        "buses": "name\na",
        "loads": "name,bus,p_set\ntown,a,30",
        "generators": "name,bus,p_nom,marginal_cost\ngas,a,60,20",
        "snapshots": ",snapshot,objective,stores,generators\n0,now,24,1,1\n",
    }
    (folder / "net").mkdir()
    for name, text in tables.items():
        (folder / "net" / f"{name}.csv").write_text(text)
    assert result("solve net --periods all")["summary"]["objective"] == pytest.approx(24 * 30 * 20)
    text = (
        HEAD.replace("two.m", "net") + FARM.replace("bus = 2", "bus = 1") + '[scenarios]\nfile = "wind.csv"'
    )
    write(folder, text, wind="north\n10\n")
    assert result("solve study.toml --periods all")["summary"]["objective"] == pytest.approx(24 * 20 * 20)


def test_dispatching_the_whole_history_leaves_no_day_to_draw_from(run, folder):
    write(folder, HEAD + FARM + SERIES, forecast=hours(72, north=15), actual=hours(72, north=12))
    assert "No day is left to draw scenarios from" in run("solve study.toml --periods all", 2).err


def test_a_study_makes_its_layers(folder):
    text = HEAD + "shed_price = 200\nramp_up = 60\n" + FARM + '[scenarios]\nfile = "wind.csv"\n'
    with pytest.raises(InputError, match=r"\[redispatch\]"):
        diffopf.load_study(write(folder, text)).redispatch_layer()
    study = diffopf.load_study(write(folder, text + "[redispatch]\nminutes = 5\n"))
    heavy = study.arguments() | {"load": [0, 130.0]}  # 60 + 50 MW of generators, and up to 35 of wind
    assert study.layer(shed_price=40)(**heavy).shed.sum().item() == pytest.approx(10, abs=1e-5)
    assert study.layer()(**heavy | {"capacity": [5.0]}).shed_cost.item() == pytest.approx(15 * 200)
    plan = study.layer()(**study.arguments())  # commits 10 MW; the dear generator can make up 5
    assert study.redispatch_layer()(plan, [0.0]).shed.sum().item() == pytest.approx(5, abs=1e-5)
    assert study.redispatch_layer(reach=10)(plan, [0.0]).shed.sum().item() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("days", [False, True])
def test_a_policys_day_gets_the_warnings_of_solve(result, folder, days):
    path = write_study(folder)
    policy = learn.tune(diffopf.load_study(path), days=days, **QUICK)
    policy.with_options(mu=0.01, beta=0.9).save("policy.pt")
    path.write_text(path.read_text() + "storage = [{ bus = 7, power = 10, energy = 20 }]\n")
    found = result("solve study.toml --checkpoint policy.pt")
    warned = " ".join(found["warnings"])
    assert np.min(found["farms"]["wind"]) == pytest.approx(30)
    assert "commits 30.00 MW at 2021-03-20 " in warned
    assert ("storage is held idle" in warned, "distinct paths" in warned) == (not days, days)


@pytest.mark.parametrize(
    ("command", "more", "warning"),
    [
        ("evaluate", "storage = [{ bus = 7, power = 1, energy = 2 }]", "; --days uses it"),
        ("tune --steps 1 --count 4", "storage = [{ bus = 7, power = 1, energy = 2 }]", "held idle"),
        ("tune --steps 1 --count 4", "risk.budget = 50", "replaces the budget of 50 $/h"),
        ("train --model point --score-epochs 1 --cost-epochs 0 --out run", "risk.mu = 2", "the study's mu"),
        ("evaluate", 'scenarios = { file = "forecast.csv", price_columns = "north" }', "scenario table's"),
    ],
)
def test_learning_names_what_it_leaves_out(run, folder, command, more, warning):
    path = write_study(folder, more=more.replace("forecast.csv", "table.csv"))
    (folder / "table.csv").write_text("north,south\n5,6\n")
    assert warning in squeezed(run(f"{command} {path.name} --hours 4 --quiet").err)
