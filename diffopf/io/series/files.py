"""Open a file, and split it into cells if it is text.

Its content tells its format, since downloads often carry the wrong extension.
"""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from diffopf.errors import InputError
from diffopf.io.series import limits
from diffopf.io.series.cells import Cells, Dialect, Kind, Table, classify, gather, matches, quote, tidy
from diffopf.io.series.layout import find_table
from diffopf.io.series.options import Options
from diffopf.io.text import decode

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file; save it as a plain xlsx or CSV file",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"\xfd7zXZ": "is compressed with xz; unpack it first",
    b"%PDF": "is a PDF; save the table as CSV or xlsx",
}

_ONE_COLUMN = "\x1f"  # a separator that no file uses
_SEPARATORS = ("\t", ";", "|", ",", " ")
_ONE_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}([.,\s]\d{3})+)([.,]\d+)?([eE][+-]?\d+)?( ?MWh?)?")
_TIME_THEN_CELL = r"(:\d\d[^,]*|\d[-/.]\d+[-/.]\d+),\S"  # a time is known by its start alone
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 300_000
_END = "\0"  # appended as a last line, which a quote left open swallows


@contextmanager
def blamed(path: str) -> Iterator[None]:
    """Name the file in the errors about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def open_table(path: Path, options: Options, notes: list[str]) -> Table:
    data = limits.read_file(path)
    for start, problem in _REFUSED.items():
        if data.startswith(start):
            raise InputError(problem)
    # The two binary readers are imported on use: each takes longer to load than most files take to read.
    if data.startswith(b"PK\x03\x04"):
        from diffopf.io.series.workbook import read_workbook

        return find_table(read_workbook(data, options, notes), options, notes)
    if data.startswith(b"PAR1") and not data[4:5].decode("latin-1").isprintable():
        from diffopf.io.series.parquet import read_parquet

        return read_parquet(data, options)
    return find_table(_read_delimited(decode(data, options.encoding, notes), options), options, notes)


def _read_delimited(text: str, options: Options) -> Cells:
    if re.match(r"\s*(<[!?a-zA-Z]|\{\s*\"|\[\s*[\[{])", text[:1000]):
        raise InputError(
            "is HTML, XML or JSON, perhaps from a failed download; save the table as CSV or xlsx"
        )
    limits.check_shape(text.count("\n"), 1)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines, options.decimal)
    if separator not in (" ", '"'):
        limits.check_shape(text.count(separator), 1)
    dialect = Dialect(separator=separator, ends_mid_line=bool(lines[-1].strip()))
    return gather(_split(lines, separator), dialect, options.missing_words)


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":  # aligned columns; numpy.savetxt puts "# " before their names
        lines = [re.sub(r"^# +", "#", line.replace("\t", " ").strip()) for line in lines]
    line = 1
    try:
        ended = (text + "\n" for text in [*lines, _END])
        reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
        for row in reader:
            if reader.line_num > line:
                _check_quote_is_closed(row, line, lines, separator)
            if row != [_END]:
                yield line, row
            line = reader.line_num + 1
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(
            f"line {line} cannot be split into cells ({error}); look for a stray quote"
        ) from None


def _check_quote_is_closed(row: list[str], line: int, lines: list[str], separator: str) -> None:
    """A cell may span lines, but not the end of the file, and not other rows of data."""
    inner = [part for cell in row for part in cell.split("\n")[1:]]
    has_data = any(part[:1].isdigit() and part.count(separator) >= len(row) - 1 > 0 for part in inner)
    if _END in inner or has_data:
        raise InputError(
            f"line {line} ({quote(lines[line - 1])}) opens a quote that it does not close; "
            "remove the quote or, if the file was cut off, fetch it again"
        )


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that splits most rows of data."""
    sample, size = [], 0
    for line in lines:
        if line.strip() and not line.startswith("# "):
            sample.append(line[:_SAMPLE_CHARACTERS])
            size += len(line)
        if len(sample) == _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
            break
    if not sample or _is_one_column_with_commas(sample, decimal):
        return _ONE_COLUMN
    present = [mark for mark in _SEPARATORS if any(mark in line for line in sample)]
    scores = {mark: _rows_of_data(sample, mark) for mark in present}
    # Commas and spaces also stand inside numbers and dates, so they only win by a wide margin.
    best = max(scores.values(), default=0)
    separator = next((mark for mark in present if scores[mark] > best / 2), _ONE_COLUMN)
    if not best and len(sample) == 2:  # a header, and a first row that may be cut off
        return next((mark for mark in present if mark != " "), _ONE_COLUMN)
    # A title may hold a separator and a number, in a file whose other lines are single numbers.
    single = sum(bool(_ONE_NUMBER.fullmatch(line.strip())) for line in sample if separator not in line)
    return _ONE_COLUMN if single > best else separator


def _is_one_column_with_commas(sample: list[str], decimal: str | None) -> bool:
    """Whether "1,5" is one number: so it is under a single name, or when the caller says so."""
    named = "," not in sample[0] and not sample[0][0].isdigit()
    with_comma = [line.strip() for line in sample if "," in line]
    numbers = all(_ONE_NUMBER.fullmatch(line) for line in with_comma)
    return bool(with_comma) and numbers and (named or decimal == ",")


def _rows_of_data(sample: list[str], separator: str) -> int:
    """How many rows this separator splits into several cells, a number or a time among them."""
    rows = []
    for line in sample:  # each on its own, so that a stray quote spoils no more than its line
        with suppress(csv.Error):
            row = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
            if len(row) > 1:
                rows.append(row)
    text = tidy(pa.array([cell for row in rows for cell in row], pa.large_string()))
    is_value = (classify(text) >= Kind.NUMBER) & ~matches(text, _TIME_THEN_CELL)
    owner = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    return len(np.unique(owner[is_value]))
