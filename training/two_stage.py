"""The two-stage stochastic program, stated directly for HiGHS and sharing no code with the layers.

It finds the plan whose redispatch costs least on average over the scenarios. The plan must itself be a
dispatch, with any commitment of wind up to the farms' capacities, so it is one that a layer could make.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from diffopf import Grid, WindFarms
from diffopf.grid.model import Floats

# Without a premium many plans tie. This one, in $/MWh, picks the middle one and not one at the edge of reach.
LEAST_PREMIUM = 1e-3
_OVERLOAD, _IDLE = 1e-6, 20.0  # MW


class Plan(NamedTuple):
    generation: Floats  # [generators] MW
    cost: float  # $/h, the mean over the scenarios after redispatch


class TwoStage:
    """For a connected grid with piecewise-linear costs and free, lossless HVDC lines.

    Stage 0 is the plan and each other stage a scenario. All have the same columns: the generators' cost
    segments, wind, HVDC flows, shedding and surplus, and the moves up and down. Each solve starts from the
    basis of the one before, and a line's limit becomes a row of a stage once it is passed there.
    """

    def __init__(
        self,
        grid: Grid,
        farms: WindFarms,
        scenario_count: int,
        *,
        reach: Floats,
        up_premium: Floats | float,
        down_premium: Floats | float,
        shed_price: float,
    ) -> None:
        _require_plain(grid)
        units, links, at = grid.generators, grid.dc_lines, np.eye(len(grid.load))
        owner, width, slope = _segments(grid)
        count, stages = len(units.bus), scenario_count + 1
        # Each has the MW that it puts in at the buses, its upper bound and its price.
        parts: dict[str, tuple[Floats, Floats | float, Floats | float]] = {
            "segments": (at[:, units.bus[owner]], width, slope),
            "wind": (1.0 * (grid.buses.number[:, None] == farms.bus), farms.capacity, 0.0),
            "hvdc": (at[:, links.to_bus] - at[:, links.from_bus], links.p_max, 0.0),
            "shed": (at, np.inf, shed_price),
            "surplus": (-at, np.inf, shed_price),
            "up": (0 * at[:, units.bus], reach, up_premium),
            "down": (0 * at[:, units.bus], reach, down_premium),
        }
        part = np.repeat(list(parts), [injection.shape[1] for injection, _, _ in parts.values()])
        injection = np.hstack([injection for injection, _, _ in parts.values()])
        self.lower, self.upper, self.price = np.zeros((3, stages, len(part)))
        for name, (_, most, cost) in parts.items():
            self.upper[:, part == name], self.price[1:, part == name] = most, cost
        self.lower[:, part == "hvdc"] = links.p_min
        self.upper[0, np.isin(part, ("shed", "surplus", "up", "down"))] = 0.0
        self.output, moved = np.zeros((2, count, len(part)))
        self.output[owner, np.flatnonzero(part == "segments")] = 1.0
        moved[:, part == "up"], moved[:, part == "down"] = np.eye(count), -np.eye(count)
        self.part, self.limit, self.constant = part, grid.branches.limit, units.cost.constant.sum()
        self.ptdf = _ptdf(grid)
        self.flows = self.ptdf @ injection

        self.highs = highspy.Highs()
        self.highs.silent()
        self.highs.setOptionValue("threads", 1)
        price = np.where(np.isin(part, ("up", "down")), self.price.clip(LEAST_PREMIUM), self.price)
        self.columns = np.arange(price.size, dtype=np.int32)
        self.highs.addVars(price.size, self.lower.ravel(), self.upper.ravel())
        # A sum and not a mean, or the least premium would be lost in the solver's tolerance.
        self.highs.changeColsCost(price.size, self.columns, price.ravel())
        self._add_rows(sparse.kron(sparse.eye(stages), injection.sum(0)))  # each stage balances
        from_plan = sparse.kron(np.ones((scenario_count, 1)), -self.output)
        self._add_rows(
            sparse.hstack([from_plan, sparse.kron(sparse.eye(scenario_count), self.output - moved)])
        )
        self.first_limit = self.highs.getNumRow()
        self.watched = np.empty((0, 2), int)  # the stage and the line of each row from there on

    def solve(self, scenarios: Floats, load: Floats) -> Plan:
        """For the wind ``scenarios`` [S, K] and the ``load`` [buses], in MW."""
        highs, drawn = self.highs, self.ptdf @ load
        self.upper[1:, self.part == "wind"], self.upper[1:, self.part == "shed"] = scenarios, load
        highs.changeColsBounds(len(self.columns), self.columns, self.lower.ravel(), self.upper.ravel())
        for stage in range(len(self.upper)):
            highs.changeRowBounds(stage, load.sum(), load.sum())
        least, most = drawn - self.limit, drawn + self.limit
        for row, line in enumerate(self.watched[:, 1], self.first_limit):
            highs.changeRowBounds(row, least[line], most[line])
        while True:
            highs.run()
            if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
                raise RuntimeError(f"HiGHS found no two-stage plan: {highs.modelStatusToString(status)}.")
            values = np.reshape(highs.getSolution().col_value, self.upper.shape)
            spare = self.limit - np.abs(values @ self.flows.T - drawn)
            is_new = spare < -_OVERLOAD
            is_new[*self.watched.T] = False
            if not is_new.any():
                break
            stages, lines = np.nonzero(is_new)
            rows = sparse.csr_array(self.flows[lines])
            rows.indices += (stages * len(self.part)).repeat(np.diff(rows.indptr)).astype(np.int32)
            self._add_rows(rows, least[lines], most[lines])
            self.watched = np.vstack([self.watched, np.argwhere(is_new)])
        is_idle = spare[*self.watched.T] > _IDLE  # such a row can go without spoiling the basis
        highs.deleteRows(int(is_idle.sum()), self.first_limit + np.flatnonzero(is_idle).astype(np.int32))
        self.watched = self.watched[~is_idle]
        return Plan(self.output @ values[0], self.constant + (self.price * values)[1:].sum(1).mean())

    def _add_rows(
        self, matrix: sparse.sparray, lower: Floats | float = 0.0, upper: Floats | float = 0.0
    ) -> None:
        rows = matrix.tocsr()
        rows.eliminate_zeros()
        zero = np.zeros(rows.shape[0])
        self.highs.addRows(
            len(zero), zero + lower, zero + upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )


def _segments(grid: Grid) -> tuple[np.ndarray, Floats, Floats]:
    """The generator, the MW and the $/MWh of each straight piece of the costs."""
    cost, top = grid.generators.cost, grid.generators.p_max[:, None]
    edges = np.sort(np.hstack([0 * top, cost.kink_at.clip(0, top), top]))
    passed = cost.kink_at[:, None] <= edges[:, :-1, None]
    width, slope = np.diff(edges), cost.linear[:, None] + (passed * cost.kink_rise[:, None]).sum(-1)
    return np.nonzero(width)[0], width[width > 0], slope[width > 0]


def _ptdf(grid: Grid) -> Floats:
    lines, at = grid.branches, np.eye(len(grid.load))
    incidence = (at[lines.from_bus] - at[lines.to_bus])[:, 1:]
    weighted = lines.susceptance[:, None] * incidence
    ptdf = np.linalg.solve(incidence.T @ weighted, weighted.T).T
    return np.pad(np.where(np.abs(ptdf) < 1e-9, 0.0, ptdf), ((0, 0), (1, 0)))


def _require_plain(grid: Grid) -> None:
    units, lines, links = grid.generators, grid.branches, grid.dc_lines
    unstated = {
        "minimum outputs": [units.p_min],
        "quadratic costs": [units.cost.quadratic],
        "kinks below 0 MW": [units.cost.kink_rise * (units.cost.kink_at < 0)],
        "shunts": [grid.buses.shunt],
        "phase shifts": [lines.shift],
        "angle limits": [np.isfinite(lines.angle_min), np.isfinite(lines.angle_max)],
        "elements out of service": [~part.in_service for part in (units, lines, links)],
        "HVDC losses": [links.loss_fixed, links.loss_fraction],
        "HVDC costs": [links.cost.constant, links.cost.linear, links.cost.quadratic, links.cost.kink_rise],
    }
    if found := [name for name, arrays in unstated.items() if any(array.any() for array in arrays)]:
        raise ValueError(f"The two-stage program does not state {', '.join(found)}, which {grid.name} has.")
