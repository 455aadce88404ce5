"""Which input columns describe which farm, so that the farms can share what they have in common."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from diffopf.learn.data.inputs import calendar_days, series_behind


@dataclass(frozen=True)
class Columns:
    """Positions in the table of features."""

    common: list[int]  # read for all farms at once
    own: list[list[int]]  # [K, kinds], each farm's columns in one order; empty if there are none


def columns_of(table: pd.DataFrame, farms: Sequence[str]) -> Columns:
    """Sort the columns of ``table``, the features of the training days."""
    kinds = _kinds(list(table.columns), farms)
    # A value that stands for a whole day identifies that day, which a wide network would learn by heart.
    # The farm network sees only one farm at a time. Day means of hourly series are left to both.
    by_day = table.groupby(calendar_days(pd.DatetimeIndex(table.index)).to_numpy())
    is_daily = ((by_day.max() - by_day.min()).max() == 0) & (by_day.ngroups < len(table))
    series = series_behind(table.columns)
    hidden = {column for kind in kinds for column in kind if is_daily.get(series[column], False)}
    common = [column for column in range(table.shape[1]) if column not in hidden]
    return Columns(common, [list(columns) for columns in zip(*kinds, strict=True)])


def _kinds(names: list[str], farms: Sequence[str]) -> list[tuple[int, ...]]:
    """Groups of columns, one for each farm, whose names differ only in the farm's name."""
    position = {name: column for column, name in enumerate(names)}
    kinds = []
    for name in names:
        for found in re.finditer(rf"(?<![^\W_]){re.escape(farms[0])}(?![^\W_])", name):
            siblings = [name[: found.start()] + farm + name[found.end() :] for farm in farms]
            if all(sibling in position for sibling in siblings):
                kinds.append(tuple(position[sibling] for sibling in siblings))
                break
    return kinds
