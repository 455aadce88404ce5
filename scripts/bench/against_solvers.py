"""One problem with farms against the forward solve of PIQP, Clarabel and HiGHS."""

from dataclasses import replace
from functools import partial

from bench import solvers, workloads
from bench.run import Ratio, Run, best_and_worst, milliseconds, print_table
from bench.statements import Statement, ptdf_pays
from bench.timing import least_cpu_seconds, one_thread, timer
from bench.workloads import Workload

_PATIENCE_SECONDS = 60.0


def single(run: Run) -> None:
    compare(run, "Paper's case, one problem, forward", workloads.paper(1, 50 if run.small else 1000))


def large_grid(run: Run) -> None:
    case, farms, count = ("case200_activ", 3, 20) if run.small else ("case2000_goc", 50, 1000)
    work = workloads.pglib_with_farms(case, farms, count)
    compare(run, f"{case}, {farms} farms, S = {count:,}, forward", work)


def congested(run: Run) -> None:
    case, farms, count = ("case118_ieee__api", 5, 20) if run.small else ("case4917_goc", 50, 200)
    work = replace(workloads.pglib_with_farms(case, farms, count), shed_price=workloads.SHED_PRICE)
    title = f"{case}, {farms} farms, S = {count}, shedding: forward and backward against the peer's forward"
    compare(run, title, work, backward=True)


def day(run: Run) -> None:
    days = workloads.DAYS[:1] if run.small else workloads.DAYS
    work = workloads.rts_gmlc_days(days, 3, 20) if run.small else workloads.rts_gmlc_days()
    first = len(run.ratios)
    for member, date in enumerate(days):
        compare(run, f"`rts-gmlc` on {date}, forward", work.members(member, member + 1))
    run.ratios[first:] = best_and_worst("A day", run.ratios[first:])


def compare(run: Run, title: str, work: Workload, backward: bool = False) -> None:
    call = partial(work.solve, work.layer(), run.device, backward)
    with one_thread():
        objective = float(call().objective.detach())
        seconds = (
            least_cpu_seconds(call) if run.device == "cpu" else timer(work, run.device, backward=backward)()
        )
        field = solvers.FIELD + solvers.WITH_SCENARIOS
        if ptdf_pays(work.grid):
            field += [(name, "PTDF", prepare) for name, form, prepare in field if form == "angles"]
        entries = solvers.entries(partial(Statement(work).whole, 0), field)
        finishes = solvers.race(entries, objective, float(work.load.sum(-1).min()), _PATIENCE_SECONDS)
    report(run, title, seconds, finishes)


def report(run: Run, title: str, seconds: float, finishes: list[solvers.Finish], method: str = "") -> None:
    rows = [["diffopf", milliseconds(seconds), ""]]
    rows += [[finish.name, milliseconds(finish.seconds), finish.outcome] for finish in finishes]
    print_table(title, ["Method", "CPU ms, one thread", "Outcome and objective error"], rows, method)
    if peer := solvers.winner(finishes):
        run.ratios.append(Ratio(title, seconds, peer.name, peer.seconds))
    else:
        run.fault(f"{title}: no peer confirms diffopf's answer.")
