"""Choose the columns that hold series, as against times, row numbers and remarks."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Protocol, TypeVar

import numpy as np

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Column, Kind, Table, first, listing, matches
from diffopf.io.series.numbers import label_numbers
from diffopf.io.series.stamps import has_compact_times

_LEAST_ROWS_TO_COUNT = 5  # fewer rows run 1, 2, 3 by chance


class _HasLabel(Protocol):
    @property
    def label(self) -> str: ...


Labelled = TypeVar("Labelled", bound=_HasLabel)


def fitting(columns: Sequence[Labelled], name: str) -> list[Labelled]:
    """The columns of this name; failing that, those that differ only in case, spacing or punctuation."""
    key = words.key(name)
    return [c for c in columns if c.label == name] or [c for c in columns if words.key(c.label) == key]


def find_column(columns: Sequence[Labelled], name: str, option: str) -> Labelled:
    found = fitting(columns, name)
    if len(found) > 1:
        raise InputError(
            f"{option} names {name!r}, which fits {listing([c.label for c in found])}; rename one"
        )
    if not found:
        labels = [column.label for column in columns]
        nearest = get_close_matches(name, labels, n=1)
        hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
        raise InputError(f"has no column {name!r}{hint}; {option} can name {listing(labels)}")
    return found[0]


def find_columns(columns: Sequence[Labelled], wanted: Sequence[str]) -> dict[str, Labelled]:
    chosen = {name: find_column(columns, name, "columns") for name in wanted}
    if len(set(map(id, chosen.values()))) < len(chosen):
        raise InputError(f"columns names one column twice: {listing(wanted)}")
    return chosen


def choose_series(table: Table, times: Sequence[Column] | None, notes: list[str]) -> dict[str, Column]:
    """The series by name. `times` are the columns of the index, and None for a table without one."""
    taken = {column.position for column in times or ()}
    has_index = times is not None
    rest = [c for c in table.columns if c.position not in taken and not _is_row_label(c, table, has_index)]
    if not has_index:
        rest = _without_times_and_counter(rest, table, notes)
    series = [column for column in rest if column.main_kind in (Kind.NUMBER, Kind.BLANK)]
    texts = [column for column in rest if column.main_kind in (Kind.TEXT, Kind.TIME)]
    example = f"{texts[0].cite(first(texts[0].kind == texts[0].main_kind))} is no number" if texts else ""
    if not any(column.filled.any() for column in series):
        if texts and matches(texts[0].text, "(?i)^(true|false)$").any():
            example += ". Write 1 and 0 for True and False, as table.astype(int) does"
        raise InputError("has no column of numbers" + (f"; {example}" if texts else " to read as a series"))
    if texts:
        notes.append(
            f"left out the text in {listing([column.label for column in texts], 5)} ({example}); "
            "name the columns you want with columns"
        )
    _check_names(series, table)
    return {column.label: column for column in series}


def _counts_rows(column: Column) -> bool:
    return column.main_kind == Kind.NUMBER and bool((np.diff(label_numbers(column)) == 1).all())


def time_part(column: Column) -> str | None:
    """The part of a time that a column holds. Its values must fit too: MO and HE are also regions."""
    part = words.time_part(column.name)
    if part is None or column.main_kind != Kind.NUMBER:
        return part if part == "month" and column.main_kind == Kind.TEXT else None
    values = label_numbers(column)[column.filled]
    fits = (values == np.round(values)) & (values >= 0) & (values <= words.LARGEST_PART[part])
    return part if fits.mean() > 0.5 else None


def _is_row_label(column: Column, table: Table, has_index: bool) -> bool:
    name = words.fold(column.name)
    # pandas and R write their row labels under an empty name.
    is_corner = not column.name and column is table.columns[0] and any(c.name for c in table.columns)
    is_short = (words.SHORT_ROW_LABEL.fullmatch(name) or column.name == "#") and len(table.columns) > 1
    if not (is_corner or is_short or words.ROW_LABEL.fullmatch(name)):
        return False
    if column.main_kind != Kind.NUMBER:
        return True
    if is_short:
        return _counts_rows(column)
    values = label_numbers(column)[column.filled]
    is_whole = (values == np.round(values)).all()
    # Beside a column of times, "simulation" is more likely a series.
    steps = np.diff(values)
    return bool(is_whole and (is_corner or not has_index or (steps > 0).all() or (steps == -1).all()))


def _without_times_and_counter(columns: list[Column], table: Table, notes: list[str]) -> list[Column]:
    columns = [column for column in columns if not _is_time(column)]
    for column in columns if len(columns) > 1 else ():
        is_first = column is table.columns[0] and len(column.lines) >= _LEAST_ROWS_TO_COUNT
        counts = is_first and _counts_rows(column) and label_numbers(column)[0] in (0, 1)
        if counts or words.fold(column.name) == "id":
            notes.append(f"left out {column.label!r}, which seems to number the rows; columns can keep it")
            return [other for other in columns if other is not column]
    return columns


def _is_time(column: Column) -> bool:
    if column.main_kind == Kind.TIME or has_compact_times(column) or time_part(column):
        return True
    name = words.fold(column.name)
    if not words.TIME.fullmatch(name):
        return False
    # "Time (h)" is a time, but "wind at gate time" is one only if it keeps rising.
    leads = words.TIME.fullmatch(name.split()[0]) or column.main_kind != Kind.NUMBER
    return bool(leads or (len(column.lines) > 2 and (np.diff(label_numbers(column)) > 0).all()))


def _check_names(series: Sequence[Column], table: Table) -> None:
    seen: dict[str, Column] = {}
    has_header = any(column.name for column in table.columns)
    for column in series:
        if has_header and not column.name:
            column.refuse(
                column.filled, "is in a column without a name; name it, or leave it out with columns"
            )
        if (other := seen.setdefault(column.label, column)) is not column:
            raise InputError(
                f"columns {other.position} and {column.position} are both named {column.label!r}; rename one"
            )
