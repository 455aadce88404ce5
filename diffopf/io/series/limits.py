"""How large a file may be. A year of 5-minute data for 20 farms is about 15 MB and 2 million cells."""

from pathlib import Path

from diffopf.errors import InputError
from diffopf.io.text import read_bytes

FILE_BYTES = 250_000_000
UNPACKED_BYTES = 500_000_000
CELLS = 25_000_000
COLUMNS = 5_000

_REMEDY = "keep only the rows and columns you need, or split the file"


def read_file(path: Path) -> bytes:
    try:
        return read_bytes(path, FILE_BYTES, f"too large: the limit is {FILE_BYTES:,} bytes; {_REMEDY}")
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from error


def check_unpacked_size(size: int) -> None:
    _check(size, UNPACKED_BYTES, "bytes once unpacked")


def check_shape(rows: int, columns: int) -> None:
    _check(columns, COLUMNS, "columns")
    _check(rows * columns, CELLS, "cells")


def _check(amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise InputError(
            f"too large: the limit is {limit:,} {unit}, and it has at least {amount:,}; {_REMEDY}"
        )
