"""A study's past, split by time into training, validation and test days."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from diffopf.errors import DiffopfWarning, InputError
from diffopf.learn.arguments import require_study, require_whole
from diffopf.learn.data.batches import Hours, hours_of
from diffopf.learn.data.inputs import calendar_days, features
from diffopf.study import Study
from diffopf.study.model import why_unpaired
from diffopf.study.times import Time

SUBSETS = ("train", "validation", "test")
Split = tuple[pd.Timestamp, pd.Timestamp]  # the first day of validation, and of the test
_DEFAULT_SHARES = (0.6, 0.8)


class History:
    """The hours that have both inputs and actual wind. ``hours`` caps each subset by a fixed random draw."""

    def __init__(self, study: Study, split: Sequence[Time] | None = None, hours: int | None = None) -> None:
        require_study(study)
        if study.actual is None:
            raise InputError(
                f"The study {study.name!r} has no series of actual wind to learn from or to test on. "
                "Name one in the study file, or try the study rts-gmlc."
            )
        if hours is not None:
            require_whole(2, hours=hours)
        inputs, measured = features(study), study.actual.index
        table = inputs[inputs.index.isin(study.actual.dropna().index)]
        if table.empty:
            raise InputError(
                f"No hour of the study {study.name!r} has both all its inputs and all its actual wind. "
                + (why_unpaired(study) or "Check that the series cover the same times.")
            )
        lost = ((measured >= table.index[0]) & (measured <= table.index[-1])).sum() - len(table)
        if lost:
            warnings.warn(
                f"{lost:,} of {lost + len(table):,} hours are left out: an input or the actual is missing.",
                DiffopfWarning,
                stacklevel=3,
            )
        self.study, self.table, self.cap = study, table, hours
        self.day = calendar_days(pd.DatetimeIndex(table.index))
        self.split = _default_split(self.day) if split is None else parse_split(split)

    @property
    def training_table(self) -> pd.DataFrame:
        """The features of all training days, whatever the cap."""
        return self.table[self.day < self.split[0]]

    def subset(self, name: str) -> Hours:
        """The hours of one of ``SUBSETS``."""
        stage = (self.day >= self.split[0]).astype(int) + (self.day >= self.split[1])
        rows = np.flatnonzero(stage == SUBSETS.index(name))
        if len(rows) < 2:
            raise InputError(
                f"The {name} period has {len(rows)} hours: the history runs from {self.day[0]:%Y-%m-%d} to "
                f"{self.day[-1]:%Y-%m-%d}, validation starts on {self.split[0]:%Y-%m-%d} and the test "
                f"period on {self.split[1]:%Y-%m-%d}. Give another split or more history."
            )
        if self.cap is not None:
            rows = np.sort(np.random.default_rng(0).permutation(rows)[: self.cap])
        return hours_of(self.study, self.table.iloc[rows])


def before(study: Study, day: pd.Timestamp) -> Study:
    """The study without the actual wind from ``day`` on."""
    if study.actual is None:
        return study
    return replace(study, actual=study.actual[calendar_days(study.actual.index) < day])


def parse_split(split: Sequence[Time]) -> Split:
    wanted = "split must be two dates such as 2020-08-01, the first days of validation and of the test period"
    try:
        first, second = pd.to_datetime([str(day) for day in split], format="ISO8601").tz_localize(None)
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"{wanted}, but is {split!r}.") from None
    if not first < second or first != first.normalize() or second != second.normalize():
        raise InputError(f"{wanted}, in that order and without a time of day, but is {split!r}.")
    return first, second


def _default_split(day: pd.DatetimeIndex) -> Split:
    days = day.unique()
    if len(days) < 3:
        raise InputError(f"Training, validation and test need a day each, but the history has {len(days)}.")
    first, second = (int(share * len(days)) for share in _DEFAULT_SHARES)
    return days[first], days[max(second, first + 1)]
