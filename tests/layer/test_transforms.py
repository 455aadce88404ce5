"""A layer under torch.compile, torch.func and batched gradients, against ordinary autograd."""

import subprocess
import sys
from dataclasses import dataclass
from typing import NamedTuple

import pytest
import torch
from support.cases import BACKENDS, random_problem
from torch import func
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import diffopf
from diffopf.layer.transforms import transformable

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # torch's own transforms load it

PROBLEM = random_problem("congested", 0)
SCENARIOS = torch.tensor(PROBLEM.scenarios[:12])
LOAD = torch.tensor(PROBLEM.grid.load)
MU = torch.tensor([0.6, 0.9], dtype=torch.float64)


def make_layer(backend="auto", **options):
    return diffopf.DispatchLayer(PROBLEM.grid, PROBLEM.farms, backend, **options)


@pytest.fixture(scope="module", params=BACKENDS)
def layer(request):
    return make_layer(request.param)


def reading(layer):
    def read(scenarios, mu, load):
        out = layer(scenarios, mu=mu, load=load, beta=0.7)
        costs = out.realized_cost(0.8 * scenarios[:, None]).T
        risks = diffopf.cvar(costs, 0.6).sum() + diffopf.var(costs, 0.6).sum()
        return torch.stack([risks, out.lmp[1, 2], out.flow[0, 3], out.objective.sum()])

    return read


def test_transforms_give_ordinary_autograds_derivatives(layer):
    read, inputs, every = reading(layer), (SCENARIOS, MU, LOAD), (0, 1, 2)
    expected = jacobian(read, inputs)
    assert all(part.abs().max() > 1 for part in expected)
    assert_close(func.jacrev(read, every)(*inputs), expected)
    assert_close(jacobian(read, inputs, vectorize=True), expected)

    found = func.grad(lambda *inputs: read(*inputs)[0], every)(*inputs)
    assert_close(found, tuple(part[0] for part in expected))
    value, pull_back = func.vjp(read, *inputs)
    assert_close(value, read(*inputs))
    for row in (1, 2):
        assert_close(pull_back(torch.eye(4, dtype=torch.float64)[row]), tuple(part[row] for part in expected))

    leaves = [part.clone().requires_grad_() for part in inputs]
    value = read(*leaves)
    mapped = func.vmap(lambda row: torch.autograd.grad(value, leaves, row, retain_graph=True), in_dims=1)
    assert_close(mapped(torch.eye(4, dtype=torch.float64)), expected)


def test_batched_gradients_pass_a_sparse_network_and_a_checkpoint(monkeypatch):
    def flow(layer):
        return lambda load: layer(SCENARIOS, load=load).flow[:3]

    expected = jacobian(flow(make_layer()), LOAD)
    monkeypatch.setattr("diffopf.grid.network.DENSE_RESPONSE_ENTRIES", 0)
    sparse = flow(make_layer())
    assert_close(func.jacrev(sparse)(LOAD), expected)
    for function in (sparse, lambda load: checkpoint(sparse, load, use_reentrant=False)):
        assert_close(jacobian(function, LOAD, vectorize=True), expected)


def test_a_value_from_a_transform_still_trains_an_ordinary_parameter():
    layer, mu = make_layer(), MU.clone().requires_grad_()

    def cost(load):
        return layer(SCENARIOS, mu=mu, load=load).objective.sum()

    _, value = func.grad_and_value(cost)(LOAD)
    assert_close(torch.autograd.grad(value, mu), torch.autograd.grad(cost(LOAD), mu))


def test_failures_keep_their_errors_and_statuses_under_a_transform():
    loads = torch.stack([LOAD, 9 * LOAD])

    def cost(load, layer):
        out = layer(SCENARIOS, load=load)
        return out.objective.sum(), (out.ok, out.lmp)

    with pytest.raises(diffopf.InfeasibleError):
        func.grad(cost, has_aux=True)(loads, make_layer())
    slope, (ok, lmp) = func.grad(cost, has_aux=True)(loads, make_layer(on_failure="status"))
    assert ok.tolist() == [True, False]
    assert_close(slope, lmp, rtol=1e-5, atol=0)


def test_the_jacobian_of_no_results_is_empty():
    found = func.vmap(func.vjp(lambda mu: make_layer()(SCENARIOS, mu=mu).cvar, MU)[1])(MU.new_zeros(0, 2))
    assert found[0].shape == (0, 2)


def test_second_derivatives_and_forward_mode_raise(layer):
    def cost(mu):
        return layer(SCENARIOS, mu=mu).wind.sum() + mu**3

    for second in (
        func.grad(func.grad(cost)),
        func.jacrev(func.jacrev(cost)),
        lambda mu: hessian(cost, mu, vectorize=True),
        lambda mu: jacobian(lambda mu: jacobian(cost, mu, create_graph=True, vectorize=True), mu),
        lambda mu: func.grad(cost)(mu.clone().requires_grad_()).backward(),
    ):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            second(MU[0])
    for forward in (func.jacfwd(cost), func.hessian(cost)):
        with pytest.raises(diffopf.InputError, match="backward gradients only"):
            forward(MU[0])


def test_vmap_over_a_layers_argument_points_to_batch_axes():
    def cost(mu):
        return make_layer()(SCENARIOS, mu=mu).objective

    for function in (cost, func.grad(cost)):
        with pytest.raises(diffopf.InputError, match="batch axes"):
            func.vmap(function)(MU)


