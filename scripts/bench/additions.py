"""What a user's own constraint and reserves cost."""

import statistics
from functools import partial

from bench import against_layers, against_solvers, solvers, workloads
from bench.run import Ratio, Run, milliseconds, print_table, times
from bench.statements import Statement
from bench.timing import least_cpu_seconds, one_thread, side_by_side
from bench.workloads import Workload

_PATIENCE_SECONDS = 5.0


def cap(run: Run) -> None:
    hours = workloads.paper(4, 50) if run.small else workloads.paper(256)
    day = workloads.rts_gmlc_days(workloads.DAYS[2:3], *(3, 20) if run.small else ())
    for title, plain in (("The paper's case with a cap", hours), ("A day of `rts-gmlc` with a cap", day)):
        work = workloads.with_cap(plain)
        duals = work.solve(work.layer()).duals
        if not (duals and (duals[0] > 0).all()):
            run.fault(f"{title}: the cap does not always bind.")
        _against_plain(title, work, plain)
        against_layers.on_one_thread(run, title, work, ("cvxpylayers",))
        # This confirms the answer even if cvxpylayers runs out of time.
        against_solvers.compare(run, f"{title}, one problem, forward", work.members(0, 1))


def reserves(run: Run) -> None:
    plain = workloads.rts_gmlc(2, 20) if run.small else workloads.rts_gmlc()
    title, work, batch = "`rts-gmlc` with reserves", workloads.with_reserves(plain), len(plain.load)
    out = work.solve(work.layer())
    if not all(price is not None and (price > 0).all() for price in (out.up_price, out.down_price)):
        run.fault(f"{title}: a requirement does not always bind.")
    seconds, state = _against_plain(title, work, plain), Statement(work).whole

    found = []
    for hour in range(0, batch, max(1, batch // 8)):
        entries = solvers.entries(partial(state, hour), solvers.FIELD + solvers.WITH_SCENARIOS)
        with one_thread():
            finishes = solvers.race(
                entries, float(out.objective[hour]), float(work.load[hour].sum()), _PATIENCE_SECONDS
            )
        if peer := solvers.winner(finishes):
            found.append(peer)
        else:
            run.fault(f"{title}: no peer confirms diffopf's answer for hour {hour}.")
    if found:
        title += (
            f", batch {batch}, forward and backward against the peer's forward, mean of {len(found)} hours"
        )
        name = statistics.mode(peer.name for peer in found)
        run.ratios.append(Ratio(title, seconds, name, statistics.mean(peer.seconds for peer in found)))


def _against_plain(title: str, work: Workload, plain: Workload) -> float:
    """Prints both, and gives the seconds for each problem of ``work``."""
    calls = [partial(each.solve, each.layer(), backward=True) for each in (work, plain)]
    with one_thread():
        both = side_by_side(*(partial(least_cpu_seconds, call) for call in calls))
    seconds, without = (each / len(work.load) for each in both)
    row = [str(len(work.load)), milliseconds(seconds), milliseconds(without), times(seconds / without)]
    header = ["Batch", "CPU ms a problem", "Without", "Ratio"]
    print_table(f"{title} and without, forward and backward on one thread", header, [row])
    return seconds
