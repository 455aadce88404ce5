"""The record of past wind, cut into stretches like the one to dispatch."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from diffopf.grid.model import Bools, Floats, Ints
from diffopf.study.times import local_days


class History(NamedTuple):
    """The rows with a whole record."""

    time: pd.DatetimeIndex
    day: np.ndarray  # [rows] local dates
    forecast: Floats | None  # [rows, K] MW
    actual: Floats  # [rows, K] MW

    @classmethod
    def of(cls, actual: pd.DataFrame, forecast: pd.DataFrame | None) -> "History":
        actual = actual.dropna()
        if forecast is not None:
            actual, forecast = actual.align(forecast.dropna(), join="inner", axis=0)
        expected = None if forecast is None else forecast.to_numpy()
        return cls(actual.index, local_days(actual.index), expected, actual.to_numpy())

    def outside(self, times: pd.DatetimeIndex | None) -> Bools:
        """The rows on other days than ``times``, whose wind is not known when they are dispatched."""
        if times is None:
            return np.ones(len(self.day), dtype=bool)
        return ~np.isin(self.day, local_days(times))

    def stretches(self, usable: Bools, length: int, step: pd.Timedelta, start: pd.Timestamp | None) -> Ints:
        """The rows [N, length] of each unbroken usable stretch that begins at the time of day of ``start``.

        A single period, or a stretch without a ``start``, may begin at any time.
        """
        if length == 1:
            return np.flatnonzero(usable)[:, None]
        first = self.time
        if start is not None:
            first = first[(first.hour == start.hour) & (first.minute == start.minute)]
        wanted = first.repeat(length) + np.tile(np.arange(length), len(first)) * step
        rows = self.time.get_indexer(wanted).reshape(-1, length)
        return rows[((rows >= 0) & usable[rows]).all(1)]
