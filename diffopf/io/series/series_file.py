"""One file of time series: which series it offers, in columns or in rows, and their values over time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series import gaps, limits, words
from diffopf.io.series.cells import Column, Kind, Table, listing
from diffopf.io.series.clock import find_stated_zone, on_the_clock, zone_remedy
from diffopf.io.series.columns import choose_series, find_column, fitting
from diffopf.io.series.files import blamed, open_table
from diffopf.io.series.numbers import parse_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.time_columns import TimeColumns, find_time_columns
from diffopf.io.series.times import combine_times

# The key in `DataFrame.attrs` of the zone that a file names for times that were left without one.
STATED_ZONE = "stated_zone"
_MOST_PARTS_TO_REPORT = 3

_PLACE = "bus|node|zone|area|farm|site|plant|unit|station|pt"
_IDENTIFIER = re.compile(rf"(.* )?(id|code|({_PLACE})(id| no| nr| number)?)")


@dataclass(frozen=True, eq=False)
class Series:
    label: str
    column: Column
    part: str  # whose rows it has, in a file with a row per time and series


class SeriesFile:
    def __init__(self, path: str, options: Options) -> None:
        self.path, self._options = path, options
        self.notes: list[str] = []
        with blamed(path):
            table = open_table(Path(path), options, self.notes)
            # Rows of nothing but missing-value marks have no time, so they are empty rows.
            filled = np.flatnonzero(np.any([column.filled for column in table.columns], axis=0))
            table = table.take(filled) if len(filled) else table
            self._columns = find_time_columns(table, options, self.notes)
            self._parts, naming = _split_rows(self._columns, options)
            first_rows = next(iter(self._parts.values()))
            self._first = combine_times(self._columns.take(first_rows), options, self.notes)
            self._stated = find_stated_zone(self._first.sources, table, options.zone)
            self.offered, self.plain = self._offer([*self._first.sources, *self._columns.others, *naming])

    @property
    def sole(self) -> Series | None:
        """The one series of a file, for which the file's name can stand."""
        return self.plain[0] if len(self.plain) == 1 and "" in self._parts else None

    def _offer(self, taken: list[Column]) -> tuple[list[Series], list[Series]]:
        """The series to choose from, and those of them that are read unasked."""
        table, is_chosen = self._columns.table, self._options.columns is not None
        if is_chosen and "" in self._parts:  # any column can be asked for
            offered, plain = [Series(column.label, column, "") for column in table.columns], []
            with suppress(InputError):
                plain = list(choose_series(table, taken, []).values())
            return offered, [series for series in offered if series.column in plain]
        values = choose_series(table, taken, [] if is_chosen else self.notes)
        limits.check_shape(1, len(values) * len(self._parts))
        offered = [
            Series(part if part and len(values) == 1 else f"{part} {name}".lstrip(), column, part)
            for part in self._parts
            for name, column in values.items()
        ]
        return offered, offered

    def read(self, chosen: dict[str, Series]) -> pd.DataFrame:
        """The chosen series under the given names."""
        with blamed(self.path):
            columns = list(dict.fromkeys(series.column for series in chosen.values()))
            parsed = parse_numbers(columns, self._columns.table, self._options, self.notes)
            numbers = dict(zip(columns, parsed.T, strict=True))
            parts: dict[str, dict[str, Column]] = {}
            for name, series in chosen.items():
                parts.setdefault(series.part, {})[name] = series.column
            notes: dict[str, list[str]] = {part: [] for part in parts}
            frames = [self._read_part(part, parts[part], numbers, notes[part]) for part in parts]
            self._keep(notes)
            frame = frames[0] if len(frames) == 1 else side_by_side(frames, self.notes)[list(chosen)]
        if frame.index.tz is None and self._stated.zone is not None:
            frame.attrs[STATED_ZONE] = str(self._stated.zone)
        return frame

    def _read_part(
        self, part: str, series: dict[str, Column], numbers: dict[Column, np.ndarray], notes: list[str]
    ) -> pd.DataFrame:
        own, options = self._parts[part], self._options
        columns = self._columns.take(own)
        times = self._first if part == next(iter(self._parts)) else combine_times(columns, options, notes)
        values = np.column_stack([numbers[column][own] for column in series.values()])
        has_values, remedy = ~np.isnan(values).all(axis=1), zone_remedy(self._stated.zone)
        index, clock = on_the_clock(times, self._stated, has_values, options, notes)
        if options.zone is None and (stored_zone := columns.table.dialect.zones.get(columns.main.name)):
            index = index.tz_convert(stored_zone)
        rows = gaps.order_rows(index, values, columns.main, remedy, notes)
        gaps.report_contradictions(index, clock, times, options, notes)
        gaps.report_missing_times(index[rows], rows, columns.main, remedy, notes)
        gaps.report_missing_values(values[rows], rows, [c.take(own) for c in series.values()], notes)
        return pd.DataFrame(values[rows], index=index[rows].rename("time"), columns=list(series))

    def _keep(self, notes: dict[str, list[str]]) -> None:
        """A gap in a file of a hundred farms should not give a hundred warnings."""
        noted = [part for part in notes if set(notes[part]) - set(self.notes)]
        for part in noted[:_MOST_PARTS_TO_REPORT]:
            self.notes += notes[part]
        if rest := noted[_MOST_PARTS_TO_REPORT:]:
            self.notes.append(
                f"{listing(rest, 5)} have warnings too; read them alone, with columns, to see them"
            )


