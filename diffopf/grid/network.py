"""A grid and its farms' locations as the numbers that backends work with."""

import copy
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.checks.tracing import first_order
from diffopf.grid.model import Floats, Grid, Ints
from diffopf.grid.power_flow import PowerFlow
from diffopf.grid.units import list_elements, split_into_units

# Up to this many entries, multiplying by the dense response beats a sparse solve and stays on the device.
DENSE_RESPONSE_ENTRIES = 200_000
# A linear cost's slope rises by this share of a typical price over the source's range. Equally cheap sources
# then share pro rata, which makes the dispatch unique and so gives it a derivative.
TIE_BREAK = 1e-8
# A lossless HVDC line is tied whenever nothing is congested, so its flow is pinned more firmly.
DC_LINE_TIE_BREAK = 1e-6
# Overloads and excess losses below this share of their scale are rounding.
ROUNDING = 1e-9


class Network:
    """Host-side data. The *sources* are the units followed by the farms."""

    def __init__(self, grid: Grid, farm_bus: Ints, shed_price: float | None) -> None:
        self.flow = PowerFlow(grid)
        self.elements = list_elements(grid, shed_price)
        self.units = split_into_units(self.elements)
        self.shed_price = shed_price
        self.bus_count, self.branch_count = len(grid.buses.number), len(grid.branches.limit)
        self.unit_count, self.farm_count = len(self.units.element), len(farm_bus)
        self.generator_count, self.dc_line_count = len(grid.generators.bus), len(grid.dc_lines.to_bus)
        self.shedder_count = 0 if shed_price is None else self.bus_count

        owner, at_farm = self.units.element, np.ones(self.farm_count)
        self.source_bus = np.hstack([self.elements.bus[:, owner], [farm_bus, farm_bus]])
        self.source_share = np.hstack([self.elements.share[:, owner], [at_farm, 0 * at_farm]])
        sources = np.tile(np.arange(self.unit_count + self.farm_count), 2)
        self.placement = sparse.csr_array(  # [buses, sources]
            (self.source_share.ravel(), (self.source_bus.ravel(), sources)),
            shape=(self.bus_count, self.unit_count + self.farm_count),
        )
        self.fixed_injection = -grid.buses.shunt
        np.add.at(self.fixed_injection, self.elements.bus, self.elements.share * self.units.fixed)
        np.subtract.at(
            self.fixed_injection, grid.dc_lines.to_bus, grid.dc_lines.loss_fixed * grid.dc_lines.in_service
        )

        island = self.flow.island
        self.membership = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))
        # An island without any source has no balance to solve, only one to check.
        self.supplied = np.unique(island[self.source_bus])
        self._choose_scales(grid)
        self.linear, self.curvature = self._costs_without_ties()
        self._on_device: dict[torch.device, DeviceNetwork] = {}

    def _choose_scales(self, grid: Grid) -> None:
        """Typical sizes, from which the solvers take their starting points and tolerances."""
        units, real = self.units, slice(self.unit_count - self.shedder_count)
        bounds = np.concatenate([units.lower, units.upper, units.fixed, self.fixed_injection])
        self.total_power = float(np.abs(bounds[np.isfinite(bounds)]).sum() + np.abs(self.flow.bias).sum())
        demand = float(np.abs(grid.buses.load).sum()) or self.total_power or 1.0
        width = np.minimum(units.upper[real] - units.lower[real], demand)
        self.power_scale = float(width.mean()) if len(width) else demand
        output = np.clip(width / 2, units.lower[real], units.upper[real])
        marginal = np.abs(units.linear[real] + units.curvature[real] * output)
        self.price_scale = float(np.median(marginal[marginal > 0])) if marginal.any() else 1.0

    def _costs_without_ties(self, scale: float = 1.0) -> tuple[Floats, Floats]:
        """The sources' cost coefficients as the solvers get them."""
        units, farms = self.units, (0, self.farm_count)
        linear, curvature = scale * np.pad(units.linear, farms), scale * np.pad(units.curvature, farms)
        lower, upper = np.pad(units.lower, farms), np.pad(units.upper, farms, constant_values=np.inf)
        width = np.where(upper - lower < 20 * self.power_scale, upper - lower, self.power_scale)
        line = units.element - self.generator_count
        share = np.where(
            np.pad((line >= 0) & (line < self.dc_line_count), farms), DC_LINE_TIE_BREAK, TIE_BREAK
        )
        added = share * np.maximum(np.abs(linear), self.price_scale) / width
        added[curvature > added] = 0
        return linear - added * np.clip(0, lower, upper), curvature + added

    def on(self, device: torch.device) -> "DeviceNetwork":
        if device not in self._on_device:
            # Tensors made in inference mode could not serve a later training step.
            with torch.inference_mode(False):
                self._on_device[device] = DeviceNetwork(self, device)
        return self._on_device[device]

    def without_costs(self) -> "Network":
        free = copy.copy(self)
        free.linear, free.curvature = self._costs_without_ties(scale=0.0)
        return free

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_on_device": {}}


