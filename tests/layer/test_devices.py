"""Days, outages and redispatch on other devices, and the options that say where a solve runs."""

import pickle

import pandas as pd
import pytest
import torch
from support.secure_cases import random_day, random_hour
from support.stored import FORMATS
from torch.testing import assert_close

import diffopf
from diffopf import InputError
from diffopf.backends import rows
from diffopf.backends.native import placement

CASES = {
    "outages": lambda: random_hour(0, secure=True),
    "day": lambda: random_day("outages", 0),
    "sparse day": lambda: random_day("plain", 0),
}


def planned_and_settled(case, device, **options):
    """Some results of a plan and of its redispatch, and the realized cost's gradient."""
    call = {name: torch.tensor(v, dtype=torch.float64, device=device) for name, v in case.call.items()}
    plan = case.layer(**options)(**call | {"scenarios": call["scenarios"].requires_grad_()})
    real_time = diffopf.RedispatchLayer(case.grid, case.farms, reach=5.0, up_premium=2.0, **options)
    real = real_time(plan, call["scenarios"][0].detach())
    found = [
        plan.generation,
        plan.lmp,
        real.objective,
        *torch.autograd.grad(real.objective, call["scenarios"]),
    ]
    assert {tensor.device.type for tensor in found} == {device.type}
    return [tensor.detach().cpu() for tensor in found]


@pytest.mark.parametrize("name", CASES)
def test_a_plan_and_its_redispatch_give_the_cpus_answer(name, place, monkeypatch):
    if name == "sparse day":
        monkeypatch.setattr(rows, "LEAST_SPARSE_WORK", 0)
    case, (device, context) = CASES[name](), place
    expected = planned_and_settled(case, torch.device("cpu"))
    for options in [{}, {"host_limit": 0}, {"backend": "torch"}][: 3 if device.type == "cuda" else 1]:
        with context:
            found = planned_and_settled(case, device, **options)
        assert_close(found, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("backend", ["auto", "torch", "cvxpy"])
def test_the_default_device_does_not_reach_a_solve_or_its_diagnosis(backend):
    case = random_hour(0)
    options = {"backend": backend, "constraints": (lambda *_: []) if backend == "cvxpy" else None}
    with torch.device("meta"):
        found = diffopf.solve(case.grid, case.farms, **case.call, **options).to_frames()["farms"]
        with pytest.raises(diffopf.InfeasibleError, match="MW"):
            diffopf.solve(case.grid, load=9 * case.grid.load, backend=backend)
    expected = diffopf.solve(case.grid, case.farms, **case.call, **options).to_frames()["farms"]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-7)


def test_the_options_reach_the_kernels_of_stored_and_pickled_layers():
    saved = torch.load(FORMATS / "layer-v3.pt", weights_only=False)
    plan = saved["hour"](**saved["call"])
    assert_close(saved["real time"](plan, saved["actual"]).objective, saved["objective"])
    hour, real_time = (pickle.loads(pickle.dumps(saved[name])) for name in ("hour", "real time"))
    settler = real_time._solver.settler
    for layer in (hour, settler._in_full[1], settler._without_penalties[1]):
        assert layer._solver.backend.kernels == placement.Placement(123, fused=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"host_limit": limit}, "host_limit must be a number") for limit in (-1, torch.nan, None, True)),
        ({"fused": "yes"}, "True or False"),
        ({"fused": True, "backend": "cvxpy"}, "fused is not available"),
    ],
)
def test_bad_options_are_refused(options, message):
    grid = random_hour(0).grid
    for make in (diffopf.DispatchLayer, diffopf.MultiPeriodLayer, diffopf.solve):
        with pytest.raises(InputError, match=message):
            make(grid, **options)
    with pytest.raises(InputError, match=message):
        diffopf.RedispatchLayer(grid, reach=1.0, **options)
