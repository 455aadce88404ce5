"""Several files as one: a file for each series, a file for each stretch of time, or both."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import pandas as pd

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import listing
from diffopf.io.series.columns import find_column, find_columns, fitting
from diffopf.io.series.files import blamed
from diffopf.io.series.series_file import STATED_ZONE, Series, SeriesFile, side_by_side

_Pieces = dict[SeriesFile, pd.Series]  # of one series


def join_files(files: list[SeriesFile], wanted: Sequence[str] | None, notes: list[str]) -> pd.DataFrame:
    if len({Path(file.path).resolve() for file in files}) < len(files):
        raise InputError(f"{listing([file.path for file in files])} name one file twice; remove one")
    titles, chosen = _titles(files), _choose(files, wanted)
    if len(files) == 1:
        return files[0].read(chosen[files[0]])
    frames = on_one_clock({file.path: file.read(chosen[file]) for file in files}, notes)
    found: dict[str, _Pieces] = {name: {} for name in wanted or ()}
    spelled: dict[str, str] = {}
    for file in files:
        for name, values in frames[file.path].items():
            name = name if wanted or name in found else spelled.setdefault(words.key(name), name)
            found.setdefault(name, {})[file] = values
    series: list[tuple[str, _Pieces]] = []
    for name, pieces in found.items():
        if wanted is None and _are_simultaneous(pieces):
            series += [(_full_name(file, name, titles), {file: pieces[file]}) for file in pieces]
        else:
            series.append((name, pieces))
    frame = side_by_side([_end_to_end(name, pieces, titles, notes) for name, pieces in series], notes)
    if frame.columns.has_duplicates:
        raise InputError(
            f"two series of {listing(list(frames))} have the same name; rename a file or a column"
        )
    frame.attrs = next((one.attrs for one in frames.values() if one.attrs), {})
    return frame


def on_one_clock(frames: dict[str, pd.DataFrame], notes: list[str]) -> dict[str, pd.DataFrame]:
    """The frames, named as in messages, in the first one's zone; or without one if that changes nothing."""
    zones = {name: frame.index.tz or frame.attrs.get(STATED_ZONE) for name, frame in frames.items()}
    having, lacking = [n for n in zones if zones[n] is not None], [n for n in zones if zones[n] is None]
    if all(frame.index.tz is None for frame in frames.values()) and len({zones[n] for n in having}) <= 1:
        if having and lacking:
            notes.append(
                f"the times of {having[0]} are in {zones[having[0]]}, and those of {lacking[0]}, which name "
                "no zone, were taken to be so too. Set timezone to confirm or correct that"
            )
        return frames
    if lacking:
        raise InputError(
            f"the times of {lacking[0]} have no zone, but those of {having[0]} do. Give the zone of its "
            'clock, as in timezone = "Europe/Berlin".'
        )
    aligned = {}
    for name, frame in frames.items():
        if frame.index.tz is None:
            frame = frame.tz_localize(zones[name], ambiguous="NaT", nonexistent="NaT")
            if frame.index.hasnans:
                raise InputError(f'{name} runs through a clock change. Set timezone = "{zones[name]}".')
        aligned[name] = frame.tz_convert(zones[having[0]])
        aligned[name].attrs.pop(STATED_ZONE, None)
    return aligned


def _titles(files: list[SeriesFile]) -> dict[SeriesFile, str]:
    """What tells each file from the others: its name, its folder, or both."""
    parts = [(*Path(file.path).parent.parts, Path(file.path).stem) for file in files]
    shared = set.intersection(*map(set, parts))
    return {
        file: " ".join(part for part in own if part not in shared) or Path(file.path).name
        for file, own in zip(files, parts, strict=True)
    }


def _full_name(file: SeriesFile, heading: str, titles: dict[SeriesFile, str]) -> str:
    return titles[file] if file.sole is not None else f"{titles[file]} {heading}"


def _choose(files: list[SeriesFile], wanted: Sequence[str] | None) -> dict[SeriesFile, dict[str, Series]]:
    """Each file's series, under the names that they get in the result."""
    if wanted is None:
        return {file: {series.label: series for series in file.offered} for file in files}
    if len(files) == 1:
        with blamed(files[0].path):
            return {files[0]: find_columns(files[0].offered, wanted)}
    titles = _titles(files)
    chosen: dict[SeriesFile, dict[str, Series]] = {file: {} for file in files}
    for name in wanted:
        for file, series in _sources(name, titles).items():
            if series in chosen[file].values():
                raise InputError(f"{file.path}: columns names {series.label!r} twice: {listing(wanted)}")
            chosen[file][name] = series
    for file in files:
        if not chosen[file]:
            raise InputError(
                f"{file.path}: has none of the series {listing(wanted)}; remove it from the list, or put the "
                "name of its series in its heading or in the file's name"
            )
    return chosen


def _sources(name: str, titles: dict[SeriesFile, str]) -> dict[SeriesFile, Series]:
    """Where a series is: under its heading; else in a file named for it; else in files that mention it."""
    by_heading = {}
    for file in titles:
        with blamed(file.path):
            if fitting(file.offered, name):
                by_heading[file] = find_column(file.offered, name, "columns")
    exact, loose, spoken = {}, {}, words.fold(name)
    for file, title in titles.items():
        for series in file.offered:
            owner = spoken.removesuffix(f" {words.fold(series.label)}")  # "north" of "north power"
            if owner == spoken and series is not file.sole:
                continue
            mentions = [other for other in titles if f" {owner} " in f" {words.fold(titles[other])} "]
            if words.key(owner) == words.key(title):
                exact[file] = series
            elif file in mentions and len(mentions) < len(titles):
                loose[file] = series
    if not (by_heading or exact or loose):
        offered = [_full_name(f, s.label, titles) for f in titles for s in f.plain]
        raise InputError(
            f"none of {listing([file.path for file in titles], 5)} has a column {name!r} or is named for it; "
            f"rename a heading or a file, or set columns, which can name "
            f"{listing(list(dict.fromkeys(offered)))}"
        )
    return by_heading or exact or loose


def _are_simultaneous(pieces: _Pieces) -> bool:
    """Whether columns with one heading are different series, and not stretches of one."""
    shared = pd.concat(pieces.values()).index.duplicated().sum()
    return 2 * shared > min(map(len, pieces.values())) * max(len(pieces) - 1, 1)


def _end_to_end(name: str, pieces: _Pieces, titles: dict[SeriesFile, str], notes: list[str]) -> pd.DataFrame:
    rows = pd.concat(pieces.values()).groupby(level=0)
    if (differs := rows.max() > rows.min()).any():
        time = differs.idxmax()
        files = [file for file in pieces if time in pieces[file].index]
        raise InputError(
            f"{listing([file.path for file in files])} give {name!r} different values at {time}; remove the "
            "overlap or, if they are different series, set "
            f"columns={[_full_name(file, name, titles) for file in files]}"
        )
    in_order = sorted(pieces, key=lambda file: pieces[file].index[0])
    for before, after in pairwise(in_order):
        end, start = pieces[before].index[-1], pieces[after].index[0]
        if start - end >= 1.5 * pieces[before].index.to_series().diff().median():
            notes.append(
                f"times are missing between {end} ({before.path}) and {start}; nothing was filled in"
            )
    return rows.first().to_frame(name)
