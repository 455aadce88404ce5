"""A plan that foresees real time, against an independent statement and closed forms."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support.cases import pypower_case, quadratic
from support.secure_cases import Case, meshed_grid, random_reserves, survivable
from support.stand_in_device import DEVICE, OnDevice, Recorder
from support.sweeps import first_by_default
from support.two_stage_oracle import solve_two_stages

import diffopf
from diffopf import InputError
from diffopf.layer.two_stage import resting

KINDS = [
    "cvar",
    "mean",
    "blend",
    "probability",
    "piecewise",
    "load",
    "trips",
    "reserves",
    "outages",
    "no_farms",
]


class TwoStages(Case):
    def layer(self, backend="auto", **options):
        return diffopf.TwoStageLayer(self.grid, self.farms, backend, **self.options | options)

    def oracle(self, **changes):
        return solve_two_stages(self.grid, self.farms, **self.options | self.call | changes)


def random_case(kind, seed=0, count=24):
    rng = np.random.default_rng([seed, 3])
    grid, farms = meshed_grid(rng, kind == "piecewise"), diffopf.WindFarms([30, 60], 50.0, 40.0)
    options = {"reach": rng.uniform(3, 9, 7), "up_premium": rng.uniform(4, 20, 7), "shed_price": 300.0}
    options["down_premium"] = rng.uniform(2, 8, 7)
    call = {"scenarios": rng.uniform(0, 35, (count, 2)), "beta": 0.86}
    if kind != "cvar":
        call["mean_weight"] = 1.0 if kind == "mean" else 0.4
    if kind == "probability":
        call["probability"] = rng.dirichlet(np.full(count, 3.0))
    elif kind == "piecewise":
        costs = replace(grid.generators.cost, quadratic=np.zeros(7))
        grid = replace(grid, generators=replace(grid.generators, cost=costs))
    elif kind in ("load", "no_farms"):
        call["scenario_load"] = grid.load * rng.uniform(0.8, 1.2, (count, 7))
    elif kind == "trips":
        call["scenario_p_max"] = np.tile(1.02 * grid.generators.p_max, (count, 1))
        call["scenario_p_max"][0, 1], call["scenario_p_max"][:, 5] = 0, rng.uniform(2, 11, count)
        options["reach"][5], call["on"] = 0.0, np.arange(7) != 3
    elif kind == "reserves":
        options |= {
            "reserves": random_reserves(rng, up_requirement=[4, 2], down_requirement=0),
            "reach": "reserves",
        }
    elif kind == "outages":
        options["outages"], call["outage_limit"] = survivable(grid), 1.15 * grid.branches.limit
    if kind == "no_farms":
        farms, _ = None, call.pop("scenarios")
    return TwoStages(grid, farms, call, options)


@pytest.mark.parametrize("seed", first_by_default(range(6)))
@pytest.mark.parametrize("kind", KINDS)
def test_the_objective_is_the_optimum(kind, seed):
    case = random_case(kind, seed)
    out = case.layer()(**case.call)
    assert_allclose(out.objective, case.expected.objective, rtol=1e-6)
    assert_allclose(out.lmp, case.expected.lmp, atol=2e-2)
    if kind != "cvar":
        assert_allclose(out.scenario_cost, case.expected.scenario_cost, rtol=1e-5)


GRADIENTS = {
    "cvar": ["scenarios", "beta"],
    "blend": ["scenarios", "mean_weight", "load", "linear_cost", "quadratic_cost", "line_limit"],
    "probability": ["probability", "beta"],
    "piecewise": ["scenarios", "linear_cost"],
    "load": ["scenario_load"],
    "trips": ["scenario_p_max"],
    "reserves": ["up_cost", "down_cost", "up_limit", "scenarios"],
    "outages": ["outage_limit"],
}


@pytest.mark.parametrize("seed", first_by_default(range(3)))
@pytest.mark.parametrize("kind", GRADIENTS)
def test_gradients_match_the_oracles_finite_differences(kind, seed):
    case = random_case(kind, seed)
    grid, reserves, costs = case.grid, case.options.get("reserves"), case.grid.generators.cost
    own = {"load": grid.load, "line_limit": grid.branches.limit, "linear_cost": costs.linear}
    own |= {"quadratic_cost": costs.quadratic} | (vars(reserves) if reserves else {})
    case = case.given(**{name: own[name] for name in GRADIENTS[kind] if name in own})
    leaves = case.leaves()
    out = case.layer()(**case.call | leaves)
    for name in GRADIENTS[kind]:
        (direction,), slopes = case.slopes((name,))
        (gradient,) = torch.autograd.grad(out.objective, leaves[name], retain_graph=True)
        assert_allclose(
            (gradient.numpy() * direction).sum(), slopes["objective"], rtol=1e-3, atol=2e-3, err_msg=name
        )


@pytest.mark.parametrize("seed", first_by_default(range(3)))
@pytest.mark.parametrize("kind", GRADIENTS)
def test_the_plans_gradients_match_its_finite_differences(kind, seed):
    """Another solver would break ties otherwise, so the differences are the layer's own."""
    case = random_case(kind, seed)
    layer, leaves, rng = case.layer(), case.leaves(), np.random.default_rng(0)

    def read(**changes):
        out = layer(**case.call | changes)
        return torch.cat([out.generation, out.wind, out.lmp, out.realized_cost([9.0, 14.0])[None] / 100])

    weight = torch.tensor(rng.normal(size=len(read())))
    gradients = torch.autograd.grad(read(**leaves) @ weight, list(leaves.values()))
    for (name, leaf), gradient in zip(leaves.items(), gradients, strict=True):
        value, share = leaf.detach(), torch.tensor(rng.uniform(0.5, 1.5, leaf.shape))
        direction = value * (share - share @ value if name == "probability" else share)
        slopes = (read(**{name: value + 1e-5 * direction}) - read(**{name: value - 1e-5 * direction})) / 2e-5
        error = (gradient * direction).sum() - slopes @ weight
        assert abs(error) < 1e-3 * (slopes * weight).abs().sum() + 2e-2, name