def test_vmap_maps_over_outcomes_and_risk_measures():
    layer = make_layer()
    costs = func.vmap(lambda actual: layer(SCENARIOS, mu=MU).realized_cost(actual))(SCENARIOS).T
    assert_close(costs, layer(SCENARIOS, mu=MU).realized_cost(SCENARIOS[:, None]).T)
    beta, probability = MU - 0.1, (costs / 50).softmax(-1)
    for measure in (diffopf.var, diffopf.cvar):
        assert_close(func.vmap(measure)(costs, beta, probability), measure(costs, beta, probability))
        expected = func.grad(lambda costs, measure=measure: measure(costs, beta).sum())(costs)
        assert_close(func.vmap(func.grad(measure))(costs, beta), expected)
    with pytest.raises(diffopf.InputError, match="actual must be"):
        func.vmap(layer(SCENARIOS).realized_cost)(-SCENARIOS)
    with pytest.raises(diffopf.InputError, match="sums to 2"):
        func.vmap(diffopf.cvar)(costs, beta, 2 * probability)


class Model(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.log_scale = layer, torch.nn.Parameter(torch.zeros(3, dtype=torch.float64))

    def forward(self, scenarios, load):
        out = self.layer(scenarios * self.log_scale.exp(), beta=0.7, load=load)
        costs = out.realized_cost(scenarios[:, None]).T
        loss = (diffopf.cvar(costs, 0.6) + diffopf.var(costs, 0.6)).sum()
        return loss, out.ok, out.status == diffopf.Status.INFEASIBLE, out.status != diffopf.Status.INFEASIBLE


# The compiler reads .grad of every tensor at a graph break, and hides that warning unless it is an error.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("backend", [pytest.param("auto", marks=pytest.mark.slow), "torch", "cvxpy"])
@pytest.mark.slow
def test_a_compiled_model_equals_the_plain_one_from_its_first_call(backend):
    def step(model):
        with torch.no_grad():
            evaluated = model(SCENARIOS, loads)
        trained = model(SCENARIOS, loads)
        trained[0].backward()
        return evaluated, trained, next(model.parameters()).grad

    loads = torch.stack([LOAD, 9 * LOAD])
    plain, model = (Model(make_layer(backend, on_failure="status")) for _ in range(2))
    expected = step(plain)
    assert expected[0][1].tolist() == [True, False]
    assert expected[2].abs().max() > 1
    assert_close(step(torch.compile(model, backend="eager")), expected)
    if backend == "auto":  # the backward pass too then starts inside compiled code
        assert_close(torch.compile(step, backend="eager")(Model(plain.layer)), expected)


def test_solve_is_a_constant_to_the_tracers_and_warns_at_its_caller(paper):
    def cost(mu):
        return mu * diffopf.solve(paper.grid, paper.farms, scenarios, mu=mu).objective

    scenarios, mu = paper.sample(20, seed=0), torch.tensor(1.0, dtype=torch.float64)
    with pytest.warns(diffopf.DiffopfWarning, match="no scenario delivers") as caught:
        plain, *traced = (
            function(mu) for function in (cost, func.grad(cost), torch.compile(cost, backend="eager"))
        )
    assert_close(traced, [plain, plain])
    assert [warning.filename for warning in caught if warning.category is diffopf.DiffopfWarning] == [
        __file__
    ] * 3


def test_risk_measures_alone_have_forward_mode_and_second_derivatives():
    losses = torch.tensor([4.0, 1.0, 3.0, 2.0])
    weights = torch.tensor([0.5, 0, 0.5, 0])
    assert_close(func.jacfwd(diffopf.cvar)(losses, 0.5), weights)
    assert_close(func.hessian(lambda losses: diffopf.cvar(losses**2, 0.5))(losses), 2 * weights.diag())


def test_an_ordinary_call_does_not_import_the_compiler():
    program = "import sys, diffopf; diffopf.cvar([1.0, 2.0]); assert 'torch._dynamo' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_tensors_are_found_anywhere_in_arguments_and_results():
    class Pair(NamedTuple):
        first: torch.Tensor
        rest: dict

    @dataclass(frozen=True)
    class Box:
        pair: Pair

    @transformable
    def solve(box, *, scale):
        first, rest = box.pair
        assert first.detach().numpy() == 2  # which a transform's own tensors refuse
        return Box(Pair(first * scale, {"product": [first * rest["other"]], "label": rest["label"]}))

    def total(x):
        first, rest = solve(Box(Pair(x, {"other": x**2, "label": "kept"})), scale=x).pair
        assert rest["label"] == "kept"
        return first + rest["product"][0]

    assert func.grad(total)(torch.tensor(2.0)) == 2 * 2 + 3 * 2**2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_probabilities_from_a_softmax(dtype):
    logits = torch.randn(200, 12, generator=torch.Generator().manual_seed(0)).to(dtype).requires_grad_()
    probability = (3 * logits).softmax(-1)
    exact = probability.double() / probability.double().sum(-1, keepdim=True)
    assert (probability.double().sum(-1) - 1).abs().max() > torch.finfo(dtype).eps / 4
    layer = make_layer()
    out = layer(SCENARIOS, probability=probability)
    assert_close(out.objective, layer(SCENARIOS, probability=exact).objective)
    for measure in (diffopf.var, diffopf.cvar):
        assert_close(measure(SCENARIOS[:, 0], 0.8, probability), measure(SCENARIOS[:, 0], 0.8, exact))
    out.objective.sum().backward()
    assert logits.grad.abs().max() > 0.1
    with pytest.raises(diffopf.InputError, match="must sum to 1"):
        layer(SCENARIOS, probability=1.02 * probability)
