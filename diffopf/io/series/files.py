"""Open a file and tell its format by its content, since downloads often carry the wrong extension."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from diffopf.errors import InputError
from diffopf.io.series import limits
from diffopf.io.series.cells import Table
from diffopf.io.series.decoding import decode
from diffopf.io.series.delimited import read_delimited
from diffopf.io.series.layout import find_table
from diffopf.io.series.options import Options

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file; save it as a plain xlsx or CSV file",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"\xfd7zXZ": "is compressed with xz; unpack it first",
    b"%PDF": "is a PDF; save the table as CSV or xlsx",
}


@contextmanager
def blamed(path: str) -> Iterator[None]:
    """Name the file in the errors about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def open_table(path: Path, options: Options, notes: list[str]) -> Table:
    data = _read_bytes(path)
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
    return find_table(read_delimited(decode(data, options.encoding, notes), options), options, notes)


def _read_bytes(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        limits.check_file_size(size)
        with path.open("rb") as file:
            data = file.read() if size else file.read(limits.FILE_BYTES + 1)  # a pipe states no size
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from error
    limits.check_file_size(len(data))
    return data
