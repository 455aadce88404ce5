"""Writing files: atomically, and with users' text kept as text."""

import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffopf.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet that splits on semicolons or tabs ignores our quotes, and starts a cell after each of those.
_BEFORE_FORMULA = re.compile(r"""^(?=\s*[-+=@])|(?<=[;\t\n])(?=[ \xa0"]*[-+=@])""")


def check_destination(path: str | os.PathLike[str], suffixes: Collection[str] = ()) -> Path:
    """Refuse a path that cannot be written, or whose ending is none of ``suffixes``, before long work."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"Expected the path of a file to write, not {path!r:.60}.")
    path = Path(os.path.expanduser(path))
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: its name must end in {' or '.join(suffixes)}.")
    if not os.path.isdir(path.parent):
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not os.access(path.parent, os.W_OK) or (os.path.exists(path) and not os.access(path, os.W_OK)):
        raise InputError(f"Cannot write {path}: it or its folder is read-only. Choose another place.")
    return path


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write the whole file or leave the old one as it was. Text is written as UTF-8."""
    target = Path(os.path.realpath(check_destination(path)))  # write through a link instead of replacing it
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    draft = target.with_name(f".diffopf-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Nothing was changed.") from error
    finally:
        draft.unlink(missing_ok=True)


def json_text(content: Any) -> str:
    """Strict JSON, with null for NaN and infinity and each list of plain values on one line."""
    return _json(_plain(content), "") + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value.isoformat() if hasattr(value, "isoformat") else value


def _json(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_json(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + _json(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def csv_text(frame: "pd.DataFrame") -> str:
    """The columns of ``frame`` as CSV, with an apostrophe before text that a spreadsheet would run."""
    guarded = frame.rename(columns=_as_text)
    for name in guarded.columns[[kind.kind == "O" for kind in guarded.dtypes]]:
        guarded[name] = guarded[name].map(_as_text)
    return guarded.to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", "\n")  # a lone carriage return would start a row without being quoted
    return _BEFORE_FORMULA.sub("'", cell)
