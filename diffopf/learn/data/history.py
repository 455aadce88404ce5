"""A study's past, split by time into training, validation and test days."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.errors import DiffopfWarning, InputError
from diffopf.learn.arguments import require_study, require_whole
from diffopf.learn.data.inputs import calendar_days, features
from diffopf.study import Study

Split = tuple[pd.Timestamp, pd.Timestamp]  # the first day of validation, and of the test period
_DEFAULT_SHARES = (0.6, 0.8)


@dataclass(frozen=True, eq=False)
class Hours:
    """N hours in time order, as float64 tensors."""

    time: pd.DatetimeIndex
    features: Tensor  # [N, F], unscaled
    load: Tensor  # [N, buses] MW
    actual: Tensor  # [N, K] MW; NaN for hours to come
    floor: Tensor  # [N] $/h, from which a fit counts each hour's cost

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Hours":
        rows = rows.cpu().numpy() if isinstance(rows, Tensor) else rows
        return Hours(
            self.time[rows], self.features[rows], self.load[rows], self.actual[rows], self.floor[rows]
        )

    def to(self, device: torch.device) -> "Hours":
        tensors = (self.features, self.load, self.actual, self.floor)
        return Hours(self.time, *(tensor.to(device) for tensor in tensors))

    def batches(self, size: int) -> Iterator["Hours"]:
        return (self[start : start + size] for start in range(0, len(self), size))


def hours_of(study: Study, table: pd.DataFrame) -> Hours:
    """The hours of ``table``, some rows of ``features(study)``."""
    time = pd.DatetimeIndex(table.index)
    unknown = np.full((len(time), len(study.farms)), np.nan)
    actual = unknown if study.actual is None else study.actual.reindex(time).to_numpy()
    arrays = (table.to_numpy(), study.load_at(time), actual, np.zeros(len(time)))
    return Hours(time, *(torch.from_numpy(np.array(array, np.float64, order="C")) for array in arrays))


class History:
    """The hours that have both inputs and actual wind. ``hours`` caps each period by a fixed random draw."""

    def __init__(self, study: Study, split: Sequence[Any] | None = None, hours: int | None = None) -> None:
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
                "Check that the series cover the same times."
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

    def period(self, name: str) -> Hours:
        """The hours of "train", "validation" or "test"."""
        stage = (self.day >= self.split[0]).astype(int) + (self.day >= self.split[1])
        rows = np.flatnonzero(stage == ("train", "validation", "test").index(name))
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


def parse_split(split: Sequence[Any]) -> Split:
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
