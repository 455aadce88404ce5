"""Checks MATPOWER-style tables and builds a ``Grid`` from them. Every file format passes through here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from diffopf.errors import InputError
from diffopf.grid.costs import FREE, POLYNOMIAL, convex_costs
from diffopf.grid.model import Bools, Branches, Buses, DcLines, Floats, Generators, Grid, Ints
from diffopf.grid.notices import listed, rows

MAX_ROWS = 1_000_000
REFERENCE, ISOLATED = 3, 4

# The columns that a DC model reads, under MATPOWER's names.
COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "GS": 4, "VA": 8},
    "gen": {"GEN_BUS": 0, "GEN_STATUS": 7, "PMAX": 8, "PMIN": 9},
    "branch": {
        **{"F_BUS": 0, "T_BUS": 1, "BR_R": 2, "BR_X": 3, "RATE_A": 5, "TAP": 8, "SHIFT": 9},
        **{"BR_STATUS": 10, "ANGMIN": 11, "ANGMAX": 12},
    },
    "dcline": {"F_BUS": 0, "T_BUS": 1, "BR_STATUS": 2, "PMIN": 9, "PMAX": 10, "LOSS0": 15, "LOSS1": 16},
}
_MAY_BE_INFINITE = {"PMAX", "PMIN", "RATE_A", "ANGMIN", "ANGMAX", "BR_X"}
BRANCH_WIDTH_WITHOUT_ANGLES = 11

# The first kind of extension is always part of a case; the second only counts when it is switched on.
_REFUSED_FIELDS = {
    "A": ("extra linear constraints", "with the layer's constraints="),
    **dict.fromkeys(("N", "H", "Cw"), ("extra costs", "in gencost")),
    "switch": ("switches", "as branches with x = 0"),
    "bus3p": ("three-phase buses", "as ordinary buses"),
    **dict.fromkeys(("busdc", "dcbus"), ("the buses of a DC grid", "as lines in dcline")),
}
_IGNORED_FIELDS = {
    "reserves": "reserve requirements",
    "if": "interface limits",
    "softlims": "soft limits",
    "ne_branch": "candidate branches",
}
EXTENSIONS = (*_REFUSED_FIELDS, *_IGNORED_FIELDS)

Columns = dict[str, Floats]


def build_grid(case: Mapping[str, Any], name: str, dc_model: str, costs: Any, notes: list[str]) -> Grid:
    """The grid in a PYPOWER-style dict, which is left as it is. What deserves a warning goes to ``notes``."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]
    if missing:
        raise InputError(f"the case has no {listed(missing)}; it needs baseMVA, bus, gen, branch and gencost")
    _check_extensions(case, notes)
    base = _numbers(case["baseMVA"], "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"baseMVA must be one positive number, not {case['baseMVA']!r}")

    buses = _buses(_columns(case, "bus"), notes)
    generators = _generators(_columns(case, "gen"), case.get("gencost"), costs, buses, notes)
    branches = _branches(_columns(case, "branch"), base.item(), dc_model, buses)
    dc_lines = _dc_lines(_columns(case, "dcline"), case.get("dclinecost"), buses, notes)
    _check_references(buses, branches, notes)
    return Grid(name, buses, generators, branches, dc_lines)


def _check_extensions(case: Mapping[str, Any], notes: list[str]) -> None:
    for key, (meaning, remedy) in _REFUSED_FIELDS.items():
        if not _is_empty(case.get(key)):
            raise InputError(
                f"the field {key} holds {meaning}, which are not read; remove it, and state them {remedy}"
            )
    notes.extend(
        f"the {meaning} in the field {key!r} are not modelled"
        for key, meaning in _IGNORED_FIELDS.items()
        if not _is_empty(case.get(key))
    )


def _numbers(value: Any, name: str) -> Floats:
    """A float copy. pandapower's own dicts hold real numbers in complex arrays."""
    try:
        array = np.asarray(value)
        if np.iscomplexobj(array):
            if np.nan_to_num(array.imag).any():
                raise ValueError("it holds complex numbers")
            array = array.real
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers, in rows of equal length ({error})") from None


def _columns(case: Mapping[str, Any], name: str) -> Columns:
    layout = COLUMNS[name]
    width = max(layout.values()) + 1
    given: Any = case.get(name)
    if isinstance(given, list | tuple) or np.ndim(given) > 0:
        check_row_count(name, np.shape(given)[0] if hasattr(given, "shape") else len(given))
    table = np.atleast_2d(_numbers([] if given is None else given, name))
    if table.size == 0:
        table = np.zeros((0, width))
    needed = BRANCH_WIDTH_WITHOUT_ANGLES if name == "branch" else width
    if table.ndim != 2 or table.shape[1] < needed:
        raise InputError(
            f"{name} must be a table of at least {needed} columns, but its shape is {table.shape}"
        )
    if name == "branch" and (table.shape[1] < width or str(case.get("version")) == "1"):
        # Version 1 has no angle limits, and keeps solved flows in their columns.
        table = np.hstack([table[:, :needed], np.zeros((len(table), 2))])

    columns = {column: table[:, index].copy() for column, index in layout.items()}
    for column, values in columns.items():
        bad = np.isnan(values) if column in _MAY_BE_INFINITE else ~np.isfinite(values)
        if bad.any():
            raise InputError(f"{rows(name, bad)}: {column} is {values[bad][0]}; put a number there")
    return columns


def check_row_count(name: str, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{name} has {count:,} rows, and the limit is {MAX_ROWS:,}; reduce the network")


def _buses(bus: Columns, notes: list[str]) -> Buses:
    number, kind = bus["BUS_I"], bus["BUS_TYPE"]
    if (bad := (number != np.round(number)) | (np.abs(number) >= 2**53)).any():
        raise InputError(f"{rows('bus', bad)}: a bus number must be a whole number, not {number[bad][0]:g}")
    labels, counts = np.unique(number, return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"bus number {listed(labels[counts > 1])} is used more than once; renumber the buses"
        )
    if (bad := ~np.isin(kind, (1, 2, REFERENCE, ISOLATED))).any():
        raise InputError(f"{rows('bus', bad)}: BUS_TYPE must be 1, 2, 3 or 4, not {kind[bad][0]:g}")
    live = kind != ISOLATED
    if not live.any():
        raise InputError("the case has no bus in service")
    if (unserved := ~live & (bus["PD"] != 0)).any():
        notes.append(
            f"{bus['PD'][unserved].sum():,.6g} MW of load is left out, because its bus is out of service "
            f"(bus {listed(number[unserved])})"
        )
    return Buses(
        number=number.astype(np.int64),
        in_service=live,
        load=np.where(live, bus["PD"], 0.0),
        shunt=np.where(live, bus["GS"], 0.0),
        is_reference=kind == REFERENCE,
        angle=np.radians(bus["VA"]),
    )


def _bus_rows(labels: Floats, buses: Buses, name: str) -> Ints:
    order = np.argsort(buses.number)
    found = order[np.searchsorted(buses.number, labels, sorter=order).clip(max=len(order) - 1)]
    if (bad := buses.number[found] != labels).any():
        raise InputError(
            f"{rows(name, bad)}: there is no bus {listed(np.unique(labels[bad]))} in the bus table"
        )
    return found.astype(np.int64)


def _check_range(table: Columns, low: str, high: str, live: Bools, name: str) -> None:
    bad = live & ((table[low] > table[high]) | np.isposinf(table[low]) | np.isneginf(table[high]))
    if bad.any():
        raise InputError(
            f"{rows(name, bad)}: nothing lies between {low} = {table[low][bad][0]:g} and "
            f"{high} = {table[high][bad][0]:g}; correct them, or take the element out of service"
        )


def _cost_rows(table: Any, count: int, name: str, owner: str) -> list[Sequence[float]]:
    """One row an element. Rows may differ in length, and a second block, for reactive power, is unused."""
    try:
        found = [
            _numbers(row, name) for row in (table if isinstance(table, list | tuple) else np.asarray(table))
        ]
    except TypeError:
        raise InputError(f"{name} must be a table, not {table!r}") from None
    if found and all(row.ndim == 0 for row in found):
        found = [np.array(found)]
    if len(found) not in (count, 2 * count) or any(row.ndim != 1 for row in found):
        raise InputError(
            f"{name} has {len(found)} rows, but needs one for each of the {count} rows of {owner}"
        )
    return [row.tolist() for row in found[:count]]


def _is_empty(table: Any) -> bool:
    return table is None or (len(table) == 0 if isinstance(table, list | tuple) else 0 in np.shape(table))


def _generator_cost_rows(gencost: Any, costs: Any, count: int) -> list[Sequence[float]]:
    if costs is None:
        if count and _is_empty(gencost):
            raise InputError(
                f"the case has no generator costs; give a price in $/MWh for each of its {count} generators, "
                "in the file's order, with --costs, load_grid(..., costs=[...]) or costs in a study file"
            )
        return _cost_rows(gencost, count, "gencost", "gen") if count else []
    items = costs if isinstance(costs, list | tuple) else np.atleast_1d(costs)
    if any(_numbers(item, "costs").ndim for item in items):
        return _cost_rows(costs, count, "costs", "gen")
    prices = _numbers(costs, "costs")
    if prices.shape != (count,):
        raise InputError(
            f"costs must list one price for each of the {count} generators, but holds {prices.size}"
        )
    return [[POLYNOMIAL, 0, 0, 2, price, 0] for price in prices]


def _generators(gen: Columns, gencost: Any, costs: Any, buses: Buses, notes: list[str]) -> Generators:
    bus = _bus_rows(gen["GEN_BUS"], buses, "gen")
    switched_on = gen["GEN_STATUS"] > 0
    live = switched_on & buses.in_service[bus]
    if (stranded := switched_on & ~live).any():
        notes.append(f"{rows('gen', stranded)}: left out, because the bus is out of service")
    _check_range(gen, "PMIN", "PMAX", live, "gen")
    table = _generator_cost_rows(gencost, costs, len(bus))
    cost = convex_costs(table, gen["PMIN"], gen["PMAX"], live, "gencost" if costs is None else "costs", notes)
    return Generators(bus, live, gen["PMIN"], gen["PMAX"], cost)


def _ends(table: Columns, buses: Buses, name: str) -> tuple[Ints, Ints, Bools]:
    start, end = _bus_rows(table["F_BUS"], buses, name), _bus_rows(table["T_BUS"], buses, name)
    return start, end, (table["BR_STATUS"] > 0) & buses.in_service[start] & buses.in_service[end]


def _is_turned(start: Ints, end: Ints, buses: Buses) -> Bools:
    """The branches that PowerModels turns round, referring their impedance to the other side of the tap.

    It gives parallel branches one direction. From the lower bus number is the one that reproduces
    PGLib's figures.
    """
    count = len(buses.number)
    return np.isin(end * count + start, start * count + end) & (buses.number[start] > buses.number[end])


def _branches(branch: Columns, base_mva: float, dc_model: str, buses: Buses) -> Branches:
    start, end, live = _ends(branch, buses, "branch")
    if (bad := live & (branch["RATE_A"] < 0)).any():
        raise InputError(f"{rows('branch', bad)}: RATE_A is negative; give a limit in MW, or 0 for none")
    unlimited = (branch["ANGMIN"] == 0) & (branch["ANGMAX"] == 0)
    branch["ANGMIN"][unlimited | (branch["ANGMIN"] <= -360)] = -np.inf
    branch["ANGMAX"][unlimited | (branch["ANGMAX"] >= 360)] = np.inf
    _check_range(branch, "ANGMIN", "ANGMAX", live, "branch")

    r, x = branch["BR_R"], branch["BR_X"]
    tap = np.where(branch["TAP"] == 0, 1.0, branch["TAP"])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if dc_model == "matpower":
            reactance = x * tap
            shift = np.radians(branch["SHIFT"])
        else:
            reactance = np.where(r == 0, x, x + r**2 / x)  # the inverse of x / (r^2 + x^2)
            reactance *= np.where(_is_turned(start, end, buses), tap**2, 1.0)
            shift = np.zeros_like(x)
        susceptance = base_mva / reactance
    return Branches(
        from_bus=start,
        to_bus=end,
        in_service=live,
        susceptance=np.where(np.isinf(susceptance), np.inf, susceptance),
        shift=shift,
        limit=np.where(branch["RATE_A"] > 0, branch["RATE_A"], np.inf),
        angle_min=np.radians(branch["ANGMIN"]),
        angle_max=np.radians(branch["ANGMAX"]),
    )


def _dc_lines(line: Columns, dclinecost: Any, buses: Buses, notes: list[str]) -> DcLines:
    start, end, live = _ends(line, buses, "dcline")
    _check_range(line, "PMIN", "PMAX", live, "dcline")
    if (gaining := live & (line["LOSS1"] > 0) & (line["PMIN"] < 0)).any():
        notes.append(
            f"{rows('dcline', gaining)}: the loss is linear in the flow, as in MATPOWER, so a reversed flow "
            "gains power; two one-way lines model the loss in both directions"
        )
    free: list[Sequence[float]] = [FREE] * len(start)
    table = free if _is_empty(dclinecost) else _cost_rows(dclinecost, len(start), "dclinecost", "dcline")
    cost = convex_costs(table, line["PMIN"], line["PMAX"], live, "dclinecost", notes)
    return DcLines(start, end, live, line["PMIN"], line["PMAX"], line["LOSS0"], line["LOSS1"], cost)


def _check_references(buses: Buses, branches: Branches, notes: list[str]) -> None:
    """MATPOWER fixes the angle of every reference bus, which constrains the flows between two of them."""
    references = np.flatnonzero(buses.is_reference)
    if len(references) < 2:
        return
    joins = branches.in_service & (branches.susceptance != 0)
    edges = (np.ones(joins.sum()), (branches.from_bus[joins], branches.to_bus[joins]))
    _, island = connected_components(coo_array(edges, shape=(len(buses.number),) * 2), directed=False)
    spare = np.delete(references, np.unique(island[references], return_index=True)[1])
    if len(spare):
        notes.append(
            f"an island has several reference buses; only its first has a fixed angle, and bus "
            f"{listed(buses.number[spare])} is treated as an ordinary bus"
        )
