"""``diffopf solve --checkpoint``: the dispatch of coming days, from a policy and new forecasts."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from diffopf.cli.flags import with_operation
from diffopf.cli.terminal import print_table, printable
from diffopf.errors import DiffopfError, InfeasibleError, InputError, SolverError

if TYPE_CHECKING:
    import pandas as pd

    from diffopf.layer.results.dispatch import Dispatch
    from diffopf.learn import Policy
    from diffopf.report.outcome import Outcome
    from diffopf.study import Study

# The flags of solve that hold with a checkpoint too.
SHARED = ("day", "outages", "redispatch", "device")
_SERIES = ("forecast", "features", "load")
_CAUSES_NAMED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "a day's dispatch by a trained or tuned policy",
        "Without --day, every hour of the new files is dispatched, or else the study's last day.",
    )
    group.add_argument("--checkpoint", metavar="FILE", help="the policy, from diffopf train or diffopf tune")
    for kind in _SERIES:
        group.add_argument(
            f"--{kind}",
            metavar="FILE",
            action="append",
            help=f"new {kind}, laid out like the study's own; repeat it for several files",
        )


def run(args: argparse.Namespace) -> None:
    from diffopf.checks.devices import checked_device
    from diffopf.cli import output
    from diffopf.cli.problem import warn_of_low_ratings
    from diffopf.layer.transforms import moved
    from diffopf.learn.policies.policy import Policy, parts_of
    from diffopf.report import day_tables
    from diffopf.study import load_study
    from diffopf.study.document import read_document
    from diffopf.study.loading import input_files, locate
    from diffopf.study.new_series import with_new_series

    study, policy = with_operation(load_study(args.study), args), Policy.load(args.checkpoint)
    policy.to(checked_device(args.device))
    files = {kind: getattr(args, kind) for kind in _SERIES if getattr(args, kind) is not None}
    given = [Path(path).expanduser() for paths in files.values() for path in paths]
    output.check_outputs(args, [*input_files(read_document(locate(args.study))), *given])
    parts_of(policy).check_farms(study)
    study, new = with_new_series(study, files)
    times = _times(study, new, args.day)
    out, failure = (_day if parts_of(policy).origin.days else _hours)(policy, study, times)
    out = moved(out)
    warn_of_low_ratings(out)
    if failure is not None:
        args.warnings.append(str(failure))  # for the files; the terminal gets it as the error

    outcome = _outcome(policy, study, times, out, args.checkpoint)
    extra = {"study": study.name, "checkpoint": args.checkpoint, "warnings": args.warnings}
    output.deliver(args, outcome, extra, **{"members" if out.period_hours is None else "periods": times})
    if not args.json:
        assert outcome.periods is not None
        table = day_tables.period_table(outcome.periods, whole=True)
        print_table(
            *table._replace(title=outcome.title, note=f"{table.note} --table and --out give the rest.")
        )
        if (outages := day_tables.outage_table(outcome.periods, args.all)) is not None:
            print_table(*outages)
        for path in output.paths(args).values():
            print(f"Wrote {printable(path)}")
    if failure is not None:
        raise failure


def _hours(
    policy: "Policy", study: "Study", times: "pd.DatetimeIndex"
) -> tuple["Dispatch", DiffopfError | None]:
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


def _day(
    policy: "Policy", study: "Study", times: "pd.DatetimeIndex"
) -> tuple["Dispatch", DiffopfError | None]:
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


def _outcome(
    policy: "Policy", study: "Study", times: "pd.DatetimeIndex", out: "Dispatch", checkpoint: str
) -> "Outcome":
    import numpy as np

    from diffopf.report.outcome import Outcome, Periods, Wind
    from diffopf.study.model import dated_forecast
    from diffopf.study.times import rows_at

    joined = out.period_hours is not None
    paths = policy.scenarios(study, times, joined=joined).cpu()
    forecast = None if dated_forecast(study) is None else rows_at(study.forecast, times, "forecast")
    wind = Wind(forecast, paths if joined else paths.transpose(0, 1))
    how = "together, with any ramps and storage" if joined else "each on its own"
    settings = ", ".join(f"{name} {value:g}" for name, value in policy.options.items())
    description = (
        f"{len(times):,} periods from {times[0]}, {how}; {settings}, scenarios {len(wind.scenarios)}."
    )
    periods = Periods(out, times, np.full(len(times), study.period_hours))
    return Outcome(f"Dispatch of {study.name} by {checkpoint}", description, out, wind=wind, periods=periods)


def _times(study: "Study", new: dict[str, "pd.DataFrame"], day: str | None) -> "pd.DatetimeIndex":
    """The hours to dispatch, which every series must have: a gap is an error, never a shorter table."""
    import pandas as pd

    from diffopf.cli.spans import parse_day
    from diffopf.learn.data.inputs import calendar_days, known_series
    from diffopf.study.model import dated_forecast
    from diffopf.study.times import rows_at

    series = {"forecast": dated_forecast(study), "features": study.features, "load": study.load}
    dated = {kind: frame for kind, frame in series.items() if frame is not None}
    leader = next(iter(new.values() or dated.values() or [known_series(study)]))
    times = pd.DatetimeIndex(leader.index, name="time")
    if day is not None or not new:
        days = calendar_days(times)
        chosen = days[-1] if day is None else parse_day(day)
        if chosen not in days:
            raise InputError(f"There is no hour on {day}: the series run from {times[0]} to {times[-1]}.")
        times = times[days == chosen]
    for kind, frame in dated.items():
        try:
            rows_at(frame, times, kind)
        except InputError as error:
            where = f"in the --{kind} file" if kind in new else f"with --{kind} FILE"
            raise InputError(f"{error} Give the missing hours {where}.") from None
    return times
