"""A workload's problems as programs, with the true costs and none of diffopf's tie-breaks.

A period's variables are its units and its farms, and then by the *form*:

- "angles": the power flow's state, with each branch's limit as a row;
- "flows": that state and each branch's flow, with the limit as its bound;
- "PTDF": nothing more, with dense rows.
"""

import numpy as np
import torch
from scipy import sparse

import diffopf
from bench.programs import Program, joined, of_variables, widened
from bench.workloads import Workload
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.network import Network
from diffopf.grid.power_flow import selection

# PTDF rows are dense. On the 73 buses of rts-gmlc, they already make every solver over ten times slower.
_MOST_BUSES_FOR_PTDF = 50


def ptdf_pays(grid: diffopf.Grid) -> bool:
    return len(grid.load) <= _MOST_BUSES_FOR_PTDF


class Statement:
    """Periods last an hour, and stores are cyclic."""

    def __init__(self, work: Workload, outages: Bools | None = None) -> None:
        def rows(owner: diffopf.WindFarms | diffopf.Storage | None) -> Ints:
            numbers = work.grid.buses.number.tolist()
            return np.array([] if owner is None else [numbers.index(bus) for bus in owner.bus], np.int64)

        self.work, storage = work, work.grid.storage if work.has_periods else None
        self.network = Network(work.grid, rows(work.farms), work.shed_price, outages, storage, rows(storage))
        self.periods = work.load.shape[1] if work.has_periods else 1

    def sources(self, load: Floats) -> Program:
        """One period's units and farms."""
        network, placed = self.network, self.network.on(torch.device("cpu"))
        p_max = placed.offers.p_max.clone()
        if network.shed_price is not None:
            p_max[network.elements.kinds.shedders] = torch.tensor(load).relu()
        terms = placed.segments.terms(placed.offers._replace(p_max=p_max))
        lower, upper, linear, curvature = (part.numpy() for part in terms)
        units = of_variables(network.elements.cost.constant.sum(), linear, curvature, lower, upper)
        capacity = 0.0 if self.work.farms is None else self.work.farms.capacity
        return units.with_variables(np.zeros(network.farm_count), 0.0, capacity)

    def readings(self, load: Floats, form: str) -> tuple[sparse.csr_array, Floats]:
        """The matrix and the offset that give the branches' flows from one period's first variables."""
        network, flow = self.network, self.network.flow
        if form != "PTDF":
            before = sparse.csr_array((network.branch_count, network.placement.shape[1]))
            return sparse.hstack([before, flow.to_reading], format="csr"), flow.reading_bias
        factors = flow.respond(network.placement.T.toarray())[:, network.bus_count :].T
        idle = flow.respond((network.fixed_injection - load)[None])[0]
        return sparse.csr_array(factors), idle[network.bus_count :] + flow.reading_at_rest

    def period(self, load: Floats, form: str, limited: bool = True) -> Program:
        network, flow, program = self.network, self.network.flow, self.sources(load)
        demand, (readings, offset) = load - network.fixed_injection, self.readings(load, form)
        low, high = (
            np.where(limited, *ends) for ends in ((flow.reading_min, -np.inf), (flow.reading_max, np.inf))
        )
        if form == "PTDF":
            total = network.membership @ demand
            program = program.with_rows(network.membership @ network.placement, total, total)
            return program.with_rows(readings, low - offset, high - offset)

        ties = slice(network.bus_count - len(flow.reference), None)
        tied = sparse.hstack([(flow.gather @ network.placement)[ties], flow.system.tocsr()[ties]])
        program = program.with_variables(np.zeros(flow.system.shape[0]), -np.inf, np.inf)
        program = program.with_rows(tied, flow.bias[ties], flow.bias[ties])
        if form == "angles":
            demand, leaving = demand + flow.outflow @ flow.reading_bias, flow.outflow @ flow.to_reading
            program = program.with_rows(sparse.hstack([network.placement, -leaving]), demand, demand)
            return program.with_rows(readings, low - offset, high - offset)

        states = sparse.csr_array((network.bus_count, flow.system.shape[0]))
        balance = sparse.hstack([network.placement, states, -flow.outflow])
        law = sparse.hstack([-readings, sparse.eye_array(network.branch_count)])
        program = program.with_variables(np.zeros(network.branch_count), low, high)
        return program.with_rows(balance, demand, demand).with_rows(law, offset, offset)

    def outputs(self, width: int) -> sparse.csr_array:
        """Each element's output from a period's ``width`` variables."""
        return widened(selection(self.network.units.element, len(self.network.elements.p_min)).T, width)

    def links(self, width: int) -> tuple[sparse.csr_array, Floats, Floats]:
        """The rows of ramps and of stores' levels, with their bounds, on periods of ``width`` variables."""
        network, count, kinds = self.network, self.periods, self.network.elements.kinds
        outputs = self.outputs(width)
        now, before = sparse.eye_array(count), selection(np.roll(np.arange(count), 1), count)

        generators = network.grid.generators
        up, down = (
            np.full(network.generator_count, np.inf) if ramp is None else ramp
            for ramp in (generators.ramp_up, generators.ramp_down)
        )
        # A ramp that spans a generator's whole range cannot bind.
        slow = generators.in_service & (np.minimum(up, down) < generators.p_max - generators.p_min)
        rows = sparse.kron((now - before).tocsr()[1:], outputs[kinds.generators][slow])
        lower, upper = np.tile(-down[slow], count - 1), np.tile(up[slow], count - 1)
        if (storage := network.storage) is not None:
            charged = outputs[kinds.charge] * storage.charge_efficiency[:, None]
            released = outputs[kinds.discharge] / storage.discharge_efficiency[:, None]
            kept = outputs[kinds.energy] * (1 - storage.standing_loss[:, None])
            levels = sparse.kron(now, outputs[kinds.energy] - charged + released) - sparse.kron(before, kept)
            rows = sparse.vstack([rows, levels])
            lower, upper = (np.pad(bound, (0, levels.shape[0])) for bound in (lower, upper))
        return sparse.csr_array(rows), lower, upper

    def without_risk(self, member: int, form: str) -> Program:
        loads = self.work.load[member].numpy().reshape(self.periods, -1)
        periods = [self.period(load, form) for load in loads]
        work, width = self.work, len(periods[0].linear)
        program, output = joined(periods).with_rows(*self.links(width)), self.outputs(width)
        output = output[self.network.elements.kinds.generators]
        if work.cap is not None:
            emitted = np.tile(work.tonnes @ output, self.periods)[None]
            program = program.with_rows(emitted, np.array([-np.inf]), work.cap[member, None].numpy())
        return program if work.reserves is None else _with_reserves(program, output, work)

    def committed(self, form: str) -> Ints:
        """The farms' variables in all periods."""
        width = len(self.period(self.work.grid.load, form).linear)
        farms = self.network.unit_count + np.arange(self.network.farm_count)
        return (width * np.arange(self.periods)[:, None] + farms).ravel()

    def whole(self, member: int, form: str) -> Program:
        """With a shortfall for each scenario, period and farm, each scenario's excess over VaR, and VaR."""
        work, program = self.work, self.without_risk(member, form)
        if work.farms is None:
            return program
        wind = work.scenarios[member].flatten(1).numpy()
        count, size, committed = len(wind), len(program.linear), self.committed(form)
        program = (
            program.with_variables(np.zeros(wind.size), 0.0, np.inf)
            .with_variables(np.full(count, work.mu / (count * (1 - work.beta))), 0.0, np.inf)
            .with_variables(np.array([work.mu]), -np.inf, np.inf)
        )
        short = sparse.hstack([selection(np.tile(committed, count), size), -sparse.eye_array(wind.size)])
        losses = sparse.kron(sparse.eye_array(count), work.price.numpy()[None])
        excess = sparse.hstack(
            [sparse.csr_array((count, size)), losses, -sparse.eye_array(count), -np.ones((count, 1))]
        )
        program = program.with_rows(short, np.full(wind.size, -np.inf), wind.ravel())
        return program.with_rows(excess, np.full(count, -np.inf), np.zeros(count))


def _with_reserves(program: Program, output: sparse.csr_array, work: Workload) -> Program:
    generators, count = work.grid.generators, output.shape[0]
    for way, sign, bound in (("up", 1, generators.p_max), ("down", -1, generators.p_min)):
        cost, limit, needed = (
            getattr(work.reserves, f"{way}_{part}") for part in ("cost", "limit", "requirement")
        )
        before = len(program.linear)
        program = program.with_variables(cost, 0.0, limit)
        held = sparse.eye_array(count, before + count, k=before)
        program = program.with_rows(
            held + sign * widened(output, before + count), np.full(count, -np.inf), sign * bound
        )
        program = program.with_rows(held.sum(0)[None], np.array(needed), np.array([np.inf]))
    return program
