"""Users' own CVXPY, against the same function called on an independent statement of the dispatch."""

import copy
import pickle
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import BACKENDS, NATIVE
from support.secure_cases import assert_matches_oracle, random_day, random_hour

import diffopf
from diffopf import InfeasibleError, InputError, SolverError
from diffopf.grid.offers import WEAR

TONNES = np.array([0.9, 0.6, 0.4, 0.4, 0.3, 0.1, 0])
HOUR = random_hour(0)


def capped(generation, wind, flow):
    cap, bought = cp.Parameter(name="cap", value=90.0), cp.Variable(name="bought", nonneg=True)
    return cp.Problem(
        cp.Minimize(25 * bought + cp.square(bought)), [cp.sum(generation @ TONNES) <= cap + bought]
    )


@cache
def random_addition(kind, seed):
    """A day with one of each kind of term, in units that are far from MW, and its parameters."""
    case, rng = random_day(kind, seed), np.random.default_rng(seed)
    free, unit, rates = case.expected, 10 ** rng.uniform(-3, 3), rng.uniform(0, 1, 7)
    across, target = rng.choice([-1.0, 1], 3), free.generation[:, 2] + rng.uniform(2, 6, 4)

    def rules(generation, wind, flow, *, dc_flow, energy, discharge):
        shapes = {"cap": (), "limit": (4,), "water": (), "tax": (), "tolls": (4, 2), "most": ()}
        given = {name: cp.Parameter(shape, name=name) for name, shape in shapes.items()}
        weight = cp.Parameter(name="weight", nonneg=True)
        bought = cp.Variable((4, 2), name="bought", bounds=[0, given["most"]])
        cost = (
            cp.sum_squares(bought / unit) * 0.5
            + 3 * cp.sum(bought) / unit
            + given["tax"] * cp.sum(generation @ rates)
        )
        cost += weight * cp.sum_squares(generation[:, 2] - target) + 0.02 * cp.sum_squares(generation[:, 1])
        cost += (
            cp.sum(cp.multiply(given["tolls"], flow[:, 4:6])) + 2 * cp.sum(cp.pos(dc_flow - 4)) + cp.max(wind)
        )
        return cp.Problem(
            cp.Minimize(cost + given["cap"] / unit),
            [
                unit * cp.sum(generation @ TONNES) <= given["cap"] + cp.sum(bought),
                cp.abs(flow[:, :3] @ across) <= given["limit"],
                cp.sum(generation[:, 5]) == given["water"],
                energy[1:3] + discharge[1:3] >= 3.5,
            ],
        )

    parameters = {
        "cap": 0.85 * unit * (free.generation @ TONNES).sum(),
        "limit": 0.8 * np.abs(free.flow[:, :3] @ across) + 1,
        "water": 0.6 * free.generation[:, 5].sum(),
        "tax": rng.uniform(1, 3),
        "tolls": rng.uniform(0.5, 1, (4, 2)),
        "most": unit * 1.5,
        "weight": rng.uniform(0.1, 0.5),
    }
    return replace(
        case, options=case.options | {"constraints": rules}, call=case.call | {"parameters": parameters}
    )


def assert_matches(out, case):
    assert_matches_oracle(out, case, ["generation", "wind", "flow", "lmp", "energy"])
    assert_allclose(out.added_cost.detach(), case.expected.added_cost, rtol=1e-5)
    for position, dual in case.expected.duals.items():
        size = 1e-4 * np.abs(dual).max() + 1e-7
        assert_allclose(out.duals[position].detach(), dual, atol=size, err_msg=f"dual {position}")


def with_wear(case):
    """The layer charges a trifle for each MWh through a store. The dual of a rule on a store includes it."""
    storage, wear = (
        case.options["storage"],
        WEAR * case.layer()._system.network.on(torch.device("cpu")).scales.price,
    )
    worn = copy.copy(storage)
    vars(worn).update(charge_cost=storage.charge_cost + wear, discharge_cost=storage.discharge_cost + wear)
    return replace(case, options=case.options | {"storage": worn})


