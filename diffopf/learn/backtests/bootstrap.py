"""A circular block bootstrap over days. Forecast errors last for days, so hours are far from independent."""

import numpy as np
import pandas as pd

from diffopf.learn.data.inputs import calendar_days
from diffopf.learn.data.splits import BLOCK_DAYS

REPLICATES = 2000
# With fewer blocks than this, an interval is far too narrow.
_LEAST_BLOCKS = 5


def weights(times: pd.DatetimeIndex) -> np.ndarray:
    """Each hour's probability [1 + replicates, hours]: in the sample itself, then in each resample.

    The draws are always the same, which pairs the methods. Too few days get no resamples.
    """
    day, days = pd.factorize(calendar_days(times))
    counts = np.ones((1, len(days)))
    if len(days) >= _LEAST_BLOCKS * BLOCK_DAYS:
        starts = np.random.default_rng(0).integers(
            len(days), size=(REPLICATES, -(-len(days) // BLOCK_DAYS), 1)
        )
        drawn = ((starts + np.arange(BLOCK_DAYS)) % len(days)).reshape(REPLICATES, -1)[:, : len(days)]
        counts = np.vstack([counts, [np.bincount(row, minlength=len(days)) for row in drawn]])
    hourly = counts[:, day]
    return hourly / hourly.sum(1, keepdims=True)


def mean_and_cvar(runs: np.ndarray, probability: np.ndarray, level: float) -> np.ndarray:
    """Both [resamples, 2] of the values ``runs`` [runs, hours], averaged over the runs."""
    tails = []
    for values in runs:
        order = np.argsort(-values)
        filled = np.minimum(probability[:, order].cumsum(1) / (1 - level), 1.0)
        tails.append(np.diff(filled, prepend=0.0) @ values[order])
    return np.column_stack([probability @ runs.mean(0), np.mean(tails, 0)])
