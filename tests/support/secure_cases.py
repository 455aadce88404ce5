"""Seeded hours and days on a small grid with one of everything, and their comparison with the oracle."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from numpy.testing import assert_allclose

import diffopf
from diffopf.grid.model import Totals
from support.cases import pypower_case, quadratic
from support.day_oracle import solve_day, solve_hour
from support.grid_cases import dc_line

# Rows of the branches, and of the generators.
SHIFTER, TIE, PARALLEL, SPUR, OPEN = 1, 3, 7, 8, 9
STOPPED = 6
RESERVE_ARGUMENTS = [f"{way}_{key}" for way in ("up", "down") for key in ("requirement", "cost", "limit")]
CONSTANTS = {"on", "dc_efficiency", "charge_efficiency", "discharge_efficiency", "standing_loss"}
DAY_KINDS = [
    "plain",
    "budget",
    "mean_and_tail",
    "tiers",
    "probability",
    "scenario_price",
    "shedding",
    "outages",
    "quantities",
    "piecewise",
    "uneven_hours",
    "levels",
    "fixed_wind",
    "no_farms",
    "angles",
    "reserves",
    "schedule",
    "steps",
    "losses",
    "totals",
]


def meshed_grid(rng, piecewise=False):
    """A ring of six buses with a chord, a parallel line and a spur. Cheap power must cross it from bus 10."""
    ends = [
        (10, 20),
        (20, 30),
        (30, 40),
        (40, 50),
        (50, 60),
        (60, 10),
        (20, 50),
        (10, 20),
        (30, 70),
        (10, 40),
    ]
    branches = [(*pair, rng.uniform(0.08, 0.25), rng.uniform(30, 45)) for pair in ends]
    generators = [(10, 5, 170), (20, 2, 45), (30, 0, 90), (40, 3, 80), (60, 0, 80), (70, 0, 12), (50, 5, 50)]
    prices = np.array([8, 22, 38, 45, 30, 15, 1]) + rng.uniform(0, 4, 7)
    costs = [quadratic(rng.uniform(0.03, 0.12), price) for price in prices]
    if piecewise:
        for row in (0, 1, 4):
            power = np.array([0, 0.22, 0.55, 1]) * generators[row][2]
            spent = np.cumsum([7, *(np.diff(power) * (prices[row] + np.sort(rng.uniform(0, 14, 3))))])
            costs[row] = [1, 0, 0, 4, *np.stack([power, spent], 1).ravel()]
    case = pypower_case(rng.uniform(0.85, 1.15, 7) * [5, 25, 55, 45, 25, 40, 8], generators, branches, costs)
    case["branch"][SHIFTER, 9], case["branch"][TIE, 3], case["branch"][OPEN, 10] = 1.5, 0, 0
    case["gen"][STOPPED, 7], case["bus"][2, 4] = 0, 1.5
    return diffopf.load_grid(case | {"dcline": [dc_line(10, 40, 0, 9, 0.3, 0.04)]})


def survivable(grid):
    """All branches of ``meshed_grid`` that carry power and are no bridge."""
    return ~np.isin(np.arange(len(grid.branches.limit)), [SPUR, OPEN])


@dataclass(eq=False)
class Case:
    grid: diffopf.Grid
    farms: diffopf.WindFarms | None
    call: dict
    options: dict = field(default_factory=dict)
    is_day: bool = False
    _slopes: dict = field(default_factory=dict, init=False)

    def layer(self, backend="auto", **options):
        kind = diffopf.MultiPeriodLayer if self.is_day else diffopf.DispatchLayer
        return kind(self.grid, self.farms, backend, **self.options | options)

    def given(self, **changes):
        return replace(self, call=self.call | changes)

    def oracle(self, **changes):
        return (solve_day if self.is_day else solve_hour)(
            self.grid, self.farms, **self.options | self.call | changes
        )

    @cached_property
    def expected(self):
        return self.oracle()

    def leaves(self):
        return {
            k: torch.tensor(v, dtype=torch.float64, requires_grad=True)
            for k, v in self.call.items()
            if k not in CONSTANTS
        }

    def slopes(self, names, step=1e-4):
        """A direction that scales these arguments alike, and the oracle's central differences along it."""
        if names not in self._slopes:
            rng, values = np.random.default_rng(0), [np.asarray(self.call[name]) for name in names]
            share = rng.uniform(0.5, 1.5, values[0].shape) * (0.1 if names == ("beta",) else 1)
            if names == ("probability",):
                share -= share @ values[0]
            direction = [share * np.where(np.isfinite(value), value, 0) for value in values]
            ahead, behind = (
                vars(self.oracle(**{n: v + s * d for n, v, d in zip(names, values, direction, strict=True)}))
                for s in (step, -step)
            )
            arrays = [name for name in ahead if not isinstance(ahead[name], dict)]
            self._slopes[names] = direction, {k: (ahead[k] - behind[k]) / (2 * step) for k in arrays}
        return self._slopes[names]


