"""Find the table among a file's rows: titles, header, units, data, totals and footnotes.

The header is found by walking up from the first row that is plainly data.
"""

import re
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from diffopf.errors import InputError
from diffopf.io.series import words
from diffopf.io.series.cells import Cells, Kind, Table, first, matches
from diffopf.io.series.options import Options

_UNIT_CELL = re.compile(
    rf"[(\[]?(in )?({words.UNIT}|-*|:?-+:?|units?:?|einheit|utc|gmt|local|h"
    r"|[ymdhjts]{2,4}([-/.: ]+[ymdhjts]+)+)[)\]]?"
)
_NOT_MEGAWATTS = re.compile(r"[(\[]?(in )?([kg]?wh?|(kilo|giga)watts?)[)\]]?")
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+")
_MOST_ROWS = 3  # that one header may span


def find_table(cells: Cells, options: Options, notes: list[str]) -> Table:
    if not cells.kind.any():
        raise InputError("is empty")
    if not (cells.kind >= Kind.NUMBER).any():
        raise InputError(
            f"has no rows of data, only text such as {cells.cite(first(cells.kind.any(axis=1)))}"
        )
    header = _find_header(cells, options, notes)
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
    needed = np.flatnonzero((kind >= Kind.NUMBER).any(axis=0)).max(initial=0) + 1
    too_short = (widths < needed) & (kind == Kind.NUMBER).any(axis=1)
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


@dataclass(frozen=True)
class Header:
    names: list[str]  # one per column, empty where there is none
    row: int | None  # None in a file without a header
    end: int  # where the data starts
    width: int


def _find_header(cells: Cells, options: Options, notes: list[str]) -> Header:
    model = _model_row(cells.kind)
    start = _first_data_row(cells, model)
    earlier = np.flatnonzero(cells.kind[:start].any(axis=1))[::-1]
    sparse = first(np.append(~_are_sparse_data(cells.kind[earlier], model), True))
    start, above = int(earlier[sparse - 1]) if sparse else start, earlier[sparse:].tolist()
    # A mistyped value makes a row look like a header; the true one is then higher up.
    spoilt = next((i for i, row in enumerate(above) if not _is_spoilt_data(cells, row, model)), len(above))
    if 0 < spoilt < len(above) and _fills(cells, above[spoilt], model):
        start, above = above[spoilt - 1], above[spoilt:]

    candidates = list(islice((row for row in above if not _is_title(cells, row, model)), _MOST_ROWS + 1))
    if not candidates:
        return _numbers_or_no_header(cells, start, options, notes)
    if len(candidates) > 1 and _is_units(cells, candidates[0]) and _fills(cells, candidates[1], model):
        units = candidates.pop(0)
        if any(_NOT_MEGAWATTS.fullmatch(cell.lower()) for cell in cells.row(units)):
            notes.append(f"{cells.cite(units)} gives units other than MW; the values were not converted")
    row = candidates[0]
    if _is_spoilt_data(cells, row, model) and any(map(_FRACTION.fullmatch, cells.row(row))):
        return Header([""] * len(model), None, above[spoilt - 1] if spoilt else row, 0)
    names, top = _names(cells, candidates, model)
    _report_skipped(cells, top, model, notes)
    if stray := [other for other in above if other > row and _is_stray(cells, other, names)]:
        notes.append(f"left out {cells.cite(stray[-1])}, which has no values")
    # A row of dashes under the names stands for units, and is no row of missing values.
    while start < len(cells.kind) - 1 and len(model) > 1 and _is_units(cells, start):
        start += 1
    named = [position for position, name in enumerate(names, 1) if name]
    return Header(names, top, start, max([int(cells.widths[top : row + 1].max()), *named]))


def _model_row(kind: np.ndarray) -> np.ndarray:
    """What a full row of data looks like. Metadata may hold more numbers, but only in a few rows."""
    counts = (kind >= Kind.NUMBER).sum(axis=1)
    sizes, rows = np.unique(counts[counts >= min(2, counts.max())], return_counts=True)
    usual = sizes[(sizes * rows).argmax()]
    counts[: first(counts == usual)] = 0
    return kind[np.flatnonzero(counts == counts.max())[-1]]


def _first_data_row(cells: Cells, model: np.ndarray) -> int:
    kind, expected = cells.kind[:, model >= Kind.NUMBER], model[model >= Kind.NUMBER]
    is_data = ((kind == expected).mean(axis=1) > 0.5) & ~(kind == Kind.TEXT).any(axis=1)
    return first(is_data & (kind[:, expected == Kind.TIME] == Kind.TIME).all(axis=1))


