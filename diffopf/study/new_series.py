"""Tomorrow's files: further rows for a study's series, read as the study reads its own."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from diffopf.errors import InputError
from diffopf.study.model import Study, dated_forecast, sources_of


def with_new_series(study: Study, files: dict[str, list[str]]) -> tuple[Study, dict[str, pd.DataFrame]]:
    """The study with the new files' rows added to its own, or in their place; and those rows."""
    new, changes = {}, {}
    for kind, (path,) in files.items():
        own = dated_forecast(study) if kind == "forecast" else getattr(study, kind)
        if own is None:
            raise InputError(f"--{kind} does not apply: the study {study.name!r} has no [{kind}] series.")
        frame = sources_of(study).reader.read(kind, Path(path).expanduser())
        if (frame.index.tz is None) != (own.index.tz is None):
            raise InputError(f"Either {path} or the study's {kind} has a time zone. Write their times alike.")
        if set(frame.columns) != set(own.columns):
            raise InputError(f"{path} has the columns {list(frame)}, but the study's {kind} has {list(own)}.")
        new[kind] = (frame if own.index.tz is None else frame.tz_convert(own.index.tz))[own.columns]
        changes[kind] = pd.concat([own[~own.index.isin(new[kind].index)], new[kind]]).sort_index()
    return replace(study, **changes), new
