"""What a check finds, and how a part's checks are run and summed up."""

import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import cvxpy as cp

import diffopf

ORACLE_TOLERANCE = 1e-6  # relative
FLOW_TOLERANCE = 1e-2  # MW
LMP_TOLERANCE = 1e-3  # $/MWh


class Outcome(NamedTuple):
    verdict: str  # "agrees", "fitted", "infeasible", "refused", "only read" or "FAILS"
    detail: str
    error: float = 0.0  # relative, of the objective


Check = tuple[str, Callable[[], Outcome]]
Checks = Iterator[Check]


def load_noting(path: os.PathLike[str], dc_model: str = "matpower") -> tuple[diffopf.Grid, list[str]]:
    """The grid, and what its reader warned of."""
    with warnings.catch_warnings(record=True, action="always", category=diffopf.DiffopfWarning) as caught:
        grid = diffopf.load_grid(path, dc_model)
    return grid, [str(warning.message).removeprefix(f"{path}: ") for warning in caught or ()]


def against(objective: float, expected: float, tolerance: float) -> Outcome:
    error = abs(objective - expected) / max(abs(expected), 1.0)
    detail = f"{objective:,.2f} against {expected:,.2f}"
    return Outcome("agrees" if error <= tolerance else "FAILS", detail, error)


def compare(grid: diffopf.Grid, expected: float | None, tolerance: float) -> Outcome:
    """``expected`` is None for an infeasible case."""
    try:
        objective = float(diffopf.solve(grid).objective)
    except diffopf.InfeasibleError:
        return (
            Outcome("infeasible", "") if expected is None else Outcome("FAILS", f"infeasible, not {expected}")
        )
    if expected is None:
        return Outcome("FAILS", f"{objective:,.2f} $/h, but should be infeasible")
    return against(objective, expected, tolerance)


def run(title: str, checks: Iterable[Check]) -> bool:
    outcomes = []
    for name, check in checks:
        start = time.perf_counter()
        try:
            outcome = check()
        except (diffopf.DiffopfError, cp.SolverError) as error:
            outcome = Outcome("FAILS", f"{type(error).__name__}: {error}")
        outcomes.append(outcome)
        print(
            f"{name:36} {outcome.verdict:10} {time.perf_counter() - start:6.1f} s  {outcome.detail}",
            flush=True,
        )
    counts = Counter(outcome.verdict for outcome in outcomes)
    summary = ", ".join(f"{verdict}: {count}" for verdict, count in counts.items())
    worst = max((outcome.error for outcome in outcomes), default=0.0)
    print(f"{title}: {len(outcomes)} cases ({summary}); largest relative error {worst:.1e}\n")
    return bool(outcomes) and "FAILS" not in counts
