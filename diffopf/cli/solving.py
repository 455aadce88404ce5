"""The work of ``diffopf solve`` on a study or a case file."""

import argparse
from typing import Any

from diffopf.cli import output
from diffopf.cli.request import read_request
from diffopf.cli.terminal import print_table, printable
from diffopf.cli.trial import hindsight, try_out
from diffopf.report import day_tables, tables
from diffopf.report.findings import Findings, Periods, Trial, Wind
from diffopf.report.measures import mean_of, spread_of
from diffopf.study.model import forecast_of

_TITLES = {
    "cvar": "CVaR dispatch",
    "no-risk": "No-risk dispatch",
    "opf": "DC-OPF",
    "two-stage": "Two-stage dispatch",
}


def solve(args: argparse.Namespace) -> None:
    request = read_request(args, args.dispatch)
    call, study, span = request.call, request.study, request.span
    kind = "opf" if study is None else "two-stage" if args.two_stage else args.dispatch or "cvar"
    extra = {"study": request.name, "dispatch": kind, "settings": request.settings, "warnings": args.warnings}
    dispatch, wind, trial, outcome = request.solve(), None, None, None
    if study is not None and "scenarios" in call:
        forecast = forecast_of(study, span)
        wind = Wind(forecast, call["scenarios"], call.get("probability"), study.forecast is not None)
        trial = try_out(request, dispatch, call["beta"])
        extra |= _trial_entries(trial, span.is_joined)
        outcome = hindsight(study, request.setup, dispatch, span.times, request.backend)
    periods = Periods(dispatch, span.labels, span.hours) if span.is_joined else None
    role = next((name for name in ("mu", "budget") if name in call), None)
    title = f"{_TITLES[kind]} of {request.name}"
    findings = Findings(title, request.describe(), dispatch, role, wind, trial, periods, outcome)
    output.deliver(args, findings, extra)
    if not args.json:
        print(printable(title), printable(findings.description), sep="\n")
        for table in (day_tables if span.is_joined else tables).all_tables(findings, args.all):
            print_table(*table)
        print(f"\n{tables.evidence(dispatch)}")
        output.print_written(args)


def _trial_entries(trial: Trial, is_joined: bool) -> dict[str, Any]:
    spread = spread_of(trial.costs, trial.beta, trial.probability)._asdict()
    entries: dict[str, Any] = {
        "total_cost": {"scenarios": len(trial.costs), "fresh": trial.is_fresh, **spread}
    }
    if trial.is_fresh and is_joined:
        entries["fresh_cvar"] = trial.fresh_cvar
    if trial.real_time is not None:
        amounts = trial.real_time._asdict().items()
        entries["redispatch"] = {name: mean_of(amount, trial.probability) for name, amount in amounts}
    return entries