def two_units():
    """A slow cheap unit and a dear one, beside a farm and 100 MW of load."""
    case = pypower_case(
        [100, 0], [(10, 0, 200), (20, 0, 200)], [(10, 20, 0.1, 500)], [quadratic(0, 10), quadratic(0, 40)]
    )
    return diffopf.load_grid(case), diffopf.WindFarms(10, 1.0, 80.0)


def test_the_plan_is_the_newsvendors_quantile():
    """A MW too many costs 10 in curtailed wind, and one too few 30 more: so plan for the wind's quartile."""
    layer, wind = (
        diffopf.TwoStageLayer(*two_units(), reach=[0, 200]),
        torch.arange(10.0, 60, 5)[:, None].double(),
    )
    out = layer(wind.requires_grad_(), mean_weight=1)
    assert_allclose(out.generation.detach()[0], 80, atol=1e-6)
    assert_allclose(out.scenario_cost.detach(), 800 + 40 * (20 - wind.detach()[:, 0]).clamp(min=0), rtol=1e-8)
    assert_allclose(torch.autograd.grad(out.generation[0], wind)[0][:, 0], -np.eye(10)[2], atol=1e-6)


def test_a_tie_goes_to_the_dispatch_for_the_mean_wind():
    out = diffopf.TwoStageLayer(*two_units(), reach=200)([[10.0], [30.0], [50.0]], beta=0.5)
    assert_allclose([*out.generation, *out.wind], [70, 0, 30], atol=1e-3)
    assert_allclose(out.scenario_cost, [900, 700, 500], rtol=1e-8)


def test_a_p_max_that_is_only_rounded_is_no_trip():
    grid, farms = two_units()
    layer, p_max = diffopf.TwoStageLayer(grid, farms, reach=[0, 200]), np.array([150.1, 200])
    call = {"scenarios": [[10.0], [50.0]], "mean_weight": 1, "p_max": p_max}
    assert_allclose(layer(**call, scenario_p_max=[p_max * (1 - 1e-7)] * 2).objective, 900)
    assert_allclose(layer(**call, scenario_p_max=[p_max - 1] * 2).objective, 700)


