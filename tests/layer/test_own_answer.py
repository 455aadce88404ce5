"""Nothing about a member depends on its neighbours' sizes and prices, and a solve says how it went."""

import logging

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, NATIVE
from support.secure_cases import random_day, random_hour

import diffopf
from diffopf.backends.native import working_sets


@pytest.mark.parametrize("backend", NATIVE)
def test_a_cheap_members_battery_works_beside_a_dear_member(paper, backend):
    battery = diffopf.Storage(8, 10.0, 30.0, 0.95, 0.95)
    layer = diffopf.MultiPeriodLayer(paper.grid, backend=backend, storage=battery)
    load = np.outer([0.6, 0.7, 1.2, 1.25], paper.grid.load)
    cost = torch.tensor(
        np.multiply.outer([1.0, 1e5, 1.1, 1e-3], paper.grid.generators.cost.linear[None]), requires_grad=True
    )
    together = layer(load=load, linear_cost=cost)
    (gradient,) = torch.autograd.grad(together.energy.sum(), cost)
    assert together.discharge[0].max() > 1
    for member, own in enumerate(cost):
        alone = layer(load=load, linear_cost=own)
        for name in ("generation", "energy", "lmp"):
            assert_allclose(
                getattr(together, name)[member].detach(), getattr(alone, name).detach(), 1e-7, 1e-4
            )
        assert_allclose(gradient[member], torch.autograd.grad(alone.energy.sum(), own)[0], 1e-4, 1e-4)


def test_a_failure_among_members_of_other_scales_names_its_own_position():
    case = random_hour(0)
    cost, load = np.outer([1, 1e4, 1], case.grid.generators.cost.linear), np.outer([1, 1, 9], case.grid.load)
    with pytest.raises(diffopf.InfeasibleError) as caught:
        case.layer()(**case.call, linear_cost=cost, load=load)
    assert caught.value.index == (2,)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_batch_in_which_every_member_fails_has_a_gradient_of_zero(backend):
    case = random_hour(0)
    load = torch.tensor(np.outer([8, 9], case.grid.load), requires_grad=True)
    out = case.layer(backend, on_failure="status")(**case.call, load=load)
    (out.objective + out.lmp.sum(1)).sum().backward()
    assert not out.ok.any() and not load.grad.any()


def test_a_solve_accepted_below_its_usual_accuracy_says_so(monkeypatch):
    cut_short = working_sets.ACCURATE._replace(max_steps=5, allowance=1e15)
    monkeypatch.setattr(working_sets, "ACCURATE", cut_short)
    case = random_hour(0)
    with pytest.warns(diffopf.DiffopfWarning, match="1 of 1 solves stalled at a relative accuracy") as caught:
        out = case.layer()(**case.call)
    assert out.ok and caught[0].filename == __file__


def test_another_library_that_sets_the_root_logger_does_not_turn_the_log_on(caplog):
    case = random_day("plain", 0)
    with caplog.at_level(logging.INFO):
        assert case.layer()(**case.call).ok
    assert not [record for record in caplog.records if record.name.startswith("diffopf")]


def test_the_log_shows_rounds_working_sets_and_steps(caplog):
    case = random_day("plain", 0)
    with caplog.at_level(logging.DEBUG, "diffopf.solver"):
        out = case.layer()(**case.call)
    rounds = [record.getMessage() for record in caplog.records if record.levelno == logging.INFO]
    assert (
        len(rounds) > 1
        and "8 scenarios" in rounds[0]
        and "0 ramps" in rounds[0]
        and "0 ramps" not in rounds[-1].replace("10 r", "")
    )
    assert (
        sum(record.args[1] for record in caplog.records if record.levelno == logging.DEBUG) == out.iterations
    )
