"""A study's past, split into training, validation and test days."""

import numpy as np
import pandas as pd

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.learn.arguments import require_study, require_whole
from diffopf.learn.data.batches import Hours, hours_of
from diffopf.learn.data.inputs import calendar_days, features
from diffopf.learn.data.splits import SUBSETS, GivenSplit, default_split, describe, parse_split, subset_of
from diffopf.study import Study
from diffopf.study.document import GENERATOR_SERIES, REQUIREMENTS
from diffopf.study.model import dated_series, why_unpaired


class SplitHistory:
    """The hours that have both inputs and actual wind. ``hours`` caps each subset by a fixed random draw.

    With ``days``, only whole days count, and each is one member of a subset.
    """

    def __init__(
        self, study: Study, split: GivenSplit = None, hours: int | None = None, days: bool = False
    ) -> None:
        require_study(study)
        if study.actual is None:
            raise InputError(
                f"The study {study.name!r} has no series of actual wind to learn from or to test on. "
                "Name one in the study file, or try the study rts-gmlc."
            )
        if hours is not None:
            require_whole(2, hours=hours)
        inputs, measured = features(study), study.actual.index
        table = inputs
        for series in dated_series(study, "actual", *GENERATOR_SERIES, *REQUIREMENTS).values():
            table = table[table.index.isin(series.dropna().index)]
        if table.empty:
            raise InputError(
                f"No hour of the study {study.name!r} has both all its inputs and all its actual wind. "
                + (why_unpaired(study) or "Check that the series cover the same times.")
            )
        spanned = measured[(measured >= table.index[0]) & (measured <= table.index[-1])]
        day = calendar_days(pd.DatetimeIndex(table.index))
        self.split = default_split(day) if split is None else parse_split(split)
        if days:
            table = table[_on_whole_days(pd.DatetimeIndex(table.index), study.period_hours)]
        self.lost = pd.DatetimeIndex(spanned.difference(table.index))
        if len(self.lost):
            warn(
                f"{len(self.lost):,} of {len(spanned):,} hours are left out: an input or the actual is "
                f"missing{' in some hour of their day' if days else ''}."
            )
        self.study, self.table, self.cap, self.days = study, table, hours, days
        self.day, self.span = calendar_days(pd.DatetimeIndex(table.index)), (day[0], day[-1])

    @property
    def training_table(self) -> pd.DataFrame:
        """The features of all training days, whatever the cap."""
        return self.table[subset_of(self.split, self.day) == 0]

    def training_span(self, earlier: tuple[str, ...] = ()) -> tuple[str, ...]:
        """The first and the last training day, widened to hold an ``earlier`` span."""
        days = [*self.day[subset_of(self.split, self.day) == 0].unique().strftime("%Y-%m-%d"), *earlier]
        return (min(days), max(days)) if days else ()

    def count_in(self, name: str) -> int:
        """The hours of one of ``SUBSETS``, whatever the cap."""
        return int((subset_of(self.split, self.day) == SUBSETS.index(name)).sum())

    def lost_in(self, name: str) -> int:
        """The hours that are left out of one of ``SUBSETS``."""
        return int((subset_of(self.split, calendar_days(self.lost)) == SUBSETS.index(name)).sum())

    def subset(self, name: str) -> Hours:
        """The hours of one of ``SUBSETS``."""
        rows = np.flatnonzero(subset_of(self.split, self.day) == SUBSETS.index(name))
        if len(rows) < 2:
            raise InputError(
                f"The {name} period has {len(rows)} hours{' on whole days' if self.days else ''}: the "
                f"history runs from {self.span[0]:%Y-%m-%d} to {self.span[1]:%Y-%m-%d}, and has "
                f"{describe(self.split)}. Give another split or more history."
            )
        member = self.day.to_numpy() if self.days else np.arange(len(self.day))
        if self.cap is not None:
            members = np.unique(member[rows])
            count = max(1, round(self.cap * len(members) / len(rows)))
            rows = rows[np.isin(member[rows], np.random.default_rng(0).permutation(members)[:count])]
        lengths = np.unique(member[rows], return_counts=True)[1] if self.days else None
        return hours_of(self.study, self.table.iloc[rows], lengths, self.split)


def _on_whole_days(times: pd.DatetimeIndex, period_hours: float) -> np.ndarray:
    """Whether each time's day has all its periods, however many the clock gives it."""
    step, day = pd.Timedelta(hours=period_hours), calendar_days(times)
    neighbours = (times - step, times + step)
    beside_gap = np.any([(calendar_days(other) == day) & ~other.isin(times) for other in neighbours], 0)
    return ~day.isin(day[beside_gap])
