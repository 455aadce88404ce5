"""Days, ramps, storage and outages give PyPSA's objectives on three of its example networks.

The figures are in $, from PyPSA 1.4.0 with HiGHS 1.16.1. The networks are by PyPSA's contributors
(CC BY 4.0); in those whose names end in -dispatch, capacities are fixed and the cap on CO2 is removed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import diffopf
from conform.outcomes import ORACLE_TOLERANCE, Checks, Outcome, against, load_noting
from diffopf.grid.model import Timeline

RAMPS = {"Nuclear": 0.05, "Brown Coal": 0.1, "Hard Coal": 0.2}  # shares of capacity an hour
STRENGTHENED_LINES, STRENGTHENED_MW = ("316", "527", "602"), 1200.0
LOST_LINES = ("1", "2")


def _read(path: Path) -> tuple[diffopf.Grid, Timeline]:
    grid, _ = load_noting(path)
    if grid.timeline is None:
        raise diffopf.InputError(f"{path} was read without its periods")
    return grid, grid.timeline


def _objective(grid: diffopf.Grid, timeline: Timeline, outages: np.ndarray | None = None) -> float:
    layer = diffopf.MultiPeriodLayer(
        grid, period_hours=timeline.hours, cost_hours=timeline.cost_hours, outages=outages
    )
    return float(layer(**timeline.arguments).objective)


def as_it_is(path: Path) -> float:
    return _objective(*_read(path))


def without_storage(path: Path) -> float:
    grid, timeline = _read(path)
    return _objective(replace(grid, storage=None), timeline)


def with_ramps(path: Path) -> float:
    grid, timeline = _read(path)
    table = pd.read_csv(path / "generators.csv")
    ramp = (table["carrier"].map(RAMPS) * table["p_nom"]).fillna(np.inf).to_numpy()
    return _objective(
        replace(grid, generators=replace(grid.generators, ramp_up=ramp, ramp_down=ramp)), timeline
    )


def first_hour(path: Path, lost: tuple[str, ...] = ()) -> float:
    grid, day = _read(path)
    names = pd.read_csv(path / "lines.csv", dtype=str)["name"].tolist()  # lines are the first branches

    def among(lines: tuple[str, ...]) -> np.ndarray:
        return np.isin(np.arange(len(grid.branches.limit)), [names.index(line) for line in lines])

    limit = np.where(among(STRENGTHENED_LINES), STRENGTHENED_MW, grid.branches.limit)
    arguments = {name: values[:1] for name, values in day.arguments.items()}
    hour = Timeline(day.label[:1], day.hours[:1], day.cost_hours[:1], arguments)
    grid = replace(grid, branches=replace(grid.branches, limit=limit))
    return _objective(grid, hour, among(lost) if lost else None)


FIGURES: list[tuple[str, str, Callable[[Path], float], float]] = [
    ("ac-dc-meshed-dispatch", "", as_it_is, 9_178.4695),
    ("storage-hvdc-dispatch", "", as_it_is, 33_370.7463),
    ("scigrid-de", ", first hour", first_hour, 332_383.5140),
    ("scigrid-de", ", first hour, outages", partial(first_hour, lost=LOST_LINES), 339_758.4578),
    ("scigrid-de", "", as_it_is, 6_684_817.3236),
    ("scigrid-de.nc", "", as_it_is, 6_684_817.3236),
    ("scigrid-de", ", no storage", without_storage, 6_948_581.2689),
    ("scigrid-de", ", ramps", with_ramps, 6_759_662.2855),
]


def check(path: Path, solve: Callable[[Path], float], expected: float) -> Outcome:
    return against(solve(path), expected, ORACLE_TOLERANCE)


def checks(folder: Path) -> Checks:
    for network, variant, solve, expected in FIGURES:
        yield network + variant, partial(check, folder / network, solve, expected)
