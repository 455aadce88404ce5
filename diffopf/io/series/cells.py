"""What every format is read into: a rectangle of tidy text cells, and the columns cut from it."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from diffopf.errors import InputError
from diffopf.io.series import limits, words


class Kind(IntEnum):
    """What a cell looks like. Whether it really is a number or a time is decided when it is parsed."""

    BLANK = 0
    MISSING = 1
    TEXT = 2
    NUMBER = 3
    TIME = 4


_MONTH = f"(?:{'|'.join(words.MONTHS)})"
_TIME = (
    rf"^(?:{words.WEEKDAY}[., ]+)?(?:\d{{1,4}} ?[-/.年년] ?\d{{1,2}} ?[-/.月월] ?\d{{1,4}}"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?(?:[-/. ]|de|of)*{_MONTH}(?:[-/., ]|de)*\d"
    rf"|{_MONTH}[-/. ]*\d{{1,2}}\w*[-/., ]+\d)"
    r"|^\d{1,2}[ab]?:\d\d|^\d{1,2} ?[ap]m$|^\d{8}[t :_-]\d|^\d{4}-\d\d$|^[012]\d ?- ?[012]\d$"
)
_NUMBER = (
    rf"^[(+-]? ?[$€£]? ?-?[.,]?\d[\d.,' ]*(?:e[+-]?\d+)?[)-]? ?{words.UNIT}?$"
    r"|^[+-]?(?:inf|infinity|∞)$|^=[\w($'+-]"
)

# NFKC would do this too, but it also turns 10² into 102.
_PLAIN = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
    | {zero + digit: ord("0") + digit for zero in (0x660, 0x6F0) for digit in range(10)}  # Arabic digits
    | dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x3000], ord(" "))
    | dict.fromkeys([*range(0x2010, 0x2016), 0x2212], ord("-"))
    | dict.fromkeys([0x2018, 0x2019], ord("'"))
    | dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060])
)
_BATCH_CELLS = 200_000
_MOST_REMARKS = 200


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Where a pattern is found. Arrow's regular expressions take linear time on any input."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def first(mask: ArrayLike) -> int:
    return int(np.argmax(mask))


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:120]) for name in names[:most]) + rest


def tidy(text: pa.Array) -> pa.Array:
    """Trim cells, and give look-alike digits, spaces and dashes their ASCII form."""
    unusual = pc.invert(pc.string_is_ascii(text))
    if unusual.true_count:
        cells = text.filter(unusual).to_pylist()
        plain = [unicodedata.normalize("NFC", cell).translate(_PLAIN) for cell in cells]
        text = pc.replace_with_mask(text, unusual, pa.array(plain, text.type))
    return pc.utf8_trim_whitespace(text)


def classify(text: pa.Array, missing_words: Sequence[str] = ()) -> np.ndarray:
    lower = pc.utf8_lower(text)
    kind = np.full(len(text), Kind.TEXT, np.int8)
    kind[matches(lower, _NUMBER)] = Kind.NUMBER
    kind[matches(lower, _TIME)] = Kind.TIME
    marks = pa.array([*words.MISSING, *missing_words], text.type)
    kind[pc.is_in(lower, marks).to_numpy(zero_copy_only=False)] = Kind.MISSING
    kind[pc.binary_length(text).to_numpy() == 0] = Kind.BLANK
    return kind


@dataclass(frozen=True, eq=False)
class Column:
    name: str  # empty when the header gives none
    position: int  # from 1
    text: pa.Array  # [rows]
    kind: np.ndarray  # [rows] Kind
    stored: np.ndarray  # [rows] the file held a binary number, so the text has a decimal point
    lines: np.ndarray  # [rows] the file's line or row number
    line_word: str

    @property
    def label(self) -> str:
        return self.name or f"column {self.position}"

    @cached_property
    def filled(self) -> np.ndarray:
        return self.kind > Kind.MISSING

    @cached_property
    def main_kind(self) -> Kind:
        """The most common kind of filled cell. A tie goes to times and numbers, which are then checked."""
        if not self.filled.any():
            return Kind.BLANK
        counts = np.bincount(self.kind[self.filled], minlength=len(Kind))
        return max(Kind, key=lambda kind: (counts[kind], kind))

    def take(self, rows: np.ndarray) -> "Column":
        if len(rows) == len(self.lines):
            return self
        text, kind = self.text.take(rows), self.kind[rows]
        return replace(self, text=text, kind=kind, stored=self.stored[rows], lines=self.lines[rows])

    def line(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def cite(self, row: int) -> str:
        """The start of a message about one cell."""
        where = f"column {self.name!r}" if self.name else self.label
        return f"{self.line(row)}, {where}: {quote(self.text[row].as_py())}"

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise for the first wrong cell, if there is one."""
        if wrong.any():
            raise InputError(f"{self.cite(first(wrong))} {problem}")


