"""Reading a file of bounded size, and turning its bytes into text."""

import codecs
import re
from pathlib import Path

from diffopf.errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb2312", "euc_kr", "big5"]
_CASE_BYTES = 250_000_000
_CASE_TOO_LARGE = f"the file is over the limit of {_CASE_BYTES / 1e6:,.0f} MB; reduce the network"
_START_BYTES = 1 << 24


def read_bytes(path: Path, limit: int = _CASE_BYTES, too_large: str = _CASE_TOO_LARGE) -> bytes:
    if (size := path.stat().st_size) <= limit:
        with path.open("rb") as file:
            data = file.read() if size else file.read(limit + 1)  # a pipe states no size
        if len(data) <= limit:
            return data
    raise InputError(too_large)


def read_text(path: Path) -> str:
    """A case file, with Unix line ends."""
    return _decode_case(read_bytes(path))


def read_start(path: Path, lines: int) -> str:
    """The first lines of a case file of any size."""
    with path.open("rb") as file:
        start = _decode_case(file.read(_START_BYTES), final=False)
    return "\n".join([line for line in start.split("\n") if line.strip(", ")][:lines])


def _decode_case(data: bytes, final: bool = True) -> str:
    encoding = _marked(data) or _unmarked_utf16(data) or "utf-8"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final)
    except UnicodeDecodeError:
        # Only names and comments lie outside ASCII, so the exact code page changes no number.
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError("this is not a text file")
    return _plain(text).replace("\xa0", " ")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode by the byte-order mark, else the given encoding, else UTF-8, else a guess that is reported."""
    marked = _marked(data)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        if known:
            remedy = "the file is damaged or cut off" if marked else "set encoding to the one it was saved in"
            raise InputError(f"line {line} is not valid {known}; {remedy}") from None
        guess = _guess_code_page(data)
        text = data.decode(guess, "replace")
        example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        notes.append(
            f"line {line} is not UTF-8, so the file was read as {guess}, which gives "
            f'{example[0] if example else ""!r}; set encoding="{guess}" to confirm that, or name another'
        )
    except UnicodeError as error:
        raise InputError(f"is not valid {known} ({error}); set encoding to the one it was saved in") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a NUL byte, so the file is damaged or is not CSV, xlsx or Parquet"
        )
    return _plain(text)


def _marked(data: bytes) -> str | None:
    return next((name for marks, name in _MARKS if data.startswith(marks)), None)


def _plain(text: str) -> str:
    """Without a byte-order mark, Windows' line ends, or the Ctrl-Z with which DOS programs end a file."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits in UTF-16 leave every other byte zero."""
    even, odd = data[0:4000:2], data[1:4000:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    return None


def _guess_code_page(data: bytes) -> str:
    # Accents stand among ASCII letters, and a few of them are too little for a detector to go on.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data[:1_000_000]):
        return "cp1252"
    from charset_normalizer import from_bytes

    phrases = [part for part in re.split(rb"[,;\t\r\n]", data[:1_000_000]) if not part.isascii()]
    best = from_bytes(b" ".join(phrases[:200]), cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"
