"""The tables that name data files: which columns they take, and in which unit."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffopf.errors import DiffopfWarning, InputError
from diffopf.grid.model import Floats, Grid
from diffopf.io.series import read_series
from diffopf.io.series.joining import on_one_clock
from diffopf.study.document import QUANTITIES, REQUIREMENTS, SERIES_OPTIONS, Section, is_number, nearest
from diffopf.study.spread import Spread, read_spread, spread_columns
from diffopf.study.times import HOUR, usual_step
from diffopf.wind.farms import WindFarms

_MINUTE = pd.Timedelta(minutes=1)
# Metered output passes the nameplate by a little; more than this points to a wrong unit.
_OVER_CAPACITY = 1.05
# No season takes the load this many times above or below the case file's.
_LOAD_RANGE = 20
_HEADINGS = "headings"  # in DataFrame.attrs: the names that the series had in their files


@dataclass(frozen=True, eq=False)
class SeriesReader:
    """Reads a study's series, or other files laid out like them."""

    top: Section
    grid: Grid
    farms: WindFarms

    def read(self, kind: str) -> pd.DataFrame:
        """The series of the table ``kind``, from the study's own files."""
        section = self.top.series()[kind]
        files = section.files()
        raw = read_file(section, read_series, files, self._in_each(section, files) or self._columns(section))
        return self._converted(section, raw, is_new=False)

    def read_new(self, kind: str, paths: list[Path], own: pd.DataFrame) -> pd.DataFrame:
        """Further rows for ``own``, which ``read`` gave, from files that are laid out like the study's."""
        section = self.top.table(kind)
        section = replace(section, label=f"{section.label}, applied to {', '.join(map(str, paths))}")
        headings = own.attrs.get(_HEADINGS, [])
        columns = headings if headings and "columns" in section else self._columns(section)
        # Series that go by position must not change places with the order of the new files, rows or columns.
        raw = read_file(section, read_series, paths, columns or (len(paths) > 1 and headings) or None)
        if columns is None and sorted(raw.columns) == sorted(headings):
            raw = raw[headings]
        return self._converted(section, raw, is_new=True)

    def _in_each(self, section: Section, files: list[Path]) -> list[str] | None:
        """With a file for each farm, ``columns`` names what they all have. These are then its full names."""
        columns = section.names("columns")
        if not columns or not 1 < len(files) == len(self.farms):
            return None
        if section.kind != "features" and (section.kind not in ("forecast", "actual") or len(columns) > 1):
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DiffopfWarning)
                first, second = (read_file(section, read_series, file, columns).index for file in files[:2])
        except InputError:
            return None  # the names are those of single files' series, or else the reading reports it
        if first.isin(second).mean() <= 0.5:  # as many stretches of time as there are farms
            return None
        owners = [file.parent.name if files[0].stem == files[1].stem else file.stem for file in files]
        is_named = any("name" in farm for farm in self.top.tables("farm"))
        return [
            f"{owner} {column}" for owner in (self.farms.name if is_named else owners) for column in columns
        ]

    def _columns(self, section: Section) -> list[str] | None:
        if section.kind in ("features", *REQUIREMENTS):
            return section.names("columns")
        return spread_columns(section) if section.kind in QUANTITIES else self.wind_columns(section)

    def _converted(self, section: Section, raw: pd.DataFrame, is_new: bool) -> pd.DataFrame:
        frame = _hourly_means(section, raw) if section.flag("hourly") else raw
        if section.kind == "load":
            base = self.spread("load", frame).base
            frame = frame * read_scale(section, frame.shape[1], base=base)
            if is_new or "scale" not in section:
                _warn_of_odd_load(section, frame, float(base.sum()))
        elif section.kind in ("p_min", "p_max"):
            capacity = self.spread(section.kind, frame).base
            frame = frame * read_scale(section, frame.shape[1], capacity=capacity)
            _warn_of_odd_unit(section, frame, capacity)
        elif section.kind in ("features", "linear_cost", "on", *REQUIREMENTS):
            frame = frame * read_scale(section, frame.shape[1])
            if section.kind == "on":
                _refuse_values(section, frame, frame.notna() & ~frame.isin([0, 1]), "1 for on or 0 for off")
            elif section.kind in REQUIREMENTS:
                _refuse_values(section, frame, frame < 0, "MW, at least 0")
        else:
            frame = self.in_megawatts(section, frame)
        frame.attrs = {**raw.attrs, _HEADINGS: list(raw.columns)}
        return frame

    def spread(self, kind: str, series: pd.DataFrame) -> Spread:
        return read_spread(self.top.table(kind), list(series.columns), self.grid)

    def wind_columns(self, section: Section) -> list[str] | None:
        """Each farm's column; None if the farms have no names, and so take the file's columns in order."""
        columns = section.names("columns")
        if columns is None and any("name" in farm for farm in self.top.tables("farm")):
            return list(self.farms.name)
        if columns is not None and len(columns) != len(self.farms):
            section.refuse(
                f"columns must name one for each of the {len(self.farms)} farms, but names {len(columns)}."
            )
        return columns

    def in_megawatts(self, section: Section, frame: pd.DataFrame) -> pd.DataFrame:
        """A column of wind per farm, under the farms' names."""
        farms = self.farms
        if frame.shape[1] != len(farms):
            section.refuse(
                f"the file has {frame.shape[1]} columns of numbers ({', '.join(frame.columns[:12])}) for "
                f"{len(farms)} farms. Name each farm's column, in the farms' order, with columns = [...]."
            )
        for labels in (list(farms.name), [str(bus) for bus in farms.bus]):
            if "columns" not in section and sorted(frame.columns) == sorted(labels):
                frame = frame[labels]
                break
        frame = frame.set_axis(list(farms.name), axis=1)
        frame = frame * read_scale(section, len(farms), capacity=farms.capacity)
        if negative := int((frame < 0).to_numpy().sum()):
            section.warn(
                f"{negative:,} values are negative, down to {frame.min().min():g} MW, and count as 0. "
                "If such a number marks a missing value, name it with missing."
            )
        _warn_of_odd_unit(section, frame, farms.capacity)
        return frame.clip(lower=0)


