"""The periods that --periods, --day and --time choose."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffopf.errors import DiffopfWarning, InputError
from diffopf.grid.model import Floats, Grid, Timeline
from diffopf.layer.parameters import PARAMETERS
from diffopf.study import Study
from diffopf.study.horizon import Horizon
from diffopf.study.times import parse_time


class Span(NamedTuple):
    times: pd.Index
    hours: Floats  # [periods]
    cost_hours: Floats  # [periods]

    @property
    def settings(self) -> dict[str, object]:
        return {
            **({"time": str(self.times[0])} if self.times.name == "time" else {}),
            "periods": len(self.times),
        }


def is_asked(args: argparse.Namespace) -> bool:
    if args.day is not None and (args.periods is not None or args.time is not None):
        other = "--time" if args.periods is None else "--periods"
        raise InputError(
            f"--day takes a whole day, so {other} does not apply. Use --time with --periods instead."
        )
    return args.day is not None or args.periods is not None


def of_study(horizon: Horizon, study: Study) -> Span:
    times = pd.RangeIndex(1, horizon.length + 1, name="period")
    if horizon.times is not None:
        times = horizon.times.rename("time")
    elif study.grid.timeline is not None:
        times = _times_of(study.grid.timeline)[: horizon.length]
    hours = np.full(horizon.length, study.period_hours)
    return Span(times, hours, hours)


def of_grid(grid: Grid, args: argparse.Namespace) -> tuple[Span, dict[str, Floats]]:
    """The case file's own periods, and its arguments for them."""
    timeline = grid.timeline or Timeline(("now",), np.ones(1), np.ones(1), {})
    times = _times_of(timeline)
    if len(times) == 1 and args.periods not in (None, 1) and args.time is None:
        if args.periods != "all":
            _warn(
                f"{grid.name} has no series over time, so each of the {args.periods:,} periods is the same."
            )
            times = pd.RangeIndex(1, args.periods + 1, name="period")
            hours, cost_hours = (part.repeat(len(times)) for part in (timeline.hours, timeline.cost_hours))
            return Span(times, hours, cost_hours), {"load": grid.load, **timeline.arguments}
        if grid.timeline is None:
            raise InputError(
                f"{grid.name} has no periods of its own. Give a count, or a study with a [load] series."
            )
    chosen = _chosen(grid.name, times, args)
    arguments = {
        name: value[chosen]
        if "periods" in PARAMETERS[name].axes and value.shape[:-1] == times.shape
        else value
        for name, value in timeline.arguments.items()
        if name != "final_energy" or chosen[-1] == len(times) - 1
    }
    has_levels = grid.storage is not None and not np.isnan(grid.storage.initial_energy).all()
    if chosen[0] and (has_levels or arguments.keys() & {"initial_energy", "initial_generation"}):
        _warn(f"The file's initial state is that before {times[0]}, but is used before {times[chosen[0]]}.")
    span = Span(times[chosen], timeline.hours[chosen], timeline.cost_hours[chosen])
    return span, {"load": grid.load, **arguments}


def parse_day(text: str) -> pd.Timestamp:
    try:
        return parse_time(text, None).normalize()
    except InputError:
        raise InputError(f"--day must be a date such as 2020-07-09, but is {text!r:.60}.") from None


def _times_of(timeline: Timeline) -> pd.Index:
    """Timestamps where every label is one. A label such as 2030 is a name, not a year."""
    labels = pd.Index(timeline.label, name="period")
    if labels.str.match(r"\d{4}-\d\d-\d\d").all():
        try:
            return pd.to_datetime(labels, format="ISO8601").rename("time")
        except ValueError:
            pass
    return labels


def _chosen(name: str, times: pd.Index, args: argparse.Namespace) -> np.ndarray:
    extent = f"the {len(times):,} periods of {name} run from {times[0]} to {times[-1]}"
    if args.day is not None or args.time is not None:
        if not isinstance(times, pd.DatetimeIndex):
            raise InputError(f"The periods of {name} have no dates. Choose them with --periods alone.")
        if args.day is not None:
            matches = times.tz_localize(None).normalize() == parse_day(args.day)
        else:
            matches = times == parse_time(args.time, times.tz)
        if not matches.any():
            raise InputError(f"There is no period at {args.day or args.time}: {extent}.")
        if args.day is not None:
            return np.flatnonzero(matches)
    first = 0 if args.time is None else int(matches.argmax())
    last = len(times) if args.periods == "all" else first + args.periods
    if last > len(times):
        raise InputError(f"--periods {args.periods} from {times[first]} is too many: {extent}.")
    return np.arange(first, last)


def _warn(message: str) -> None:
    warnings.warn(message, DiffopfWarning, stacklevel=2)
