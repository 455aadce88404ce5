"""Tables for a notebook's display of an object."""

from collections.abc import Mapping
from html import escape

import pandas as pd

_MOST_ROWS = 20


def to_html(frames: Mapping[str, pd.DataFrame]) -> str:
    """Each table that has rows, under its title. Only the first is unfolded, and long ones are cut."""
    parts: list[str] = []
    for title, frame in frames.items():
        if len(frame):
            table = frame.to_html(
                max_rows=_MOST_ROWS, float_format="{:z,.2f}".format, show_dimensions="truncate"
            )
            parts.append(
                f"<details{'' if parts else ' open'}><summary>{escape(title)}</summary>{table}</details>"
            )
    return "".join(parts)
