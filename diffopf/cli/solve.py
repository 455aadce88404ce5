"""Dispatch an hour or a day of a study, or solve the ordinary DC-OPF of a case file.

examples:
  diffopf solve                              the paper's 30-bus case
  diffopf solve --dispatch no-risk           the same with the wind fixed at its forecast
  diffopf solve rts-gmlc --budget 5000 --report dispatch.html
  diffopf solve case118.m --out prices.csv
  diffopf solve rts-gmlc --outages all --redispatch 10
  diffopf solve rts-gmlc-full --day 2020-07-09 --report day.html --table day.csv
  diffopf solve network.nc --periods all
"""

import argparse
from typing import TYPE_CHECKING, Any

from diffopf.cli import schedule
from diffopf.cli.flags import add_output_arguments, add_problem_arguments, finite, refuse_flags
from diffopf.cli.terminal import print_table, printable

if TYPE_CHECKING:
    from diffopf.cli.problem import Problem
    from diffopf.report.outcome import Outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dispatch",
        choices=("cvar", "no-risk", "opf"),
        help="cvar chooses the wind to commit (the default with farms), no-risk commits the forecast, "
        "and opf has no wind",
    )
    own = [
        name for name in ("dispatch", *add_problem_arguments(parser, finite)) if name not in schedule.SHARED
    ]
    add_output_arguments(parser).add_argument(
        "--table", metavar="FILE", help="also write a .csv file of periods by farms and generators"
    )
    known = len(parser._actions)
    schedule.add_arguments(parser)
    parser.set_defaults(hour_flags=own, schedule_flags=[action.dest for action in parser._actions[known:]])


def run(args: argparse.Namespace) -> None:
    if args.checkpoint is not None:
        refuse_flags(args, args.hour_flags, "with --checkpoint, which brings its own scenarios and settings")
        schedule.run(args)
        return
    refuse_flags(args, args.schedule_flags, "without --checkpoint")
    if args.periods is None and args.day is None:
        refuse_flags(args, ["table"], "to a single hour. Add --day or --periods")

    from diffopf.cli import output
    from diffopf.cli.problem import read_problem
    from diffopf.report import day_tables, tables

    problem = read_problem(args, args.dispatch)
    outcome = _solve(problem)
    extra = _json_entries(problem, outcome, args.warnings)
    output.deliver(args, outcome, extra, periods=None if outcome.periods is None else outcome.periods.times)
    if args.json:
        return
    print(printable(outcome.title), printable(outcome.description), sep="\n")
    for table in (tables if outcome.periods is None else day_tables).all_tables(outcome, args.all):
        print_table(*table)
    print(f"\n{tables.evidence(outcome.dispatch)}")
    for path in output.paths(args).values():
        print(f"Wrote {printable(path)}")


def _kind(problem: "Problem") -> str:
    return "opf" if problem.study is None else "no-risk" if "fixed_wind" in problem.call else "cvar"


def _solve(problem: "Problem") -> "Outcome":
    from diffopf.cli.problem import forecast_for, warn_of_low_ratings
    from diffopf.cli.trial import try_out
    from diffopf.report.outcome import Outcome, Periods, Wind

    dispatch, call, study, wind, trial = problem.solve(), problem.call, problem.study, None, None
    warn_of_low_ratings(dispatch)
    if study is not None and "scenarios" in call:
        forecast = forecast_for(study, problem.when)
        wind = Wind(forecast, call["scenarios"], call.get("probability"), study.forecast is not None)
        trial = try_out(problem, dispatch, call["beta"])
    periods = None if problem.span is None else Periods.of_day(dispatch, problem.span.times)
    what = {"cvar": "CVaR dispatch", "no-risk": "No-risk dispatch", "opf": "DC-OPF"}[_kind(problem)]
    role = next((name for name in ("mu", "budget") if name in call), None)
    return Outcome(f"{what} of {problem.name}", problem.describe(), dispatch, role, wind, trial, periods)


def _json_entries(problem: "Problem", outcome: "Outcome", warnings: list[str]) -> dict[str, Any]:
    from diffopf.report.measures import mean_of, spread_of

    entries = {
        "study": problem.name,
        "dispatch": _kind(problem),
        "settings": problem.settings,
        "warnings": warnings,
    }
    if (trial := outcome.trial) is not None:
        spread = spread_of(trial.costs, trial.beta, trial.probability)
        entries["total_cost"] = {"scenarios": len(trial.costs), "fresh": trial.is_fresh, **spread._asdict()}
        if trial.is_fresh and outcome.periods is not None:
            entries["fresh_cvar"] = trial.fresh_cvar
        if trial.real_time is not None:
            amounts = trial.real_time._asdict().items()
            entries["redispatch"] = {name: mean_of(amount, trial.probability) for name, amount in amounts}
    return entries
