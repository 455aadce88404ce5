"""Splits a PSS/E RAW file into its sections, and their lines into fields."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from diffopf.errors import InputError

SECTIONS = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE"),
    *("TRANSFORMER", "AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT"),
    *("GNE DEVICE", "INDUCTION MACHINE", "SUBSTATION"),
)
_SINCE_34 = ("SYSTEM-WIDE", "SYSTEM SWITCHING DEVICE")
_HEADER_LINES = 3
# A quote within a name, as in 'O'BRIEN', does not end it.
_TOKEN = re.compile(r"""'.{0,80}?'(?![^\s,/])|"[^"]*"|/.*|,|[^\s,/]+""")


@dataclass(frozen=True)
class Line:
    number: int  # in the file, from 1
    fields: list[str]  # an empty one takes its default
    comment: str

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def value(self, index: int, name: str, default: float | None = None) -> float:
        text = self.text(index)
        if not text and default is not None:
            return default
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise InputError(f"line {self.number}: {name} is {text or 'missing'}; put a number there")

    def put(self, index: int, value: float) -> None:
        self.fields.extend([""] * (index + 1 - len(self.fields)))
        self.fields[index] = f"{value:.17g}"

    def fill(self, index: int, default: float) -> None:
        if not self.text(index):
            self.put(index, default)


@dataclass(frozen=True)
class Raw:
    base_mva: float
    revision: int
    sections: dict[str, list[Line]]

    def records(self, section: str, length: int) -> Iterator[list[Line]]:
        """A section whose records each take ``length`` lines."""
        lines = self.sections[section]
        return (record_at(lines, start, length, section) for start in range(0, len(lines), length))


def record_at(lines: list[Line], start: int, length: int, section: str) -> list[Line]:
    if not 0 < length <= len(lines) - start:
        raise InputError(
            f"the {section} record on line {lines[start].number} needs {length} lines, but the section ends "
            "sooner; look for a missing line"
        )
    return lines[start : start + length]


def section_order(revision: int) -> list[str]:
    return [name for name in SECTIONS if revision >= 34 or name not in _SINCE_34]


def split(text: str, notes: list[str]) -> Raw:
    """PSS/E knows a section by its place; a comment that names the next one lets a file skip some."""
    lines = [_line(*item) for item in enumerate(text.split("\n"), 1) if not item[1].lstrip().startswith("@!")]
    header = lines[0] if lines else Line(1, [], "")
    if (revision := header.text(2)) not in ("32", "33", "34", "35"):
        raise InputError(
            f"its RAW revision is {revision or 'not stated'}; save it from PSS/E as one of revisions 32 to 35"
        )
    if header.value(0, "IC", 0) == 1:
        raise InputError("it holds changes to another case (IC = 1); save the whole case from PSS/E")
    raw = Raw(header.value(1, "SBASE", 100.0), int(revision), {name: [] for name in SECTIONS})
    body = [line for line in lines[_HEADER_LINES:] if line.fields]
    order = section_order(raw.revision)
    if raw.revision >= 34 and body and re.match("[1-9]", body[0].fields[0]):
        order.remove("SYSTEM-WIDE")

    place = 0
    for line in body:
        if line.fields[0].upper() == "Q":
            return raw
        if _is_remark(line, order[place]):
            notes.append(f"line {line.number} and those after it are not read, because it is no record")
            return raw
        # A transformer's impedances, too, may start with 0, but numbers follow.
        if line.fields[0] != "0" or re.search(r"\d", "".join(line.fields[1:])):
            raw.sections[order[place]].append(line)
        elif order[place] != "SUBSTATION":  # which has sections of its own
            named = re.search(r"BEGIN (.+?) DATA", line.comment.upper())
            place = order.index(named[1]) if named and named[1] in order else place + 1
    cut_short = f"the file ends within its {order[place]} data, with no closing Q; it may be cut short"
    if place <= order.index("TRANSFORMER"):
        raise InputError(cut_short)
    if place < order.index("SWITCHED SHUNT"):
        notes.append(cut_short)
    return raw


def _is_remark(line: Line, section: str) -> bool:
    """Prose where a file without a closing Q may end. The records there hold numbers among their fields."""
    if section not in SECTIONS[SECTIONS.index("GNE DEVICE") :]:
        return False
    return not re.match(r"""[-+.\d'"]""", line.fields[0]) and not line.text(2).isdigit()


def _line(number: int, text: str) -> Line:
    """Commas or blanks part the fields, and a slash starts a comment."""
    fields: list[str] = []
    after_field = False
    for token in _TOKEN.findall(text):
        if token[0] == "/":
            return Line(number, fields, token)
        if token != ",":
            fields.append(token if token[0] != "'" else "'" + token.replace("'", "") + "'")
        elif not after_field:
            fields.append("")
        after_field = token != ","
    return Line(number, fields, "")
