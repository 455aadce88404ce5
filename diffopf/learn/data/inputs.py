"""What a forecaster may see: only what is known the day before.

A day's rows of the forecast, features and load are taken to be published together. So an hour's inputs
draw on the hours of its own calendar day and on nothing else, and never on the actual wind.
"""

import numpy as np
import pandas as pd

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.learn.arguments import require_study
from diffopf.study import Study
from diffopf.study.model import dated_forecast, sources_of

# Forecasts get a front's timing wrong by a few hours, so the neighbouring hours carry information.
_REACH = pd.Timedelta(hours=3)
_WINDOWS = ("before", "after", "day")


def features(study: Study) -> pd.DataFrame:
    """The inputs of a forecaster, unscaled, for every hour that has them all.

    The first columns are the study's forecast, if it has one, and its features. Then come their means over
    the three hours before, the three hours after and the whole day; the time of day; and the total load.
    """
    require_study(study)
    given = known_series(study)
    times = pd.DatetimeIndex(given.index)
    values = given.to_numpy(np.float64)
    day = calendar_days(times)
    first, last = day.searchsorted(day, "left"), day.searchsorted(day, "right")
    row = np.arange(len(times))
    before = np.maximum(first, times.searchsorted(times - _REACH, "left")), row + 1
    after = row, np.minimum(last, times.searchsorted(times + _REACH, "right"))
    # Sums restart each day, so that not even rounding carries over from another day.
    running = given.groupby(day.to_numpy()).cumsum().to_numpy(np.float64)
    parts = [given]
    for name, (start, stop) in zip(_WINDOWS, (before, after, (first, last)), strict=True):
        means = (running[stop - 1] - running[start] + values[start]) / (stop - start)[:, None]
        parts.append(pd.DataFrame(means, times, [f"{column} ({name})" for column in given]))
    angle = 2 * np.pi * (times.hour + times.minute / 60).to_numpy() / 24
    parts.append(pd.DataFrame({"sine of time": np.sin(angle), "cosine of time": np.cos(angle)}, times))
    table = pd.concat(parts, axis=1)
    if study.load is not None:
        table = table[times.isin(study.load.dropna().index)]
    return table.assign(**{"total load": study.load_at(table.index).sum(1)})


def series_behind(columns: pd.Index) -> pd.Index:
    """For each column of ``features``, the one that it is a mean of, or else itself."""
    return columns.str.replace(rf" \(({'|'.join(_WINDOWS)})\)$", "", regex=True)


def known_series(study: Study) -> pd.DataFrame:
    """The forecast and the features side by side, without the hours that lack any of them."""
    sources = {"forecast": dated_forecast(study), "feature": study.features}
    parts = [frame.add_prefix(f"{kind} ") for kind, frame in sources.items() if frame is not None]
    if not parts:  # only the time of day and the load are left to go by
        dated = study.actual if study.load is None else study.load
        if dated is None:
            raise InputError(
                f"The study {study.name!r} has no series over time, so there is nothing to forecast from. "
                "Add [forecast] or [features] to the study file, or try the study rts-gmlc."
            )
        return pd.DataFrame(index=dated.index)
    return pd.concat(parts, axis=1, join="inner").dropna().sort_index()


def warn_of_partial_days(study: Study, times: pd.DatetimeIndex) -> None:
    """Say so if the day of one of ``times`` has fewer rows than the study's days usually have."""
    known = pd.DatetimeIndex(known_series(study).index)
    rows = calendar_days(known).value_counts()
    usual = rows.median()
    wanted = rows[calendar_days(times if times.tz is None else times.tz_convert(known.tz)).unique()]
    # A clock change takes one hour from a day.
    partial = wanted[wanted * 24 < usual * 23]
    if len(partial):
        day, count = partial.index[0], partial.iloc[0]
        warn(
            f"{day:%Y-%m-%d} has inputs for {count} of its usual {usual:g} times. The forecaster draws on "
            "the whole day, so its forecast may be off. Give whole days."
        )


def warn_of_unused_prices(study: Study) -> None:
    table = sources_of(study).scenarios.table
    if table is not None and table.price is not None and study.redispatch is None:
        warn(
            "Past and coming hours have no real-time prices, so a policy uses the farms' prices and not the "
            "scenario table's."
        )


def calendar_days(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The local date of each time, without a zone: some zones have days without a midnight."""
    return times.tz_localize(None).normalize()
