"""PSS/E RAW files, revisions 32 to 35."""

import re
from typing import Any

import powerio

from diffopf.errors import InputError
from diffopf.grid.formats.records import Row, parse, records_of

_SECTIONS = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE", "TRANSFORMER", "AREA"),
    *("TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE"),
    *("ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE DEVICE"),
    *("INDUCTION MACHINE", "SUBSTATION"),
)
_LABELS_ONLY = re.compile(r"PSS/E (ZONE|OWNER|MULTI-SECTION LINE|INTER-AREA TRANSFER)\b")
_SECTION_END = re.compile(r"\s*0\s*(/.*)?")
_HEADER_LINES = 3


def read(text: str, notes: list[str]) -> dict[str, Any]:
    def is_handled(finding: powerio.Diagnostic) -> bool:
        if finding.code != "READ.PSSE.SECTION_UNSUPPORTED":
            return "system wide" in finding.message  # solver settings and the names of ratings
        if _LABELS_ONLY.match(finding.message):
            return True
        section = finding.message.partition(" is not modeled")[0]
        if "FACTS" in section:  # most are STATCOMs, which a DC model cannot see
            notes.append(
                f"the {section} is left out: series devices carry nothing, and shunt ones do not matter"
            )
            return True
        raise InputError(
            f"the {section} cannot be modelled; replace its records with loads, or with two-terminal DC lines"
        )

    network = parse(_with_section_names(text, notes), "psse", notes, is_handled)
    records = records_of(network)
    for row, line in zip(records.dcline, network.hvdc, strict=True):
        row.update(PMIN=line["pf"], PMAX=line["pf"], LOSS0=line["pf"] - line["pt"], LOSS1=0.0)
    records.add_stars(map(_star, network.transformers_3w))
    return records.as_case()


def _fields(line: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", re.sub(r"'[^']*'|\"[^\"]*\"", "name", line).partition("/")[0].strip())


def _with_section_names(text: str, notes: list[str]) -> str:
    """PSS/E knows a section by its place. powerio goes by the optional comment, and skips one without."""
    lines = [line for line in text.split("\n") if not line.startswith("@!")]
    header = _fields(lines[0]) if lines else []
    revision = header[2] if len(header) > 2 else "not stated"
    if revision not in ("32", "33", "34", "35"):
        raise InputError(f"its RAW revision is {revision}; save it from PSS/E as one of revisions 32 to 35")
    if header[0] == "1":
        raise InputError("it holds changes to another case (IC = 1); save the whole case from PSS/E")
    p_max_field = 17 if revision == "35" else 16
    sections = [name for name in _SECTIONS if int(revision) >= 34 or name != "SYSTEM SWITCHING DEVICE"]
    first = next((line for line in lines[_HEADER_LINES:] if line.strip()), "")
    if int(revision) >= 34 and not re.match(r"\s*[1-9]", first):
        sections.insert(0, "SYSTEM-WIDE")

    place = 0
    has_corrections = False
    for number, line in enumerate(lines[_HEADER_LINES:], start=_HEADER_LINES):
        if line.strip().upper() == "Q":
            break
        if _SECTION_END.fullmatch(line):
            named = re.search(r"BEGIN (.+?) DATA", line.upper())
            following = sections.index(named[1]) if named and named[1] in sections else place + 1
            lines[number] = f"0 / END OF {sections[place]} DATA, BEGIN {sections[following]} DATA"
            place = following
            if sections[place] == "SUBSTATION":  # node-breaker detail of the buses already given
                lines[number:] = [lines[number].partition(",")[0], "Q", ""]
                break
        elif sections[place] == "GENERATOR" and line.strip() and not any(_fields(line)[p_max_field:][:1]):
            raise InputError(
                f"the generator {line.strip()[:30]!r} has no maximum output (PT); complete its record"
            )
        elif sections[place] == "BRANCH":
            lines[number] = re.sub(r"^(\s*\d+[\s,]+)-", r"\1", line)  # a minus only marks the metered end
        elif sections[place] == "IMPEDANCE CORRECTION" and line.strip():
            has_corrections = True
    else:
        cut_short = f"the file ends within its {sections[place]} data, with no closing Q; it may be cut short"
        if place <= sections.index("TRANSFORMER"):
            raise InputError(cut_short)
        if place < sections.index("SWITCHED SHUNT"):
            notes.append(cut_short)
    if has_corrections:
        notes.append(
            "impedance correction tables are not applied, so transformers keep their nominal reactance"
        )
    return "\n".join(lines)


def _star(transformer: Any) -> tuple[list[Row], list[complex]]:
    live = transformer["extras"].get("winding_in_service") or [True] * 3
    windings = [
        {
            "F_BUS": winding["bus"],
            "RATE_A": winding["rate_a"],
            "TAP": winding["tap"],
            "SHIFT": winding["shift"],
            "BR_STATUS": transformer["in_service"] and is_live,
        }
        for winding, is_live in zip(transformer["windings"], live, strict=True)
    ]
    return windings, [complex(float(pair["r"]), float(pair["x"])) for pair in transformer["z"]]
