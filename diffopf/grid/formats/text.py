"""Reads the text of a case file."""

import codecs
from pathlib import Path

from diffopf.errors import InputError

MAX_FILE_BYTES = 250_000_000
_START_BYTES = 1 << 24


def read_text(path: Path) -> str:
    """The whole file, with Unix line ends."""
    return _decode(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    too_large = InputError(
        f"the file is over the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB; reduce the network"
    )
    if path.stat().st_size > MAX_FILE_BYTES:
        raise too_large
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)  # a pipe reports no size
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    return data


def read_start(path: Path, lines: int) -> str:
    """The first lines of a file of any size."""
    with path.open("rb") as file:
        start = _decode(file.read(_START_BYTES), final=False)
    return "\n".join([line for line in start.split("\n") if line.strip(", ")][:lines])


def _decode(data: bytes, final: bool = True) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final)
    except UnicodeDecodeError:
        # Only names and comments lie outside ASCII, so the exact code page changes no number.
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError("this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
