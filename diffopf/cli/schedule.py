"""``diffopf solve --checkpoint``: the hourly dispatch of coming days, from a policy and new forecasts."""

import argparse
from typing import TYPE_CHECKING

from diffopf.cli.terminal import print_table, printable
from diffopf.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from diffopf.study import Study

_SERIES = ("forecast", "features", "load")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a day's dispatch by a trained or tuned policy")
    group.add_argument("--checkpoint", metavar="FILE", help="the policy, from diffopf train or diffopf tune")
    for kind in _SERIES:
        group.add_argument(
            f"--{kind}",
            metavar="FILE",
            action="append",
            help=f"new {kind}, laid out like the study's own; repeat it for several files",
        )
    group.add_argument(
        "--day", metavar="DATE", help="default: every hour of the new files, or the study's last day"
    )


def run(args: argparse.Namespace) -> None:
    from diffopf.cli.learning import check_output
    from diffopf.layer import export
    from diffopf.learn.policies.policy import Policy, parts_of
    from diffopf.study import load_study
    from diffopf.study.new_series import with_new_series

    study, policy = load_study(args.study), Policy.load(args.checkpoint)
    files = {kind: getattr(args, kind) for kind in _SERIES if getattr(args, kind) is not None}
    check_output(args.out, export.SUFFIXES, args.study, *(path for paths in files.values() for path in paths))
    parts_of(policy).check_farms(study)
    study, new = with_new_series(study, files)
    times = _times(study, new, args.day)
    out = policy.dispatch(study, times)
    extra = {"study": study.name, "checkpoint": args.checkpoint, "warnings": args.warnings}
    if args.out is not None:
        export.save(out, args.out, times, extra)
    if args.json:
        print(export.to_json(out, times, extra), end="")
        return
    columns = {
        "load": study.load_at(times).sum(1),
        "generation": out.generation.sum(1),
        **({"shed": out.shed.sum(1)} if out.shed.any() else {}),
        **dict(zip((f"wind {name}" for name in study.farms.name), out.wind.T, strict=True)),
        "cost": out.generation_cost + out.shed_cost,
        "top LMP": out.lmp.amax(1),
    }
    rows = [
        [f"{time:%Y-%m-%d %H:%M%z}", *(f"{values[row]:z,.1f}" for values in columns.values())]
        for row, time in enumerate(times)
    ]
    note = "Power is in MW, cost (before any shortfall) in $/h, LMP in $/MWh. --out gives the rest."
    print_table(f"Dispatch of {study.name} by {args.checkpoint}", ["time", *columns], rows, note)
    if args.out is not None:
        print(f"Wrote {printable(args.out)}")


def _times(study: "Study", new: dict[str, "pd.DataFrame"], day: str | None) -> "pd.DatetimeIndex":
    """The hours to dispatch, which every series must have: a gap is an error, never a shorter table."""
    import pandas as pd

    from diffopf.learn.data.inputs import calendar_days, known_series
    from diffopf.study.model import dated_forecast
    from diffopf.study.times import parse_time, rows_at

    series = {"forecast": dated_forecast(study), "features": study.features, "load": study.load}
    dated = {kind: frame for kind, frame in series.items() if frame is not None}
    leader = next(iter(new.values() or dated.values() or [known_series(study)]))
    times = pd.DatetimeIndex(leader.index, name="time")
    if day is not None or not new:
        days = calendar_days(times)
        try:
            chosen = days[-1] if day is None else parse_time(day, None).normalize()
        except InputError:
            raise InputError(f"--day must be a date such as 2020-07-09, but is {day!r:.60}.") from None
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
