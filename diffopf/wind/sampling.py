"""Drawing wind scenarios. Every function returns [count, K] in MW, before any clipping."""

import numpy as np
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


def gaussian(mean: Floats, covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    return mean + rng.standard_normal((count, len(mean))) @ covariance_root(covariance)


def fitted_gaussian(history: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draws with the mean and covariance of ``history`` [hours, K]."""
    return gaussian(history.mean(0), np.atleast_2d(np.cov(history, rowvar=False)), count, rng)


def resample(rows: Floats, count: int, rng: np.random.Generator, probability: Floats | None = None) -> Floats:
    """Whole rows drawn with replacement, which keeps the dependence between farms."""
    return rows[rng.choice(len(rows), count, p=probability)]


def most_similar(history: Floats, forecast: Floats, count: int) -> Ints:
    """The ``count`` rows of ``history`` [hours, K] nearest to ``forecast`` in MW, and any that tie."""
    if count >= len(history):
        return np.arange(len(history))
    distance = np.square(history - forecast).sum(1)
    return np.flatnonzero(distance <= np.partition(distance, count - 1)[count - 1])
