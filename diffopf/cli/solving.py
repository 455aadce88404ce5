"""The work of ``diffopf solve`` on a study or a case file."""

import argparse

from diffopf.cli import output
from diffopf.cli.request import read_request
from diffopf.cli.terminal import printable
from diffopf.cli.trial import hindsight, try_out
from diffopf.report.dispatch_tables import all_tables
from diffopf.report.findings import Findings, Wind
from diffopf.report.tables import evidence
from diffopf.study.model import forecast_of

_TITLES = {"cvar": "CVaR dispatch", "no-risk": "No-risk dispatch", "opf": "DC-OPF"}


def solve(args: argparse.Namespace) -> None:
    request = read_request(args, args.dispatch)
    call, study, span = request.call, request.study, request.span
    kind = "opf" if study is None else "two-stage" if args.two_stage else args.dispatch or "cvar"
    extra = {"study": request.name, "dispatch": kind, "settings": request.settings, "warnings": args.warnings}
    title, dispatch = f"{_TITLES.get(kind, 'Two-stage dispatch')} of {request.name}", request.solve()
    wind, trial, outcome = None, None, None
    if study is not None and "scenarios" in call:
        forecast = forecast_of(study, span)
        wind = Wind(forecast, call["scenarios"], call.get("probability"), study.forecast is not None)
        trial = try_out(request, dispatch, call["beta"])
        outcome = hindsight(study, request.setup, dispatch, span.times, request.backend)
        spread = trial.spread._asdict()
        extra["total_cost"] = {"scenarios": len(trial.costs), "fresh": trial.is_fresh, **spread}
        if trial.is_fresh and span.is_joined:
            extra["fresh_cvar"] = trial.fresh_cvar
        if trial.real_time:
            extra["redispatch"] = trial.real_time_means
    role = next((name for name in ("mu", "budget") if name in call), None)
    found = Findings(
        dispatch, span.labels, span.hours, title, request.describe(), args.all, wind, outcome, trial, role
    )
    output.deliver(args, found, extra)
    if not args.json:
        print(printable(title), printable(found.description), sep="\n")
        output.print_tables(args, all_tables(found), "", evidence(dispatch))
