"""Solvers that start without some limits and gain the violated ones in rounds, and N-1 solved that way."""

from collections.abc import Callable, Iterator
from functools import partial

import highspy
import numpy as np
import torch
from scipy import sparse

from bench import solvers
from bench.programs import Program
from bench.statements import Statement
from diffopf.grid.model import Floats

VIOLATION_MW = 1e-4
# Each round adds the worst rows only, since mending those mends most others.
_ROWS_A_ROUND = (50, 400)

# The rows, with their bounds, that an answer calls for.
Screen = Callable[[Floats], tuple[sparse.csr_array, Floats, Floats]]


def with_basis_kept(solver: highspy.Highs, screen: Screen) -> tuple[str, Floats]:
    while True:
        status, x = solvers.run_highs(solver)
        if status != "solved":
            return status, x
        rows, lower, upper = screen(x)
        if not len(lower):
            return status, x
        solver.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def each_anew(
    program: Program, prepare: Callable[[Program], solvers.Solve], screen: Screen
) -> tuple[str, Floats]:
    while True:
        status, x = prepare(program)()
        if status != "solved":
            return status, x
        rows, lower, upper = screen(x)
        if not len(lower):
            return status, x
        program = program.with_rows(rows, lower, upper)


def entries(statement: Statement) -> Iterator[solvers.Entry]:
    """For the first problem of a workload without farms."""
    load = statement.work.load[0].numpy()
    for form, limited in (("PTDF", False), ("angles", False), ("angles", True)):
        stated = statement.period(load, form, limited)
        program, (matrix, offset) = stated.for_solvers(), statement.readings(load, form)
        readings = matrix[:, stated.free], (offset + matrix @ stated.fixed) / program.base
        for most in _ROWS_A_ROUND:
            name = f"HiGHS, {form}, {most} rows a round" + ", all normal limits from the start" * limited
            yield solvers.Entry(name, program, partial(_in_rounds, statement, *readings, most))


def _in_rounds(
    statement: Statement, matrix: sparse.csr_array, offset: Floats, most: int, program: Program
) -> solvers.Solve:
    network, model = statement.network, solvers.highs_model(program)
    factors, branches = network.on(torch.device("cpu")).outages, network.grid.branches
    assert factors is not None
    emergency = branches.limit if branches.emergency_limit is None else branches.emergency_limit
    after = np.where(network.flow.carries, np.where(np.isnan(emergency), branches.limit, emergency), np.inf)
    # The normal limits, and then those after an outage.
    low = np.concatenate([network.flow.reading_min, -after]) / program.base
    high = np.concatenate([network.flow.reading_max, after]) / program.base

    def screen(x: Floats) -> tuple[sparse.csr_array, Floats, Floats]:
        flow = matrix @ x + offset
        largest, cause = (part[0] for part in factors.worst(torch.from_numpy(flow)[None]))
        value = np.concatenate([flow, largest.numpy()])
        excess = np.maximum(value - high, low - value)
        worst = np.argsort(-excess)[:most]
        worst = worst[excess[worst] > VIOLATION_MW / program.base]
        is_after, branch = np.divmod(worst, len(flow))
        share = is_after * factors.of_pairs(cause[branch], torch.from_numpy(branch)).numpy()
        lost = network.lost[cause.numpy()[branch]]
        rows = matrix[branch] + sparse.diags_array(share) @ matrix[lost]
        moved = offset[branch] + share * offset[lost]
        return rows, low[worst] - moved, high[worst] - moved

    return lambda: with_basis_kept(solvers.new_highs(model, qp_allow_hot_start=True), screen)
