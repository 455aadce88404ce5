"""Which input columns describe which farm, so that the farms can share what they have in common."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import pandas as pd

from diffopf.checks.warning import warn
from diffopf.learn.data.inputs import calendar_days, series_behind

Words = tuple[str, ...]


@dataclass(frozen=True)
class InputColumns:
    """Positions in the table of features."""

    common: list[int]  # read for all farms at once
    own: list[list[int]]  # [K, kinds], each farm's columns in one order; empty if there are none


Columns = InputColumns  # its name in older pickles


def columns_of(table: pd.DataFrame, farms: Sequence[str]) -> InputColumns:
    """Sort the columns of ``table``, the features of the training days."""
    kinds = _kinds(list(table.columns), farms)
    given = series_behind(table.columns).unique().str.startswith("feature ").sum()
    if not kinds and 1 < len(farms) <= given:
        warn(
            f"None of the {given} features is named after a farm, so the farms learn nothing from one "
            f"another. If each has its own, name them like '{farms[0]} speed' and '{farms[1]} speed'."
        )
    # A value that stands for a whole day identifies that day, which a wide network would learn by heart.
    # The farm network sees only one farm at a time. Day means of hourly series are left to both.
    by_day = table.groupby(calendar_days(pd.DatetimeIndex(table.index)).to_numpy())
    is_daily = ((by_day.max() - by_day.min()).max() == 0) & (by_day.ngroups < len(table))
    series = series_behind(table.columns)
    hidden = {column for kind in kinds for column in kind if is_daily.get(series[column], False)}
    common = [column for column in range(table.shape[1]) if column not in hidden]
    return InputColumns(common, [list(columns) for columns in zip(*kinds, strict=True)])


def _kinds(names: list[str], farms: Sequence[str]) -> list[tuple[int, ...]]:
    """Groups of columns, one for each farm, whose names differ only in what tells the farms apart.

    That is a farm's name, or its part that the others lack: ``U10_1`` and ``ws01`` belong to ``Zone 1``.
    """
    kinds: list[tuple[int, ...]] = []
    for split in (_exact, _loose):
        columns, labels = [split(name) for name in names], [split(farm) for farm in farms]
        position = {words: column for column, words in enumerate(columns)}
        for keys in (labels, _distinct_parts(labels)) if split is _loose else (labels,):
            for words in columns:
                starts = (at for at in range(len(words)) if words[at : at + len(keys[0])] == keys[0])
                for at in starts:
                    siblings = [words[:at] + key + words[at + len(keys[0]) :] for key in keys]
                    kind = {position.get(sibling) for sibling in siblings}.difference(*kinds, [None])
                    if len(kind) == len(farms):
                        kinds.append(tuple(position[sibling] for sibling in siblings))
                        break
    return kinds


def _exact(name: str) -> Words:
    return tuple(re.findall(r"[^\W_]+|.", name))


def _loose(name: str) -> Words:
    """Without case, punctuation and leading zeros, and with digits apart from letters."""
    return tuple(word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", name.casefold()))


def _distinct_parts(labels: list[Words]) -> list[Words]:
    """Without the first and last words that all share. A label that this would empty keeps them all whole."""
    places = (zip(*(words[::way] for words in labels), strict=False) for way in (1, -1))
    head, tail = (len(list(takewhile(lambda words: len(set(words)) == 1, side))) for side in places)
    parts = [words[head : len(words) - tail] for words in labels]
    return parts if all(parts) else labels