def side_by_side(frames: list[pd.DataFrame], notes: list[str]) -> pd.DataFrame:
    """Every time of any frame. A series has NaN at the times that only others have."""
    if len({frame.index.tz is None for frame in frames}) > 1:
        raise InputError(f"some series have a time zone and some have none; {zone_remedy(None)}")
    index = frames[0].index.append([frame.index for frame in frames[1:]]).unique().sort_values()
    limits.check_shape(len(index), sum(frame.shape[1] for frame in frames))
    if short := [frame for frame in frames if len(frame) < len(index)]:
        lacking = index.difference(short[0].index)
        notes.append(
            f"{listing([name for frame in short for name in frame], 5)} cannot be found at every time of the "
            f"other series ({len(lacking):,} lacking in the first, from {lacking[0]}); left as NaN"
        )
    return pd.concat([frame.reindex(index) for frame in frames], axis=1)


def _split_rows(times: TimeColumns, options: Options) -> tuple[dict[str, np.ndarray], list[Column]]:
    """The rows of each series, and the columns that only identify a row. A plain file is one part."""
    table, of_time = times.table, [times.main, *times.clocks, *times.parts.values()]
    labels = [c for c in table.columns if c not in of_time + times.others and _could_name(c)]
    naming = [find_column(table.columns, name, "series_column") for name in options.series_column]
    naming = naming or _plain_naming(labels, of_time, table, options.columns or ())
    if not naming:
        return {"": np.arange(len(times.main.lines))}, []
    for column in naming:
        column.refuse(column.kind == Kind.BLANK, "names no series; fill it in or delete the row")
    series = _groups(naming)
    limits.check_shape(1, series.max() + 1)
    parts = np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1])
    named = {" ".join(column.text[rows[0]].as_py() for column in naming): rows for rows in parts}
    aliases = [column for column in labels if _groups([*naming, column]).max() == series.max()]
    return named, naming + of_time + aliases


def _could_name(column: Column) -> bool:
    name = words.fold(column.name)
    if column.main_kind == Kind.NUMBER:
        return bool(_IDENTIFIER.fullmatch(name))
    return column.main_kind == Kind.TEXT and not re.search(r"dst|repeated", name)


def _groups(columns: Sequence[Column]) -> np.ndarray:
    """A number for each row, equal where these columns are, in the order of first appearance."""
    groups = np.zeros(len(columns[0].lines), np.int64)
    for column in columns:
        codes = pc.utf8_lower(column.text).dictionary_encode().indices.to_numpy()
        groups = pd.factorize(groups * len(groups) + codes)[0]
    return groups


def _mostly_repeat(columns: Sequence[Column]) -> bool:
    """More than a clock change or a few doubled rows would explain."""
    return bool((np.bincount(_groups(columns)) > 1).mean() > 0.5)


def _plain_naming(
    labels: list[Column], of_time: list[Column], table: Table, wanted: Sequence[str]
) -> list[Column]:
    if not labels:
        return []
    is_long, asked_for = _mostly_repeat(of_time), []
    if wanted and not any(fitting(table.columns, name) for name in wanted):
        keys = set(map(words.key, wanted))
        asked_for = [c for c in labels if keys & set(map(words.key, c.text.unique().to_pylist()))]
    if not is_long:  # one series may still be named in every row
        return [column for column in asked_for if column.main_kind == Kind.TEXT][:1]
    most = np.bincount(_groups(of_time)).max()
    labels = [column for column in labels if 0 < _groups([column]).max() < 2 * most]  # not a remark per row
    enough = [column for column in labels if not _mostly_repeat([*of_time, column])]
    enough.sort(key=lambda column: column.main_kind != Kind.TEXT)
    if named := [column for column in enough if column in asked_for]:
        return named[:1]
    # A name and a number for the same series are one choice.
    if enough and all(np.array_equal(_groups([column]), _groups(enough[:1])) for column in enough):
        return enough[:1]
    if enough or (labels and not _mostly_repeat([*of_time, *labels])):
        names = [column.label for column in enough or labels]
        raise InputError(
            f"has several rows for each time, which differ in {listing(names)}; say what names the series, "
            f"as in series_column={names[0] if enough else names!r}"
        )
    return []
