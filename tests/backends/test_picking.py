"""Several picks of a batch's scenarios give the gradient that each problem gets alone."""

import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils.checkpoint import checkpoint

import diffopf


@pytest.fixture(scope="module")
def case():
    study = diffopf.load_study("ieee30")
    layer = diffopf.DispatchLayer(study.grid, study.farms)

    def results(scenarios):
        """The first uses only the solve's pick, the second that of the risk too."""
        out = layer(scenarios)
        return torch.stack([out.wind.square().sum(), out.cvar.sum()])

    scenarios = study.sample(600, seed=0).reshape(3, 200, -1)
    alone = torch.stack([torch.autograd.functional.jacobian(results, one) for one in scenarios], 1)
    assert (alone.flatten(2).abs().amax(2) > 1e-3).all()
    return results, scenarios, alone


JACOBIANS = {
    "one by one": torch.autograd.functional.jacobian,
    "vectorized": lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
    "jacrev": lambda f, x: torch.func.jacrev(f)(x),
    "checkpointed": lambda f, x: torch.autograd.functional.jacobian(
        lambda y: checkpoint(f, y, use_reentrant=False), x
    ),
}


@pytest.mark.parametrize("way", JACOBIANS)
def test_a_batch_has_the_gradients_of_its_members(case, way):
    results, scenarios, alone = case
    assert_allclose(JACOBIANS[way](results, scenarios), alone, atol=1e-7)


def test_one_result_may_have_a_batch_of_incoming_gradients_and_another_a_single_one():
    study = diffopf.load_study("ieee30")
    layer = diffopf.DispatchLayer(study.grid, study.farms)

    def results(scenarios):
        out = layer(scenarios)
        return out.wind, out.cvar

    (wind, cvar), pull_back = torch.func.vjp(results, study.sample(400, seed=0).reshape(2, 200, -1))
    weights = torch.linspace(-1, 2, 3 * wind.numel(), dtype=wind.dtype).reshape(3, *wind.shape).square()
    (found,) = torch.func.vmap(lambda weight: pull_back((weight, cvar)))(weights)
    assert_allclose(found, torch.stack([pull_back((weight, cvar))[0] for weight in weights]), atol=1e-9)
