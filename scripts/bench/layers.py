"""Any program as a layer of cvxpylayers, dQP and DiffAPQP, forward and backward.

Each takes the scenarios, and gives the gradient of ``loss`` in them.
"""

import contextlib
import io
import math
import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from bench import solvers
from bench.peers import LAYERS
from bench.programs import Program
from diffopf.grid.model import Floats, Ints
from diffopf.grid.power_flow import selection

# DiffAPQP's set-up makes each matrix dense, some of them twice.
_MOST_DENSE_GIB = 2.0

# From the inputs to the variables.
Forward = Callable[[Tensor], Tensor]


class Job(NamedTuple):
    program: Program
    inputs: Ints  # the scenarios' places among the bounds of ``program.inequalities()``
    outputs: Ints  # the commitments' places among the variables
    gradient: Floats | None  # diffopf's, with NaN at kinks; None where ties leave all of it open


def loss(wind: Tensor) -> Tensor:
    """Each commitment has another weight, since their plain sum seldom moves with the scenarios."""
    return wind.flatten() @ torch.linspace(1, 2, wind.numel(), dtype=wind.dtype)


def job_of(program: Program, windier: Program, outputs: Ints, gradient: Floats | None) -> Job:
    """``windier`` is the same program with more wind in every scenario, which shows where those stand."""
    inputs = np.flatnonzero(windier.inequalities()[1] != program.inequalities()[1])
    return Job(program, inputs, outputs, gradient)


def _in_cvxpy(job: Job) -> cp.Problem:
    program, (equal, values), (rows, bounds) = (
        job.program,
        job.program.equalities(),
        job.program.inequalities(),
    )
    x, scenarios = cp.Variable(len(program.linear), name="x"), cp.Parameter(len(job.inputs), name="scenarios")
    bounds[job.inputs] = 0.0
    cost = program.linear @ x
    if program.curvature.any():
        cost += cp.quad_form(x, solvers.hessian_of(program) / 2, assume_PSD=True)
    limits = bounds + selection(job.inputs, len(bounds)).T @ scenarios
    return cp.Problem(cp.Minimize(cost), [equal @ x == values, rows @ x <= limits])


def _cvxpylayers(solver: str, options: dict[str, Any], job: Job) -> Forward:
    problem = _in_cvxpy(job)
    layer = CvxpyLayer(problem, problem.parameters(), problem.variables(), solver, solver_args=options)
    return lambda inputs: layer(inputs)[0]


def _diffapqp(job: Job) -> Forward:
    from diffapqp import SolMapLayer

    multiprocessing.current_process().name = "MainProcess"  # it takes any other for one of its own workers
    # Its default tolerances take nearby scenarios for binding ones, which spoils its gradient.
    layer = SolMapLayer(_in_cvxpy(job), max_n_cores=1, act_ineq_tol=1e-6, act_ineq_tol_rel=1e-6)
    return lambda inputs: layer({"scenarios": inputs[None]}, solver="PIQP", reduced_kkt=True)[0]["x"][0]


def _dqp(job: Job) -> Forward:
    import dqp

    program, (equal, values), (rows, bounds) = (
        job.program,
        job.program.equalities(),
        job.program.inequalities(),
    )
    layer = dqp.dQP_layer(
        dqp.build_settings(solve_type="sparse", qp_solver="piqp", eps_abs=1e-7, eps_rel=1e-7)
    )
    hessian, rows, equal = (
        dqp.csc_scipy_to_torch(sparse.csc_matrix(part)) for part in (solvers.hessian_of(program), rows, equal)
    )
    linear, limits, totals, places = map(torch.tensor, (program.linear, bounds, values, job.inputs))
    return lambda inputs: layer(hessian, linear, rows, limits.index_put((places,), inputs), equal, totals)[0][
        0
    ]


class Differentiate:
    """A ``solvers.Solve`` that also passes backward. Not every layer has a status, so answers are judged."""

    def __init__(self, make: Callable[[Job], Forward], job: Job, _: Program) -> None:
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")
        with contextlib.redirect_stdout(io.StringIO()):
            self._job, self._forward, self.gradient_error = job, make(job), math.nan
        self._inputs = torch.tensor(job.program.inequalities()[1][job.inputs], requires_grad=True)

    def __call__(self) -> tuple[str, Floats]:
        job = self._job
        with contextlib.redirect_stdout(io.StringIO()):  # dQP prints its fallback to least squares
            x = self._forward(self._inputs)
            (gradient,) = torch.autograd.grad(loss(x[job.outputs]), self._inputs)
        if job.gradient is not None:
            miss = np.nansum((gradient.numpy() - job.gradient) ** 2)
            self.gradient_error = math.sqrt(miss / np.nansum(job.gradient**2))
        return "solved", x.detach().numpy()


# Each package's fastest settings, the likeliest winner first. The part "paper" tries more of cvxpylayers'.
FIELD: dict[str, dict[str, Callable[[Job], Forward]]] = {
    "cvxpylayers": {
        name: partial(_cvxpylayers, *LAYERS[name][:2]) for name in ("Moreau (qdldl)", "diffcp (Clarabel)")
    },
    "dQP": {"PIQP": _dqp},
    "DiffAPQP": {"PIQP": _diffapqp},
}
PACKAGES = tuple(FIELD)


def entries(package: str, jobs: dict[str, Job]) -> list[solvers.Entry]:
    """``jobs`` are by their form."""
    return [
        solvers.Entry(
            f"{package}, {name}, {form}", job.program, partial(Differentiate, make, job), is_layer=True
        )
        for name, make in FIELD[package].items()
        for form, job in jobs.items()
    ]


def obstacle(package: str, job: Job) -> str | None:
    """Why it cannot take part, if so."""
    if find_spec(package.lower()) is None:
        return "not installed"
    rows, columns = (
        len(job.program.inequalities()[1]) + len(job.program.equalities()[1]),
        len(job.program.linear),
    )
    dense = 8 * (rows + columns) * columns / 2**30
    return (
        f"not run: {dense:.0f} GiB of dense matrices"
        if package == "DiffAPQP" and dense > _MOST_DENSE_GIB
        else None
    )
