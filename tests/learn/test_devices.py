"""Learning on another device, and under another default device, gives the CPU's answers."""

import copy
from dataclasses import replace

import pandas as pd
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from numpy.testing import assert_allclose
from support.learn_studies import REDISPATCH, small_study, weights
from support.stand_in_device import DEVICE

import diffopf
from diffopf import InputError, learn
from diffopf.learn.policies.policy import parts_of
from diffopf.learn.training import loop

pytestmark = pytest.mark.filterwarnings("ignore::diffopf.errors.OnePeriodWarning")  # of the idle store
BRIEF = {"hours": 4, "progress": False}
EVERYTHING = {"parameters": ("mu", "beta", "price", "headroom"), "hourly": True, "steps": 1, **BRIEF}
EVERYTHING |= {"options": {"mu": 0.3}, "period": "validation", "learning_rate": 1.0}  # so that one step gains


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = small_study(tmp_path_factory.mktemp("study"), days=10, more=REDISPATCH)
    return replace(study, grid=replace(study.grid, storage=diffopf.Storage([8], 10.0, 40.0, 0.98, 0.98)))


@pytest.fixture(scope="module")
def paths(study):
    return learn.train(study, scenario_count=4, score_epochs=1, cost_epochs=0, days=True, progress=False)


@pytest.fixture(scope="module")
def tuned(study, paths):
    policy = learn.tune(study, paths, **EVERYTHING)
    assert parts_of(policy).prices.context_count and parts_of(policy).headroom.is_on
    return policy


def test_tuning(study, paths, tuned, place):
    device, context = place
    with context:
        found = learn.tune(study, paths, device=device, **EVERYTHING)
    assert_allclose(weights(found), weights(tuned), atol=1e-4)


def test_tuning_without_history(place):
    study, (device, context) = diffopf.load_study("ieee30"), place
    options = {
        "parameters": "mu",
        "options": {"mu": 0.7},
        "scenario_count": 20,
        "steps": 1,
        "progress": False,
    }
    with context:
        found = learn.tune(study, device=device, **options)
    assert found.options["mu"] > 0.7
    assert found.options == pytest.approx(learn.tune(study, **options).options)


def test_a_backtest_of_days(study, tuned, place):
    device, context = place
    study = replace(study, redispatch=None)
    tuned = learn.Policy(replace(parts_of(tuned), origin=replace(parts_of(tuned).origin, settlement={})))
    with context:
        found = learn.evaluate(study, tuned, days=True, progress=False, device=device)
    expected = learn.evaluate(study, tuned, days=True, progress=False)
    pd.testing.assert_frame_equal(found.hourly, expected.hourly, atol=1e-3)


def test_a_policy_follows_its_forecaster(study, tuned, place, tmp_path):
    (device, context), times = place, study.actual.index[-2:]
    with context:
        tuned.save(tmp_path / "policy.pt")
        whole, mixed = learn.Policy.load(tmp_path / "policy.pt").to(device), copy.deepcopy(tuned)
        mixed.forecaster.to(device)
        results = [tuned.dispatch(study, times, device=device), whole.dispatch(study, times)]
        call = mixed.arguments(study, times)
        tensors = [*(out.generation for out in results), *filter(torch.is_tensor, call.values())]
        assert {tensor.device.type for tensor in tensors} == {device.type}
        assert whole.with_options(mu=2.0).scenarios(study, times).device.type == device.type
        tensors = [tensor.cpu() for tensor in tensors]
    assert all(weight.is_cpu for weight in tuned.state_dict().values())
    expected = [tuned.dispatch(study, times).generation] * 2
    expected += filter(torch.is_tensor, tuned.arguments(study, times).values())
    torch.testing.assert_close(tensors, expected, atol=1e-4, rtol=1e-5)


def test_training(study, tuned, place, monkeypatch):
    device, context = place
    options = {"cost_epochs": 1, "headroom": True, "score": "crps", **BRIEF}
    # Lightning has no accelerator for the stand-in.
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    stand_in = {"trainer_options": {"accelerator": "cpu", "strategy": SingleDeviceStrategy(DEVICE)}}
    with context:
        found = learn.train(study, tuned, **options, **(stand_in if device == DEVICE else {"device": device}))
    (gain,), (expected,) = (parts_of(p).gains for p in (found, learn.train(study, tuned, **options)))
    assert gain.start == pytest.approx(expected.start)
    assert device.type == "cuda" or gain.best == pytest.approx(expected.best)  # a GPU draws other noise


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"accelerator": "cpu"}),
        ({"device": "cuda:1"}, {"accelerator": "cuda", "devices": [1]}),
        ({"device": "cuda", "trainer_options": {"devices": 2}}, {"accelerator": "cuda", "devices": 2}),
        ({"trainer_options": {"devices": 2}}, {"devices": 2}),
    ],
)
def test_training_takes_a_gpu_only_when_asked(study, monkeypatch, options, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    passed = []
    monkeypatch.setattr(loop, "fit", lambda module, *given: passed.append(given[-1]) or module.best)
    learn.train(study, cost_epochs=0, **BRIEF, **options)
    assert passed == [expected]


def test_a_device_that_cannot_be_used_is_refused(study, paths, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for device, message in {"gpu": "such as 'cpu'", "cuda:1": "finds only 1", "meta": "is missing"}.items():
        for function in (learn.tune, learn.train, learn.evaluate):
            with pytest.raises(InputError, match=message):
                function(study, paths, device=device)
    with pytest.raises(InputError, match="device is cuda, but accelerator is cpu"):
        learn.train(study, device="cuda", trainer_options={"accelerator": "cpu"})
