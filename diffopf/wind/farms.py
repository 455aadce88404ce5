"""Wind farms: where they are, what they can commit, and what their shortfall costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import as_array, require_range
from diffopf.errors import InputError
from diffopf.wind.tiers import Tiers


class WindFarms:
    """K farms, in the order of the scenarios' last axis.

    Args:
        bus: each farm's bus, by the case file's own number. Farms may share a bus.
        price: the shortfall price in $/MWh or its ``Tiers``; one for each farm, or one for all.
        capacity: the most a farm may commit in MW, likewise. None or inf is no bound.
        name: labels for tables and plots.

    The attributes ``bus``, ``price`` (of the first tier) and ``capacity`` are arrays [K]. ``tier_start`` and
    ``tier_price`` are [K, T]; a farm with fewer than T tiers repeats its last one.
    """

    def __init__(self, bus: Any, price: Any, capacity: Any = None, name: Sequence[str] | None = None) -> None:
        numbers = np.atleast_1d(as_array("bus", bus))
        if (
            numbers.ndim != 1
            or len(numbers) == 0
            or not (np.abs(numbers) < 2**53).all()
            or (numbers % 1).any()
        ):
            raise InputError(f"bus must be a list of whole bus numbers, one for each farm, but is {bus!r}.")
        self.bus = numbers.astype(np.int64)
        self.name = _names(name, len(self))
        price, capacity = self._in_order("price", price), self._in_order("capacity", capacity)
        self.tier_start, self.tier_price = _tier_table(price, len(self))
        if isinstance(capacity, list | tuple):
            capacity = [np.inf if bound is None else bound for bound in capacity]
        self.capacity = _per_farm("capacity", np.inf if capacity is None else capacity, len(self))
        require_range("capacity", torch.from_numpy(self.capacity).clamp(max=1e300), 0)

    @property
    def price(self) -> np.ndarray:
        return self.tier_price[:, 0].copy()

    def _in_order(self, name: str, value: Any, axis: int = -1) -> Any:
        return in_farm_order(name, value, self.name, self.bus, axis)

    def __len__(self) -> int:
        return len(self.bus)

    def __repr__(self) -> str:
        tiers = f", {self.tier_price.shape[1]} tiers" if self.tier_price.shape[1] > 1 else ""
        return (
            f"WindFarms(bus={self.bus.tolist()}, price={self.price.tolist()}, "
            f"capacity={self.capacity.tolist()}{tiers})"
        )


def _per_farm(name: str, value: Any, count: int) -> np.ndarray:
    if isinstance(value, torch.Tensor) and value.requires_grad:
        raise InputError(
            f"{name} requires grad, but WindFarms holds constants. Detach it; "
            "to learn prices, pass price= or tier_price= when calling the layer."
        )
    array = as_array(name, value)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {count} farms, "
            f"but has shape {list(array.shape)}."
        )
    return np.broadcast_to(array, count).copy()


def _tier_table(price: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(price, Tiers):
        price = [price] * count
    listed = isinstance(price, list | tuple)
    first = _per_farm(
        "price", [p.price[0] if isinstance(p, Tiers) else p for p in price] if listed else price, count
    )
    require_range("price", torch.from_numpy(first), 0)
    tiers = [p if isinstance(p, Tiers) else Tiers([0.0], [float(p)]) for p in (price if listed else first)]
    width = max(len(farm.start) for farm in tiers)

    def padded(rows: list[Sequence[float]]) -> np.ndarray:
        return np.array([[*row, *[row[-1]] * (width - len(row))] for row in rows])

    return padded([farm.start for farm in tiers]), padded([farm.price for farm in tiers])


def _names(name: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if name is None:
        return tuple(f"farm {number}" for number in range(1, count + 1))
    names = (name,) if isinstance(name, str) else tuple(str(label) for label in name)
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"name must hold {count} different labels, one for each farm, but is {list(names)}.")
    return names
