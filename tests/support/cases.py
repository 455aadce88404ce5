"""Seeded random problems, small enough for an oracle."""

from types import SimpleNamespace

import numpy as np

import diffopf

BACKENDS = ["auto", "torch", "cvxpy"]
NATIVE = ["auto", "torch"]

AP1_KINDS = [
    "plain",
    "congested",
    "ties",
    "one_scenario",
    "tail_below_one_scenario",
    "beta_zero",
    "linear_costs",
    "piecewise_costs",
    "zero_price",
    "shared_bus",
    "no_capacity",
    "shedding",
]
MODEL_KINDS = [
    "budget",
    "tiers",
    "mean_and_tail",
    "risk_neutral",
    "probability",
    "scenario_price",
    "everything",
]


def pypower_case(load, generators, branches, costs):
    """Buses are numbered 10, 20, ...; generators are (bus, min, max), branches (from, to, x, limit)."""
    bus = np.zeros((len(load), 13))
    bus[:, 0], bus[:, 1], bus[:, 2] = 10 * np.arange(1, len(load) + 1), 1, load
    bus[:, [6, 7, 10, 11, 12]], bus[:, 9], bus[0, 1] = 1, 135, 3
    gen = np.zeros((len(generators), 21))
    gen[:, [0, 9, 8]], gen[:, [5, 7]], gen[:, 6] = generators, 1, 100
    branch = np.zeros((len(branches), 13))
    branch[:, [0, 1, 3, 5]], branch[:, 10:] = np.reshape(branches, (-1, 4)), (1, -360, 360)
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": bus,
        "gen": gen,
        "branch": branch,
        "gencost": np.array(costs),
    }


def quadratic(square, linear):
    return [2, 0, 0, 3, square, linear, 0, 0, 0, 0, 0, 0]


def random_problem(kind, seed):
    rng = np.random.default_rng([seed, *kind.encode()])
    size, farm_count = 8, 3
    numbers = 10 * np.arange(1, size + 1)
    ends = [(numbers[i], numbers[(i + 1) % size]) for i in range(size)] + [(10, 40), (30, 70), (20, 60)]
    limits = {"congested": (16, 26), "shedding": (22, 40), "everything": (22, 40)}.get(kind, (45, 90))
    branches = [(*pair, rng.uniform(0.05, 0.3), rng.uniform(*limits)) for pair in ends]
    generators = [(bus, rng.uniform(0, 5), rng.uniform(60, 90)) for bus in (10, 30, 30, 50, 70)]
    costs = [
        quadratic(0 if kind == "linear_costs" else rng.uniform(0.02, 0.2), rng.uniform(10, 30))
        for _ in range(5)
    ]
    if kind == "piecewise_costs":
        power = np.array([0, 20, 45, 90])
        spent = [np.cumsum([7, *(np.diff(power) * np.sort(rng.uniform(10, 40, 3)))]) for _ in range(4)]
        costs[:4] = [[1, 0, 0, 4, *np.stack([power, cost], 1).ravel()] for cost in spent]
    load = rng.uniform(15, 35, size) * (2.5 if kind == "shedding" else 1)
    if kind == "congested":
        generators[0], costs[0] = (10, 0, 150), quadratic(0.01, 5)  # enough to fill the lines around it
    case = pypower_case(load, generators, branches, costs)

    count = {"one_scenario": 1, "tail_below_one_scenario": 12}.get(kind, 140)
    mixing = rng.normal(size=(farm_count, farm_count))
    scenarios = np.abs(rng.uniform(15, 25, farm_count) + 4 * rng.normal(size=(count, farm_count)) @ mixing)
    if kind == "ties":
        scenarios = np.tile(np.clip(np.round(scenarios[: count // 2] / 4) * 6 - 15, 0, 24), (2, 1))
    price = list(rng.uniform(25, 60, farm_count))
    if kind == "zero_price":
        price[1] = 0.0
    if kind in ("tiers", "everything"):
        price[0] = diffopf.Tiers([0, 1.3, 4.1], price[0] * np.array([0.5, 0.9, 2]))
        price[2] = diffopf.Tiers([0, 2.2], price[2] * np.array([0.4, 1.1]))
    farms = diffopf.WindFarms(
        bus=[20, 20 if kind == "shared_bus" else 60, 80],
        price=price,
        capacity=None if kind == "no_capacity" else rng.uniform(25, 40, farm_count),
    )

    call = {"mu": rng.uniform(0.5, 1.6), "beta": 0.0 if kind == "beta_zero" else rng.uniform(0.85, 0.96)}
    if kind == "tail_below_one_scenario":
        call["beta"] = 0.97
    if kind in ("budget", "everything"):
        call["budget"] = call.pop("mu") * 150
    if kind in ("mean_and_tail", "everything", "risk_neutral"):
        call["mean_weight"] = 1.0 if kind == "risk_neutral" else rng.uniform(0.2, 0.8)
    if kind in ("probability", "everything"):
        call["probability"] = rng.dirichlet(np.full(count, 2.0))
    if kind in ("scenario_price", "everything"):
        call["scenario_price"] = (
            farms.price * rng.uniform(0.8, 1.2, scenarios.shape) * (1 + 3 / (3 + scenarios))
        )
    setup = {"shed_price": 200.0} if kind in ("shedding", "everything") else {}
    return SimpleNamespace(
        case=case, grid=diffopf.load_grid(case), farms=farms, scenarios=scenarios, call=call, setup=setup
    )
