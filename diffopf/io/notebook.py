"""Tables for a notebook's display of an object."""

from collections.abc import Mapping
from html import escape

import pandas as pd

_MOST_ROWS = 20
_AMOUNT = "{:z,.2f}".format


def to_html(frames: Mapping[str, pd.DataFrame]) -> str:
    """Each table that has rows, under its title. Only the first is unfolded, and long ones are cut."""
    parts: list[str] = []
    for title, frame in frames.items():
        if len(frame):
            table = frame.to_html(max_rows=_MOST_ROWS, float_format=_AMOUNT, show_dimensions="truncate")
            tag = "details" if parts else "details open"
            parts.append(f"<{tag}><summary>{escape(title)}</summary>{table}</details>")
    return "".join(parts)