def read_file(
    section: Section, reader: Callable[..., pd.DataFrame], path: Path | list[Path], columns: list[str] | None
) -> pd.DataFrame:
    """The named columns, which may repeat, read with the section's reader options."""
    options: dict[str, Any] = {key: section.values[key] for key in SERIES_OPTIONS if key in section}
    with section.blamed():
        frame = reader(path, columns=None if columns is None else list(dict.fromkeys(columns)), **options)
    return frame if columns is None else frame[columns]


def read_scale(section: Section, count: int, **named: Floats) -> Floats:
    """A factor for each of ``count`` columns; ``named`` holds the factors that a word can stand for."""
    scale = section.values.get("scale", 1.0)
    if isinstance(scale, str) and scale in named:
        if not np.isfinite(named[scale]).all():
            owner = "generator" if section.kind in QUANTITIES else "farm"
            section.refuse(f"scale is {scale!r}, but a {owner} has none. Give each {owner} a capacity.")
        return named[scale]
    factors = scale if isinstance(scale, list) else [scale] * count
    if len(factors) != count or not all(is_number(factor) and factor > 0 for factor in factors):
        word = "".join(f", or {word!r}" for word in named)
        close = nearest(scale, named, 0.5) if isinstance(scale, str) else None
        section.refuse(
            f"scale must be a number > 0, or a list of {count}{word}, but is {scale!r:.80}."
            + (f" Did you mean {close!r}?" if close else "")
        )
    return np.array(factors, dtype=np.float64)


def lined_up(top: Section, series: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The series in the first one's time zone. Refuses or reports those that cannot be lined up."""
    notes: list[str] = []
    with top.blamed():
        aligned = on_one_clock({f"[{kind}]": frame for kind, frame in series.items()}, notes)
    series = dict(zip(series, aligned.values(), strict=True))
    for note in notes + mismatches(series):
        top.warn(note)
    return series


def mismatches(series: dict[str, pd.DataFrame]) -> list[str]:
    """Why rows of the first series and of the others are not at the same times."""
    found: list[str] = []
    first = next(iter(series), "")
    for kind in list(series)[1:]:
        step, leading = usual_step(series[kind]), usual_step(series[first])
        if step is None or leading is None:
            continue
        offset = (series[kind].index[0] - series[first].index[0]) % step
        if step != leading:
            found.append(
                f"[{kind}]: it has a row every {step / _MINUTE:g} minutes, and [{first}] every "
                f"{leading / _MINUTE:g}. Only rows with equal times are paired; "
                "set hourly = true on a finer series to average it instead."
            )
        elif offset and not series[kind].index.isin(series[first].index).any():
            found.append(
                f"[{kind}]: its rows fall {offset / _MINUTE:g} minutes after those of [{first}], so none is "
                "paired. Check timezone and stamps, or set hourly = true on the series that is off the hour, "
                "which counts each row to the hour that it starts in."
            )
    return found


def _refuse_values(section: Section, frame: pd.DataFrame, faulty: pd.DataFrame, wanted: str) -> None:
    for row, column in np.argwhere(faulty.to_numpy())[:1]:
        value = frame.iloc[row, column]
        section.refuse(f"{frame.columns[column]!r} is {value:g} at {frame.index[row]}, but must be {wanted}.")


def _hourly_means(section: Section, frame: pd.DataFrame) -> pd.DataFrame:
    step = usual_step(frame)
    if step is None or HOUR % step:
        section.refuse("hourly = true needs rows whose spacing divides an hour. Remove it.")
    clock = frame.index.tz_localize(None)
    # Flooring the zoned times themselves would fail in the hour that a clock change repeats.
    hours = frame.groupby(frame.index - (clock - clock.floor("h")))
    means = hours.mean().where(hours.count() >= HOUR // step)
    if incomplete := int(means.isna().any(axis=1).sum()):
        section.warn(f"{incomplete:,} of {len(means):,} hours lack some of their rows, and count as missing.")
    return means.rename_axis("time")


def _warn_of_odd_load(section: Section, load: pd.DataFrame, base: float) -> None:
    usual = load.sum(axis=1, skipna=False).mean()
    if base > 0 and (usual < base / _LOAD_RANGE or usual > base * _LOAD_RANGE):
        section.warn(
            f"the load averages {usual:,.4g} MW, but the case file gives those buses {base:,.0f} MW. "
            'Check the unit: scale = 1000 reads GW, scale = "base" shares of that, and scale = 1 MW.'
        )


def _warn_of_odd_unit(section: Section, frame: pd.DataFrame, capacity: Floats) -> None:
    """``capacity`` is that of each column's farm, or of its generators together."""
    most, is_wind = frame.max().to_numpy(), section.kind not in QUANTITIES
    if (over := (most > _OVER_CAPACITY * capacity) & (is_wind | (capacity > 0))).any():
        column, check = over.argmax(), "the columns' order" if is_wind else "its generators' rows"
        section.warn(
            f"{frame.columns[column]!r} reaches {most[column]:,g} MW, above its capacity of "
            f"{capacity[column]:,g} MW. Check {check}, and set scale if the file is not in MW."
        )
    elif "scale" not in section and 0 < most.max() <= 1 and 5 < capacity.max() < np.inf:
        section.warn(
            'no value is above 1 MW. Set scale = "capacity" if the file holds shares of capacity, '
            "or scale = 1 if it is in MW."
        )
