"""Drawing wind scenarios. Draws are [count, K] in MW, or paths [count, T, K], before any clipping."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from diffopf.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# A covariance typed with a few digits can miss being semidefinite by about this share of its scale.
_ROUNDING = 1e-3


def covariance_root(covariance: Floats) -> Floats:
    """The symmetric square root. Unlike Cholesky's it exists for singular matrices, and it is unique."""
    scale = np.abs(covariance).max()
    asymmetry = np.abs(covariance - covariance.T)
    if asymmetry.max() > 1e-9 * scale:
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"covariance must be symmetric, but row {row + 1}, column {column + 1} is "
            f"{covariance[row, column]:g} and its mirror image is {covariance[column, row]:g}."
        )
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] < -_ROUNDING * scale:
        raise InputError(
            f"covariance must be positive semidefinite, but has the eigenvalue {variances[0]:.3g} MW^2. "
            "Look for a mistyped entry."
        )
    return (axes * np.sqrt(variances.clip(min=0))) @ axes.T


def gaussian(
    mean: Floats, covariance: Floats, count: int, rng: np.random.Generator, autocorrelation: float = 0.0
) -> Floats:
    """Draws around ``mean`` [K] or [T, K]. Periods n apart have the correlation ``autocorrelation``^n."""
    noise = rng.standard_normal((count, *mean.shape))
    for period in range(1, len(mean) if mean.ndim == 2 else 1):
        noise[:, period] *= np.sqrt(1 - autocorrelation**2)
        noise[:, period] += autocorrelation * noise[:, period - 1]
    return mean + (noise.reshape(-1, len(covariance)) @ covariance_root(covariance)).reshape(noise.shape)


def fitted_gaussian(history: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draws with the mean and covariance of ``history`` [N, K] or [N, T, K], over farms and periods alike."""
    rows, shape = history.reshape(len(history), -1), (count, *history.shape[1:])
    if rows.shape[1] == history.shape[-1]:
        return gaussian(rows.mean(0), np.atleast_2d(np.cov(rows, rowvar=False)), count, rng).reshape(shape)
    # The same symmetric root, without the matrix of (T K)^2 numbers, whose rank is below N.
    _, spread, axes = np.linalg.svd((rows - rows.mean(0)) / np.sqrt(len(rows) - 1), full_matrices=False)
    noise = rng.standard_normal((count, rows.shape[1]))
    return (rows.mean(0) + (noise @ axes.T * spread) @ axes).reshape(shape)


def resample(rows: Floats, count: int, rng: np.random.Generator, probability: Floats | None = None) -> Floats:
    """Whole rows drawn with replacement, which keeps the dependence between farms and between periods."""
    return rows[rng.choice(len(rows), count, p=probability)]


def most_similar(history: Floats, forecast: Floats, count: int) -> Ints:
    """The ``count`` rows of ``history`` [hours, K] nearest to ``forecast`` in MW, and any that tie."""
    if count >= len(history):
        return np.arange(len(history))
    distance = np.square(history - forecast).sum(1)
    return np.flatnonzero(distance <= np.partition(distance, count - 1)[count - 1])


def standing(errors: Floats, forecast: Floats, peers: int) -> Floats:
    """Each error's rank in (0, 1) among about ``peers`` of its farm's with like forecasts; all are [N, K]."""
    level = np.ceil(pd.DataFrame(forecast).rank(pct=True).to_numpy() * max(1, len(errors) // peers))
    farm = np.broadcast_to(np.arange(errors.shape[1]), errors.shape)
    groups = pd.Series(errors.ravel()).groupby([farm.ravel(), level.ravel()])
    return ((groups.rank() - 0.5) / groups.transform("size")).to_numpy().reshape(errors.shape)


def joined(pools: list[Floats], pattern: Floats) -> Floats:
    """Paths like ``pattern`` [N, T, K], of evenly spaced quantiles of a pool for each period and farm.

    This is the Schaake shuffle: the pools give the spread, and the pattern's order the dependence.
    """
    rank = pattern.reshape(len(pattern), -1).argsort(0, kind="stable").argsort(0)
    columns = [
        np.sort(pool)[(2 * order + 1) * len(pool) // (2 * len(pattern))]
        for pool, order in zip(pools, rank.T, strict=True)
    ]
    return np.stack(columns, axis=1).reshape(pattern.shape)
