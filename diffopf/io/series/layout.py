"""Find the table among a file's rows: titles, header, units, data, totals and footnotes."""

import numpy as np
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Cells, Kind, Table, first, matches
from diffopf.io.series.header import find_header
from diffopf.io.series.options import Options


def find_table(cells: Cells, options: Options, notes: list[str]) -> Table:
    if not cells.kind.any():
        raise InputError("is empty")
    if not (cells.kind >= Kind.NUMBER).any():
        raise InputError(
            f"has no rows of data, only text such as {cells.cite(first(cells.kind.any(axis=1)))}"
        )
    header = find_header(cells, options, notes)
    rows = np.arange(header.end, len(cells.kind))
    rows = _without_comments(cells, rows[cells.kind[rows].any(axis=1)], notes)
    if header.row is not None:
        rows = _without_repeats(cells, rows, header.row, header.end)
    rows = _without_footer(cells, rows, notes)
    if not len(rows):
        raise InputError("has no rows of data under its header")
    if cells.dialect.separator is not None:
        width = int(np.bincount(cells.widths[rows]).argmax()) if header.row is None else header.width
        _check_widths(cells, rows, width, notes)
        _check_last_number(cells, rows, notes)
    if np.count_nonzero(cells.kind[rows].any(axis=0)) == 1:
        _report_empty_lines(cells, max(header.end - 1, 0), rows[-1], notes)
    return cells.table(header.names, rows)


def _report_empty_lines(cells: Cells, first_row: int, last_row: int, notes: list[str]) -> None:
    """In a table of one column, an empty line may be a missing value."""
    rows = first_row + np.flatnonzero(cells.kind[first_row : last_row + 1].any(axis=1))
    if (is_skip := np.diff(cells.lines[rows]) > 1).any():
        notes.append(f"left out the empty row after {cells.cite(rows[first(is_skip)])}; write NaN for a gap")


def _without_comments(cells: Cells, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    """Comments include the fences and rules of a table pasted from Markdown."""
    is_comment = cells.kind[rows, 0] == Kind.TEXT
    is_comment &= matches(cells.down(0, rows), r"^(#+ |#\pL|#$|```|-{4,}$|={3,}$)")
    if (has_values := is_comment & (cells.kind[rows] >= Kind.NUMBER).any(axis=1)).any():
        notes.append(
            f"left out {cells.cite(rows[first(has_values)])} as a comment; rows like it: {has_values.sum()}"
        )
    return rows[~is_comment]


def _without_repeats(cells: Cells, rows: np.ndarray, start: int, end: int) -> np.ndarray:
    """Files joined end to end repeat their header."""
    for header_row in range(start, end):
        if (cells.kind[header_row] == Kind.TEXT).any():
            names = cells.row(header_row)
            alike = rows[(cells.kind[rows] == cells.kind[header_row]).all(axis=1)]
            rows = rows[~np.isin(rows, [row for row in alike if cells.row(row) == names])]
    return rows


def _without_footer(cells: Cells, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    end = len(rows)
    while end > 1 and _is_footer(cells, rows[end - 1], rows[0]):
        end -= 1
    if end < len(rows):
        more = f" and the {len(rows) - end - 1} after it" if end + 1 < len(rows) else ""
        notes.append(f"left out {cells.cite(rows[end])}{more} as a total or footnote; delete it to confirm")
    return rows[:end]


def _is_footer(cells: Cells, row: int, first_row: int) -> bool:
    kind = cells.kind[row]
    texts = [cell for cell, is_text in zip(cells.row(row), kind == Kind.TEXT, strict=True) if is_text]
    if not texts:
        return False
    # In a row that has its time or its label, a word such as "max" is a remark.
    in_place_of_value = (kind == Kind.TEXT) & (cells.kind[first_row] >= Kind.NUMBER)
    is_labelled = in_place_of_value.any() or kind[0] == Kind.TEXT
    if is_labelled and not (kind == Kind.TIME).any() and words.TOTAL.fullmatch(words.fold(texts[0])):
        return True
    if kind[0] == Kind.TEXT and texts[0].endswith(":"):  # "Exported:", then a date
        return True
    is_prose = not texts[0][0].isdigit() and (len(kind) > 1 or " " in texts[0])
    return is_prose and not (kind >= Kind.NUMBER).any()


def _check_widths(cells: Cells, rows: np.ndarray, width: int, notes: list[str]) -> None:
    """A cell too many or too few moves the values after it into the wrong columns."""
    kind, widths = cells.kind[rows], cells.widths[rows]
    if (too_long := kind[:, width:].any(axis=1)).any():
        row = rows[first(too_long)]
        raise InputError(
            f"{cells.cite(row)} has {cells.widths[row]} cells but the table has {width} columns; give every "
            "column a name, and put quotes around numbers and text that contain the separator"
        )
    is_number = kind == Kind.NUMBER
    if not is_number.any():
        return
    needed = np.flatnonzero((kind >= Kind.NUMBER).any(axis=0))[-1] + 1
    too_short = (widths < needed) & is_number.any(axis=1)
    if too_short[-1] and _is_unfinished(cells, rows[-1]):
        raise InputError(
            f"{cells.cite(rows[-1])} stops after {widths[-1]} of {width} cells, so the file seems cut off; "
            "fetch it again or delete that line"
        )
    if too_short.any():
        short = first(too_short)
        notes.append(
            f"{cells.cite(rows[short])} has only {widths[short]} of {width} cells, so the last ones were "
            f"taken as missing; lines like it: {too_short.sum()}"
        )


def _is_unfinished(cells: Cells, row: int) -> bool:
    return cells.dialect.ends_mid_line and row == len(cells.kind) - 1


def _check_last_number(cells: Cells, rows: np.ndarray, notes: list[str]) -> None:
    """A cut inside the last number only shows if every number above it is longer."""
    column = cells.widths[rows[-1]] - 1
    if not _is_unfinished(cells, rows[-1]) or cells.kind[rows[-1], column] != Kind.NUMBER:
        return
    text = cells.down(column, rows[cells.kind[rows, column] == Kind.NUMBER])
    decimals = pc.binary_length(pc.replace_substring_regex(text, r"^(.*[.,]|[^.,]*$)", "")).to_numpy()
    lengths = pc.binary_length(text).to_numpy()
    lost_decimals = (decimals[:-1] == decimals[0]).all() and decimals[-1] < decimals[0]
    if len(text) > 3 and (lost_decimals or lengths[-1] < lengths[:-1].min() - 1):
        notes.append(
            f"{cells.cite(rows[-1])} ends without a line break, in a number shorter than those above it; "
            "check that the file was not cut off"
        )
