"""The DC lines of a PSS/E RAW file, each fixed at its scheduled power. Units are kV, kA, ohm and MW."""

import math

from diffopf.errors import InputError
from diffopf.grid.formats.raw import Line, Raw, record_at
from diffopf.grid.formats.records import Row

_HOLDS_VOLTAGE, _HOLDS_POWER = 1, 2


def dc_lines(raw: Raw, notes: list[str]) -> list[Row]:
    """The two-terminal lines, then the VSC lines."""
    _refuse_multi_terminal_lines(raw.sections["MULTI-TERMINAL DC"])
    return [
        *(_two_terminal(*record) for record in raw.records("TWO-TERMINAL DC", 3)),
        *(_vsc(line, first, second, notes) for line, first, second in raw.records("VSC DC LINE", 3)),
    ]


def _row(start: Line, end: Line, sent: float = 0.0, loss: float = 0.0, live: bool = False) -> Row:
    ends = {"F_BUS": start.value(0, "the bus"), "T_BUS": end.value(0, "the bus")}
    return ends | {"BR_STATUS": live, "PMIN": sent, "PMAX": sent, "LOSS0": loss, "cost": None}


def _two_terminal(line: Line, rectifier: Line, inverter: Line) -> Row:
    mode = line.value(1, "MDC", 0)
    if mode == 0:
        return _row(rectifier, inverter)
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
    return _row(rectifier, inverter, (voltage - compounding * current) * current + loss, loss, live=True)


def _vsc(line: Line, first: Line, second: Line, notes: list[str]) -> Row:
    types = first.value(1, "TYPE", 0), second.value(1, "TYPE", 0)
    if line.value(1, "MDC", 1) == 0 or 0 in types:
        return _row(first, second)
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
    return _row(first, second, drawn if holder is first else -fed, drawn - fed, live=True)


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
