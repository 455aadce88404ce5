"""``diffopf solve --checkpoint``: the dispatch of coming days, from a policy and new forecasts."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from diffopf.checks.devices import checked_device
from diffopf.cli import output
from diffopf.cli.flags import study_of
from diffopf.cli.request import tier_note
from diffopf.cli.trial import hindsight, warn_of_few_paths, warn_of_spent_reserve
from diffopf.errors import DiffopfError, InfeasibleError, InputError, SolverError
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.standalone import warn_of_idle_storage, warn_of_low_ratings, warn_of_odd_wind
from diffopf.layer.transforms import moved
from diffopf.learn.data.inputs import known_series, warn_of_unused_prices
from diffopf.learn.policies.policy import Policy, parts_of
from diffopf.report.dispatch_tables import outage_table, period_table, reserve_table
from diffopf.report.findings import Findings, Wind
from diffopf.report.tables import hindsight_table
from diffopf.study import Study
from diffopf.study.document import matching
from diffopf.study.model import dated_forecast, dated_series
from diffopf.study.new_series import with_new_series
from diffopf.study.setup import Setup, refuse_in_two_stages
from diffopf.study.times import local_days, parse_day, rows_at

_CAUSES_NAMED = 5


def solve_by_policy(args: argparse.Namespace, files: dict[str, list[str]]) -> None:
    """``files`` hold further rows for the study's series."""
    files = {kind: _expanded(kind, names) for kind, names in files.items()}
    policy = Policy.load(args.checkpoint).to(checked_device(args.device))
    parts = parts_of(policy)
    if args.two_stage:
        refuse_in_two_stages(["days"] * parts.origin.days)
        policy = Policy(parts.in_two_stages())
    study = study_of(args, parts.origin.days)
    output.check_outputs(args, [Path(path) for paths in files.values() for path in paths])
    parts.check_farms(study)
    study, new = with_new_series(study, files)
    times = _times(study, new, args.day)
    out, failure = (_day if parts.origin.days else _hours)(policy, study, times)
    findings = _findings(policy, study, times, moved(out), args)
    if failure is not None:
        args.warnings.append(str(failure))  # for the files; the terminal gets it as the error
    extra = {"study": study.name, "checkpoint": args.checkpoint, "warnings": args.warnings}
    output.deliver(args, findings, extra)
    if not args.json:
        table = period_table(findings, whole=True)
        table = table._replace(title=findings.title, note=f"{table.note} --table and --out give the rest.")
        others = reserve_table(findings), outage_table(findings), hindsight_table(findings)
        output.print_tables(args, [table, *others])
    if failure is not None:
        raise failure


def _expanded(kind: str, names: list[str]) -> list[str]:
    """A pattern such as "Zone*.csv" stands for its files, as it does in a study."""
    files = []
    for name in names:
        if not (found := matching(name, Path())):
            raise InputError(f"--{kind}: no file matches {name!r}.")
        files += found
    return files


def _hours(policy: Policy, study: Study, times: pd.DatetimeIndex) -> tuple[Dispatch, DiffopfError | None]:
    """Each hour on its own, and the error to end with if some have no dispatch."""
    out = policy.dispatch(study, times, on_failure="status")
    failed = times[~out.ok.cpu().numpy()]
    if len(failed) == 0:
        return out, None
    lines = [f"{len(failed):,} of {len(times):,} periods have no dispatch."]
    for time in failed[:_CAUSES_NAMED]:
        cause = "it failed among the others, but not alone. Look for extreme numbers in its input."
        try:
            policy.dispatch(study, [time])  # alone, it names its cause
        except (InfeasibleError, SolverError) as error:
            cause = error.cause
        lines.append(f"{time} has no dispatch: {cause}")
    if len(failed) > _CAUSES_NAMED:
        lines.append(f"Nor have {len(failed) - _CAUSES_NAMED:,} more, the last at {failed[-1]}.")
    if len(failed) == len(times):
        raise DiffopfError("\n".join(lines))
    return out, DiffopfError("\n".join(lines))


def _day(policy: Policy, study: Study, times: pd.DatetimeIndex) -> tuple[Dispatch, DiffopfError | None]:
    """The periods together. If that fails, those that can be dispatched alone are still worth having."""
    if times[0].date() != times[-1].date():
        raise InputError(
            f"The policy dispatches a day at a time, but the files run from {times[0]} to {times[-1]}. "
            "Choose one with --day."
        )
    try:
        return policy.dispatch(study, times, joined=True), None
    except (InfeasibleError, SolverError) as error:
        name = times[0].date() if error.period is None else times[error.period]
        lines = [f"{name} has no dispatch: {error.cause}"]
    out, failure = _hours(policy, study, times)
    lines.append("So each period was dispatched on its own, without ramps and storage.")
    return out, DiffopfError("\n".join([*lines, *([] if failure is None else [str(failure)])]))


def _findings(
    policy: Policy, study: Study, times: pd.DatetimeIndex, out: Dispatch, args: argparse.Namespace
) -> Findings:
    """What is shown of the dispatch, after the warnings that solve gives without a policy too."""
    joined, options = out.period_hours is not None, policy.options
    scenarios = policy.scenarios(study, times, joined=joined).cpu()
    if two_stage := parts_of(policy).origin.two_stage:
        warn_of_spent_reserve(out, scenarios)
    else:
        warn_of_odd_wind(out, scenarios, times)
    warn_of_low_ratings(out)
    warn_of_unused_prices(study)
    if not joined:
        warn_of_idle_storage(study.grid, "a policy that was fitted with --days uses it")
    elif len(scenarios) > 1 and options["mean_weight"] != 1:
        warn_of_few_paths(scenarios, options["beta"], "Fit the policy with a higher --count")
    forecast = None if dated_forecast(study) is None else rows_at(study.forecast, times, "forecast")
    wind = Wind(forecast, scenarios if joined else scenarios.transpose(0, 1))
    how = "together, with any ramps and storage" if joined else "each on its own"
    how += ", in two stages" * two_stage
    settings = ", ".join(f"{name} {value:g}{' $/h' * (name == 'budget')}" for name, value in options.items())
    text = f"{len(times):,} periods from {times[0]}, {how}; {settings}, scenarios {len(wind.scenarios)}."
    title, hours = f"Dispatch of {study.name} by {args.checkpoint}", np.full(len(times), study.period_hours)
    outcome = hindsight(study, Setup.of(study), out, times)
    return Findings(out, times, hours, title, text + tier_note(study), args.all, wind, outcome)


def _times(study: Study, new: dict[str, pd.DataFrame], day: str | None) -> pd.DatetimeIndex:
    """The hours to dispatch, which every series must have: a gap is an error, never a shorter table."""
    dated = dated_series(study, "forecast", "features", "load")
    leader = next(iter(new.values() or dated.values() or [known_series(study)]))
    times = pd.DatetimeIndex(leader.index, name="time")
    if day is not None or not new:
        days = local_days(times)
        chosen = days[-1] if day is None else parse_day(day)
        if chosen not in days:
            raise InputError(f"There is no hour on {day}: the series run from {times[0]} to {times[-1]}.")
        times = times[days == chosen]
    # No flag brings new rows of these.
    others = dated_series(study, "p_max", "p_min", "linear_cost", "on", "up_requirement", "down_requirement")
    for kind, frame in (dated | others).items():
        try:
            rows_at(frame, times, kind)
        except InputError as error:
            where = f"in the --{kind} file" if kind in new else f"with --{kind} FILE"
            where = "in the study's own file of that series" if kind in others else where
            raise InputError(f"{error} Give the missing hours {where}.") from None
    return times