@pytest.mark.parametrize("kind", ["cvar", "reserves"])
def test_redispatch_settles_the_plan_at_its_scenario_costs(kind):
    case = random_case(kind)
    out, options = case.layer()(**case.call), {k: v for k, v in case.options.items() if k != "reserves"}
    settled = diffopf.RedispatchLayer(case.grid, case.farms, **options)(out, case.call["scenarios"]).objective
    assert_allclose(settled, out.scenario_cost + (out.reserve_cost or 0), rtol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(out)).realized_cost(case.call["scenarios"]), settled)


def test_scenarios_that_only_the_plan_makes_dear_join_the_working_set():
    """The reference's worst scenarios all lack wind. A plan for those alone would drown in the low loads."""
    case = random_case("cvar", count=60)
    low = np.where(np.arange(60) < 8, 0.62, 1.0)[:, None] * case.grid.load
    case = case.given(scenario_load=low, beta=0.95)
    assert_allclose(case.layer()(**case.call).objective, case.expected.objective, rtol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_members_are_as_if_alone_and_a_failed_one_is_zero(backend):
    case = random_case("cvar")
    load = torch.tensor(case.grid.load * [[1.0], [9.0], [0.8]], requires_grad=True)
    out = case.layer(backend, on_failure="status")(**case.call | {"beta": [0.86, 0.5, 0.7]}, load=load)
    assert out.status.tolist() == [0, 1, 0]
    assert not out.scenario_cost[1].any()
    (gradient,) = torch.autograd.grad(out.objective.sum(), load)
    assert_allclose(gradient, out.lmp.detach(), atol=1e-2)
    alone = case.layer()(**case.call | {"beta": 0.7}, load=load[2].detach())
    assert_allclose(out.generation[2].detach(), alone.generation, atol=1e-3)
    with pytest.raises(diffopf.InfeasibleError, match=r"member \[1\].*too little capacity.*units on\."):
        case.layer(backend)(**case.call, load=load)


def test_an_empty_batch_and_one_in_which_all_fail():
    case = random_case("cvar")
    layer = case.layer(on_failure="status")
    assert layer(np.zeros((0, 5, 2))).scenario_cost.shape == (0, 5)
    wind = torch.ones(5, 2, requires_grad=True)
    layer(wind, load=9 * case.grid.load).objective.backward()
    assert not wind.grad.any()


def test_copies_and_transforms_give_the_same():
    case = random_case("reserves", count=8)
    layer, wind = case.layer(), torch.tensor(case.call["scenarios"], requires_grad=True)
    layer(wind).objective.backward()
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_allclose(torch.func.grad(lambda x, other=other: other(x).objective)(wind.detach()), wind.grad)
    assert layer(wind.detach().float()).scenario_cost.dtype == torch.float32


def test_a_mean_weight_of_zero_has_its_one_sided_gradient():
    case = random_case("cvar")
    weight, layer = torch.zeros((), dtype=torch.float64, requires_grad=True), case.layer()
    (gradient,) = torch.autograd.grad(layer(**case.call, mean_weight=weight).generation[0], weight)
    ahead, here = (layer(**case.call, mean_weight=value).generation[0] for value in (2e-3, 1e-3))
    assert_allclose(gradient, (ahead - here) / 1e-3, rtol=2e-2, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "call", "words"),
    [
        ({"backend": "cvxpy"}, {}, "not available with backend='cvxpy'"),
        ({"reach": "reserves"}, {}, "there are none"),
        ({"reach": -1}, {}, "reach"),
        ({}, {"mu": 1.0}, "mu has no part"),
        ({}, {"scenario_load": np.ones((3, 7))}, "scenario"),
    ],
)
def test_bad_input_is_named(options, call, words):
    case = random_case("cvar")
    with pytest.raises(InputError, match=words):
        case.layer(**options)(**case.call | call)