KINDS = ["plain", "budget", "outages", "uneven_hours", "piecewise", "reserves"]
SWEEP = [pytest.param(kind, seed, marks=pytest.mark.slow) for kind in KINDS for seed in range(1, 8)]


@pytest.mark.parametrize(("kind", "seed"), [(kind, 0) for kind in KINDS] + SWEEP)
def test_values_and_duals(kind, seed):
    case = random_addition(kind, seed)
    if case.expected is None:
        with pytest.raises(InfeasibleError, match="constraint"):
            case.layer()(**case.call)
        return
    # Some of these rules make wasting energy pay, of which the layer warns.
    cycles = np.minimum(case.expected.charge, case.expected.discharge).sum() > 1e-3
    with pytest.warns(diffopf.DiffopfWarning, match="at once") if cycles else nullcontext():
        out = case.layer()(**case.call)
    assert_matches(out, with_wear(case))


@cache
def slopes(name):
    case = random_addition("uneven_hours", 0)
    values = case.call["parameters"]
    direction = values[name] * np.random.default_rng(0).uniform(0.5, 1.5, np.shape(values[name]))
    ahead, behind = (
        case.oracle(parameters=values | {name: values[name] + s * direction}) for s in (1e-4, -1e-4)
    )
    fields = ("objective", "generation", "lmp", "added_cost")
    return direction, {field: (getattr(ahead, field) - getattr(behind, field)) / 2e-4 for field in fields}


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_in_every_kind_of_parameter(backend):
    case = random_addition("uneven_hours", 0)
    leaves = {
        name: torch.tensor(v, dtype=torch.float64, requires_grad=True)
        for name, v in case.call["parameters"].items()
    }
    out = case.layer(backend)(**case.call | {"parameters": leaves})
    assert_matches(out, case)
    for name, leaf in leaves.items():
        direction, expected = slopes(name)
        assert abs(expected["objective"]) > 0.1, f"{name} does not bind"
        for field, slope in expected.items():
            weight = np.random.default_rng(1).uniform(0.5, 1.5, np.shape(slope))
            (gradient,) = torch.autograd.grad(
                getattr(out, field), leaf, torch.tensor(weight), retain_graph=True
            )
            error = (gradient.numpy() * direction).sum() - (weight * slope).sum()
            assert abs(error) < 1e-3 * np.abs(weight * slope).sum() + 5e-3, (name, field)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_batch_of_caps_and_variables_that_are_not_unique(backend):
    def rules(generation, wind, flow):
        parts, idle = cp.Variable(2), cp.Variable(nonneg=True)
        return [
            cp.sum(parts) == generation[0],
            cp.sum(parts) <= cp.Parameter(name="cap"),
            cp.abs(flow) + idle <= 500,
        ]

    cap = torch.tensor([[40.0], [55], [torch.inf]], dtype=torch.float64, requires_grad=True)
    load, p_max = np.outer([0.9, 1], HOUR.grid.load), torch.tensor(HOUR.grid.generators.p_max)
    out = HOUR.layer(backend, constraints=rules)(**HOUR.call, load=load, parameters={"cap": cap})
    bound = torch.where(torch.arange(7) == 0, cap[..., None].clamp(max=170), p_max)
    expected = HOUR.layer()(**HOUR.call, load=load, p_max=bound)
    assert out.duals[2].shape == (3, 2, 10) and out.variables == {}
    for name in ("objective", "generation", "lmp"):
        found, wanted = (getattr(result, name) for result in (out, expected))
        assert_allclose(found.detach(), wanted.detach(), atol=1e-5)
        gradients = (
            torch.autograd.grad(part.square().sum(), cap, retain_graph=True)[0] for part in (found, wanted)
        )
        assert_allclose(*gradients, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("backend", NATIVE)
def test_smoothing_and_a_budget(backend):
    call = {"scenarios": HOUR.call["scenarios"], "beta": 0.7, "budget": 100.0}
    out = HOUR.layer(backend, smoothing=0.5, constraints=lambda g, *_: [g[0] <= 40])(**call)
    expected = HOUR.layer(smoothing=0.5)(**call, p_max=np.r_[40, HOUR.grid.generators.p_max[1:]])
    assert_allclose([*out.wind, *out.lmp], [*expected.wind, *expected.lmp], atol=1e-5)


def test_the_added_cost_is_part_of_the_realized_cost():
    out = HOUR.layer(constraints=capped)(**HOUR.call, parameters={"cap": 70.0})
    bought = out.variables["bought"]
    assert bought > 1 and bought.shape == ()
    assert_allclose([out.added_cost, out.duals[0]], [25 * bought + bought**2, 25 + 2 * bought], rtol=1e-6)
    assert_allclose(out.realized_cost([99, 99]), out.generation_cost + out.added_cost)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_function_and_its_parameters_are_read_at_every_call(backend):
    limits, own = np.array([40.0]), cp.Parameter(value=30.0)
    layer = HOUR.layer(backend, constraints=lambda g, *_: [g[:1] <= limits, g[1] <= own])
    for limits[0], own.value, count in ((40, 30, 12), (45, 20, 12), (50, 25, 7)):
        assert_allclose(
            layer(HOUR.call["scenarios"][:count]).generation[:2], [limits[0], own.value], atol=1e-6
        )


def test_cvxpy_takes_cones_and_any_convex_quadratic_cost_with_parameters():
    def rules(generation, wind, flow):
        cost = cp.quad_form(cp.vec(generation, order="C"), 0.01 * (np.eye(7) + 0.5))
        return cp.Problem(
            cp.Minimize(cost),
            [cp.norm(generation, "fro" if generation.ndim > 1 else 2) <= cp.Parameter(name="radius")],
        )

    case, radius = (
        replace(HOUR, options={"constraints": rules}),
        torch.tensor(80.0, dtype=torch.float64, requires_grad=True),
    )
    out, expected = (
        case.layer("cvxpy")(**case.call, parameters={"radius": radius}),
        case.oracle(parameters={"radius": 80.0}, looser=1e3),
    )
    out.objective.backward()
    assert expected.duals[0] > 0.1
    assert_allclose(
        [out.objective.item(), out.duals[0].item(), -radius.grad],
        [expected.objective, *[expected.duals[0]] * 2],
        rtol=1e-4,
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failure_names_the_constraint_and_by_how_much(backend):
    def rules(generation, wind, flow):
        return [flow <= 999, 1000 * generation[:, 0] <= cp.Parameter(2, name="most")]

    layer = diffopf.MultiPeriodLayer(HOUR.grid, backend=backend, constraints=rules)
    with pytest.raises(
        InfeasibleError, match=r"constraint 1 \(.*<= most\) is broken by 3,000 at entry \[1\]"
    ):
        layer(load=np.outer([0.8, 0.8], HOUR.grid.load), parameters={"most": [9e4, 2000]})
    with pytest.raises(SolverError, match=r"falls without end.*constraints"):
        diffopf.solve(
            HOUR.grid, backend=backend, constraints=lambda *_: cp.Problem(cp.Maximize(cp.Variable()))
        )


def test_bounds_that_parameters_cross_are_named():
    def rules(generation, wind, flow):
        return [cp.Variable(name="extra", bounds=[1, cp.Parameter(value=-1.0)]) <= 9]

    with pytest.raises(InfeasibleError, match="the bound of extra is broken by 2"):
        diffopf.solve(HOUR.grid, constraints=rules)


def test_such_a_layer_is_pickled_copied_and_transformed():
    layer, cap = HOUR.layer(constraints=capped), torch.tensor([70.0, 80], dtype=torch.float64)

    def cost(cap, layer=layer):
        out = layer(**HOUR.call, parameters={"cap": cap})
        return out.objective + out.variables["bought"] + out.duals[0]

    for other in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert_allclose(cost(cap, other), cost(cap))
    assert_allclose(torch.func.jacrev(cost)(cap), torch.autograd.functional.jacobian(cost, cap))
    assert_allclose(
        torch.func.grad(lambda cap: cost(cap).sum())(cap), (cost(cap + 1e-4) - cost(cap)) / 1e-4, rtol=1e-3
    )
    assert cost(cap.float()).dtype == torch.float32


def test_parameters_on_a_device(place):
    (device, context), layer = place, HOUR.layer(constraints=capped)
    expected = layer(**HOUR.call, parameters={"cap": [70.0]}).duals[0]
    with context:
        cap = torch.tensor([70.0], dtype=torch.float64, device=device, requires_grad=True)
        (gradient,) = torch.autograd.grad(layer(**HOUR.call, parameters={"cap": cap}).objective.sum(), cap)
        gradient = gradient.cpu()
    assert_allclose(-gradient, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("rules", "parameters", "message"),
    [
        (lambda g, *_: [g >= 0, cp.norm(g) <= 99], {}, r"constraint 1 \(.*norm.*backend='cvxpy'"),
        (
            lambda g, *_: cp.Problem(cp.Minimize(cp.quad_form(g, np.eye(7) + 1))),
            {},
            "the cost .*backend='cvxpy'",
        ),
        (lambda g, *_: [cp.exp(g[0]) <= 9], {}, "constraint 0 .*exponential"),
        (lambda g, *_: [cp.Parameter(value=1.0) * g <= 9], {}, "constraint 0 .*multiplies a variable"),
        (
            lambda g, *_: [g <= cp.Parameter(value=9.0) * cp.Parameter(value=9.0)],
            {},
            "not affine in its parameters",
        ),
        (lambda g, *_: [g[0] <= cp.Variable(integer=True)], {}, "convex .*constraint 0"),
        (lambda g, *_: [g <= torch.tensor(99.0, requires_grad=True)], {}, "torch tensor.*cp.Parameter"),
        (lambda g, *_: [g <= cp.Parameter(name="cap")], {}, "'cap' in constraints has no value"),
        (lambda g, *_: [cp.Variable(name="x") <= cp.Variable(name="x")], {}, "two variables named 'x'"),
        (lambda *_, charge: [], {}, "only a layer with several periods and storage"),
        (lambda *_, price: [], {}, "can only ask for dc_flow"),
        (capped, {"cup": 1.0}, "names 'cup'.*Did you mean 'cap'"),
        (capped, {"cap": np.nan}, r"parameters\['cap'\] must be"),
        (capped, {"cap": -np.inf}, "an infinity that nothing can meet"),
        (capped, [1.0], "must be a dict"),
        (
            lambda g, *_: [g <= cp.Parameter(7, name="cap")],
            {"cap": [1.0, 2]},
            r"'cap'\] must have shape \[..., 7",
        ),
        (lambda g, *_: [g <= cp.Parameter(name="cap", nonneg=True)], {"cap": -1.0}, ">= 0"),
        (None, {"cap": 1.0}, "without constraints"),
    ],
)
def test_bad_input_is_named(rules, parameters, message):
    with pytest.raises(InputError, match=message):
        HOUR.layer(constraints=rules)(**HOUR.call, parameters=parameters)


def spare(slope, most):
    def rules(generation, wind, flow):
        x = cp.Variable(name="x", nonneg=True)
        return cp.Problem(cp.Minimize(slope * x), [x <= most])

    return HOUR.layer(constraints=rules)


def test_the_tie_break_holds_no_cheap_variable_and_warns_of_a_huge_one():
    assert_allclose(spare(-1e-6, 5e3)(**HOUR.call).variables["x"], 5e3, rtol=1e-6)
    with pytest.raises(SolverError, match="falls without end"):
        spare(-1e-6, np.inf)(**HOUR.call)
    with pytest.warns(diffopf.DiffopfWarning, match="thousands of times"):
        assert_allclose(spare(-1e-3, 1e7)(**HOUR.call).variables["x"], 1e7, rtol=1e-6)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (lambda generation: [], "in that order"),
        (lambda generation, wind, flow, shed: [], "in that order"),
        (lambda flow, generation, wind: [], "in that order"),
        (lambda g, w, f: [np.nan * g[0] <= 3], "hold a NaN"),
        (lambda g, w, f: [g[0] <= cp.Variable(boolean=True)], "integer variable"),
    ],
)
def test_mistakes_in_the_function_are_named(rules, words):
    with pytest.raises(InputError, match=words):
        HOUR.layer(constraints=rules)
