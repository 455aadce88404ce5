"""A network over several periods: where each period's sources lie, and the sparse rows that join them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.network import DeviceNetwork
from diffopf.grid.power_flow import selection


class Equations(NamedTuple):
    """per_bus @ injections + per_state @ states = constant, over the buses and states of all periods."""

    per_bus: sparse.csr_array
    per_state: sparse.csr_array
    constant: Floats


class Horizon:
    """All periods' sources form one vector: each period's units in turn, then each period's farms.

    Buses, states, branches and stores are likewise flattened period by period.
    """

    def __init__(self, network: DeviceNetwork, hours: Floats | None, cyclic: Bools) -> None:
        """``hours`` [periods] is None for a layer of one period."""
        self.network, self.cyclic, self.has_periods = network, cyclic, hours is not None
        self.hours = np.ones(1) if hours is None else hours
        host, self.periods = network.host, len(self.hours)
        self.size = self.periods * (host.unit_count + host.farm_count)
        self.wind = slice(self.periods * host.unit_count, self.size)
        self.fixed_injection = network.placed(np.tile(host.fixed_injection, self.periods))

    def flat(self, values: Tensor, batch: int) -> Tensor:
        """[n], or [B, periods or 1, n], as [B, periods * n]."""
        if values.ndim == 1:
            return (values if self.periods == 1 else values.repeat(self.periods)).expand(batch, -1)
        return values.expand(batch, self.periods, -1).flatten(1)

    def stacked(self, values: Tensor) -> Tensor:
        """[B, periods * n] as [B * periods, n]."""
        if self.periods == 1:
            return values
        return values.reshape(len(values) * self.periods, values.shape[1] // self.periods)

    def by_period(self, sources: Tensor) -> Tensor:
        """[B, size] as [B * periods, sources]."""
        if self.periods == 1:
            return sources
        return torch.cat(
            [self.stacked(sources[:, : self.wind.start]), self.stacked(sources[:, self.wind])], 1
        )

    def each_period(self, matrix: sparse.sparray) -> sparse.csr_array:
        """The block-diagonal matrix with one ``matrix`` for each period."""
        matrix = sparse.csr_array(matrix)
        if self.periods == 1:
            return matrix
        return sparse.kron(sparse.eye_array(self.periods), matrix, format="csr")

    @cached_property
    def placement(self) -> sparse.csr_array:
        """[periods * buses, size], from sources to injections."""
        placement, units = self.network.host.placement, self.network.host.unit_count
        whole = sparse.hstack(
            [self.each_period(placement[:, :units]), self.each_period(placement[:, units:])]
        )
        whole.eliminate_zeros()
        return whole.tocsr()

    def output(self, kind: slice) -> sparse.csr_array:
        """[periods * elements of this kind, size], from sources to those elements' outputs."""
        host = self.network.host
        matrix = self.each_period(selection(host.units.element, len(host.elements.p_min)).T.tocsr()[kind])
        matrix.resize(matrix.shape[0], self.size)
        return matrix

    @cached_property
    def ramps(self) -> sparse.csr_array:
        """Each generator's rise since the period before. In the first period that is its whole output."""
        host = self.network.host
        output = self.output(host.elements.kinds.generators)
        return (output - sparse.eye_array(output.shape[0], k=-host.generator_count) @ output).tocsr()

    @cached_property
    def retention(self) -> Floats:
        """The share [periods, stores] of its energy that a store keeps through a period."""
        storage = self.network.host.storage
        return (1 - (np.zeros(0) if storage is None else storage.standing_loss)) ** self.hours[:, None]

    @cached_property
    def levels(self) -> sparse.csr_array:
        """The MWh [periods * stores, size] that must flow into each store from outside the grid."""
        storage, kinds = self.network.host.storage, self.network.host.elements.kinds
        if storage is None:
            return sparse.csr_array((0, self.size))
        hours, energy = np.broadcast_to(self.hours[:, None], self.retention.shape), self.output(kinds.energy)
        carried = self.retention.copy()
        carried[0] *= self.cyclic
        parts = [
            (-carried, energy[np.roll(np.arange(hours.size), len(storage))]),
            (-hours * storage.charge_efficiency, self.output(kinds.charge)),
            (hours / storage.discharge_efficiency, self.output(kinds.discharge)),
            (hours, self.output(kinds.spill)),
        ]
        return sum((sparse.diags_array(factor.ravel()) @ rows for factor, rows in parts), energy).tocsr()

    @cached_property
    def island_balances(self) -> Equations:
        """Without any state: flows must then come from PTDF rows."""
        per_bus = self.each_period(self.network.host.membership[self.network.host.supplied])
        return Equations(per_bus, sparse.csr_array((per_bus.shape[0], 0)), np.zeros(per_bus.shape[0]))

    @cached_property
    def bus_balances(self) -> Equations:
        """The whole power flow. Row i settles state i; the reference buses' rows follow those."""
        host, flow = self.network.host, self.network.host.flow
        reference: Ints = flow.reference[host.supplied]
        per_bus = flow.gather, selection(reference, host.bus_count)
        per_state = flow.system, flow.to_outflow[reference]
        return Equations(
            per_bus=sparse.vstack([self.each_period(part) for part in per_bus], format="csr"),
            per_state=-sparse.vstack([self.each_period(part) for part in per_state], format="csr"),
            constant=np.concatenate(
                [np.tile(part, self.periods) for part in (-flow.bias, flow.outflow_bias[reference])]
            ),
        )
