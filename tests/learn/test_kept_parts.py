"""A fit changes what it is asked to, and leaves the rest of a policy alone."""

from dataclasses import replace

import pytest
import torch
from support.learn_studies import REDISPATCH, small_study
from support.stored import FORMATS

from diffopf import learn
from diffopf.learn.policies.policy import parts_of
from diffopf.learn.policies.risk_settings import RiskSettings, merged

QUICK = {"steps": 5, "learning_rate": 0.5, "hours": 16, "period": "validation", "progress": False}
TIMES = ["2021-03-20 03:00", "2021-03-20 12:00"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"))


def with_offsets(*names):
    """A stored policy whose low mu overcommits, in which these settings rise with the hour's load."""
    risk = RiskSettings(merged({"mu": 0.2, "beta": 0.5}), names, 3)
    risk.offset[0].weight.data[:] = torch.tensor([0, 0, 1e-3])
    risk.offset[0].bias.data.zero_()
    risk.offset[-1].weight.data[:] = 0.1 * torch.arange(1, len(names) + 1)[:, None]
    return learn.Policy(replace(parts_of(learn.Policy.load(FORMATS / "policy-v3.pt")), risk=risk))


@pytest.fixture
def hourly_beta():
    return with_offsets("beta")


def settings(policy, study, *names):
    call = policy.arguments(study, TIMES)
    return [torch.as_tensor(call[name]).tolist() for name in names]


@pytest.mark.parametrize("hourly", [False, True])
def test_betas_offsets_stay_when_mu_is_tuned(study, hourly_beta, tmp_path, hourly):
    (beta,) = settings(hourly_beta, study, "beta")
    assert beta[0] != beta[1]
    tuned = learn.tune(study, hourly_beta, parameters="mu", hourly=hourly, **QUICK)
    assert tuned.options["mu"] > 0.25
    tuned.save(tmp_path / "tuned.pt")
    loaded, (mu,) = learn.Policy.load(tmp_path / "tuned.pt"), settings(tuned, study, "mu")
    assert isinstance(mu, list) == hourly
    assert settings(loaded, study, "mu", "beta") == [mu, beta]
    assert settings(loaded.with_options(mu=2), study, "mu", "beta") == [2, beta]
    assert settings(loaded.with_options(beta=0.5), study, "mu", "beta") == [mu, 0.5]
    assert settings(loaded.with_options(mean_weight=0.5), study, "mu", "beta") == [mu, beta]


def test_either_of_two_settings_in_one_network_keeps_its_offsets(study):
    both = with_offsets("mu", "beta")
    mu, beta = settings(both, study, "mu", "beta")
    assert mu[0] != mu[1]
    assert settings(both.with_options(beta=0.5), study, "mu") == [pytest.approx(mu)]
    budgeted = both.with_options(budget=40)
    assert "mu" not in budgeted.arguments(study, TIMES)
    assert settings(budgeted, study, "beta") == [pytest.approx(beta)]


def test_a_version_4_checkpoint_gives_both_hourly_settings(study):
    found = settings(learn.Policy.load(FORMATS / "policy-v4.pt"), study, "mu", "beta")
    torch.testing.assert_close(found, [[2.73673, 2.56004], [0.56882, 0.56641]], atol=1e-4, rtol=0)


def test_options_and_training_leave_offsets_prices_and_headroom(hourly_beta, tmp_path):
    study = small_study(tmp_path, more=REDISPATCH)
    start = learn.tune(
        study, hourly_beta, parameters=("price", "headroom"), hourly=True, options={"mu": 2}, **QUICK
    )
    parts = parts_of(start)
    assert (list(parts.risk.hourly), parts.prices.context_count, parts.headroom.context_count) == (
        ["beta"],
        3,
        3,
    )
    tuned = learn.tune(study, start, parameters="mu", **QUICK)
    trained = learn.train(study, start, options={"mu": 1.5}, cost_epochs=1, hours=16, progress=False)
    for policy in (tuned, trained):
        restored = learn.Policy(replace(parts_of(policy), forecaster=parts.forecaster))
        names = ("beta", "price", "p_min", "p_max")
        assert settings(restored, study, *names) == settings(start, study, *names)
