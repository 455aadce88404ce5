import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import small_study, write_study

import diffopf
from diffopf import InputError, learn
from diffopf.cli.main import main
from diffopf.learn.policies.risk_settings import RiskSettings, merged


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def on_validation(study, policies, **options):
    return learn.evaluate(study, policies, period="validation", progress=False, **options).table


@pytest.mark.parametrize("start", [0.7, 2.0])
def test_the_papers_case_has_its_least_cost_at_mu_1(start):
    study = diffopf.load_study("ieee30")
    tuned = learn.tune(study, parameters="mu", options={"mu": start}, steps=50, progress=False)
    assert tuned.options["mu"] == pytest.approx(1.0, abs=0.02)
    assert tuned.options["beta"] == 0.95


def test_tuning_matches_a_grid_search(study):
    tuned = learn.tune(study, scenario_count=40, period="validation", steps=80, batch_size=48, progress=False)
    times = study.actual.index[288:384]
    mu, beta = torch.linspace(0.5, 1.5, 5)[:, None, None], torch.tensor([0, 0.2, 0.5])[:, None]
    layer = diffopf.DispatchLayer(study.grid, study.farms)
    grid = layer(tuned.scenarios(study, times), mu=mu, beta=beta, load=study.load_at(times))
    least = grid.realized_cost(study.actual.loc[times].to_numpy()).mean(-1).min().item()
    table = on_validation(study, tuned)
    assert table.mean_cost["policy"] - least < 0.01 * table.regret["policy"]


@pytest.mark.parametrize("start", [1.0, 0.3])
@pytest.mark.slow
def test_mu_does_not_fall_over_the_cliff_of_piecewise_linear_costs(start):
    """Below mu = 0.5 the farms of rts-gmlc commit all their capacity, and the gradient there is zero."""
    study, settings = diffopf.load_study("rts-gmlc"), {"hours": 48, "progress": False}
    tuned = learn.tune(
        study,
        options={"mu": start},
        scenario_count=20,
        period="validation",
        steps=50,
        batch_size=24,
        **settings,
    )
    table = on_validation(study, {"tuned": tuned, "neutral": tuned.with_options(mu=1, beta=0)}, hours=48)
    assert tuned.options["mu"] > 0.55
    assert table.regret["tuned"] < 1.1 * table.regret["neutral"]


@pytest.mark.slow
def test_the_tail_objective_buys_a_lower_tail_with_a_higher_mean(study):
    steady = replace(study, load=0 * study.load + 170, forecast=0 * study.forecast + 18)
    settings = {"scenario_count": 30, "period": "validation", "steps": 40, "progress": False}
    tuned = {str(w): learn.tune(steady, tail_weight=w, tail_level=0.9, **settings) for w in (0, 1)}
    table = on_validation(steady, tuned, tail_level=0.9)
    assert table.cvar_cost["1"] < table.cvar_cost["0"]
    assert table.mean_cost["1"] > table.mean_cost["0"]


@pytest.mark.parametrize("measure", ["cost", "regret"])
def test_the_objective_is_the_backtests_cvar(study, measure, capsys, tmp_path):
    flags = f"--tail-weight 1 --tail-level 0.9 --tail-of {measure} --count 8 --steps 5 --json --quiet".split()
    main(["tune", str(write_study(tmp_path)), "--out", str(tmp_path / "tuned.pt"), *flags])
    table = on_validation(study, learn.Policy.load(tmp_path / "tuned.pt"), tail_level=0.9)
    reported = json.loads(capsys.readouterr().out)["tuned"]["cost"]
    assert reported == pytest.approx(table[f"cvar_{measure}"]["policy"], rel=1e-6)


@pytest.mark.slow
def test_hourly_settings_beat_constants_and_survive_saving(study, tmp_path):
    """The sampler ignores that a high forecast is further too high, which an hourly mu can make up for."""
    study = replace(study, actual=study.actual.clip(upper=12))
    settings = {"steps": 40, "batch_size": 48, "progress": False}
    constant = learn.tune(study, scenario_count=20, **settings)
    hourly = learn.tune(study, constant, hourly=True, **settings)
    hourly.save(tmp_path / "hourly.pt")
    policies = {"constant": constant, "hourly": hourly, "loaded": learn.Policy.load(tmp_path / "hourly.pt")}
    table = learn.evaluate(study, policies, progress=False).table
    assert table.regret["loaded"] == table.regret["hourly"] < 0.9 * table.regret["constant"]
    assert hourly.dispatch(study, study.actual.index[-24:]).multiplier.std() > 0.01


def test_a_scenario_tables_prices_are_the_ones_that_count(tmp_path):
    """The farm's own price is below the LMP, so only the table's prices give a reason to hold back."""
    wind = np.linspace(0, 30, 31)
    pd.DataFrame({"wind": wind, "price": 12.0}).to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'version = 1\nfarm = [{ bus = 7, price = 1.0, capacity = 30.0 }]\ngrid.file = "ieee30"\n'
        '[scenarios]\nfile = "table.csv"\ncolumns = ["wind"]\nprice_columns = ["price"]\n'
    )
    study = diffopf.load_study(tmp_path / "study.toml")
    tuned = learn.tune(study, parameters="mu", options={"mu": 2, "beta": 0}, steps=50, progress=False)
    assert tuned.options["mu"] == pytest.approx(1.0, abs=0.15)


@pytest.mark.parametrize("level", [-1e6, 1e6])
def test_settings_stay_in_range(level):
    risk = RiskSettings(merged(), ("mu", "beta"))
    risk.level.fill_(level)
    assert 0 < risk.constants()["mu"] < np.inf
    assert 0 < risk.constants()["beta"] < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": ["gamma"]}, "'mu', 'beta'"),
        ({"parameters": []}, "'mu', 'beta'"),
        ({"hourly": True}, "no series of actual wind"),
        ({"tail_of": "regret"}, "no series of actual wind"),
        ({"tail_of": "loss"}, "'cost', 'regret'"),
        ({"smoothing": 0}, "smoothing"),
        ({"tail_level": 95}, "tail_level"),
        ({"options": {"mean_weight": 1}}, "beta has no effect"),
        ({"period": "test"}, "'train', 'validation'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        learn.tune(diffopf.load_study("ieee30"), **arguments)
