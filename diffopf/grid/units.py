"""Everything dispatchable besides wind, as bounded variables with separable quadratic costs."""

from dataclasses import dataclass

import numpy as np

from diffopf.grid.model import Costs, Floats, Grid, Ints

# Several tools write "no bound" as a huge number.
UNBOUNDED_MW = 1e8


@dataclass(frozen=True, eq=False)
class Elements:
    """Generators, then HVDC lines, then one load shedder for each bus if shedding is allowed.

    An output of p injects ``share[j] * p`` at ``bus[j]``, for j = 0 and 1.
    """

    bus: Ints  # [2, elements]
    share: Floats  # [2, elements]
    p_min: Floats
    p_max: Floats
    cost: Costs  # zero when out of service


@dataclass(frozen=True, eq=False)
class Units:
    """The elements' cost segments. An element's output is ``fixed`` plus the sum of its units.

    Convex costs fill their segments in order, so no constraint has to. The shedders come last.
    """

    element: Ints
    lower: Floats  # MW
    upper: Floats  # MW
    linear: Floats  # $/MWh
    curvature: Floats  # $/MW^2h, the cost's second derivative
    fixed: Floats  # [elements] MW


def list_elements(grid: Grid, shed_price: float | None) -> Elements:
    generators, lines = grid.generators, grid.dc_lines
    shedders = np.arange(0 if shed_price is None else len(grid.buses.number))
    none = np.zeros(len(shedders))
    in_service = np.concatenate([generators.in_service, lines.in_service, none == 0])

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.where(in_service, np.concatenate(parts), 0.0)

    width = max(generators.cost.kink_at.shape[1], lines.cost.kink_at.shape[1])

    def kinks(*parts: Floats) -> Floats:
        padded = [np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts]
        return np.vstack([*padded, np.zeros((len(shedders), width))]) * in_service[:, None]

    one = np.ones(len(generators.bus))
    return Elements(
        bus=np.stack(
            [np.concatenate([generators.bus, end, shedders]) for end in (lines.to_bus, lines.from_bus)]
        ),
        share=np.stack(
            [
                joined(one, 1 - lines.loss_fraction, none + 1),
                joined(0 * one, -np.ones(len(lines.to_bus)), none),
            ]
        ),
        p_min=joined(generators.p_min, lines.p_min, none),
        # A shedder's true bound is its bus's load, which changes with each call.
        p_max=joined(generators.p_max, lines.p_max, none + np.inf),
        cost=Costs(
            constant=joined(generators.cost.constant, lines.cost.constant, none),
            linear=joined(generators.cost.linear, lines.cost.linear, none + (shed_price or 0.0)),
            quadratic=joined(generators.cost.quadratic, lines.cost.quadratic, none),
            kink_at=kinks(generators.cost.kink_at, lines.cost.kink_at),
            kink_rise=kinks(generators.cost.kink_rise, lines.cost.kink_rise),
        ),
    )


def split_into_units(elements: Elements) -> Units:
    cost = elements.cost
    p_min = np.where(elements.p_min <= -UNBOUNDED_MW, -np.inf, elements.p_min)
    p_max = np.where(elements.p_max >= UNBOUNDED_MW, np.inf, elements.p_max)
    rows = []
    for element in np.flatnonzero(p_min < p_max):
        at, rise = cost.kink_at[element], cost.kink_rise[element]
        inner = sorted(set(at[(rise > 0) & (at > p_min[element]) & (at < p_max[element])]))
        curvature = 2 * cost.quadratic[element]
        for start, end in zip([p_min[element], *inner], [*inner, p_max[element]], strict=True):
            origin = 0.0 if start == p_min[element] else start
            linear = cost.linear[element] + rise[at <= start].sum() + curvature * origin
            rows.append((element, start - origin, end - origin, linear, curvature))
    owner, lower, upper, slope, second_derivative = np.array(rows).reshape(-1, 5).T.copy()
    fixed = np.where(p_min < p_max, 0.0, p_min)
    return Units(owner.astype(np.int64), lower, upper, slope, second_derivative, fixed)