@dataclass(frozen=True)
class Dialect:
    """What the file's format says about its cells."""

    line_word: str = "line"
    separator: str | None = None  # None for a spreadsheet or Parquet
    ends_mid_line: bool = False
    serial_epoch: str = "1899-12-30"  # day 0 of a spreadsheet's date numbers
    zones: dict[str, tzinfo] = field(default_factory=dict)  # stored time zones, by column name


class Remark(NamedTuple):
    """A row that is no data: a title, a comment, a header, units or a footnote."""

    cite: str
    cells: list[str]  # those that are not empty


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    dialect: Dialect
    remarks: Sequence[Remark] = ()

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows, in their order."""
        return replace(self, columns=[column.take(rows) for column in self.columns])


@dataclass(frozen=True)
class Cells:
    """Every row of a file, titles and footers included, padded to one width."""

    text: pa.Array  # [rows * width], row by row
    kind: np.ndarray  # [rows, width]
    stored: np.ndarray  # [rows, width]
    widths: np.ndarray  # [rows] before padding
    lines: np.ndarray  # [rows]
    dialect: Dialect

    def row(self, row: int) -> list[str]:
        width = self.kind.shape[1]
        return self.text.slice(row * width, width).to_pylist()

    def cite(self, row: int) -> str:
        shown = (self.dialect.separator or ", ").join(cell for cell in self.row(row) if cell)
        return f"{self.dialect.line_word} {self.lines[row]} ({quote(shown)})"

    def down(self, column: int, rows: np.ndarray) -> pa.Array:
        return self.text.take(rows * self.kind.shape[1] + column)

    def table(self, names: Sequence[str], rows: np.ndarray) -> Table:
        """The given rows as named columns, without those that have neither a name nor a value."""
        kind, stored, lines = self.kind[rows], self.stored[rows], self.lines[rows]
        columns = [
            Column(name, j + 1, self.down(j, rows), kind[:, j], stored[:, j], lines, self.dialect.line_word)
            for j, name in enumerate(names)
            if name or kind[:, j].any()
        ]
        rest = np.setdiff1d(np.flatnonzero(self.kind.any(axis=1)), rows, assume_unique=True)[
            :_MOST_REMARKS
        ].tolist()
        remarks = [Remark(self.cite(row), [cell[:500] for cell in self.row(row) if cell]) for row in rest]
        return Table(columns, self.dialect, remarks)


class StoredNumber(str):
    """The text of a number that a spreadsheet held in binary."""


def gather(rows: Iterable[tuple[int, list[str]]], dialect: Dialect, missing_words: Sequence[str]) -> Cells:
    """Collect (line number, cells) pairs, a batch at a time so that few Python strings are alive at once."""
    batches, flags, widths = [], [], []
    lines: list[int] = []
    pending: list[str] = []
    width = 1

    def flush() -> None:
        limits.check_shape(len(lines), width)
        batches.append(tidy(pa.array(pending, pa.large_string())))
        flags.append(np.array([type(cell) is StoredNumber for cell in pending], bool))
        pending.clear()

    for line, row in rows:
        if any(row):
            lines.append(line)
            widths.append(len(row))
            pending += row
            width = max(width, len(row))
            if len(pending) > _BATCH_CELLS:
                flush()
    pending.append("")  # what short rows are padded with
    flush()

    text, stored = pa.concat_arrays(batches), np.concatenate(flags)
    source = np.full((len(lines), width), len(text) - 1, np.int32)
    source[np.arange(width) < np.array(widths, int)[:, None]] = np.arange(len(text) - 1, dtype=np.int32)
    kind = classify(text, missing_words)[source]
    return Cells(text.take(source.ravel()), kind, stored[source], np.array(widths), np.array(lines), dialect)
