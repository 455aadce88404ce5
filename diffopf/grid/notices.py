"""Wording shared by the case readers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_MOST_LISTED = 5


def listed(items: Iterable[Any]) -> str:
    """The first few items, and how many more there are."""
    names = [f"{item:.15g}" if isinstance(item, float) else str(item) for item in items]
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def rows(table: str, mask: ArrayLike) -> str:
    """Names the marked rows, counting from 1 as a case file's reader does."""
    marked = np.flatnonzero(mask) + 1
    return f"{table} row{'s' if len(marked) > 1 else ''} {listed(marked)}"
