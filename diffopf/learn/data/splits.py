"""Which days train, which validate and which test."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.learn.data.inputs import calendar_days
from diffopf.study import Study
from diffopf.study.times import Time

SUBSETS = ("train", "validation", "test")
INTERLEAVED = "interleaved"
Split = tuple[pd.Timestamp, pd.Timestamp] | str  # the first days of validation and test, or INTERLEAVED
GivenSplit = Sequence[Time] | str | None
BLOCK_DAYS = 3
# The subset of each block in turn. Validation and test never touch, so no weather front is in both.
_CYCLE = np.array([0, 0, 1, 0, 2])
_DEFAULT_SHARES = (0.6, 0.8)


def subset_of(split: Split, days: pd.DatetimeIndex) -> np.ndarray:
    """Each day's position in ``SUBSETS``. It depends on the date alone, so more history moves no day."""
    if isinstance(split, str):
        return _CYCLE[days.to_numpy().astype("datetime64[D]").astype(int) // BLOCK_DAYS % len(_CYCLE)]
    return (days >= split[0]).astype(int) + (days >= split[1])


def with_training_wind(study: Study, split: Split) -> Study:
    """The study without the actual wind of any other day."""
    if study.actual is None:
        return study
    return replace(study, actual=study.actual[subset_of(split, calendar_days(study.actual.index)) == 0])


def require_unseen(own: Split, split: Split, subset: str) -> None:
    """Refuse a ``split`` whose ``subset`` has days that a policy with the split ``own`` was fitted to."""
    remedy, which = "Leave split out to keep the policy's own.", SUBSETS.index(subset) - 1
    if isinstance(own, str) or isinstance(split, str):
        if own != split:
            raise InputError(
                f"A policy was fitted with {describe(own)}, so it has seen {subset} days of "
                f"{describe(split)}. {remedy} Policies that are compared need the same kind of split."
            )
    elif split[which] < own[which]:
        raise InputError(
            f"A policy has seen the days before {own[which]:%Y-%m-%d}, so the {subset} period cannot "
            f"start on {split[which]:%Y-%m-%d}. {remedy}"
        )


def describe(split: Split) -> str:
    if isinstance(split, str):
        return f"the split into interleaved blocks of {BLOCK_DAYS} days"
    return f"the split with validation from {split[0]:%Y-%m-%d} and the test from {split[1]:%Y-%m-%d}"


def written(split: Split) -> list[str] | str:
    """As ``parse_split`` reads it."""
    return split if isinstance(split, str) else [f"{day:%Y-%m-%d}" for day in split]


def parse_split(split: Sequence[Time] | str) -> Split:
    if isinstance(split, str) and split == INTERLEAVED:
        return split
    wanted = (
        f"split must be {INTERLEAVED!r} or two dates such as 2020-08-01, the first days of validation and "
        "of the test period"
    )
    try:
        first, second = pd.to_datetime([str(day) for day in split], format="ISO8601").tz_localize(None)
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"{wanted}, but is {split!r}.") from None
    if not first < second or first != first.normalize() or second != second.normalize():
        raise InputError(f"{wanted}, in that order and without a time of day, but is {split!r}.")
    return first, second


def default_split(day: pd.DatetimeIndex) -> Split:
    days = day.unique()
    if len(days) < 3:
        raise InputError(f"Training, validation and test need a day each, but the history has {len(days)}.")
    first, second = (int(share * len(days)) for share in _DEFAULT_SHARES)
    return days[first], days[max(second, first + 1)]
