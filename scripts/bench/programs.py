"""Dispatch as one sparse quadratic program over bus angles, for solvers that are called without CVXPY."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse

import diffopf
from diffopf.grid.model import Floats, Ints
from diffopf.grid.network import Network
from diffopf.grid.offers import Offers
from diffopf.grid.power_flow import selection

_CPU = torch.device("cpu")
# In per unit, PIQP and Clarabel need as little as half of the time that they take in MW.
_BASE_MW = 100.0


@dataclass(frozen=True)
class Program:
    """Minimize constant + linear x + curvature x^2 / 2, with x and ``rows @ x`` between their bounds."""

    constant: float
    linear: Floats
    curvature: Floats
    lower: Floats
    upper: Floats
    rows: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    base: float = 1.0  # the MW that x = 1 stands for, and likewise the $ of an objective of 1

    def objective(self, x: Floats) -> float:
        return self.base * float(self.constant + x @ (self.linear + self.curvature * x / 2))

    def violation(self, x: Floats) -> float:
        value = self.rows @ x
        excess = [self.lower - x, x - self.upper, self.row_lower - value, value - self.row_upper]
        return self.base * float(np.concatenate(excess).max(initial=0.0))

    def with_rows(self, rows: sparse.sparray, lower: Floats, upper: Floats) -> "Program":
        """``rows`` may leave out the last variables."""
        rows = sparse.csr_array(rows, copy=True)
        rows.resize(rows.shape[0], len(self.linear))
        return replace(
            self,
            rows=sparse.vstack([self.rows, rows], format="csr"),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def with_variables(self, linear: Floats, lower: Floats | float, upper: Floats | float) -> "Program":
        zero = np.zeros(len(linear))
        return replace(
            self,
            linear=np.concatenate([self.linear, linear]),
            curvature=np.concatenate([self.curvature, zero]),
            lower=np.concatenate([self.lower, zero + lower]),
            upper=np.concatenate([self.upper, zero + upper]),
            rows=sparse.hstack([self.rows, sparse.csr_array((self.rows.shape[0], len(zero)))], format="csr"),
        )

    def for_solvers(self) -> "Program":
        """In per unit, and without fixed variables and unbounded rows, which not every solver drops."""
        free = self.lower != self.upper
        fixed = np.where(free, 0.0, self.lower)
        kept = np.isfinite(self.row_lower) | np.isfinite(self.row_upper)
        rows, moved = self.rows[kept][:, free], self.rows[kept] @ fixed
        rows.eliminate_zeros()
        return Program(
            constant=self.objective(fixed) / _BASE_MW,
            linear=self.linear[free],
            curvature=self.curvature[free] * _BASE_MW,
            lower=self.lower[free] / _BASE_MW,
            upper=self.upper[free] / _BASE_MW,
            rows=rows,
            row_lower=(self.row_lower[kept] - moved) / _BASE_MW,
            row_upper=(self.row_upper[kept] - moved) / _BASE_MW,
            base=_BASE_MW,
        )


def network_of(
    grid: diffopf.Grid,
    farms: diffopf.WindFarms | None = None,
    shed_price: float | None = None,
    stores: bool = False,
) -> Network:
    def rows(owner: diffopf.WindFarms | diffopf.Storage | None) -> Ints:
        numbers = grid.buses.number.tolist()
        return np.array([] if owner is None else [numbers.index(bus) for bus in owner.bus], dtype=np.int64)

    storage = grid.storage if stores else None
    return Network(grid, rows(farms), shed_price, storage=storage, store_bus=rows(storage))


def unit_terms(network: Network, given: Mapping[str, Floats]) -> tuple[Floats, ...]:
    """The units' lower and upper bounds, linear costs and curvatures, without diffopf's tie-breaks."""
    placed = network.on(_CPU)
    offers = Offers(*(part.clone() for part in placed.offers))
    for part, name in zip(offers, ("p_min", "p_max", "linear_cost", "quadratic_cost"), strict=True):
        if name in given:
            part[network.elements.kinds.generators] = torch.tensor(given[name])
    if network.shed_price is not None:
        offers.p_max[network.elements.kinds.shedders] = torch.tensor(given["load"]).relu()
    return tuple(part.numpy() for part in placed.segments.terms(offers))


def hour(network: Network, given: Mapping[str, Floats], capacity: Floats, form: str = "angles") -> Program:
    """One period, whose variables are the units, the farms and the power flow's state.

    The form "flows" adds a variable for each branch, so that its limit is a bound and not a row.
    """
    flow, cost, farms = network.flow, network.elements.cost, np.zeros(network.farm_count)
    lower, upper, linear, curvature = unit_terms(network, given)
    constant = cost.constant.sum()
    program = Program(
        constant,
        *(np.concatenate(parts) for parts in ((linear, farms), (curvature, farms), (lower, farms))),
        np.concatenate([upper, capacity]),
        sparse.csr_array((0, network.placement.shape[1])),
        np.zeros(0),
        np.zeros(0),
    ).with_variables(np.zeros(flow.system.shape[0]), -np.inf, np.inf)

    demand = given["load"] - network.fixed_injection
    readings = sparse.hstack(
        [sparse.csr_array((network.branch_count, network.placement.shape[1])), flow.to_reading]
    )
    ties = slice(network.bus_count - len(flow.reference), None)
    tied = sparse.hstack([(flow.gather @ network.placement)[ties], flow.system.tocsr()[ties]])
    program = program.with_rows(tied, flow.bias[ties], flow.bias[ties])
    if form == "angles":
        balance = sparse.hstack([network.placement, -flow.to_outflow])
        return program.with_rows(balance, *[demand + flow.outflow_bias] * 2).with_rows(
            readings, flow.reading_min - flow.reading_bias, flow.reading_max - flow.reading_bias
        )
    branches, buses = network.grid.branches, network.bus_count
    leaving = (selection(branches.from_bus, buses) - selection(branches.to_bus, buses)).T * flow.carries
    balance = sparse.hstack([network.placement, sparse.csr_array(flow.to_outflow.shape), -leaving])
    law = sparse.hstack([-readings, sparse.eye_array(network.branch_count)])
    program = program.with_variables(np.zeros(network.branch_count), flow.reading_min, flow.reading_max)
    return program.with_rows(balance, demand, demand).with_rows(law, flow.reading_bias, flow.reading_bias)
