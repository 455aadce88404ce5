"""Wording shared by the case readers."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike


class OnePeriodNote(str):
    """A note that matters only to a dispatch of one period. It becomes a ``OnePeriodWarning``."""


def listed(items: Iterable[object], most: int | None = 5) -> str:
    """The first few items, and how many more there are."""
    names = [f"{item:.15g}" if isinstance(item, float) else str(item) for item in items]
    shown = names[:most]
    return ", ".join(shown) + (f" and {len(names) - len(shown):,} more" if len(shown) < len(names) else "")


def rows(table: str, mask: ArrayLike) -> str:
    """Names the marked rows, counting from 1 as a case file's reader does."""
    marked = np.flatnonzero(mask) + 1
    return f"{table} row{'s' if len(marked) > 1 else ''} {listed(marked)}"