class DeviceNetwork:
    """A network's float64 tensors on one device, and the differentiable maps between them."""

    def __init__(self, host: Network, device: torch.device) -> None:
        def placed(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.array(array, order="C")).to(device)

        flow, units, cost = host.flow, host.units, host.elements.cost
        self.host = host
        self.lower, self.upper = placed(units.lower), placed(units.upper)
        self.linear, self.curvature = placed(host.linear), placed(host.curvature)
        self.source_bus, self.source_share = placed(host.source_bus), placed(host.source_share)
        self.fixed_injection = placed(host.fixed_injection)
        self.island, self.supplied = placed(flow.island), placed(host.supplied)
        self.unsupplied = placed(np.setdiff1d(np.arange(len(flow.reference)), host.supplied))
        self.reference_of_bus = placed(flow.reference[flow.island])
        self.impossible = bool(flow.impossible.any())
        self.carries = placed(flow.carries)
        self.reading_min, self.reading_max = placed(flow.reading_min), placed(flow.reading_max)
        self.tolerated_min = placed(flow.reading_min - ROUNDING * host.power_scale)
        self.tolerated_max = placed(flow.reading_max + ROUNDING * host.power_scale)
        at_rest = flow.at_rest()
        self._at_rest = placed(at_rest)
        self.reading_at_rest = self._at_rest[host.bus_count :]
        self._element, self._fixed_output = placed(units.element), placed(units.fixed)
        self._cost = [placed(part) for part in (cost.constant, cost.linear, cost.quadratic)]
        self._kink_at, self._kink_rise = placed(cost.kink_at), placed(cost.kink_rise)
        self._response = None
        if sum(host.placement.shape) * len(self._at_rest) <= DENSE_RESPONSE_ENTRIES:
            response = flow.respond(np.eye(host.bus_count))
            self._response, self._source_response = placed(response), placed(host.placement.T @ response)
            self._idle_response = placed(at_rest + host.fixed_injection @ response)

    def per_source(self, per_bus: Tensor) -> Tensor:
        """Coefficients on bus injections [n, buses] as coefficients on the sources [n, sources]."""
        return (per_bus[:, self.source_bus] * self.source_share).sum(1)

    def power_flow(self, sources: Tensor, load: Tensor) -> tuple[Tensor, ...]:
        """Angles [B, buses] and branch readings [B, branches] from the sources' outputs [B, sources]."""
        if self._response is None:
            shares = (sources[:, None] * self.source_share).flatten(1)
            injection = (self.fixed_injection - load).index_add(1, self.source_bus.flatten(), shares)
            response = _SparseResponse.apply(injection, self.host.flow, False) + self._at_rest
        else:
            response = self._idle_response.addmm(load, self._response, alpha=-1)
            response = response.addmm(sources, self._source_response)
        return response.split_with_sizes([self.host.bus_count, self.host.branch_count], 1)

    def weighted_ptdf(self, weight: Tensor) -> Tensor:
        """The sum [n, buses] of the branches' PTDF rows under each row of ``weight`` [n, branches]."""
        if self._response is not None:
            return weight @ self._response[:, self.host.bus_count :].T
        padded = torch.nn.functional.pad(weight, (self.host.bus_count, 0))
        return _SparseResponse.apply(padded, self.host.flow, True)

    def element_output(self, units: Tensor) -> Tensor:
        return self._fixed_output.expand(units.shape[0], -1).index_add(1, self._element, units)

    def element_cost(self, output: Tensor) -> Tensor:
        constant, linear, quadratic = self._cost
        cost = constant.addcmul(output, linear.addcmul(quadratic, output))
        if self._kink_at.shape[1]:
            cost = cost + (self._kink_rise * (output[..., None] - self._kink_at).relu()).sum(-1)
        return cost


class _SparseResponse(torch.autograd.Function):
    """``PowerFlow.respond`` or its transpose. The factorization lives on the host."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, flow: PowerFlow, transposed: bool) -> Tensor:
        ctx.flow, ctx.transposed = flow, transposed
        respond = flow.respond_transposed if transposed else flow.respond
        return torch.from_numpy(np.ascontiguousarray(respond(values.detach().cpu().numpy()))).to(
            values.device
        )

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _SparseResponse.apply(gradient, ctx.flow, not ctx.transposed), None, None