def test_it_sheds_where_that_pays_though_the_reference_never_does():
    """The reference has output to spare. Shedding in a rare scenario is cheaper than that fuel in all."""
    layer = diffopf.TwoStageLayer(*two_units(), reach=0, shed_price=45.0)
    out = layer([[30.0], [50.0]], scenario_load=[[80.0, 0], [60, 0]], probability=[0.1, 0.9], mean_weight=1)
    assert_allclose(out.generation, [20, 0], atol=1e-5)  # the least that meets the plan's own load
    assert_allclose(out.scenario_cost, [200 + 45 * 30, 200], rtol=1e-7)


@pytest.mark.parametrize("time", first_by_default(["2020-01-15 18:00", "2020-07-15 15:00"]))
def test_rts_gmlc_and_its_gradient(time):
    study = diffopf.load_study("rts-gmlc")
    units = study.grid.generators
    options = {"reach": units.ramp_up / 6, "up_premium": 0.5 * units.cost.linear, "down_premium": 5.0}
    call = {
        "scenarios": study.sample(6, seed=0, time=time).double().numpy(),
        "load": study.load_at([time])[0],
    }
    case = TwoStages(study.grid, study.farms, call | {"beta": 0.6, "mean_weight": 0.5}, options)
    leaves = case.leaves()
    out = case.layer()(**leaves)
    assert_allclose(out.objective.item(), case.expected.objective, rtol=1e-6)
    (direction,), slopes = case.slopes(("scenarios",))
    (gradient,) = torch.autograd.grad(out.objective, leaves["scenarios"])
    assert_allclose((gradient.numpy() * direction).sum(), slopes["objective"], rtol=1e-3)


def test_a_plan_stays_on_its_inputs_device():
    case = random_case("trips", count=6)
    layer, wind = case.layer(), torch.tensor(case.call["scenarios"])
    with Recorder():  # which refuses to mix devices
        found = layer(**case.call | {"scenarios": OnDevice(wind).requires_grad_()}).objective
        assert found.device == DEVICE
        found = found.cpu()
    assert_allclose(found.detach(), layer(**case.call).objective)


@pytest.mark.slow
def test_jacrev_and_compile_give_the_same():
    case = random_case("cvar", count=6)
    layer, wind = case.layer(), torch.tensor(case.call["scenarios"]) * torch.tensor([1.0, 0.5])[:, None, None]

    def cost(scenarios):
        return layer(scenarios, beta=0.5).realized_cost([9.0, 14.0])

    assert_allclose(torch.func.jacrev(cost)(wind), torch.autograd.functional.jacobian(cost, wind), atol=1e-7)
    assert_allclose(torch.compile(cost, backend="eager")(wind), cost(wind))


def test_a_grid_of_one_bus():
    case = pypower_case([100], [(10, 0, 200), (10, 0, 200)], [], [quadratic(0, 10), quadratic(0, 40)])
    layer = diffopf.TwoStageLayer(diffopf.load_grid(case), diffopf.WindFarms(10, 1.0, 80.0), reach=[0, 200])
    assert_allclose(layer([[10.0], [50.0]], beta=0.5).objective, 900)


@pytest.mark.parametrize("kind", ["cvar", "blend", "piecewise"])
def test_a_wrong_guess_at_the_resting_generators_is_corrected(kind, monkeypatch):
    case, proved, sides = random_case(kind), resting.Resting.proved, []
    case.options["shed_price"] = 60.0
    expected = case.layer()(**case.call)
    monkeypatch.setattr(resting, "_MARGIN", -1e3)  # every generator at a bound is taken to rest
    monkeypatch.setattr(resting.Resting, "proved", lambda *given: sides.append(given[1]) or proved(*given))
    out = case.layer()(**case.call)
    assert sides[0].count_nonzero() > sides[-1].count_nonzero()
    assert_allclose(out.objective, case.expected.objective, rtol=1e-6)
    assert_allclose(out.generation, expected.generation, atol=1e-4)
