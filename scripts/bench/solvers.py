"""PIQP, Clarabel and HiGHS through their own interfaces, and a race between them.

A solver's time is the CPU time of its set-up and solve on one thread. Its matrices are made beforehand.
"""

import math
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import clarabel
import highspy
import numpy as np
import piqp
from scipy import sparse

from bench.programs import Program
from bench.timing import cpu_seconds, least_cpu_seconds
from diffopf.grid.model import Floats

RIGHT_OBJECTIVE = 1e-6
# The share of the load by which a right answer may break a constraint.
RIGHT_CONSTRAINTS = 1e-6
# A solver is stopped at this many times the best time so far, plus the seconds that a cold start may cost.
_LOST, _COLD_SECONDS = 1.15, 0.02
# A layer's first call gets the first of these seconds on top, and does not count if under the second.
_LOADING_SECONDS, _WARM_SECONDS = 1.0, 3.0

# It gives "solved", "infeasible" or the solver's own word for a failure, and the variables.
Solve = Callable[[], tuple[str, Floats]]
_Judge = Callable[[str, Floats], tuple[str, float]]


def with_piqp(program: Program, **settings: Any) -> Solve:
    equal = program.row_lower == program.row_upper
    data = (
        sparse.csc_matrix(hessian_of(program)),
        program.linear,
        sparse.csc_matrix(program.rows[equal]),
        program.row_upper[equal],
        sparse.csc_matrix(program.rows[~equal]),
        program.row_lower[~equal],
        program.row_upper[~equal],
        program.lower,
        program.upper,
    )

    def solve() -> tuple[str, Floats]:
        solver = piqp.SparseSolver()
        for name, value in {"eps_abs": 1e-6, "eps_duality_gap_rel": 1e-7, **settings}.items():
            setattr(solver.settings, name, value)
        solver.setup(*data)
        status = solver.solve().name
        words = {"PIQP_SOLVED": "solved", "PIQP_PRIMAL_INFEASIBLE": "infeasible"}
        return words.get(status, status), np.array(solver.result.x)

    return solve


def with_clarabel(program: Program, **settings: Any) -> Solve:
    (equal, values), (rows, bounds) = program.equalities(), program.inequalities()
    data = (
        sparse.csc_matrix(hessian_of(program)),
        program.linear,
        sparse.csc_matrix(sparse.vstack([equal, rows])),
        np.concatenate([values, bounds]),
        [clarabel.ZeroConeT(len(values)), clarabel.NonnegativeConeT(len(bounds))],
    )
    options = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, "tol_gap_rel": 1e-7, **settings}.items():
        setattr(options, name, value)

    def solve() -> tuple[str, Floats]:
        solution = clarabel.DefaultSolver(*data, options).solve()
        status = str(solution.status)
        words = {"Solved": "solved", "AlmostSolved": "solved", "PrimalInfeasible": "infeasible"}
        return words.get(status, status), np.array(solution.x)

    return solve


def highs_model(program: Program) -> highspy.HighsModel:
    highspy.Highs.resetGlobalScheduler(False)  # or an earlier solve would fix the number of threads
    model, columns = highspy.HighsModel(), program.rows.tocsc()
    lp, hessian = model.lp_, hessian_of(program)
    lp.num_row_, lp.num_col_ = columns.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.linear, program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
        columns.indptr,
        columns.indices,
        columns.data,
    )
    if hessian.nnz:
        square = model.hessian_
        square.dim_ = len(program.linear)
        square.start_, square.index_, square.value_ = hessian.indptr, hessian.indices, hessian.data
    return model


def new_highs(model: highspy.HighsModel, **settings: Any) -> highspy.Highs:
    solver = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **settings}.items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS refuses the option {name} = {value}")
    solver.passModel(model)
    return solver


def run_highs(solver: highspy.Highs) -> tuple[str, Floats]:
    solver.run()
    status = solver.getModelStatus().name
    words = {"kOptimal": "solved", "kInfeasible": "infeasible"}
    return words.get(status, status), np.array(solver.getSolution().col_value)


def with_highs(program: Program, **settings: Any) -> Solve:
    model = highs_model(program)
    return lambda: run_highs(new_highs(model, **settings))


def hessian_of(program: Program) -> sparse.csc_array:
    hessian = sparse.diags_array(program.curvature).tocsc()
    hessian.eliminate_zeros()
    return hessian


class Entry(NamedTuple):
    """A solver on one statement of the problem."""

    name: str
    program: Program
    prepare: Callable[[Program], Solve]
    repeatable: bool = True  # False if a second solve would start from the answer
    is_layer: bool = False


