"""Spinning reserves: the zones that require them, and the generators' offers."""

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from diffopf.checks.intervals import NOT_NEGATIVE, NOT_NEGATIVE_OR_INFINITE, POSITIVE
from diffopf.checks.numbers import as_array, as_mask, one_for_each
from diffopf.errors import InputError


class Reserves:
    """Capacity that is bought together with energy, and held back to move up or down in real time.

    Each number is one for all zones or generators, or one for each. A layer's call can override all six,
    and is differentiable in them. The arguments are kept as attributes.

    Args:
        zones: a boolean mask [zones, generators]. Zones may overlap, and a generator's reserve counts in each
            that holds it. None is one zone of all generators.
        up_requirement: the MW of upward reserve that each zone must hold.
        down_requirement: the MW of downward reserve.
        up_cost: what each generator asks for upward reserve, in $/MW an hour.
        down_cost: the same for downward reserve.
        up_limit: the most upward reserve that each generator can hold, in MW.
        down_limit: the most downward reserve.
        shortage_price: if given, a zone may fall short of a requirement at this price in $/MW an hour.
    """

    def __init__(
        self,
        zones: ArrayLike | None = None,
        up_requirement: ArrayLike = 0.0,
        down_requirement: ArrayLike = 0.0,
        up_cost: ArrayLike = 0.0,
        down_cost: ArrayLike = 0.0,
        up_limit: ArrayLike = np.inf,
        down_limit: ArrayLike = np.inf,
        shortage_price: float | None = None,
    ) -> None:
        self.zones = None if zones is None else np.atleast_2d(as_mask("zones", zones).cpu().numpy().copy())
        if self.zones is not None and (self.zones.ndim != 2 or not self.zones.size):
            raise InputError(
                f"zones must have shape [zones, generators], but has shape {list(self.zones.shape)}."
            )

        def constant(name: str, value: ArrayLike) -> np.ndarray:
            if isinstance(value, Tensor) and value.requires_grad:
                raise InputError(
                    f"{name} requires grad, but Reserves holds constants. Detach it; to learn it, pass "
                    f"{name}= when calling the layer."
                )
            array = as_array(name, value)
            kind, count = ("zone", len(self)) if name.endswith("requirement") else ("generator", array.size)
            allowed = NOT_NEGATIVE_OR_INFINITE if name.endswith("limit") else NOT_NEGATIVE
            one_for_each(name, array, count, kind, allowed)
            return array

        self.up_requirement = constant("up_requirement", up_requirement)
        self.down_requirement = constant("down_requirement", down_requirement)
        self.up_cost, self.down_cost = constant("up_cost", up_cost), constant("down_cost", down_cost)
        self.up_limit, self.down_limit = constant("up_limit", up_limit), constant("down_limit", down_limit)
        if shortage_price is not None:
            price = as_array("shortage_price", shortage_price)
            if price.ndim or not POSITIVE.holds(price):
                raise InputError(f"shortage_price must be one number, {POSITIVE}, but is {shortage_price!r}.")
        self.shortage_price = None if shortage_price is None else float(shortage_price)

    def __len__(self) -> int:
        """The number of zones."""
        return 1 if self.zones is None else len(self.zones)

    def __repr__(self) -> str:
        up, down = self.up_requirement.tolist(), self.down_requirement.tolist()
        return f"Reserves({len(self)} zones, up {up} MW, down {down} MW)"


def require_fit(reserves: Reserves, generators: int) -> None:
    """Refuse reserves that were made for another number of generators."""
    for name in ("up_cost", "down_cost", "up_limit", "down_limit"):
        one_for_each(f"reserves.{name}", getattr(reserves, name), generators, "generator", None)
    if reserves.zones is not None and (columns := reserves.zones.shape[1]) != generators:
        raise InputError(
            f"reserves.zones has {columns} columns, but the grid has {generators} generators. "
            "Give one for each, also for those out of service."
        )
