"""Dispatch, LMPs and stored energy agree with MOST's examples of ramps and storage.

The figures are those of t_most_tlmp in MATPOWER 8.1. Each example has one price for the whole grid, and a
load that is a generator with negative output. Loads lie a hair off round numbers, so that prices are unique.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

import diffopf
from conform.outcomes import LMP_TOLERANCE, Checks, Outcome
from diffopf.grid.storage import Storage

ENERGY_TOLERANCE = 1e-3  # MW and MWh


class Unit(NamedTuple):
    capacity: float  # MW; 0 for the load, which comes last
    price: float  # $/MWh; for the load, what it will pay
    ramp: float = np.inf  # MW/h


class Example(NamedTuple):
    units: list[Unit]
    start: list[float]  # MW of each unit before the first period
    load: list[float]  # MW in each period
    generation: list[list[float]]  # [units, periods] MW
    lmp: list[float]
    energy: list[float] | None = None  # MWh in the store before the first period, and after each
    energy_max: list[float] | None = None


_RAMPING = [Unit(500, 25, 500), Unit(500, 30, 50), Unit(0, 1000)]
_ELASTIC = [Unit(200, 16.3, 40), Unit(0, 17.7, 60)]
_INELASTIC = [Unit(200, 16.3, 40), Unit(0, 1000)]
EXAMPLES = {
    "1": Example(
        _RAMPING,
        start=[450, 50, -420],
        load=[419.999, 589.999, 589.999],
        generation=[[380, 500, 500], [39.999, 89.999, 89.999], [-419.999, -589.999, -589.999]],
        lmp=[25, 35, 30],
    ),
    "2, window 1": Example(
        _RAMPING,
        start=[450, 50, -420],
        load=[419.999, 599.999],
        generation=[[370, 500], [49.999, 99.999], [-419.999, -599.999]],
        lmp=[25, 35],
    ),
    "2, window 2": Example(
        _RAMPING,
        start=[370, 49.999, -419.999],
        load=[590, 590],
        generation=[[500, 500], [90, 90], [-590, -590]],
        lmp=[30, 30],
    ),
    "3, window 1": Example(
        _ELASTIC,
        start=[200, -200],
        load=[199.9, 219.1],
        generation=[[199.9, 200], [-199.9, -219]],
        lmp=[16.3, 17.7],
        energy=[20, 20, 1],
    ),
    "3, window 2": Example(
        _ELASTIC,
        start=[199.9, -199.9],
        load=[219.1, 118.8999],
        generation=[[159.9, 119.9], [-178.8999, -118.8999]],
        lmp=[15.7, 13.6],
        energy=[20, 1.0001, 2.0002],
    ),
    "4, window 1": Example(
        _INELASTIC,
        start=[200, -200],
        load=[199.9, 218.89999],
        generation=[[199.8, 200], [-199.9, -218.9]],
        lmp=[16.3, 16.3],
        energy=[20, 19.9, 1],
        energy_max=[19.9, 50],  # MOST settles a tie by making the store give 0.1 MW in the first period
    ),
    "4, window 2": Example(
        _INELASTIC,
        start=[199.8, -199.9],
        load=[218.8999, 158.7],
        generation=[[200, 160], [-218.9, -158.7]],
        lmp=[19, 13.6],
        energy=[19.9, 1, 2.3],
    ),
}


def _grid(units: list[Unit]) -> diffopf.Grid:
    """Generators on one bus and the load on another, with ramps in the column that MOST reads."""
    gen = np.zeros((len(units), 21))
    gen[:, 0], gen[:, 7] = [1] * (len(units) - 1) + [2], 1
    gen[:, 8], gen[:, 18] = [unit.capacity for unit in units], [unit.ramp / 2 for unit in units]
    gen[-1, 9] = -1000
    bus = [[number, kind, 0, 0, 0, 0, 1, 1, 0] for number, kind in ((1, 3), (2, 1))]
    gencost = [[2, 0, 0, 2, unit.price, 0] for unit in units]
    branch = [[1, 2, 0, 0.01, 0, 0, 0, 0, 0, 0, 1]]
    return diffopf.load_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost})


def check(example: Example) -> Outcome:
    p_min = np.zeros((len(example.load), len(example.units)))
    p_min[:, -1] = np.negative(example.load)
    call = {"p_min": p_min, "initial_generation": np.array(example.start, dtype=float)}
    storage = None
    if example.energy is not None:
        # It asks 15.7 $/MWh for what it gives, and pays 13.6 for what it takes.
        storage = Storage(
            [1],
            25,
            50,
            min_energy=1,
            initial_energy=example.energy[0],
            discharge_cost=15.7,
            charge_cost=-13.6,
        )
    if example.energy_max is not None:
        call["energy_max"] = np.array(example.energy_max)[:, None]
    out = diffopf.MultiPeriodLayer(_grid(example.units), storage=storage)(**call)

    dispatch = np.abs(out.generation.numpy().T - example.generation).max()
    if example.energy is not None:
        dispatch = np.maximum(dispatch, np.abs(out.energy.numpy()[:, 0] - example.energy[1:]).max())
    lmp = np.abs(out.lmp.numpy().T - example.lmp).max()
    agrees = dispatch <= ENERGY_TOLERANCE and lmp <= LMP_TOLERANCE
    return Outcome(
        "agrees" if agrees else "FAILS", f"dispatch within {dispatch:.0e} MW, LMPs within {lmp:.0e} $/MWh"
    )


def checks() -> Checks:
    for name, example in EXAMPLES.items():
        yield f"example {name}", partial(check, example)
