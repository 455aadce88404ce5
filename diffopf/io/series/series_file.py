"""One file of time series: which series it offers, and their values over time."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series import limits
from diffopf.io.series.cells import Column, listing
from diffopf.io.series.clock import find_statement, on_the_clock
from diffopf.io.series.columns import choose_series
from diffopf.io.series.files import blamed, open_table
from diffopf.io.series.gaps import order_rows, report_missing_times, report_missing_values
from diffopf.io.series.long_format import split_rows
from diffopf.io.series.numbers import parse_numbers
from diffopf.io.series.options import Options
from diffopf.io.series.time_columns import find_time_columns
from diffopf.io.series.times import Times, combine_times
from diffopf.io.series.witnesses import report_contradictions
from diffopf.io.series.zones import zone_remedy

# The key in `DataFrame.attrs` of the zone that a file names for times that were left without one.
STATED_ZONE = "stated_zone"
_MOST_PARTS_TO_REPORT = 3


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
            self._table = table = table.take(filled) if len(filled) else table
            self._columns = find_time_columns(table, options, self.notes)
            self._parts, naming = split_rows(table, self._columns, options)
            self._first = self._times(next(iter(self._parts)), self.notes)
            self._statement = find_statement(self._first.sources, table, options.zone)
            self.offered, self.plain = self._offer([*self._first.sources, *self._columns.others, *naming])

    @property
    def sole(self) -> Series | None:
        """The one series of a file, for which the file's name can stand."""
        return self.plain[0] if len(self.plain) == 1 and "" in self._parts else None

    def _times(self, part: str, notes: list[str]) -> Times:
        rows = self._parts[part]
        return combine_times(self._columns.take(rows), self._table.take(rows), self._options, notes)

    def _offer(self, taken: list[Column]) -> tuple[list[Series], list[Series]]:
        """The series to choose from, and those of them that are read unasked."""
        table, is_chosen = self._table, self._options.columns is not None
        if is_chosen and "" in self._parts:  # any column can be asked for
            offered, plain = [Series(column.label, column, "") for column in table.columns], []
            with suppress(InputError):
                plain = [column.position for column in choose_series(table, taken, []).values()]
            return offered, [series for series in offered if series.column.position in plain]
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
            columns = {series.column.position: series.column for series in chosen.values()}
            parsed = parse_numbers(list(columns.values()), self._table, self._options, self.notes)
            numbers = dict(zip(columns, parsed.T, strict=True))
            parts: dict[str, dict[str, Column]] = {}
            for name, series in chosen.items():
                parts.setdefault(series.part, {})[name] = series.column
            notes: dict[str, list[str]] = {part: [] for part in parts}
            frames = [self._read_part(part, parts[part], numbers, notes[part]) for part in parts]
            self._keep(notes)
            frame = frames[0] if len(frames) == 1 else side_by_side(frames, self.notes)[list(chosen)]
        if frame.index.tz is None and self._statement.zone is not None:
            frame.attrs[STATED_ZONE] = str(self._statement.zone)
        return frame

    def _read_part(
        self, part: str, series: dict[str, Column], numbers: dict[int, np.ndarray], notes: list[str]
    ) -> pd.DataFrame:
        own, options = self._parts[part], self._options
        table, columns = self._table.take(own), self._columns.take(own)
        times = self._first if part == next(iter(self._parts)) else self._times(part, notes)
        values = np.column_stack([numbers[column.position][own] for column in series.values()])
        has_values, remedy = ~np.isnan(values).all(axis=1), zone_remedy(self._statement.zone)
        index, clock = on_the_clock(times, columns, table, self._statement, has_values, options, notes)
        if options.zone is None and (stored_zone := table.dialect.zones.get(columns.main.name)):
            index = index.tz_convert(stored_zone)
        rows = order_rows(index, values, columns.main, remedy, notes)
        report_contradictions(index, clock, times, columns, table, options, notes)
        report_missing_times(index[rows], rows, columns.main, remedy, notes)
        report_missing_values(values[rows], rows, [column.take(own) for column in series.values()], notes)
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
