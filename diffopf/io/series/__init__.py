"""Time series and scenario tables, read from files as people save them."""

from diffopf.io.series.reader import read_series, read_table

__all__ = ["read_series", "read_table"]
