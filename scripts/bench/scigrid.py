"""PyPSA's example of the German grid, against HiGHS under PyPSA."""

import logging
import warnings
from functools import partial

import diffopf
from bench import solvers
from bench.against_solvers import report
from bench.run import Run
from bench.timing import cpu_seconds, least_cpu_seconds, one_thread

_METHOD = (
    "HiGHS' time leaves out PyPSA's modelling. It is the lesser of its own clock and of the CPU time of "
    "the same solve made again from nothing."
)


def scigrid(run: Run) -> None:
    if run.scigrid is None:
        print("\nscigrid-de is left out, since no --scigrid was given.")
        return
    import pypsa

    for library in ("pypsa", "linopy"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with one_thread(), warnings.catch_warnings(action="ignore"):
        network = pypsa.Network(run.scigrid)
        if run.small:
            network.set_snapshots(network.snapshots[:2])
        grid = diffopf.load_grid(network)
        if (day := grid.timeline) is None:
            run.fault(f"{run.scigrid} has no periods.")
            return
        layer = diffopf.MultiPeriodLayer(grid, period_hours=day.hours, cost_hours=day.cost_hours)
        objective = float(layer(**day.arguments).objective)
        seconds = least_cpu_seconds(partial(layer, **day.arguments))

        _, outcome = network.optimize(
            solver_name="highs", progress=False, solver_options={"threads": 1, "output_flag": False}
        )
        highs = network.model.solver_model
        own_clock = highs.getRunTime()
        highs.clearSolver()
        finish = solvers.Finish("HiGHS under PyPSA", min(own_clock, cpu_seconds(highs.run)), outcome)
    if outcome == "optimal":
        verdict, error = solvers.agreement(network.objective, objective)
        finish = finish._replace(verdict=verdict, objective_error=error)
    report(run, f"{run.scigrid.stem}, {len(day.hours)} periods, forward", seconds, [finish], _METHOD)
