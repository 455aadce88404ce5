"""PSS/E RAW files, revisions 32 to 35.

powerio reads the AC network, from records that are first checked and given PSS/E's defaults here.
DC lines are fixed at their scheduled power; their units are kV, kA, ohm and MW.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from diffopf.errors import InputError
from diffopf.grid.formats.raw import Line, Raw, record_at, section_order, split
from diffopf.grid.formats.records import Row, branch_row, note_conductances, parse, records_of
from diffopf.grid.notices import listed

_FOR_POWERIO = ("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER")
# The most fields on a line, before revision 34 and from it on.
_WIDTHS = {
    **{"BUS": (13, 13), "LOAD": (14, 18), "FIXED SHUNT": (5, 5), "GENERATOR": (28, 30)},
    **{"BRANCH": (24, 34), "TRANSFORMER": (21, 27), "SYSTEM SWITCHING DEVICE": (21, 21)},
}
_NO_LIMIT = 9999.0  # the default of PT and of -PB
_ZERO_IMPEDANCE = 1e-4  # p.u.; PSS/E's default threshold, and the default reactance of a switch
_TOO_WIDE = (
    "the {} record has more fields than revision {} defines, and they are not read; check the revision on "
    "the first line"
)
_FIXED_SHIFT = "the phase shift stays at ANG, although COD lets it control the flow"
_UNCORRECTED = "the impedance correction table (TAB) is not applied, so the reactance is the nominal one"

Findings = dict[str, list[int]]  # the lines that each warning is about

_HOLDS_VOLTAGE, _HOLDS_POWER = 1, 2


def read(text: str, notes: list[str]) -> dict[str, Any]:
    raw = split(text, notes)
    found: Findings = defaultdict(list)
    _check_widths(raw, found)
    bus_lines = {_checked_bus(line): line for line in raw.sections["BUS"]}
    for line in raw.sections["GENERATOR"]:
        _complete_generator(line, raw.revision, bus_lines, found)
    for line in raw.sections["BRANCH"]:
        line.put(1, abs(line.value(1, "J")))  # a minus only marks the metered end
        line.value(4, "X")
    _complete_transformers(raw, bus_lines, found)
    _check_other_sections(raw, found)

    network = parse(_text_for_powerio(raw), "psse", notes)
    records = records_of(network)
    records.branch += map(_switch, raw.sections["SYSTEM SWITCHING DEVICE"])
    records.dcline = _dc_lines(raw, notes)
    records.add_stars(map(_star, network.transformers_3w))
    notes.extend(
        f"line{'s' if len(lines) > 1 else ''} {listed(lines)}: {finding}" for finding, lines in found.items()
    )
    note_conductances(network, "GI, GJ and MAG1", notes)
    return records.as_case()


def _check_widths(raw: Raw, found: Findings) -> None:
    for section, widths in _WIDTHS.items():
        for line in raw.sections[section]:
            if any(field.strip("'\" 0.") for field in line.fields[widths[raw.revision >= 34] :]):
                found[_TOO_WIDE.format(section, raw.revision)].append(line.number)


def _checked_bus(line: Line) -> float:
    if line.value(3, "IDE", 1) not in (1, 2, -2, 3, 4):  # -2 is a generator bus at its reactive limit
        raise InputError(f"line {line.number}: IDE must be 1, 2, 3 or 4, not {line.text(3)}")
    return line.value(0, "the bus number")


def _is_placeholder(limit: float) -> bool:
    return limit >= _NO_LIMIT or re.fullmatch(r"999(\.9+)?", f"{limit:.15g}") is not None


def _complete_generator(line: Line, revision: int, buses: dict[float, Line], found: Findings) -> None:
    status = 15 if revision == 35 else 14
    upper, lower = status + 2, status + 3
    p_max, p_min = line.value(upper, "PT", _NO_LIMIT), line.value(lower, "PB", -_NO_LIMIT)
    line.put(upper, p_max)
    line.put(lower, min(p_max, 0.0) if _is_placeholder(-p_min) else p_min)
    if line.value(status, "STAT", 1) == 0:
        return
    bus = buses.get(line.value(0, "the bus"))
    findings = {
        "PB is PSS/E's default of -9999 or a like placeholder, and is taken as 0; state it if the generator "
        "can absorb power": _is_placeholder(-p_min),
        "PB is negative, so the generator absorbs power wherever that is cheaper than its own price; set PB "
        "to 0 to prevent it": p_min < 0 and not _is_placeholder(-p_min),
        "PT is PSS/E's default of 9999 or a like placeholder, and is the generator's only limit; state its "
        "capacity": _is_placeholder(p_max),
        "the generator is on a load bus (IDE = 1), and is dispatched all the same": (
            bus is not None and bus.value(3, "IDE", 1) == 1
        ),
        "BASLOD is not applied, so the generator moves freely between PB and PT": (
            revision == 35 and line.value(lower + 1, "BASLOD", 0) != 0
        ),
    }
    for finding in filter(findings.get, findings):
        found[finding].append(line.number)


def _complete_transformers(raw: Raw, buses: dict[float, Line], found: Findings) -> None:
    lines, start = raw.sections["TRANSFORMER"], 0
    control = 6 if raw.revision < 34 else 15
    correction = control + (8 if raw.revision == 35 else 7)
    while start < len(lines):
        has_three = lines[start].value(2, "K", 0) != 0
        head, impedance, *windings = record_at(lines, start, 5 if has_three else 4, "TRANSFORMER")
        start += 2 + len(windings)
        head.fill(2, 0)
        impedance.fill(0, 0)
        for index, name in enumerate(("X1-2", "X2-3", "X3-1") if has_three else ("X1-2",)):
            impedance.value(3 * index + 1, name)
        for index, winding in enumerate(windings):
            bus = buses.get(head.value(index, "the bus"))
            in_kilovolts = bus is not None and head.value(4, "CW", 1) == 2
            winding.fill(0, bus.value(2, "BASKV", 1) if bus and in_kilovolts else 1)
            if head.value(11, "STAT", 1) == 0:
                continue
            if winding.value(control, "COD", 0) in (3, 5):
                found[_FIXED_SHIFT].append(winding.number)
            if winding.value(correction, "TAB", 0) != 0:
                found[_UNCORRECTED].append(winding.number)
                winding.put(correction, 0)


def _check_other_sections(raw: Raw, found: Findings) -> None:
    for line in raw.sections["AREA"]:
        if line.value(2, "PDES", 0) != 0:
            found["the area's scheduled interchange (PDES) is not enforced"].append(line.number)
    for line in raw.sections["INTER-AREA TRANSFER"]:
        if line.value(3, "PTRAN", 0) != 0:
            found["the scheduled transfer between areas (PTRAN) is not enforced"].append(line.number)
    for line in raw.sections["FACTS DEVICE"]:  # a DC model cannot see one that is only a shunt
        if line.value(2, "J", 0) != 0 and line.value(3, "MODE", 1) != 0:
            found["the series FACTS device is left out, and carries nothing"].append(line.number)
    for line in raw.sections["SUBSTATION"][:1]:
        found["the SUBSTATION data are not read, so an open breaker there splits no bus"].append(line.number)
    machines = [line for line in raw.sections["INDUCTION MACHINE"] if line.text(2) != "0"]
    for section, lines in (("GNE DEVICE", raw.sections["GNE DEVICE"]), ("INDUCTION MACHINE", machines)):
        if lines:
            raise InputError(
                f"line {lines[0].number}: the {section} data cannot be modelled; replace them with loads"
            )


def _text_for_powerio(raw: Raw) -> str:
    """powerio finds a section by the comment before it."""
    order = section_order(raw.revision)
    lines = [f"0, {raw.base_mva!r}, {raw.revision}, 0, 0, 60", "", ""]
    for section, following in pairwise(order[: order.index("AREA") + 1]):
        if section in _FOR_POWERIO:
            lines += (",".join(line.fields) for line in raw.sections[section])
        lines.append(f"0 / END OF {section} DATA, BEGIN {following} DATA")
    return "\n".join([*lines, "0 / END OF AREA DATA", "Q", ""])


def _switch(line: Line) -> Row:
    reactance = line.value(3, "X", _ZERO_IMPEDANCE)
    return {
        "F_BUS": line.value(0, "I"),
        "T_BUS": abs(line.value(1, "J")),
        "BR_X": reactance if abs(reactance) > _ZERO_IMPEDANCE else 0.0,
        "RATE_A": line.value(4, "RATE1", 0),
        "RATE_C": line.value(6, "RATE3", 0),
        "BR_STATUS": line.value(16, "STAT", 1) != 0,
    }


def _star(transformer: Mapping[str, Any]) -> tuple[list[Row], list[complex]]:
    live = transformer["extras"].get("winding_in_service") or [True] * 3
    windings = [
        branch_row(winding) | {"F_BUS": winding["bus"], "BR_STATUS": transformer["in_service"] and is_live}
        for winding, is_live in zip(transformer["windings"], live, strict=True)
    ]
    return windings, [complex(float(pair["r"]), float(pair["x"])) for pair in transformer["z"]]


def _dc_lines(raw: Raw, notes: list[str]) -> list[Row]:
    """The two-terminal lines, then the VSC lines."""
    _refuse_multi_terminal_lines(raw.sections["MULTI-TERMINAL DC"])
    return [
        *(_two_terminal(*record) for record in raw.records("TWO-TERMINAL DC", 3)),
        *(_vsc(line, first, second, notes) for line, first, second in raw.records("VSC DC LINE", 3)),
    ]


def _dc_row(start: Line, end: Line, sent: float = 0.0, loss: float = 0.0, live: bool = False) -> Row:
    ends = {"F_BUS": start.value(0, "the bus"), "T_BUS": end.value(0, "the bus")}
    return ends | {"BR_STATUS": live, "PMIN": sent, "PMAX": sent, "LOSS0": loss, "cost": None}


def _two_terminal(line: Line, rectifier: Line, inverter: Line) -> Row:
    mode = line.value(1, "MDC", 0)
    if mode == 0:
        return _dc_row(rectifier, inverter)
    if mode not in (1, 2):
        raise InputError(f"line {line.number}: MDC must be 0 (blocked), 1 (power) or 2 (current)")
    resistance, demand, voltage = line.value(2, "RDC"), line.value(3, "SETVL"), line.value(4, "VSCHD")
    compounding = line.value(6, "RCOMP", 0)  # VSCHD holds this far from the inverter
    if mode == 2:
        current = abs(demand) / 1000
    elif demand > 0:  # at the rectifier
        current = _current(demand, voltage, resistance - compounding, line)
    else:
        current = _current(-demand, voltage, -compounding, line)
    loss = resistance * current**2
    return _dc_row(rectifier, inverter, (voltage - compounding * current) * current + loss, loss, live=True)


def _vsc(line: Line, first: Line, second: Line, notes: list[str]) -> Row:
    types = first.value(1, "TYPE", 0), second.value(1, "TYPE", 0)
    if line.value(1, "MDC", 1) == 0 or 0 in types:
        return _dc_row(first, second)
    if set(types) != {_HOLDS_VOLTAGE, _HOLDS_POWER}:
        raise InputError(
            f"line {line.number}: one converter of a VSC DC line must hold the voltage (TYPE 1), and the "
            "other the power (TYPE 2); correct them, or block the line with MDC = 0"
        )
    holder, setter = (first, second) if types[0] == _HOLDS_VOLTAGE else (second, first)
    resistance, voltage, fed = line.value(2, "RDC", 0), holder.value(3, "DCSET"), setter.value(3, "DCSET")
    current = 0.0
    for _ in range(20):  # the setter's loss depends a little on the current, and the current on that loss
        current = _current(fed + _converter_loss(setter, current), voltage, -resistance, line)
    drawn = voltage * current + _converter_loss(holder, current)
    if any(0 < end.value(8, "SMAX", 0) < abs(power) for end, power in ((setter, fed), (holder, drawn))):
        notes.append(f"line {line.number}: the VSC DC line keeps its schedule, although that is above SMAX")
    return _dc_row(first, second, drawn if holder is first else -fed, drawn - fed, live=True)


def _converter_loss(converter: Line, current: float) -> float:
    kilowatts = converter.value(5, "ALOSS", 0) + converter.value(6, "BLOSS", 0) * 1000 * abs(current)
    return max(kilowatts, converter.value(7, "MINLOSS", 0)) / 1000


def _current(power: float, voltage: float, resistance: float, line: Line) -> float:
    """The smaller root of power = voltage current + resistance current^2."""
    if power == 0:
        return 0.0
    discriminant = voltage * voltage + 4 * resistance * power
    if voltage <= 0 or not 0 <= discriminant < math.inf:
        raise InputError(
            f"line {line.number}: the DC line cannot carry {abs(power):g} MW at {voltage:g} kV; "
            "correct its voltage and resistance, or block it with MDC = 0"
        )
    return 2 * power / (voltage + math.sqrt(discriminant))


def _refuse_multi_terminal_lines(lines: list[Line]) -> None:
    start = 0
    while start < len(lines):
        line = lines[start]
        if line.value(4, "MDC", 0) != 0:
            raise InputError(
                f"line {line.number}: a MULTI-TERMINAL DC line cannot be modelled; replace its converters "
                "with loads, or block it with MDC = 0"
            )
        parts = sum(line.value(index, name) for index, name in enumerate(("NCONV", "NDCBS", "NDCLN"), 1))
        start += len(record_at(lines, start, 1 + int(parts), "MULTI-TERMINAL DC"))