def random_hour(seed, *, secure=False, piecewise=False, farms=True):
    rng = np.random.default_rng([seed, 1])
    grid = meshed_grid(rng, piecewise)
    call = {"scenarios": rng.uniform(4, 20, (12, 2)), "beta": 0.7, "mu": 1.1} if farms else {}
    wind = diffopf.WindFarms([30, 60], rng.uniform(45, 60, 2), 25.0) if farms else None
    return Case(grid, wind, call, {"outages": survivable(grid)} if secure else {})


def random_day(kind, seed, periods=4, count=8):
    """Load climbs faster than the cheap generators can, and two stores shift energy to the peak."""
    rng = np.random.default_rng([seed, 2])
    grid = meshed_grid(rng, kind == "piecewise")
    ramp = np.array([14, 9, np.inf, np.inf, 25, np.inf, 1]) * rng.uniform(0.8, 1.2, (2, 7))
    grid = replace(grid, generators=replace(grid.generators, ramp_up=ramp[0], ramp_down=ramp[1]))
    storage = diffopf.Storage(
        bus=[30, 60],
        power=rng.uniform(6, 9, 2),
        energy=rng.uniform([7, 20], [9, 25]),
        charge_efficiency=[0.95, 0.9],
        discharge_efficiency=[0.93, 0.97],
        standing_loss=[0.01, 0.02],
        charge_power=rng.uniform(5, 7, 2),
        min_energy=[0.5, 0],
        initial_energy=[None, 3.0],
        charge_cost=0.2,
        discharge_cost=[0.3, 0.1],
        holding_cost=[0.01, 0.03],
    )
    price = list(rng.uniform(45, 60, 2))
    if kind == "tiers":
        price[0] = diffopf.Tiers([0, 1.3, 4.1], price[0] * np.array([0.5, 0.9, 2]))
    farms, options = diffopf.WindFarms([30, 60], price, 25.0), {"storage": storage}
    shape = np.interp(np.linspace(0, 3, periods), range(4), [0.6, 0.8, 1.3, 0.85])[:, None]
    call = {"load": grid.load * shape * rng.uniform(0.95, 1.05, (periods, 7))}
    if kind == "no_farms":
        return Case(grid, None, call, options, is_day=True)
    call |= {"scenarios": rng.uniform(2, 16, (count, periods, 2)), "beta": 0.7, "mu": 1.1}

    def around(values, spread):
        return values * rng.uniform(1 - spread, 1 + spread, (periods, len(values)))

    if kind == "budget":
        call["budget"] = call.pop("mu") * 80 * periods
    elif kind == "mean_and_tail":
        call["mean_weight"] = 0.6
    elif kind == "tiers":
        call["tier_price"] = (farms.tier_price + np.arange(3)) * rng.uniform(0.9, 1.1, (periods, 1, 1))
    elif kind == "probability":
        call["probability"] = rng.dirichlet(np.full(count, 3.0))
    elif kind == "scenario_price":
        call["scenario_price"] = farms.price * rng.uniform(0.8, 1.2, (count, periods, 2))
    elif kind == "shedding":
        options["shed_price"], call["load"] = 70.0, 1.9 * call["load"]
    elif kind == "outages":
        options["outages"], call["outage_limit"] = survivable(grid), around(1.15 * grid.branches.limit, 0.1)
    elif kind in ("quantities", "piecewise"):
        generators = grid.generators
        call |= {
            "p_min": around(generators.p_min, 0.5),
            "p_max": around(generators.p_max, 0.1),
            "linear_cost": around(generators.cost.linear, 0.1),
            "quadratic_cost": around(generators.cost.quadratic + 0.01, 0.3),
            "line_limit": around(grid.branches.limit, 0.1),
            "capacity": around(np.array([8.0, 25.0]), 0.3),
            "price": around(farms.price, 0.2),
            "ramp_up": 0.9 * ramp[0],
            "ramp_down": 0.8 * ramp[1],
            "initial_generation": np.array([45.0, 12, 1, 3, 2, 10, 7]),
            "storage_power": 0.9 * storage.power,
            "storage_energy": 0.9 * storage.energy,
        }
    elif kind == "uneven_hours":
        options |= {"period_hours": rng.uniform(0.25, 2, periods), "cost_hours": rng.uniform(0.5, 3, periods)}
    elif kind == "levels":
        call |= {"initial_energy": np.array([2.0, 4.0]), "final_energy": np.array([3.0, 6.0])}
        call |= {"inflow": around(np.array([1.0, 0.5]), 0.5), "energy_min": around(np.array([2.0, 1.0]), 0.2)}
        call["energy_max"] = around(np.array([5.5, 11.0]), 0.1)
    elif kind == "fixed_wind":
        call["fixed_wind"] = around(np.array([10.0, 12.0]), 0.3)
    elif kind == "angles":
        grid, call["line_limit"] = with_angle_limits(grid), around(grid.branches.limit, 0.05)
    elif kind == "reserves":
        options["reserves"] = random_reserves(rng)
        call |= {name: around(getattr(options["reserves"], name), 0.1) for name in RESERVE_ARGUMENTS}
    elif kind == "schedule":
        call["on"] = np.ones((periods, 7), bool)
        call["on"][: periods // 2, 1] = call["on"][periods // 2 :, 4] = call["on"][::3, 5] = False
    elif kind == "steps":
        free = np.inf
        call["max_rise"] = around(np.array([9, free, 12, free, free, free, free]), 0.3)
        call["max_fall"] = around(np.array([free, 3, 10, free, free, free, free]), 0.3)
        call["initial_generation"] = np.array([45.0, free, free, free, 2, free, free])
        call |= {name: around(np.array([1.5]), 0.3) for name in ("dc_max_rise", "dc_max_fall")}
        call["initial_dc_flow"] = np.array([0.5])
        call["dc_efficiency"] = np.where(np.arange(periods)[:, None] < periods - 1, 1.2, 0.05)
    elif kind == "losses":
        call |= {
            name: around(np.array([0.9, 0.85]), 0.1) for name in ("charge_efficiency", "discharge_efficiency")
        }
        call |= {
            "standing_loss": around(np.array([0.02, 0.03]), 0.9),
            "dc_efficiency": around(np.array([0.8]), 0.2),
        }
        call |= {
            "charge_max": around(np.array([9.0, 2]), 0.2),
            "discharge_max": around(np.array([2.0, 4]), 0.2),
        }
        call |= {"inflow": around(np.array([4.0, 0.5]), 0.2), "spill_cost": around(np.array([1.0, 2]), 0.5)}
    elif kind == "totals":
        rate = around(np.array([0.9, 0.4, 0.5, 1.0]), 0.1)
        row, generator = np.array([0, 0, 0, 1]), np.array([0, 1, 4, 3])
        grid = replace(
            grid, totals=Totals(("co2", "must run"), row, generator, rate, {"store 2": np.array([0.3, 0])})
        )
        call |= {
            "total_min": np.array([-np.inf, 35.0 * periods]),
            "total_max": np.array([55.0 * periods, np.inf]),
        }
        options |= {"period_hours": rng.uniform(0.8, 2, periods), "cost_hours": rng.uniform(0.5, 3, periods)}
    return Case(grid, farms, call, options, is_day=True)


def with_angle_limits(grid):
    """Those of the two lines from the cheap bus to bus 20 and 60 are tighter than their flow limits."""
    branches = grid.branches
    tight = np.where(
        np.isin(np.arange(10), [0, 5]), [0.7, *[0.8] * 9] * branches.limit / branches.susceptance, np.inf
    )
    return replace(grid, branches=replace(branches, angle_min=-tight, angle_max=tight))


def random_reserves(rng, **changes):
    """Two zones that overlap, and a generator that is in neither."""
    zones = np.array([[1, 1, 1, 1, 1, 0, 1], [0, 1, 0, 1, 1, 0, 0]], bool)
    numbers = {
        "up_requirement": rng.uniform([30, 18], [36, 22]),
        "down_requirement": rng.uniform([13, 7], [17, 9]),
        **{f"{way}_cost": rng.uniform(1, 6, 7) for way in ("up", "down")},
        "up_limit": rng.uniform(9, 13, 7),
        "down_limit": rng.uniform(4, 7, 7),
    }
    return diffopf.Reserves(zones, **numbers | changes)


def assert_matches_oracle(out, case, fields=("generation", "wind", "flow", "lmp")):
    assert_allclose(out.objective.detach(), case.expected.objective, rtol=1e-6)
    for name in fields:
        if name != "wind" or case.farms is not None:
            assert_allclose(
                getattr(out, name).detach(), getattr(case.expected, name), atol=1e-3, err_msg=name
            )


def assert_gradients_match(case, backend, arguments, fields=("objective", "generation", "flow", "lmp")):
    """Each of ``arguments`` is a name, or a tuple of names that move together, and must bind."""
    leaves = case.leaves()
    out = case.layer(backend)(**case.call | leaves)
    assert_matches_oracle(out, case, [name for name in fields if name != "objective"])
    for name in fields:
        value = getattr(out, name)
        weight = np.random.default_rng(1).uniform(0.5, 1.5, value.shape)
        found = torch.autograd.grad(
            value, list(leaves.values()), torch.tensor(weight), retain_graph=True, materialize_grads=True
        )
        gradient = dict(zip(leaves, found, strict=True))
        for names in (names if isinstance(names, tuple) else (names,) for names in arguments):
            direction, slopes = case.slopes(names)
            assert abs(slopes["objective"]) > 0.1, f"{names} does not bind"
            slope = sum((gradient[n].numpy() * d).sum() for n, d in zip(names, direction, strict=True))
            expected = (weight * slopes[name]).sum()
            size = np.abs(weight * slopes[name]).sum()
            assert abs(slope - expected) < 1e-3 * size + 5e-3, (name, names, slope, expected)
    return out
