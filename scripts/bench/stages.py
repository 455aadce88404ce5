"""The two-stage program as sparse matrices, and solvers that add its line limits in rounds.

The plan is stage 0, and each scenario another. A stage's variables are those of a period in statements.py,
each bus's surplus, and each generator's move up and down. The scenarios' excesses and the VaR come last.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from bench import layers, rounds, solvers
from bench.programs import Program, joined, widened
from bench.statements import Statement
from bench.workloads import Workload
from diffopf.grid.model import Bools, Floats

# The VaR and the excesses count in this many $, so that their rows are scaled like the others.
_DOLLARS = 100.0
# A farm without wind keeps this many MW, so that all hours have the same variables.
_LEAST_WIND = 1e-7


class Stages:
    """For the first problem of a workload. ``program`` is ready for solvers, and has no line limits."""

    def __init__(self, work: Workload, form: str) -> None:
        assert work.real_time is not None
        statement = Statement(replace(work, shed_price=work.real_time["shed_price"]))
        network, load, wind = statement.network, work.load[0].numpy(), work.scenarios[0].numpy()
        shed, farms = network.units.kinds.shedders, network.unit_count + np.arange(network.farm_count)

        def with_surplus(rows: sparse.csr_array) -> sparse.csr_array:
            return sparse.hstack([rows, -rows[:, shed]], format="csr")

        period = statement.period(load, form, limited=False).without_unbounded_rows()
        stage = period.with_variables(period.linear[shed], 0.0, np.inf)
        stage = replace(stage, rows=with_surplus(period.rows))
        zero = np.zeros(network.generator_count)
        for premium in ("up_premium", "down_premium"):
            stage = stage.with_variables(zero + work.real_time[premium], 0.0, work.real_time["reach"])
        if work.mean_weight < 1 and stage.curvature.any():
            raise ValueError("Quadratic costs under CVaR make no quadratic program.")

        count, width = len(wind), len(stage.linear)
        upper, weight = np.tile(stage.upper, (count + 1, 1)), np.r_[0, [work.mean_weight / count] * count]
        upper[0, shed] = upper[0, len(period.linear) :] = 0.0
        upper[1:, farms] = wind.clip(min=_LEAST_WIND)
        whole = replace(
            joined([stage] * (count + 1)),
            constant=stage.constant,
            linear=np.outer(weight, stage.linear).ravel(),
            curvature=np.outer(weight, stage.curvature).ravel(),
            upper=upper.ravel(),
        )
        # A scenario's output, less its move up and plus its move down, is the plan's.
        output, one = statement.outputs(width)[: len(zero)], partial(sparse.eye_array, len(zero), width)
        unmoved = output - one(k=width - 2 * len(zero)) + one(k=width - len(zero))
        each = partial(sparse.kron, sparse.eye_array(count, count + 1, k=1))
        moves = each(unmoved) - widened(sparse.vstack([output] * count), len(whole.linear))
        whole = whole.with_rows(moves, np.tile(zero, count), np.tile(zero, count))
        if on_tail := _DOLLARS * (1 - work.mean_weight):
            whole = whole.with_variables(np.full(count, on_tail / (count * (1 - work.beta))), 0.0, np.inf)
            whole = whole.with_variables(np.array([on_tail]), -np.inf, np.inf)
            tail = [each(stage.linear[None] / _DOLLARS), -sparse.eye_array(count), -np.ones((count, 1))]
            whole = whole.with_rows(sparse.hstack(tail), np.full(count, -np.inf), np.zeros(count))

        readings, offset = statement.readings(load, form)
        self.whole, self.program, self.committed = whole, whole.for_solvers(), whole.places(farms)
        self._readings = widened(with_surplus(readings), width)
        self._low, self._high = network.flow.reading_min - offset, network.flow.reading_max - offset
        self._shape, self._placement = upper.shape, widened(with_surplus(network.placement), width)
        self._flow, self._idle = network.flow, network.fixed_injection - load

    def no_lines(self) -> Bools:
        return np.zeros((self._shape[0], len(self._low)), bool)

    def limits(self, lines: Bools) -> tuple[sparse.csr_array, Floats, Floats]:
        """The rows and bounds in ``program`` of ``lines`` [stages, branches]."""
        stage, branch = np.nonzero(lines)
        own, whole = self._readings[branch], self.whole
        columns = own.indices + self._shape[1] * stage.repeat(np.diff(own.indptr))
        rows = sparse.csr_array((own.data, columns, own.indptr), (len(stage), len(whole.linear)))
        low, high = (
            (end[branch] - rows @ whole.fixed) / self.program.base for end in (self._low, self._high)
        )
        return rows[:, whole.free], low, high

    def screen(self, watched: Bools, everywhere: bool, x: Floats) -> tuple[sparse.csr_array, Floats, Floats]:
        """Adds to ``watched`` the lines that ``x`` overloads, in their own stages or in all."""
        values = self.whole.fixed
        values[self.whole.free] = self.program.base * x
        # A sparse power flow is far quicker than the product with all PTDF rows.
        injection = values[: np.prod(self._shape)].reshape(self._shape) @ self._placement.T + self._idle
        flow = self._flow.respond(injection)[:, len(self._idle) :] + self._flow.reading_at_rest
        broken = (
            np.maximum(flow - self._flow.reading_max, self._flow.reading_min - flow) > rounds.VIOLATION_MW
        )
        new = ~watched & (broken.any(0) if everywhere else broken)
        watched |= new
        return self.limits(new)


def cold_entries(work: Workload) -> Iterator[solvers.Entry]:
    """The likeliest winners are first, so that the others are stopped early."""
    stated = cache(partial(Stages, work))
    field = [
        ("HiGHS", "PTDF", None, False),
        ("HiGHS", "PTDF", None, True),
        ("PIQP", "PTDF", solvers.with_piqp, False),
        ("PIQP", "PTDF", solvers.with_piqp, True),
        ("PIQP", "angles", solvers.with_piqp, True),
        ("HiGHS", "angles", None, True),
        ("Clarabel (QDLDL)", "PTDF", solvers.QDLDL, True),
        ("Clarabel (QDLDL)", "angles", solvers.QDLDL, True),
    ]
    if work.grid.generators.cost.quadratic.any():  # for which HiGHS has a far weaker method
        field.sort(key=lambda row: row[0] == "HiGHS")
    for name, form, prepare, everywhere in field:
        name = f"{name}, {form}" + ", a broken line added to all stages" * everywhere
        yield solvers.Entry(name, stated(form).program, partial(_cold, stated(form), prepare, everywhere))


def _cold(
    stages: Stages, prepare: Callable[[Program], solvers.Solve] | None, everywhere: bool, program: Program
) -> solvers.Solve:
    """Without ``prepare``, HiGHS solves it, and keeps its basis between the rounds."""
    model = solvers.highs_model(program)

    def solve() -> tuple[str, Floats]:
        screen = partial(stages.screen, stages.no_lines(), everywhere)
        if prepare is None:
            return rounds.with_basis_kept(solvers.new_highs(model, qp_allow_hot_start=True), screen)
        return rounds.each_anew(program, prepare, screen)

    return solve


def warm_entry(name: str, work: Workload, earlier: Workload) -> solvers.Entry:
    """HiGHS with the basis and the lines of its solve of ``earlier``, which has other wind or load."""
    stages, before = Stages(work, "PTDF"), Stages(earlier, "PTDF")

    def prepare(program: Program) -> solvers.Solve:
        solver, watched = solvers.new_highs(solvers.highs_model(before.program)), before.no_lines()
        added: list[Bools] = []

        def recording(x: Floats) -> tuple[sparse.csr_array, Floats, Floats]:
            known = watched.copy()
            found = before.screen(watched, False, x)
            added.append(watched & ~known)
            return found

        rounds.with_basis_kept(solver, recording)
        now = program
        for lines in added:
            now = now.with_rows(*stages.limits(lines))
        rows, columns = map(np.arange, now.rows.shape)

        def solve() -> tuple[str, Floats]:
            solver.changeColsBounds(len(columns), columns, now.lower, now.upper)
            solver.changeRowsBounds(len(rows), rows, now.row_lower, now.row_upper)  # type: ignore[attr-defined]
            return rounds.with_basis_kept(solver, partial(stages.screen, watched, False))

        return solve

    return solvers.Entry(name, stages.program, prepare, repeatable=False)


def layer_job(work: Workload, form: str) -> layers.Job:
    """A layer cannot add lines in rounds. So it gets just those that HiGHS came to need, at no cost."""
    stages, windier = Stages(work, form), Stages(replace(work, scenarios=work.scenarios + 1), form)
    solver, watched = solvers.new_highs(solvers.highs_model(stages.program)), stages.no_lines()
    rounds.with_basis_kept(solver, partial(stages.screen, watched, False))
    program, other = (each.program.with_rows(*stages.limits(watched)) for each in (stages, windier))
    return layers.job_of(program, other, stages.committed, None)
