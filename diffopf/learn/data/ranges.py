"""Noticing inputs unlike any that a forecaster has learned from, which most often have the wrong unit."""

import numpy as np
import pandas as pd

from diffopf.checks.warning import warn
from diffopf.learn.data.inputs import series_behind

Ranges = tuple[tuple[float, float], ...]  # each column's least and greatest value
# New weather often sets a record, so only a value beyond the range by this share of its width is far out.
_MARGIN = 0.5
_ROUNDING = 1e-6


def ranges_of(table: pd.DataFrame, *earlier: Ranges) -> Ranges:
    """Those of ``table``, widened to hold the ``earlier`` ones."""
    rows = np.vstack([table.to_numpy(), *map(np.transpose, earlier)])
    return tuple(zip(rows.min(0).tolist(), rows.max(0).tolist(), strict=True))


def warn_of_strange_inputs(table: pd.DataFrame, ranges: Ranges) -> None:
    """Name the value of ``table``, some rows of ``features``, that is farthest out, if any is far out."""
    low, high = np.transpose(ranges)
    margin = np.maximum(_MARGIN * (high - low), _ROUNDING * np.maximum(np.abs(high), 1))
    values = table.to_numpy()
    excess = np.maximum(low - values, values - high) / margin
    # A window's mean says nothing new, and its range is narrow.
    excess[:, series_behind(table.columns) != table.columns] = 0
    if (far := (excess > 1).any(1)).any():
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        warn(
            f"Inputs lie far outside the training range in {far.sum():,} of {len(far):,} hours, so the "
            f"forecast cannot be trusted there. At {table.index[row]}, {table.columns[column]} is "
            f"{values[row, column]:,.5g}, where training had about {low[column]:,.5g} to "
            f"{high[column]:,.5g}. Check its unit, or train on days like these."
        )
