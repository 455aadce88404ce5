"""Turns MATPOWER cost rows into convex ``Costs``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diffopf.errors import InputError
from diffopf.grid.model import Bools, Costs, Floats
from diffopf.grid.notices import rows

GivenCosts = ArrayLike | Sequence[Sequence[float]]  # prices, or gencost rows of any lengths

PIECEWISE, POLYNOMIAL = 1, 2
FREE: list[float] = [POLYNOMIAL, 0, 0, 0]
MAX_COST_POINTS = 1_000
MAX_KINKS = 10_000_000  # rows times the longest row's kinks

# How far a point may lie above the convex hull of its curve, as a share of the curve's range of cost.
_ROUNDING = 1e-5
_HARMLESS = 1e-3


class _Curve(NamedTuple):
    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    kinks: tuple[tuple[float, float], ...] = ()  # (MW, rise in $/MWh)
    bulge: float = 0.0  # the share of the cost range that the convex hull cut off


def convex_costs(
    table: Sequence[Sequence[float]],
    p_min: Floats,
    p_max: Floats,
    in_service: Bools,
    name: str,
    notes: list[str],
) -> Costs:
    """The costs in the rows ``[model, startup, shutdown, n, parameters...]`` of the table ``name``."""
    curves = []
    for index, row in enumerate(table):
        try:
            curves.append(_curve(row, float(p_min[index]), float(p_max[index])))
        except InputError as error:
            if in_service[index]:
                raise InputError(f"{name} row {index + 1} {error}") from None
            curves.append(_Curve())
    bulging = np.array([curve.bulge > _ROUNDING for curve in curves], dtype=bool) & in_service
    if bulging.any():
        notes.append(
            f"{rows(name, bulging)}: the cost is slightly non-convex, so its convex hull is used, "
            f"which is lower by at most {_HARMLESS:.1%} of the cost's range"
        )
    longest = max((len(curve.kinks) for curve in curves), default=0)
    if len(curves) * longest > MAX_KINKS:
        raise InputError(
            f"{name} has {len(curves):,} rows of up to {longest} kinks, and the limit on their product is "
            f"{MAX_KINKS:,}; use fewer points"
        )
    kinks = np.zeros((len(curves), longest, 2))
    for padded, curve in zip(kinks, curves, strict=True):
        if curve.kinks:
            padded[: len(curve.kinks)] = curve.kinks
    return Costs(
        constant=np.array([curve.constant for curve in curves], dtype=float),
        linear=np.array([curve.linear for curve in curves], dtype=float),
        quadratic=np.array([curve.quadratic for curve in curves], dtype=float),
        kink_at=kinks[..., 0].copy(),
        kink_rise=kinks[..., 1].copy(),
    )


def _curve(row: Sequence[float], p_min: float, p_max: float) -> _Curve:
    if len(row) == 0:
        raise InputError(
            "is missing: the generator has no cost, though others do; give it one, or use costs="
        )
    if len(row) < 4 or row[0] not in (PIECEWISE, POLYNOMIAL):
        raise InputError(
            "is no cost: it must be [model, startup, shutdown, n, parameters...], "
            "with model 1 (piecewise linear) or 2 (polynomial)"
        )
    count = float(row[3])
    if not (0 <= count <= MAX_COST_POINTS and count.is_integer()):
        raise InputError(f"has n = {count:g}; n must be a whole number from 0 to {MAX_COST_POINTS:,}")
    width = int(count) * (2 if row[0] == PIECEWISE else 1)
    values = [float(value) for value in row[4 : 4 + width]]
    if len(values) < width:
        raise InputError(f"has n = {count:g}, which needs {width} parameters, but holds {len(values)}")
    if not all(map(math.isfinite, values)):
        raise InputError("has a cost parameter that is not a finite number")
    if row[0] == POLYNOMIAL:
        return _polynomial(values, p_min, p_max)
    return _piecewise(list(zip(values[::2], values[1::2], strict=True)), p_min, p_max)


def _polynomial(coefficients: list[float], p_min: float, p_max: float) -> _Curve:
    *higher, quadratic, linear, constant = [0.0, 0.0, 0.0, *coefficients]
    if not any(higher) and quadratic >= 0:
        return _Curve(constant, linear, quadratic)
    if p_min == p_max:
        return _Curve(constant=float(np.polyval(coefficients, p_min)))
    if any(higher):
        raise InputError(
            f"is a polynomial of degree {len(np.trim_zeros(coefficients, 'f')) - 1}, and the highest that "
            "can be modelled is 2; state it as a piecewise-linear cost (model 1)"
        )
    raise InputError(
        f"is a non-convex cost (its quadratic coefficient is {quadratic:g}); "
        "replace it with a convex one, such as the line between its two ends"
    )


def _piecewise(points: list[tuple[float, float]], p_min: float, p_max: float) -> _Curve:
    points = [point for index, point in enumerate(points) if index == 0 or point != points[index - 1]]
    if len(points) == 1 and p_min == p_max == points[0][0]:
        return _Curve(constant=points[0][1])
    if len(points) < 2:
        raise InputError("is a piecewise-linear cost with fewer than two distinct points")
    power, cost = np.array(points).T
    if (np.diff(power) <= 0).any():
        raise InputError("is a piecewise-linear cost whose points are not in increasing order of MW")

    # The end segments go on for ever, as in MATPOWER, and segments out of the unit's reach do not matter.
    first = int(np.clip(np.searchsorted(power, p_min, side="right") - 1, 0, len(power) - 2))
    last = int(np.clip(np.searchsorted(power, p_max, side="left"), first + 1, len(power) - 1))
    power, cost = power[first : last + 1], cost[first : last + 1]

    hull = _lower_hull(power, cost)
    excess = cost - np.interp(power, power[hull], cost[hull])
    bulge = float(excess.max() / (np.ptp(cost) or 1.0))
    if bulge > _HARMLESS:
        given = np.diff(cost) / np.diff(power)
        worst = int(np.argmin(np.diff(given)))
        raise InputError(
            f"is a non-convex cost (its slope falls from {given[worst]:g} to {given[worst + 1]:g} $/MWh at "
            f"{power[worst + 1]:g} MW); remove the points that lie above its convex hull"
        )
    power, cost = power[hull], cost[hull]
    slope = np.diff(cost) / np.diff(power)
    kinks = tuple((at, rise) for at, rise in zip(power[1:-1], np.diff(slope), strict=True) if rise > 0)
    return _Curve(cost[0] - slope[0] * power[0], slope[0], 0.0, kinks, bulge)


def _lower_hull(power: Floats, cost: Floats) -> list[int]:
    def slope(left: int, right: int) -> float:
        return float((cost[right] - cost[left]) / (power[right] - power[left]))

    hull: list[int] = []
    for point in range(len(power)):
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull
