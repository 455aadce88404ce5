"""Tomorrow's files: further rows for a study's series, read as the study reads its own."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.io.series.joining import on_one_clock
from diffopf.study.model import Study, dated_series, sources_of


def with_new_series(study: Study, files: dict[str, list[str]]) -> tuple[Study, dict[str, pd.DataFrame]]:
    """The study with the new files' rows added to its own, or in their place; and those rows."""
    new, changes = {}, {}
    for kind, paths in files.items():
        if (own := dated_series(study, kind).get(kind)) is None:
            raise InputError(f"--{kind} does not apply: the study {study.name!r} has no [{kind}] series.")
        frame = sources_of(study).reader.read_new(kind, [Path(path).expanduser() for path in paths], own)
        name = ", ".join(paths)
        if set(frame.columns) != set(own.columns):
            raise InputError(f"{name} has the columns {list(frame)}, but the study's {kind} has {list(own)}.")
        new[kind] = _on_the_clock_of(own, f"the study's {kind}", frame, name)[own.columns]
        changes[kind] = pd.concat([own[~own.index.isin(new[kind].index)], new[kind]]).sort_index()
    return replace(study, **changes), new


def _on_the_clock_of(own: pd.DataFrame, own_name: str, frame: pd.DataFrame, name: str) -> pd.DataFrame:
    notes: list[str] = []
    # Without its rows, the study's series lends only its zone.
    frame = on_one_clock({own_name: own[:0], name: frame}, notes)[name]
    for note in notes:
        warn(note)
    if own.index.tz is None and frame.index.tz is not None:
        frame = frame.tz_localize(None)
        if frame.index.has_duplicates:
            raise InputError(f"{name} runs through a clock change. Give {own_name} a timezone.")
    return frame