class Finish(NamedTuple):
    name: str
    seconds: float  # or the limit at which it was stopped
    verdict: str  # "right", "stopped", or what is wrong
    objective_error: float = math.nan
    gradient_error: float = math.nan

    @property
    def outcome(self) -> str:
        return self.verdict + ("" if math.isnan(self.objective_error) else f", {self.objective_error:.0e}")


# Each has a name, a form of statements.py and a solver.
Field = list[tuple[str, str, Callable[[Program], Solve]]]
QDLDL = partial(with_clarabel, direct_solve_method="qdldl", iterative_refinement_enable=False)
CONDENSED = partial(with_piqp, kkt_solver=piqp.KKTSolver.sparse_ldlt_ineq_cond)
# The likeliest winner is first, so that the others are stopped early.
FIELD: Field = [
    ("PIQP (condensed)", "angles", CONDENSED),
    ("PIQP", "angles", with_piqp),
    ("PIQP", "flows", with_piqp),
    ("Clarabel (QDLDL)", "angles", QDLDL),
    ("HiGHS", "angles", with_highs),
]
# With limits as bounds, HiGHS' presolve often sees a contradiction at once.
IF_INFEASIBLE: Field = [("HiGHS", "flows", with_highs)]
WITH_SCENARIOS: Field = [
    ("Clarabel (faer)", "angles", partial(with_clarabel, direct_solve_method="faer")),
    ("HiGHS (IPX)", "angles", partial(with_highs, solver="ipx")),
]


def entries(state: Callable[[str], Program], field: Field) -> Iterator[Entry]:
    """``state`` gives the program in a form."""
    stated = cache(lambda form: state(form).for_solvers())
    for name, form, prepare in field:
        yield Entry(f"{name}, {form}", stated(form), prepare)


def race(entries: Iterable[Entry], expected: float | None, load: float, limit: float) -> list[Finish]:
    """Each entry in turn, until it has lost or used ``limit`` seconds. ``expected`` is None if infeasible."""
    finishes = []
    for entry in entries:
        finish = _within(limit, entry, partial(_judge, entry.program, expected, load))
        finishes.append(finish)
        if finish.verdict == "right":
            limit = min(limit, _LOST * finish.seconds + _COLD_SECONDS)
    return finishes


def winner(finishes: list[Finish]) -> Finish | None:
    right = [finish for finish in finishes if finish.verdict == "right"]
    return min(right, key=lambda finish: finish.seconds, default=None)


def agreement(objective: float, expected: float) -> tuple[str, float]:
    error = abs(objective / expected - 1)
    return "right" if error <= RIGHT_OBJECTIVE else "other objective", error


def _judge(
    program: Program, expected: float | None, load: float, status: str, x: Floats
) -> tuple[str, float]:
    if status != "solved":
        return "right" if status == "infeasible" and expected is None else status, math.nan
    if not program.violation(x) <= RIGHT_CONSTRAINTS * load:
        return "breaks a constraint", math.nan
    if expected is None:
        return "finds a dispatch", math.nan
    return agreement(program.objective(x), expected)


def _within(limit: float, entry: Entry, judge: _Judge) -> Finish:
    """In a child that a CPU timer ends, since PIQP has no time limit and HiGHS overruns its own."""
    # A layer cannot be forked from a process in which its own or autograd's threads have started.
    context: Any = multiprocessing.get_context("forkserver" if entry.is_layer else "fork")
    multiprocessing.set_forkserver_preload(
        ["cvxpylayers.torch", "diffopf.layer.dispatch", "matplotlib.figure"]
    )
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = context.Process(target=_compete, args=(limit, entry, judge, sender), daemon=True)
    with receiver, sender:
        child.start()
        child.join()
        if receiver.poll():
            return receiver.recv()
    return Finish(entry.name, limit, "stopped" if child.exitcode == -signal.SIGPROF else "crashed")


def _compete(limit: float, entry: Entry, judge: _Judge, pipe: Connection) -> None:
    solve = entry.prepare(entry.program)
    # While the timer runs, Linux advances the clock of the process only in ticks of milliseconds. But a layer
    # may hand its work to another thread, and loads code in its first call.
    clock = time.process_time if entry.is_layer else time.thread_time
    signal.setitimer(signal.ITIMER_PROF, limit + _LOADING_SECONDS * entry.is_layer)
    begin = clock()
    answer = solve()
    seconds = clock() - begin
    signal.setitimer(signal.ITIMER_PROF, 0)
    verdict, error = judge(*answer)
    if verdict == "right" and entry.is_layer and seconds < _WARM_SECONDS:
        seconds = cpu_seconds(solve)
    if verdict == "right" and entry.repeatable:
        seconds = least_cpu_seconds(solve, seconds, clock)
    pipe.send(Finish(entry.name, seconds, verdict, error, getattr(solve, "gradient_error", math.nan)))
