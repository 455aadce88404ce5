"""Several periods against an independent statement, and against the layer of one period."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, NATIVE
from support.finite_differences import gradient_errors
from support.secure_cases import (
    CONSTANTS,
    DAY_KINDS,
    RESERVE_ARGUMENTS,
    assert_gradients_match,
    assert_matches_oracle,
    random_day,
    random_hour,
)

import diffopf
from diffopf.layer import parameters

day = cache(random_day)
# The arguments that bind in each kind of day.
ARGUMENTS = {
    "plain": ["scenarios", "load", "mu", "beta"],
    "budget": ["budget"],
    "mean_and_tail": ["mean_weight"],
    "tiers": ["tier_price"],
    "probability": ["probability"],
    "scenario_price": ["scenario_price"],
    "outages": ["outage_limit"],
    "quantities": [
        *("p_min", "p_max", "linear_cost", "quadratic_cost", "line_limit", "capacity", "price"),
        *("ramp_up", "ramp_down", "initial_generation", "storage_power", "storage_energy"),
    ],
    "piecewise": ["p_max", "linear_cost", "ramp_up"],
    "uneven_hours": ["load", "scenarios"],
    "levels": ["initial_energy", "final_energy", "inflow", "energy_min", "energy_max"],
    "fixed_wind": ["fixed_wind"],
    "angles": ["load"],
    "reserves": [*RESERVE_ARGUMENTS, "load"],
    "schedule": ["load"],
    "steps": ["max_rise", "max_fall", "initial_generation", "dc_max_rise", "dc_max_fall", "initial_dc_flow"],
    "losses": ["charge_max", "discharge_max", "spill_cost", "load"],
    "totals": ["total_min", "total_max"],
}
SLOW_KINDS = ["budget", "outages", "quantities", "uneven_hours", "levels", "reserves", "totals"]


def test_every_argument_has_its_gradient_tested():
    assert {name for names in ARGUMENTS.values() for name in names} == parameters.ARGUMENTS.keys() - CONSTANTS


def test_ramps_storage_and_lines_all_bind():
    case = day("plain", 0)
    for relief in ({"ramp_up": 99}, {"ramp_down": 99}, {"line_limit": 999}, {"storage_power": [99, 99]}):
        assert case.oracle(**relief).objective < case.expected.objective - 0.1, relief


@pytest.mark.parametrize("kind", DAY_KINDS)
def test_values(kind):
    # Equally dear loads may be shed in any proportion, which leaves the flows open.
    fields = ["generation", "wind", "lmp", "charge", "discharge", "energy"] + ["flow"] * (kind != "shedding")
    case = random_day(kind, 2, periods=7, count=40)
    assert_matches_oracle(case.layer()(**case.call), case, [*fields, "multiplier"])


@pytest.mark.parametrize(
    ("backend", "kind"), [(b, kind) for b in BACKENDS for kind in (ARGUMENTS if b == "auto" else SLOW_KINDS)]
)
def test_gradients(backend, kind):
    fields = ("objective", "generation", "wind", "flow", "lmp", "energy", "discharge")
    assert_gradients_match(day(kind, 0), backend, ARGUMENTS[kind], fields)


@pytest.mark.parametrize("kind", ["uneven_hours", "budget", "tiers"])
def test_smoothed_gradients_against_their_own_finite_differences(kind):
    case = day(kind, 0)
    inputs = {name: leaf.detach() for name, leaf in case.leaves().items()}
    inputs["scenarios"] = inputs["scenarios"][None]
    smooth, outputs = case.layer(smoothing=0.7), ["generation", "wind", "lmp", "energy", "cvar", "objective"]
    errors = gradient_errors(smooth, inputs, outputs=outputs, actual=0.4 * inputs["scenarios"].mean(-3))
    assert max(errors.values()) < 1e-3, errors
    assert 0.01 < np.abs(smooth(**case.call).wind.numpy() - case.expected.wind).max() < 3


def test_both_native_backends_smooth_alike():
    case = day("uneven_hours", 0)
    assert_allclose(*(case.layer(b, smoothing=0.7)(**case.call).wind for b in NATIVE), atol=1e-6)


@pytest.mark.parametrize("kind", ["uneven_hours", "tiers", "quantities"])
def test_the_risk_is_that_of_the_days_realized_shortfall(kind):
    case = day(kind, 0)
    out = case.layer()(**case.call)
    losses = out.shortfall_cost(case.call["scenarios"])
    assert_allclose([out.var, out.cvar], [diffopf.var(losses, 0.7), diffopf.cvar(losses, 0.7)], rtol=1e-9)
    committed = case.expected.objective - 1.1 * out.cvar
    assert_allclose(out.realized_cost(case.call["scenarios"]), committed + losses, rtol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_period_equals_the_layer_of_one_period(backend):
    hour = random_hour(0, secure=True)
    one = replace(hour, is_day=True).layer(backend)(
        **hour.call | {"scenarios": hour.call["scenarios"][:, None]}
    )
    expected = hour.layer()(**hour.call)
    for name in ("generation", "wind", "flow", "angle", "lmp", "line_price", "var", "cvar", "objective"):
        assert_allclose(getattr(one, name).squeeze(), getattr(expected, name), atol=1e-5, err_msg=name)


def test_a_risk_neutral_day_without_ramps_and_storage_is_the_sum_of_its_hours():
    case, hours = day("plain", 0), np.array([1, 0.25, 3, 2])
    call = case.call | {"mean_weight": 1.0}
    whole = diffopf.MultiPeriodLayer(case.grid, case.farms, period_hours=hours)
    whole = whole(**call, ramp_up=np.inf, ramp_down=np.inf)
    apart = diffopf.solve(case.grid, case.farms, **call | {"scenarios": call["scenarios"].swapaxes(0, 1)})
    assert_allclose(whole.objective, apart.objective.numpy() @ hours, rtol=1e-8)
    for name in ("generation", "wind", "lmp", "line_price"):
        assert_allclose(getattr(whole, name), getattr(apart, name), atol=1e-4, err_msg=name)


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize("kind", ["plain", "quantities"])
def test_the_shortest_days(kind, periods):
    case = random_day(kind, 0, periods)
    case = replace(case, options=case.options | {"period_hours": 0.5})
    assert_matches_oracle(case.layer()(**case.call), case, ["generation", "energy"])


def test_members_are_solved_as_if_alone_and_shared_arguments_sum_their_gradients():
    case = day("quantities", 0)
    shared = {name: leaf for name, leaf in case.leaves().items() if name in ("ramp_up", "p_max", "scenarios")}
    load, power = case.call["load"] * np.array([1, 0.9])[:, None, None, None], np.array([[1.0, 0], [5, 9]])
    layer, call = case.layer(), case.call | shared
    together = layer(**call | {"load": load, "storage_power": power}).objective
    alone = [layer(**call | {"load": a, "storage_power": b}).objective for a in load[:, 0] for b in power]
    assert_allclose(together.detach().flatten(), torch.stack(alone).detach(), rtol=1e-9)
    gradients = (torch.autograd.grad(total, list(shared.values())) for total in (together.sum(), sum(alone)))
    for found, expected in zip(*gradients, strict=True):
        assert_allclose(found, expected, atol=1e-4)


def test_float32_gives_float32_at_float64_accuracy():
    case = day("levels", 0)
    call = {name: leaf.detach().float().requires_grad_() for name, leaf in case.leaves().items()}
    out = case.layer()(**call)
    assert {out.objective.dtype, out.energy.dtype, out.realized_cost(call["scenarios"]).dtype} == {
        torch.float32
    }
    assert_matches_oracle(out, case)
    out.objective.backward()
    assert_allclose(call["load"].grad, case.expected.lmp, atol=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["outages", "quantities", "levels"])
def test_an_empty_batch(backend, kind):
    case = day(kind, 0)
    load = torch.zeros(2, 0, 4, 7, dtype=torch.float64, requires_grad=True)
    out = case.layer(backend)(**case.call | {"load": load})
    assert out.energy.shape == (2, 0, 4, 2) and out.lmp.shape == load.shape
    out.realized_cost(case.call["scenarios"][0]).sum().backward()
    assert load.grad.shape == load.shape


@pytest.mark.parametrize("name", ["line_limit", "outage_limit", "ramp_up", "ramp_down", "initial_generation"])
def test_a_limit_that_does_not_bind_has_a_gradient_of_zero(name):
    case = day("outages", 0)
    slack = dict.fromkeys(["line_limit", "outage_limit", "ramp_up", "ramp_down"], 999.0)
    limit = torch.tensor(999.0, requires_grad=True)
    out = case.layer()(**case.call | slack | {name: limit})
    for result in (out.objective, out.generation, out.lmp, out.line_price, out.outages.price):
        assert torch.autograd.grad(result.sum(), limit, retain_graph=True) == (0,)
