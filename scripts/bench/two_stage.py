"""``TwoStageLayer`` against general solvers and layers, and against itself."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from bench import layers, solvers, stages, workloads
from bench.against_layers import race_layers
from bench.against_solvers import report
from bench.processes import in_fresh_process, peak_gib
from bench.run import Run
from bench.scaling import print_growth
from bench.timing import least_cpu_seconds, one_thread
from bench.workloads import Workload

# By their mean_weight. Only pure CVaR lets diffopf leave scenarios out.
_RISKS = {"CVaR": 0.0, "blend": 0.5}
_PATIENCE_SECONDS = 10.0


def _hours(run: Run, count: int) -> Iterator[tuple[str, str, Workload]]:
    for risk, mean_weight in _RISKS.items():
        for hour in workloads.HOURS[-1 if run.small else 0 :]:
            yield (
                f"{hour}, {risk}",
                hour,
                workloads.in_two_stages(workloads.rts_gmlc_hour(hour, count), mean_weight),
            )


def two_stage(run: Run) -> None:
    count = 4 if run.small else 64
    for name, hour, work in _hours(run, count):
        title, (objective, seconds) = f"Two stages, S = {count}, {name}, forward", _own(work)
        race = partial(solvers.race, expected=objective, load=float(work.load.sum()), limit=_PATIENCE_SECONDS)
        last = workloads.rts_gmlc_hour(str(pd.Timestamp(hour) - pd.Timedelta(hours=1)), count)
        with one_thread():
            report(run, title, seconds, race(stages.cold_entries(work)))
            for start, earlier in (
                ("the hour before", replace(work, scenarios=last.scenarios, load=last.load)),
                ("this hour with 2% less wind", replace(work, scenarios=0.98 * work.scenarios)),
            ):
                entry = stages.warm_entry("HiGHS", work, earlier)
                report(run, f"{title}, the basis kept from {start}", seconds, race([entry]))


def two_stage_layers(run: Run) -> None:
    count = 4 if run.small else 64
    for risk, mean_weight in _RISKS.items():
        work = workloads.in_two_stages(workloads.rts_gmlc_hour(workloads.HOURS[-1], count), mean_weight)
        title = f"Two stages, S = {count}, {workloads.HOURS[-1]}, {risk}"
        race_layers(run, title, work, 0, {"PTDF": stages.layer_job(work, "PTDF")}, layers.PACKAGES)


def two_stage_growth(run: Run) -> None:
    sizes = (2, 20) if run.small else (50, 500)
    both = zip(*(_hours(run, count) for count in sizes), strict=True)
    pairs = {name: [few, many] for (name, _, few), (_, _, many) in both}
    print_growth("Two stages, from S = {} to {}".format(*sizes), pairs)


def two_stage_large(run: Run) -> None:
    """Quadratic costs under CVaR make no quadratic program, so the peers get one or the other."""
    case, farms, count = ("case200_activ", 3, 4) if run.small else ("case2000_goc", 50, 20)
    own = workloads.pglib_with_farms(case, farms, count)
    linear = workloads.with_linear_costs(own)
    works = {
        f"linear costs, {risk}": workloads.in_two_stages(linear, share) for risk, share in _RISKS.items()
    }
    for name, work in (works | {"its own costs, the mean": workloads.in_two_stages(own, 1.0)}).items():
        objective, seconds = _own(work)
        with one_thread():
            finishes = solvers.race(
                stages.cold_entries(work), objective, float(work.load.sum()), _PATIENCE_SECONDS
            )
        report(run, f"Two stages, {case}, {farms} farms, S = {count}, {name}, forward", seconds, finishes)
    memory = in_fresh_process(_peak, own)
    print(f"\nA new process peaks at {memory:.2f} GiB: its own costs, both risks, forward and backward.")


def _own(work: Workload) -> tuple[float, float]:
    """diffopf's objective and seconds."""
    call = partial(work.solve, work.layer())
    with one_thread():
        return float(call().objective.detach()), least_cpu_seconds(call)


def _peak(plain: Workload) -> float:
    for mean_weight in _RISKS.values():
        work = workloads.in_two_stages(plain, mean_weight)
        work.solve(work.layer(), backward=True)
    return peak_gib()
