"""Dispatch one hour of a study, or solve the ordinary DC-OPF of a case file.

examples:
  diffopf solve                              the paper's 30-bus case
  diffopf solve --dispatch no-risk           the same with the wind fixed at its forecast
  diffopf solve rts-gmlc --budget 5000 --report dispatch.html
  diffopf solve case118.m --out prices.csv
"""

import argparse
from typing import TYPE_CHECKING, Any

from diffopf.cli import schedule
from diffopf.cli.flags import add_output_arguments, add_problem_arguments, finite, refuse_flags
from diffopf.cli.terminal import print_table, printable
from diffopf.io.files import write_atomically

if TYPE_CHECKING:
    from diffopf.cli.problem import Problem
    from diffopf.report.tables import Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dispatch",
        choices=("cvar", "no-risk", "opf"),
        help="cvar chooses the wind to commit (the default with farms), no-risk commits the forecast, "
        "and opf has no wind",
    )
    own = ["dispatch", *add_problem_arguments(parser, finite), "report", "all"]
    add_output_arguments(parser)
    parser.add_argument("--all", action="store_true", help="show every row of long tables")
    known = len(parser._actions)
    schedule.add_arguments(parser)
    parser.set_defaults(hour_flags=own, schedule_flags=[action.dest for action in parser._actions[known:]])


def run(args: argparse.Namespace) -> None:
    if args.checkpoint is not None:
        refuse_flags(args, args.hour_flags, "with --checkpoint, which brings its own scenarios and settings")
        schedule.run(args)
        return
    refuse_flags(args, args.schedule_flags, "without --checkpoint")

    from diffopf.cli.problem import read_problem
    from diffopf.layer import export
    from diffopf.report import tables

    problem = read_problem(args, args.dispatch)
    outcome = _solve(problem)
    extra = _json_entries(problem, outcome, args.warnings)
    # Files come first, so that a reader who closes the pipe early does not lose them.
    if args.out is not None:
        export.save(outcome.dispatch, args.out, extra=extra)
    if args.report is not None:
        from diffopf.report.dispatch_page import dispatch_page

        write_atomically(args.report, dispatch_page(outcome, args.warnings, args.all))
    if args.json:
        print(export.to_json(outcome.dispatch, extra=extra), end="")
        return
    print(printable(outcome.title), printable(outcome.description), sep="\n")
    for table in tables.all_tables(outcome, args.all):
        print_table(*table)
    print(f"\n{tables.evidence(outcome.dispatch)}")
    for path in filter(None, (args.out, args.report)):
        print(f"Wrote {printable(path)}")


def _kind(problem: "Problem") -> str:
    return "opf" if problem.study is None else "no-risk" if "fixed_wind" in problem.call else "cvar"


def _solve(problem: "Problem") -> "Outcome":
    from diffopf.report.measures import shortfall_costs, spread_of
    from diffopf.report.tables import Outcome, Wind
    from diffopf.study.model import forecast_at

    dispatch, call, wind = problem.solve(), problem.call, None
    if problem.study is not None and "scenarios" in call:
        scenarios, probability = call["scenarios"], call.get("probability")
        shortfall = shortfall_costs(dispatch, scenarios, call.get("scenario_price"))
        costs, trial = problem.total_costs(dispatch)
        wind = Wind(
            forecast=forecast_at(problem.study, problem.settings.get("time")),
            scenarios=scenarios,
            probability=probability,
            beta=call["beta"],
            mean_shortfall_cost=float(spread_of(shortfall, call["beta"], probability).mean),
            trial=trial,
            trial_costs=costs,
            is_forecast=problem.study.forecast is not None,
        )
    what = {"cvar": "CVaR dispatch", "no-risk": "No-risk dispatch", "opf": "DC-OPF"}[_kind(problem)]
    role = next((name for name in ("mu", "budget") if name in call), None)
    return Outcome(
        f"{what} of {problem.name}", problem.describe(), dispatch, call["load"].numpy(), role, wind
    )


def _json_entries(problem: "Problem", outcome: "Outcome", warnings: list[str]) -> dict[str, Any]:
    from diffopf.report.measures import spread_of

    entries = {
        "study": problem.name,
        "dispatch": _kind(problem),
        "settings": problem.settings,
        "warnings": warnings,
    }
    if (wind := outcome.wind) is not None:
        spread = spread_of(wind.trial_costs, wind.beta, wind.probability)
        trial = {"scenarios": len(wind.trial_costs), "fresh": "seed" in problem.settings}
        entries["total_cost"] = {**trial, **spread._asdict()}
    return entries
