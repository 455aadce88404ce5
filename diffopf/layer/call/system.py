"""What a layer is made of: a snapshot of the grid, farms and stores, and their network."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch

from diffopf.errors import InputError
from diffopf.grid.horizon import Horizon
from diffopf.grid.model import Bools, Floats, Grid, Ints
from diffopf.grid.network import Network
from diffopf.grid.reserves import Reserves, require_fit
from diffopf.grid.storage import Storage
from diffopf.wind.farms import WindFarms

MAX_FARMS = 2_000

Described = TypeVar("Described")


@dataclass(eq=False)
class System:
    """Later edits of the caller's arrays reach neither a solve nor the labels of its result.

    ``period_hours`` is None for a layer of one period. It and ``cost_hours`` are [periods], or one for all.
    """

    grid: Grid
    farms: WindFarms | None
    shed_price: float | None = None
    outages: Bools | None = None
    storage: Storage | None = None
    period_hours: Floats | None = None
    cost_hours: Floats | None = None
    reserves: Reserves | None = None
    constraints: Callable[..., Any] | None = None
    has_two_stages: bool = False
    takes_cones: bool = False  # whether the backend does, in those constraints

    def __post_init__(self) -> None:
        grid, storage = self.grid, self.storage = snapshot(self.grid), snapshot(self.storage)
        self.farms, self.outages = snapshot(self.farms), snapshot(self.outages)
        if (reserves := snapshot(self.reserves)) is not None:
            require_fit(reserves, len(grid.generators.bus))
        self.reserves = reserves
        # Without farms, one that can commit nothing spares the solvers a second kind of problem.
        any_bus = grid.buses.number[np.argmax(grid.buses.in_service)]
        self.solved_farms = self.farms or WindFarms(any_bus, price=0.0, capacity=0.0)
        if len(self.solved_farms) > MAX_FARMS:
            raise InputError(
                f"farms holds {len(self.solved_farms):,} farms, above the limit of {MAX_FARMS:,}. Merge some."
            )
        farm_bus = _rows_of(self.solved_farms.bus, grid, "farms")
        store_bus = None if storage is None else _rows_of(storage.bus, grid, "storage")
        self.network = Network(self.grid, farm_bus, self.shed_price, self.outages, self.storage, store_bus)
        self.horizon = lru_cache(maxsize=8)(self._horizon)

    @torch.inference_mode(False)  # its tensors may serve a later training step
    def _horizon(self, device: torch.device, periods: int) -> Horizon:
        hours = (
            part if part is None else np.broadcast_to(part, periods)
            for part in (self.period_hours, self.cost_hours)
        )
        return Horizon(self.network.on(device), *hours)  # type: ignore[arg-type]

    def has_farms_as(self, farms: WindFarms | None) -> bool:
        if farms is None or self.farms is None:
            return True
        pairs = zip(vars(farms).values(), vars(self.farms).values(), strict=True)
        return all(a.tobytes() == b.tobytes() if isinstance(a, np.ndarray) else a == b for a, b in pairs)


def snapshot(value: Described) -> Described:
    """A copy whose arrays, at any depth, are read-only."""
    kept: Any = value
    if isinstance(value, np.ndarray):
        kept = value.copy()
        kept.flags.writeable = False
    elif isinstance(value, dict):
        kept = {key: snapshot(part) for key, part in value.items()}
    elif hasattr(value, "__dict__"):
        kept = copy.copy(value)
        vars(kept).update(snapshot(vars(value)))
    return kept


def _rows_of(buses: Ints, grid: Grid, owner: str) -> Ints:
    number = grid.buses.number
    order = number.argsort()
    rows = order[np.searchsorted(number, buses, sorter=order).clip(max=len(order) - 1)]
    if (unknown := number[rows] != buses).any():
        raise InputError(
            f"{owner}.bus holds {buses[unknown][0]}, which is no bus of {grid.name!r}. "
            f"Use the case file's own bus numbers, which run from {number.min()} to {number.max()}."
        )
    if (off := ~grid.buses.in_service[rows]).any():
        raise InputError(f"{owner}.bus holds {buses[off][0]}, which is out of service. Choose another bus.")
    return rows
