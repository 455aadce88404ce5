"""From the elements' bounds and costs, which a call may change, to the units' terms in the program."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.kinks import at_least
from diffopf.grid.model import Floats, Ints
from diffopf.grid.units import Units

# Several tools write "no bound" as a huge number.
UNBOUNDED_MW = 1e8
# A linear cost's slope rises by this share of a typical price over the source's range. Equally cheap sources
# then share pro rata, which makes the dispatch unique and so gives it a derivative.
TIE_BREAK = 1e-8
# The same for a farm, over a typical power.
FARM_TIE_BREAK = 1e-8
# A lossless HVDC line is tied whenever nothing is congested, so its flow is pinned more firmly.
DC_LINE_TIE_BREAK = 1e-6
# A level counts in every period, and all of those together must stay below the wear.
LEVEL_TIE_BREAK = 1e-10
# Each MWh through a store costs this share of a typical price. It outweighs every tie-break, so that none
# of them can make a store charge and discharge at once. Any more would show in the prices.
WEAR = 1e-6
# Beyond this many typical powers, a range counts as one typical power in its tie-break.
WIDEST_RANGE = 20
# Files give free sources a cost of up to this many $/MWh, which says nothing of the prices to expect.
_TOKEN_PRICE = 0.05
# The kind of a generator that stands for shedding or dumping. It says nothing of typical sizes and prices.
PENALTY = "(penalty)"


class Offers(NamedTuple):
    """Each [..., elements]."""

    p_min: Tensor
    p_max: Tensor
    linear: Tensor
    quadratic: Tensor


class Terms(NamedTuple):
    """Each [..., variables]. A variable x between its bounds costs linear x + curvature x^2 / 2."""

    lower: Tensor
    upper: Tensor
    linear: Tensor
    curvature: Tensor


class Scales(NamedTuple):
    """Typical sizes, from which the solvers take their starting points and tolerances."""

    power: float  # MW
    price: float  # $/MWh
    total_power: float  # MW, of all finite bounds


class Segments:
    """``Units`` on a device."""

    def __init__(self, units: Units, elements: int, placed: Callable[[np.ndarray], Tensor]) -> None:
        self.kinds, self.element = units.kinds, placed(units.element)
        self.start, self.end, self.origin, self.rise = map(
            placed, (units.start, units.end, units.origin, units.rise)
        )
        # Whether each element is one unit, as it is without piecewise costs.
        self._elements = elements
        self._are_whole = (
            np.array_equal(units.element, np.arange(elements))
            and not np.isfinite([units.start, units.end]).any()
        )
        share, wear = np.full(len(units.element), TIE_BREAK), np.zeros(len(units.element))
        has_stores = units.kinds.charge.stop > units.kinds.charge.start
        share[units.kinds.dc_lines] = WEAR / 2 if has_stores else DC_LINE_TIE_BREAK
        share[units.kinds.energy] = share[units.kinds.spill] = LEVEL_TIE_BREAK
        wear[units.kinds.charge] = wear[units.kinds.discharge] = WEAR
        self._share, self._wear = placed(share), placed(wear)
        huge = np.full(len(units.element), UNBOUNDED_MW)
        huge[units.kinds.energy] = np.inf  # a store may really be that large
        self._huge = placed(huge)

    def terms(self, offers: Offers) -> Terms:
        p_min, p_max, linear, quadratic = (
            offers if self._are_whole else (part.index_select(-1, self.element) for part in offers)
        )
        lower = p_min.masked_fill(p_min <= -self._huge, -torch.inf)
        upper, curvature = p_max.masked_fill(p_max >= self._huge, torch.inf), 2 * quadratic
        if self._are_whole:
            return Terms(lower, upper, linear, curvature)
        linear = linear + self.rise + curvature * self.origin
        return Terms(self._within(lower), self._within(upper), linear, curvature)

    def outputs(self, units: Tensor) -> Tensor:
        """Of the elements."""
        if self._are_whole:
            return units
        return units.new_zeros(*units.shape[:-1], self._elements).index_add(-1, self.element, units)

    def _within(self, output: Tensor) -> Tensor:
        """Each unit's part of ``output``. On a kink, only the later segment has a gradient."""
        inside = (output >= self.start) & (output < self.end)
        return torch.where(inside, output, output.detach().clamp(self.start, self.end)) - self.origin

    def without_ties(self, terms: Terms, scales: Scales) -> Terms:
        lower, upper, linear, curvature = terms
        width = upper - lower
        width = torch.where((width > 0) & (width < WIDEST_RANGE * scales.power), width, scales.power)
        added = self._share * at_least(linear.abs(), scales.price) / width
        added = added.masked_fill(curvature > added, 0.0)
        nearest_zero = torch.where(lower > 0, lower, torch.where(upper < 0, upper, 0.0))
        linear = linear - added * nearest_zero + scales.price * self._wear
        return Terms(lower, upper, linear, curvature + added)

    def scales(self, terms: Terms, demand: float, fixed_power: float) -> Floats:
        """Each member's ``Scales`` [B or 1, 3], from its generators and HVDC lines over its periods."""
        parts = [part.detach().cpu().numpy() for part in terms]
        parts = [p[None] if p.ndim == 1 else p[:, 0] if p.shape[1] == 1 else p.mean(1) for p in parts]
        lower, upper, linear, curvature = np.broadcast_arrays(*parts)
        sizes = np.abs(lower), np.abs(upper)
        total = fixed_power + np.add(*(np.where(size < UNBOUNDED_MW, size, 0.0).sum(1) for size in sizes))
        largest = np.full(len(total), demand) if demand else np.where(total > 0, total, 1.0)
        lower, upper, linear, curvature = (
            p[:, : self.kinds.dc_lines.stop] for p in (lower, upper, linear, curvature)
        )
        with np.errstate(invalid="ignore"):  # both bounds may be infinite
            width = np.fmin(np.fmax(upper - lower, 0.0), largest[:, None])
        if curvature.any():
            linear = linear + curvature * np.where(width > 0, np.clip(width / 2, lower, upper), 0.0)
        marginal, free = np.abs(linear) * (width > 0), (width > 0).sum(1)
        token = _TOKEN_PRICE * (marginal.max(1, keepdims=True, initial=0.0) > _TOKEN_PRICE)
        power = np.where(free > 0, width.sum(1) / free.clip(min=1), largest)
        return np.column_stack([power, _median(marginal, (marginal > token).sum(1)), total])


def _median(values: Floats, count: Ints) -> Floats:
    """Of each row's ``count`` largest values; 1 where that is none."""
    if not count.any():
        return np.ones(len(count))
    places = np.column_stack([-1 - (count - 1) // 2, -1 - count // 2])
    return np.where(count > 0, np.take_along_axis(np.sort(values), places, 1).mean(1), 1.0)
