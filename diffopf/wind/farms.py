"""Wind farms: where they are, what they can commit, and what their shortfall costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from diffopf.checks.intervals import NOT_NEGATIVE, NOT_NEGATIVE_OR_INFINITE
from diffopf.checks.labels import in_farm_order
from diffopf.checks.numbers import Numbers, bus_numbers, distinct_names, one_for_each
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

    def __init__(
        self,
        bus: Numbers,
        price: Numbers | Tiers | Sequence[float | Tiers],
        capacity: Numbers | Sequence[float | None] | None = None,
        name: Sequence[str] | None = None,
    ) -> None:
        self.bus = bus_numbers(bus, "farm")
        self.name = distinct_names(name, len(self), "farm")
        price, capacity = in_farm_order("price", price, self), in_farm_order("capacity", capacity, self)
        self.tier_start, self.tier_price = _tier_table(price, len(self))
        if isinstance(capacity, list | tuple):
            capacity = [np.inf if bound is None else bound for bound in capacity]
        capacity = np.inf if capacity is None else capacity
        self.capacity = one_for_each("capacity", capacity, len(self), "farm", NOT_NEGATIVE_OR_INFINITE)

    @property
    def price(self) -> np.ndarray:
        return self.tier_price[:, 0].copy()

    def __len__(self) -> int:
        return len(self.bus)

    def __repr__(self) -> str:
        tiers = f", {self.tier_price.shape[1]} tiers" if self.tier_price.shape[1] > 1 else ""
        return (
            f"WindFarms(bus={self.bus.tolist()}, price={self.price.tolist()}, "
            f"capacity={self.capacity.tolist()}{tiers})"
        )


def _tier_table(price: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(price, Tiers):
        price = [price] * count
    listed = isinstance(price, list | tuple)
    first = [p.price[0] if isinstance(p, Tiers) else p for p in price] if listed else price
    first = one_for_each("price", first, count, "farm", NOT_NEGATIVE)
    tiers = [p if isinstance(p, Tiers) else Tiers([0.0], [float(p)]) for p in (price if listed else first)]
    width = max(len(farm.start) for farm in tiers)

    def padded(rows: list[Sequence[float]]) -> np.ndarray:
        return np.array([[*row, *[row[-1]] * (width - len(row))] for row in rows])

    return padded([farm.start for farm in tiers]), padded([farm.price for farm in tiers])
