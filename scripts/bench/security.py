"""What N-1 security costs."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import diffopf
from bench import rounds, solvers, workloads
from bench.against_solvers import report
from bench.processes import in_fresh_process, peak_gib
from bench.run import Run, print_table, times
from bench.statements import Statement
from bench.timing import cpu_seconds, least_cpu_seconds, one_thread, side_by_side
from bench.workloads import Workload
from diffopf.layer.base import Layer

_PATIENCE_SECONDS = 20.0
_METHOD = (
    "Both sides get the outage factors beforehand, and HiGHS its PTDF rows too. Both times include the "
    "screening of all outages in each round, by the same routine. HiGHS keeps its basis between rounds."
)


def outages(run: Run) -> None:
    work = workloads.rts_gmlc(4, 20) if run.small else workloads.rts_gmlc()
    header = ["Work", "Shedding", "With all outages against without"]
    with one_thread():
        print_table("N-1 on `rts-gmlc`", header, _against_no_outages(work), "CPU time on one thread.")


def _against_no_outages(work: Workload) -> Iterator[list[str]]:
    batch = len(work.load)
    hours = [_securable(work.members(hour, hour + 1))[0] for hour in range(0, batch, max(1, batch // 8))]
    found = sorted(((_cost_of_outages(hour, False), hour) for hour in hours), key=lambda pair: pair[0])
    for word, (ratio, hour) in (("best", found[0]), ("median", found[len(found) // 2]), ("worst", found[-1])):
        yield [f"One hour, forward, {word} of {len(found)}", _sheds(hour), times(ratio)]
    work = _securable(work)[0]
    for passes, backward in (("forward", False), ("forward and backward", True)):
        yield [f"{batch} hours, {passes}", _sheds(work), times(_cost_of_outages(work, backward))]


def _sheds(work: Workload) -> str:
    return "no" if work.shed_price is None else "yes, on both sides"


def _securable(work: Workload) -> tuple[Workload, Layer, diffopf.Dispatch]:
    """With shedding if it needs that, and then its layer with all outages and its answer."""
    layer = work.layer(outages="all")
    try:
        return work, layer, work.solve(layer)
    except diffopf.InfeasibleError:
        if work.shed_price is not None:
            raise
        return _securable(replace(work, shed_price=workloads.SHED_PRICE))


def _cost_of_outages(work: Workload, backward: bool) -> float:
    calls = [partial(work.solve, work.layer(outages=lost), backward=backward) for lost in ("all", None)]
    secure, plain = side_by_side(*(partial(cpu_seconds, call) for call in calls))
    return secure / plain


def large_outages(run: Run) -> None:
    case = "case73_ieee_rts__api" if run.small else "case2000_goc"
    work = workloads.pglib(case)
    # Shedding cannot relieve a line that minimum outputs overload after an outage, so those go.
    generators = replace(work.grid.generators, p_min=work.grid.generators.p_min.clip(max=0))
    own = replace(work.grid, generators=generators)
    linear = workloads.with_linear_costs(replace(work, grid=own)).grid
    with one_thread():
        # HiGHS has a far weaker method for quadratic costs than for linear ones.
        for costs, grid in (("its own", own), ("linear", linear)):
            work, layer, out = _securable(replace(work, grid=grid))
            seconds = least_cpu_seconds(partial(work.solve, layer))
            entries = rounds.entries(Statement(work, layer.outages))
            limit = min(_PATIENCE_SECONDS, max(2.0, 10 * seconds))
            finishes = solvers.race(entries, float(out.objective), float(work.load.sum()), limit)
            assert layer.outages is not None
            title = f"{case} without minimum outputs, {layer.outages.sum():,} outages, {costs} costs"
            report(run, title + ", shedding" * (work.shed_price is not None), seconds, finishes, _METHOD)
    first, memory = in_fresh_process(_first_call, replace(work, grid=own))
    print(
        f"\nA new process that solves {case} with all outages peaks at {memory:.2f} GiB. Its layer and first "
        f"call, with the outage factors and the loading of the compiled solver, take {first:.2f} CPU seconds."
    )


def _first_call(work: Workload) -> tuple[float, float]:
    with one_thread():
        begin = time.process_time()
        work.solve(work.layer(outages="all"))
        return time.process_time() - begin, peak_gib()
