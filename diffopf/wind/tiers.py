"""Convex shortfall costs as price tiers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from diffopf.checks.numbers import as_array
from diffopf.errors import InputError

MAX_TIERS = 256
_PROBES_PER_TIER = 64


@dataclass(frozen=True)
class Tiers:
    """A shortfall price that rises with the depth of the shortfall.

    The part of a shortfall beyond ``start[i]`` MW costs ``price[i]`` $/MWh, up to the next start. The first
    tier starts at 0 and the last has no end. ``error`` is set by ``from_cost``.
    """

    start: Sequence[float]
    price: Sequence[float]
    error: float = 0.0

    def __post_init__(self) -> None:
        start, price = as_array("Tiers start", self.start), as_array("Tiers price", self.price)
        if start.ndim != 1 or start.shape != price.shape or not 1 <= len(start) <= MAX_TIERS:
            raise InputError(
                f"Tiers start and price must be lists of the same length, from 1 to {MAX_TIERS}, "
                f"but have shapes {list(start.shape)} and {list(price.shape)}."
            )
        if not (np.isfinite(start).all() and start[0] == 0 and (np.diff(start) > 0).all()):
            raise InputError(f"Tiers start must begin at 0 MW and increase, but is {start.tolist()}.")
        if not (np.isfinite(price).all() and price[0] >= 0 and (np.diff(price) >= 0).all()):
            raise InputError(
                f"Tiers price must be finite, >= 0 and never fall (the cost must be convex), "
                f"but is {price.tolist()}."
            )
        object.__setattr__(self, "start", tuple(start.tolist()))
        object.__setattr__(self, "price", tuple(price.tolist()))

    @classmethod
    def from_cost(cls, cost: Callable[[float], float], max_shortfall: float, count: int = 8) -> "Tiers":
        """``count`` equal tiers that join points of a convex, non-decreasing ``cost`` (MW to $/h).

        Up to ``max_shortfall`` the tiers overstate the cost by at most ``error`` $/h. Beyond it the last
        price continues and understates it, so pass at least the farm's capacity.
        """
        if not isinstance(count, Integral) or not 1 <= count <= MAX_TIERS:
            raise InputError(f"count must be a whole number from 1 to {MAX_TIERS}, but is {count!r}.")
        if not 0 < max_shortfall < np.inf:
            raise InputError(f"max_shortfall must be finite and > 0 MW, but is {max_shortfall!r}.")
        probes = np.linspace(0, max_shortfall, count * _PROBES_PER_TIER + 1)
        values = as_array("cost", [float(cost(float(depth))) for depth in probes])
        _require_convex_cost(probes, values)
        knots, at_knots = probes[::_PROBES_PER_TIER], values[::_PROBES_PER_TIER]
        price = np.maximum.accumulate(np.maximum(np.diff(at_knots) / np.diff(knots), 0))
        # In a tier the excess is concave, so between two probes it cannot climb further than it did over
        # the step before. That makes the error a bound, not a sample.
        excess = np.interp(probes, knots, at_knots) - values
        tiers = np.lib.stride_tricks.sliding_window_view(excess, _PROBES_PER_TIER + 1)[::_PROBES_PER_TIER]
        inner, neighbours = tiers[:, 1:-1], np.minimum(tiers[:, :-2], tiers[:, 2:])
        error = (inner + np.maximum(inner - neighbours, 0)).max()
        return cls(knots[:-1].tolist(), price.tolist(), max(float(error), 0.0))


def _require_convex_cost(probes: np.ndarray, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"cost must be finite, but is not at {probes[~np.isfinite(values)][0]:g} MW.")
    noise = 1e-12 * np.abs(values).max()
    if abs(values[0]) > noise:
        raise InputError(f"cost must be 0 for no shortfall, but cost(0) is {values[0]:g}. Subtract that.")
    for fault, change in (("falls", np.diff(values)), ("is concave", np.diff(values, 2))):
        if (change < -noise).any():
            raise InputError(
                f"cost must be convex and non-decreasing, but {fault} near "
                f"{probes[np.argmax(change < -noise) + 1]:g} MW."
            )
