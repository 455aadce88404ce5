"""A grid with its farms, stores and outages, as the numbers that backends work with."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.checks.kinks import positive_part
from diffopf.grid.host_map import apply_on_host
from diffopf.grid.model import Bools, Floats, Grid, Ints
from diffopf.grid.offers import PENALTY, Offers, Scales, Segments, Terms
from diffopf.grid.outages import OutageFactors
from diffopf.grid.power_flow import PowerFlow
from diffopf.grid.storage import Storage
from diffopf.grid.units import list_elements, split_into_units

# Up to this many entries, multiplying by the dense response beats a sparse solve and stays on the device.
DENSE_RESPONSE_ENTRIES = 200_000
_SCALE_STEP = 16


class Network:
    """Host-side data of one period. The *sources* are the units followed by the farms."""

    def __init__(
        self,
        grid: Grid,
        farm_bus: Ints,
        shed_price: float | None = None,
        outages: Bools | None = None,
        storage: Storage | None = None,
        store_bus: Ints | None = None,
    ) -> None:
        store_bus = farm_bus[:0] if store_bus is None else store_bus
        self.grid, self.shed_price, self.storage = grid, shed_price, storage
        self.flow = PowerFlow(grid)
        self.lost = np.flatnonzero([] if outages is None else outages)
        self.elements = list_elements(grid, shed_price, storage, store_bus)
        self.units = split_into_units(self.elements)
        self.bus_count, self.branch_count = len(grid.buses.number), len(grid.branches.limit)
        self.unit_count, self.farm_count = len(self.units.element), len(farm_bus)
        self.generator_count, self.store_count = len(grid.generators.bus), len(store_bus)

        owner, at_farm = self.units.element, np.ones(self.farm_count)
        self.source_bus = np.hstack([self.elements.bus[:, owner], [farm_bus, farm_bus]])
        self.source_share = np.hstack([self.elements.share[:, owner], [at_farm, 0 * at_farm]])
        sources = np.tile(np.arange(self.unit_count + self.farm_count), 2)
        self.placement = sparse.csr_array(  # [buses, sources]
            (self.source_share.ravel(), (self.source_bus.ravel(), sources)),
            shape=(self.bus_count, self.unit_count + self.farm_count),
        )
        self.fixed_injection, lines = -grid.buses.shunt, grid.dc_lines
        np.subtract.at(self.fixed_injection, lines.to_bus, lines.loss_fixed * lines.in_service)

        island = self.flow.island
        self.membership = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))
        # An island without any source has no balance to solve, only one to check.
        self.supplied = np.unique(island[self.source_bus])
        self._on_device: dict[torch.device, DeviceNetwork] = {}

    def on(self, device: torch.device) -> "DeviceNetwork":
        if device not in self._on_device:
            # Tensors made in inference mode could not serve a later training step.
            with torch.inference_mode(False):
                self._on_device[device] = DeviceNetwork(self, device)
        return self._on_device[device]


class DeviceNetwork:
    """A network's float64 tensors on one device, and the differentiable maps between them."""

    def __init__(self, host: Network, device: torch.device) -> None:
        self.host, self.device = host, device
        flow, elements, cost, placed = host.flow, host.elements, host.elements.cost, self.placed
        self.segments = Segments(host.units, len(host.elements.p_min), placed)
        self.offers = Offers(*map(placed, (elements.p_min, elements.p_max, cost.linear, cost.quadratic)))
        penalties = [row for row, kind in enumerate(host.grid.generators.kind or ()) if kind == PENALTY]
        self._is_penalty = placed(np.isin(host.units.element, penalties))
        terms = self.segments.terms(self.offers)
        self.scales = Scales(*self._scales_of(terms)[0].tolist())
        self.terms = self.segments.without_ties(terms, self.scales)

        self.load, self.fixed_injection = placed(host.grid.buses.load), placed(host.fixed_injection)
        self.source_bus, self.source_share = placed(host.source_bus), placed(host.source_share)
        self.island = placed(flow.island)
        self.unsupplied = placed(np.setdiff1d(np.arange(len(flow.reference)), host.supplied))
        self.reference_of_bus = placed(flow.reference[flow.island])
        excludes_zero = (flow.angle_min > 0) | (flow.angle_max < 0) | (flow.reading_max < 0)
        self.limits_can_contradict = bool(excludes_zero.any())
        self.carries, self.limit = placed(flow.carries), placed(host.grid.branches.limit)
        self.branch_bus = placed([host.grid.branches.from_bus, host.grid.branches.to_bus])
        self.angle_min, self.angle_max = placed(flow.angle_min), placed(flow.angle_max)
        self.has_angle_limits = bool(np.isfinite([flow.angle_min, flow.angle_max]).any())
        self.reading_per_radian = placed(np.nan_to_num(np.abs(flow.gain), posinf=0.0))
        self.reading_min, self.reading_max = placed(flow.reading_min), placed(flow.reading_max)
        self.outages = OutageFactors(flow, host.lost, device) if len(host.lost) else None

        at_rest = np.r_[flow.angle_at_rest, flow.reading_at_rest]
        self._at_rest = placed(at_rest)
        self.reading_at_rest = self._at_rest[host.bus_count :]
        self._constant = placed(cost.constant)
        self._kink_at, self._kink_rise = placed(cost.kink_at), placed(cost.kink_rise)
        self._response = None
        if sum(host.placement.shape) * len(self._at_rest) <= DENSE_RESPONSE_ENTRIES:
            response = flow.respond(np.eye(host.bus_count))
            self._response, self._placement = placed(response), placed(host.placement.T.toarray())
            self._idle_response = placed(at_rest + host.fixed_injection @ response)

    def placed(self, array: Any) -> Tensor:
        return torch.from_numpy(np.array(array, order="C")).to(self.device)

    def _scales_of(self, terms: Terms) -> Floats:
        host, terms = self.host, terms._replace(upper=torch.where(self._is_penalty, terms.lower, terms.upper))
        fixed_power = np.abs(host.fixed_injection).sum() + np.abs(host.flow.bias).sum()
        return self.segments.scales(terms, float(np.abs(host.grid.buses.load).sum()), float(fixed_power))

    def scales_near(self, terms: Terms) -> Iterator[tuple[Tensor | None, Scales]]:
        """The scales of a call's own terms, each with the members that have it (None for all).

        They move from the grid's in coarse steps, so that a small change moves no tie-break.
        """
        own = np.array(self.scales)
        found = own[None] if any(part.numel() == 0 for part in terms) else self._scales_of(terms)
        steps = np.rint(np.log(found[:, :2] / own[:2]) / np.log(_SCALE_STEP))
        distinct = steps[:1] if (steps == steps[0]).all() else np.unique(steps, axis=0)
        for step in distinct:
            members = np.flatnonzero((steps == step).all(1))
            power, price = (own[:2] * _SCALE_STEP**step).tolist()
            scales = Scales(power, price, float(max(own[2], found[members, 2].max())))
            yield self.placed(members) if len(distinct) > 1 else None, scales

    def injection(self, sources: Tensor, load: Tensor, share: Tensor | None = None) -> Tensor:
        """What each bus [n, buses] feeds in, from the sources' outputs [n, sources]."""
        shares = (sources[:, None] * (self.source_share if share is None else share)).flatten(1)
        return (self.fixed_injection - load).index_add(1, self.source_bus.flatten(), shares)

    def by_island(self, injection: Tensor) -> Tensor:
        total = injection.new_zeros(*injection.shape[:-1], len(self.host.flow.reference))
        return total.index_add(-1, self.island, injection)

    def power_flow(self, sources: Tensor, load: Tensor) -> tuple[Tensor, ...]:
        """Angles [n, buses] and branch readings [n, branches] from the sources' outputs [n, sources]."""
        flow = self.host.flow
        if self._response is None:
            response = apply_on_host(self.injection(sources, load), flow.respond, flow.respond_transposed)
            response = response + self._at_rest
        else:
            injection = load.addmm(sources, self._placement, beta=-1)
            response = self._idle_response.addmm(injection, self._response)
        return response.split_with_sizes([self.host.bus_count, self.host.branch_count], 1)

    def running(self, on: Tensor) -> Tensor:
        """Which elements [..., elements] run, given which generators do."""
        return torch.nn.functional.pad(on, (0, len(self._constant) - on.shape[-1]), value=True)

    def element_cost(self, output: Tensor, offers: Offers, on: Tensor | None = None) -> Tensor:
        """In $/h. An element out of service has no output, so a call's costs for it count for nothing."""
        cost = self._constant.addcmul(output, offers.linear.addcmul(offers.quadratic, output))
        if self._kink_at.shape[1]:
            cost = cost + (self._kink_rise * positive_part(output[..., None] - self._kink_at)).sum(-1)
        return cost if on is None else cost * self.running(on)
