"""A network over several periods: where each period's variables lie, and what they amount to."""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffopf.grid.model import Floats
from diffopf.grid.network import DeviceNetwork
from diffopf.grid.power_flow import selection

# The quantities that are elements' outputs, and the kinds of those elements.
OUTPUTS = {"generation": "generators", "dc_flow": "dc_lines", "shed": "shedders"}
OUTPUTS |= {name: name for name in ("charge", "discharge", "energy", "spill")}


class Horizon:
    """A problem's variables: each period's units in turn, then those that families add, then the farms.

    Buses, branches and all other elements are likewise flattened period by period. A layer of one period has
    a horizon of one hour, whose results lack the axis of periods.
    """

    def __init__(
        self,
        network: DeviceNetwork,
        hours: Floats | None,
        cost_hours: Floats | None,
        added: tuple[tuple[str, int], ...] = (),
        dc_efficiency: Floats | None = None,
    ) -> None:
        """Both hours are [periods], or None for a layer of one period. ``added`` has names and counts.

        ``dc_efficiency`` [periods or 1, HVDC lines] takes the place of the grid's own.
        """
        self.network, self._given, self.has_periods = network, (hours, cost_hours), hours is not None
        self.hours, self.cost_hours = (np.ones(1) if part is None else part for part in (hours, cost_hours))
        host, self.periods = network.host, len(self.hours)
        # A problem's money is that of an average period, in $/h. Times this, it is the user's.
        self.mean_hours = float(self.cost_hours.mean())
        self.weight = self.cost_hours / self.mean_hours  # of each period in the problem's objective
        self._weight = network.placed(self.weight[:, None]) if np.ptp(self.weight) else None
        self.units, self._named = slice(0, self.periods * host.unit_count), dict[str, slice]()
        self.size = self.units.stop
        for name, count in (*added, ("wind", self.periods * host.farm_count)):
            self._named[name], self.size = slice(self.size, self.size + count), self.size + count
        self.wind = self._named["wind"]
        self.fixed_injection = network.placed(np.tile(host.fixed_injection, self.periods))
        self._widened: dict[tuple[tuple[str, int], ...], Horizon] = {}
        self._matrices: dict[str, sparse.csr_array] = {}
        self._dc_efficiency, self._varied = dc_efficiency, dict[bytes, Horizon]()

    def widened(self, added: tuple[tuple[str, int], ...]) -> "Horizon":
        """With these variables of families."""
        if added and added not in self._widened:
            with torch.inference_mode(False):  # its tensors may serve a later training step
                self._widened[added] = Horizon(self.network, *self._given, added, self._dc_efficiency)
        return self._widened[added] if added else self

    def with_dc_efficiency(self, efficiency: Floats) -> "Horizon":
        """The last one is kept, since all that is derived from a horizon is kept with it."""
        if (key := efficiency.tobytes()) not in self._varied:
            with torch.inference_mode(False):
                self._varied = {key: Horizon(self.network, *self._given, (), efficiency)}
        return self._varied[key]

    def flat(self, values: Tensor, batch: int) -> Tensor:
        """[n], or [B or 1, periods or 1, n], as [B, periods * n]."""
        if values.ndim == 1:
            return (values if self.periods == 1 else values.repeat(self.periods)).expand(batch, -1)
        return values.expand(batch, self.periods, -1).flatten(1)

    def by_period(self, flat: Tensor) -> Tensor:
        """[B, periods * n] as [B, periods, n]."""
        return flat.reshape(len(flat), self.periods, flat.shape[1] // self.periods)

    def as_result(self, flat: Tensor) -> Tensor:
        """[B, periods * n] with the axes that users get."""
        return self.by_period(flat) if self.has_periods else flat

    def stacked(self, flat: Tensor) -> Tensor:
        """[B, periods * n] as [B * periods, n]."""
        return flat if self.periods == 1 else self.by_period(flat).flatten(0, 1)

    def unstacked(self, stacked: Tensor) -> Tensor:
        if self.periods == 1:
            return stacked
        return stacked.reshape(len(stacked) // self.periods, self.periods * stacked.shape[1])

    def weighted(self, costs: Tensor, power: int = 1) -> Tensor:
        """Costs [..., periods * n] as they count in the objective. The power -1 undoes that, for duals."""
        if self._weight is None or costs.shape[-1] == 0:
            return costs
        return (costs.unflatten(-1, (self.periods, -1)) * self._weight**power).flatten(-2)

    def total(self, hourly: Tensor) -> Tensor:
        """Costs [B, periods * n] in $/h, summed into the user's money [B]."""
        summed = self.weighted(hourly).sum(1)
        return summed * self.mean_hours if self.has_periods else summed

    def each_period(self, matrix: sparse.sparray | Floats) -> sparse.csr_array:
        """The block-diagonal matrix with one ``matrix`` for each period."""
        matrix = sparse.csr_array(matrix)
        if self.periods == 1:
            return matrix
        return sparse.kron(sparse.eye_array(self.periods), matrix, format="csr")

    def place_of(self, name: str) -> slice:
        """Where the wind, or a family's variables of this name, lie."""
        return self._named[name]

    def matrix(self, name: str) -> sparse.csr_array:
        """[periods * elements, size], from the variables to one of ``OUTPUTS``, the wind or added ones."""
        if name not in self._matrices:
            if name in OUTPUTS:
                host = self.network.host
                summed = selection(host.units.element, len(host.elements.p_min)).T.tocsr()
                matrix = self.each_period(summed[getattr(host.elements.kinds, OUTPUTS[name])])
                matrix.resize(matrix.shape[0], self.size)
            else:
                matrix = selection(np.r_[self._named[name]], self.size)
            self._matrices[name] = matrix
        return self._matrices[name]

    @cached_property
    def placement(self) -> sparse.csr_array:
        """[periods * buses, size], from the variables to injections."""
        host, periods = self.network.host, self.periods
        columns = np.hstack([np.r_[part].reshape(periods, -1) for part in (self.units, self.wind)])
        rows = host.bus_count * np.arange(periods)[:, None, None] + host.source_bus
        places = rows.ravel(), np.broadcast_to(columns[:, None], rows.shape).ravel()
        whole = sparse.csr_array((self._source_share.ravel(), places), (periods * host.bus_count, self.size))
        whole.eliminate_zeros()
        return whole

    @cached_property
    def _source_share(self) -> Floats:
        """The network's ``source_share`` in each period [periods, 2, sources]."""
        host = self.network.host
        share, lines = np.tile(host.source_share, (self.periods, 1, 1)), host.units.kinds.dc_lines
        if self._dc_efficiency is not None:
            line = host.units.element[lines] - host.elements.kinds.dc_lines.start
            share[:, 0, lines] = self._dc_efficiency[:, line]
        return share

    def source_share(self, members: int) -> Tensor:
        """What each source feeds in at its two buses: [members * periods, 2, sources], or [2, sources]."""
        if self._dc_efficiency is None:
            return self.network.source_share
        return self.network.placed(self._source_share).repeat(members, 1, 1)

    def power_flow(self, variables: Tensor, load: Tensor) -> tuple[Tensor, ...]:
        """The angles and the branches' readings, each [B * periods, n]."""
        network, sources, load = self.network, self.sources(variables), self.stacked(load)
        if self._dc_efficiency is not None:  # what arrives beyond the grid's own share counts as less load
            gain = self.source_share(len(variables)) - network.source_share
            load = network.fixed_injection - network.injection(sources, load, gain)
        return network.power_flow(sources, load)

    def sources(self, variables: Tensor) -> Tensor:
        """The units and the farms [B * periods, sources] among ``variables`` [B, size]."""
        if self.periods == 1 and self.units.stop == self.wind.start:
            return variables
        return torch.cat([self.stacked(variables[:, part]) for part in (self.units, self.wind)], 1)


class Operation:
    """What some members' variables [B, size] amount to under their load. It is all differentiable."""

    def __init__(self, horizon: Horizon, variables: Tensor, load: Tensor) -> None:
        self.horizon, self.variables, self.load = horizon, variables, load
        self._output: Tensor | None = None
        self._flows: tuple[Tensor, ...] | None = None

    @property
    def output(self) -> Tensor:
        """Of all elements [B * periods, elements]."""
        if self._output is None:
            horizon = self.horizon
            self._output = horizon.network.segments.outputs(horizon.stacked(self.variables[:, horizon.units]))
        return self._output

    def __getitem__(self, name: str) -> Tensor:
        """The quantity [B, periods * elements]: "angle", "reading", or what ``Horizon.matrix`` knows."""
        horizon, network = self.horizon, self.horizon.network
        if name in OUTPUTS:
            return horizon.unstacked(self.output[:, getattr(network.host.elements.kinds, OUTPUTS[name])])
        if name not in ("angle", "reading"):
            return self.variables[:, horizon.place_of(name)]
        if self._flows is None:
            self._flows = horizon.power_flow(self.variables, self.load)
        return horizon.unstacked(self._flows[name == "reading"])