def _are_sparse_data(kind: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Rows that have their time, or have nothing but numbers and missing values."""
    if (model == Kind.TIME).any():
        is_labelled = (kind[:, 0] == Kind.TEXT) & (model[0] != Kind.TEXT)  # "Exported:", then a date
        return (kind[:, first(model == Kind.TIME)] == Kind.TIME) & ~is_labelled
    values = kind[:, model == Kind.NUMBER]
    return ~(values == Kind.TEXT).any(axis=1) & values.any(axis=1)


def _is_spoilt_data(cells: Cells, row: int, model: np.ndarray) -> bool:
    has_values = (cells.kind[row, model >= Kind.NUMBER] >= Kind.NUMBER).any()
    return bool(has_values) and not any(map(words.names_rows, cells.row(row)))


def _fills(cells: Cells, row: int, model: np.ndarray) -> bool:
    """Whether the row has a cell over every column of numbers, or over all but an unnamed first one."""
    unnamed = (cells.kind[row] == Kind.BLANK) & (model == Kind.NUMBER)
    return not unnamed[1:].any() and bool(cells.kind[row, model == Kind.NUMBER].any())


def _is_title(cells: Cells, row: int, model: np.ndarray) -> bool:
    """One cell on the left, above a table that is wider; or a comment that does not list the columns."""
    filled = np.flatnonzero(cells.kind[row])
    if cells.row(row)[0].startswith(("#", "```")) and len(filled) != np.count_nonzero(model):
        return not _fills(cells, row, model) or cells.dialect.separator == " "
    return bool(len(filled) == 1 and filled[0] <= first(model > Kind.BLANK) and np.count_nonzero(model) > 1)


def _is_stray(cells: Cells, row: int, names: list[str]) -> bool:
    """A lone cell under the header that is neither a comment nor the name of the first column."""
    label = cells.row(row)[0]
    is_name = not names[0] or words.names_rows(label)
    return not (is_name or label.startswith("#") or _is_units(cells, row))


def _is_units(cells: Cells, row: int) -> bool:
    return all(_UNIT_CELL.fullmatch(cell.lower()) for cell in cells.row(row))


def _own_names(cells: Cells, row: int) -> list[str]:
    names = [re.sub(r"\s*\n\s*", " ", cell) for cell in cells.row(row)]
    if not any(name.startswith("#") for name in names[1:]):  # a header inside a comment, unlike #1, #2
        names[0] = re.sub(r"^#+\s*", "", names[0])
    return names


def _over_their_values(names: list[str], cells: Cells, model: np.ndarray) -> list[str]:
    """Where runs of tabs line the columns up on a screen, a long name takes fewer than its values do."""
    filled, given = np.flatnonzero(model), [name for name in names if name]
    is_padded = cells.dialect.separator == "\t" and (np.diff(filled) > 1).all()
    if not (is_padded and len(given) == len(filled) and names[filled[0]]):
        return names
    is_lined_up = "" in names[filled[0] : names.index(given[-1])]  # unlike a header over empty cells
    moved = dict(zip(filled.tolist(), given, strict=True))
    return [moved.get(j, "") for j in range(len(names))] if is_lined_up else names


def _names(cells: Cells, candidates: list[int], model: np.ndarray) -> tuple[list[str], int]:
    """The names and the header's top row. Rows above are drawn on only while names are lacking or alike."""
    top = candidates[0]
    names = _over_their_values(_own_names(cells, top), cells, model)
    for row in candidates[1:_MOST_ROWS]:
        given = [name for name in names if name]
        are_alike = len(set(given)) < len(given)
        lacking = [not name and kind >= Kind.NUMBER for name, kind in zip(names, model, strict=True)]
        if cells.lines[row] != cells.lines[top] - 1 or not (are_alike or any(lacking[1:])):
            break
        group, top = "", row
        for column, upper in enumerate(_own_names(cells, row)):
            group = upper or group  # a merged cell has its text in its first column
            if not names[column]:
                names[column] = upper
            elif are_alike and not words.names_rows(names[column]):
                names[column] = f"{group} {names[column]}".strip()
    return names, top


def _report_skipped(cells: Cells, top: int, model: np.ndarray, notes: list[str]) -> None:
    """Rows above the header are titles, unless they look like another table or another header."""
    kind = cells.kind[:top]
    like_data = ((kind >= Kind.NUMBER).sum(axis=1) >= 2) & (kind[:, 0] >= Kind.NUMBER)
    if like_data.any():
        notes.append(f"left out {cells.cite(first(like_data))}, which is above the header, {cells.cite(top)}")
    elif top and cells.lines[top - 1] == cells.lines[top] - 1 and _could_be_header(cells, top - 1, model):
        notes.append(f"took the names from {cells.cite(top)} and left out {cells.cite(top - 1)} as a title")


def _could_be_header(cells: Cells, row: int, model: np.ndarray) -> bool:
    is_remark = cells.row(row)[0].startswith(("#", "```")) or cells.row(row)[0].endswith(":")
    return not is_remark and bool((cells.kind[row, model >= Kind.NUMBER] == Kind.TEXT).all())


def _numbers_or_no_header(cells: Cells, start: int, options: Options, notes: list[str]) -> Header:
    """With no text above the data, the first row may still be a header, of bus numbers for instance."""
    row, kind = _own_names(cells, start), cells.kind[start]
    numbers = [cell for cell, is_number in zip(row, kind == Kind.NUMBER, strict=True) if is_number]
    could_name = all(re.fullmatch(r"\d{1,7}", cell) for cell in numbers) and len(set(numbers)) == len(numbers)
    if could_name and numbers and not (kind == Kind.TIME).any() and start + 1 < len(cells.kind):
        as_header = Header(row, start, start + 1, int(cells.widths[start]))
        has_corner = (not row[0] and cells.kind[start + 1 :, 0].any()) or any(map(words.names_rows, row))
        if has_corner or (options.columns and set(options.columns) <= set(row)):
            return as_header
        if not (options.columns and all(name.lower().startswith("column ") for name in options.columns)):
            by_position = [f"column {position}" for position in np.flatnonzero(kind == Kind.NUMBER)[:3] + 1]
            raise InputError(
                f"{cells.cite(start)} could be column names or data; set columns={numbers[:3]} and so on if "
                f"they are names, or columns={by_position} if the file has no header"
            )
    if start:
        notes.append(f"found no header between {cells.cite(start - 1)} and the data; columns go by position")
    return Header([""] * len(row), None, start, 0)
