"""The folded mean gives what all of its scenarios give."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import random_problem

import diffopf
from diffopf.backends.native import folding
from diffopf.backends.native.compiled import kernels


def answers(problem, **changes):
    given = {"scenarios": problem.scenarios, "load": problem.grid.load, **problem.call, **changes}
    fixed = {name: given.pop(name) for name in ("beta", "mean_weight") if name in given}
    leaves = {
        name: torch.tensor(value, dtype=torch.float64, requires_grad=True) for name, value in given.items()
    }
    out = diffopf.DispatchLayer(problem.grid, problem.farms, **problem.setup)(**leaves, **fixed)
    loss = out.wind.sum() + out.lmp.sum() + out.multiplier.sum()
    return [part.detach() for part in (out.wind, out.lmp, *torch.autograd.grad(loss, list(leaves.values())))]


@pytest.mark.parametrize("risk", [{"beta": 0.0}, {"mean_weight": 1.0}, {"mean_weight": 0.3}], ids=str)
@pytest.mark.parametrize(
    "kind", ["congested", "budget", "tiers", "probability", "scenario_price", "zero_price"]
)
def test_values_and_gradients_are_those_without_folding(kind, risk, monkeypatch):
    problem, widths = random_problem(kind, 1), []
    columns = folding.Folding.columns
    monkeypatch.setattr(folding.Folding, "columns", lambda *given: widths.append(1) or columns(*given))
    folded = answers(problem, **risk)
    assert widths
    monkeypatch.setattr(folding, "LEAST_SCENARIOS", np.inf)
    for found, expected in zip(folded, answers(problem, **risk), strict=True):
        assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_a_window_in_the_wrong_place_grows_until_it_holds_the_commitment(monkeypatch):
    problem, around = random_problem("plain", 0), folding.Folding.around
    expected = answers(problem, beta=0.0)
    monkeypatch.setattr(
        folding.Folding,
        "around",
        lambda self, members, edges, paid, **kind: around(self, members, edges, 0 * paid, **kind),
    )
    for found, wanted in zip(answers(problem, beta=0.0), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 128, 129, 1000])
def test_the_compiled_sort_orders_each_farm(count):
    rng = np.random.default_rng(count)
    scenarios = torch.tensor(
        rng.uniform(-20, 100, (3, 2 * count, 4)).round(1).clip(0) * [1, 1e-300, 1e300, 1]
    )
    scenarios[scenarios[..., 3] == 0, 0] = -0.0
    order = kernels.sort_scenarios(strided := scenarios[:, ::2])
    assert torch.equal(order.sort().values, torch.arange(count).expand(3, 4, -1))
    assert torch.equal(strided.mT.gather(2, order), strided.mT.sort().values)
