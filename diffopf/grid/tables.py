"""Checks MATPOWER-style tables and builds a ``Grid`` from them. Every file format passes through here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from diffopf.errors import InputError
from diffopf.grid.columns import CaseTable, check_fields, is_empty, is_text, read_tables, real_numbers
from diffopf.grid.costs import FREE, POLYNOMIAL, GivenCosts, convex_costs
from diffopf.grid.formats.matpower_reserves import read_reserves
from diffopf.grid.model import Bools, Branches, Buses, DcLines, Floats, Generators, Grid, Ints
from diffopf.grid.notices import listed, rows
from diffopf.grid.storage import Storage

REFERENCE, ISOLATED = 3, 4


def build_grid(
    case: Mapping[str, Any], name: str, dc_model: str, costs: GivenCosts | None, notes: list[str]
) -> Grid:
    """The grid in a PYPOWER-style dict, which is left as it is. What deserves a warning goes to ``notes``."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in case]
    if missing:
        raise InputError(f"the case has no {listed(missing)}; it needs baseMVA, bus, gen, branch and gencost")
    check_fields(case, notes)
    base = real_numbers(case["baseMVA"], "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"baseMVA must be one positive number, not {case['baseMVA']!r}")

    tables = read_tables(case, notes)
    buses = _buses(tables["bus"], notes)
    generators = _generators(tables["gen"], case, costs, buses, notes)
    branches = _branches(tables["branch"], base.item(), dc_model, buses, notes)
    dc_lines = _dc_lines(tables["dcline"], case.get("dclinecost"), buses, notes)
    store_bus = _bus_rows(tables["storage"]["storage_bus"], buses, "storage")
    storage = _stores(tables["storage"], buses.in_service[store_bus], notes)
    _check_references(buses, branches, notes)
    reserves = read_reserves(case.get("reserves"), tables["gen"]["RAMP_10"], notes)
    return Grid(name, buses, generators, branches, dc_lines, storage, reserves=reserves)


def _buses(bus: CaseTable, notes: list[str]) -> Buses:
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


def _check_range(table: CaseTable, low: str, high: str, live: Bools, name: str) -> None:
    bad = live & ((table[low] > table[high]) | np.isposinf(table[low]) | np.isneginf(table[high]))
    if bad.any():
        raise InputError(
            f"{rows(name, bad)}: nothing lies between {low} = {table[low][bad][0]:g} and "
            f"{high} = {table[high][bad][0]:g}; correct them, or take the element out of service"
        )


def _cost_rows(table: Any, count: int, name: str, owner: str) -> list[Sequence[float]]:
    """One row an element. Rows may differ in length, and a second block, for reactive power, is unused."""
    try:
        given = table if isinstance(table, list | tuple) else np.asarray(table)
        found = [real_numbers(row, name) for row in given]
    except TypeError:
        raise InputError(f"{name} must be a table, not {table!r}") from None
    if found and all(row.ndim == 0 for row in found):
        found = [np.array(found)]
    if len(found) not in (count, 2 * count) or any(row.ndim != 1 for row in found):
        raise InputError(
            f"{name} has {len(found)} rows, but needs one for each of the {count} rows of {owner}"
        )
    return [row.tolist() for row in found[:count]]


def _generator_cost_rows(gencost: Any, costs: Any, count: int) -> list[Sequence[float]]:
    if costs is None:
        if count and is_empty(gencost):
            raise InputError(
                f"the case has no generator costs; give a price in $/MWh for each of its {count} generators, "
                "in the file's order, with --costs, load_grid(..., costs=[...]) or costs in a study file"
            )
        return _cost_rows(gencost, count, "gencost", "gen") if count else []
    items = costs if isinstance(costs, list | tuple) else np.atleast_1d(costs)
    if any(real_numbers(item, "costs").ndim for item in items):
        return _cost_rows(costs, count, "costs", "gen")
    prices = real_numbers(costs, "costs")
    if prices.shape != (count,):
        raise InputError(
            f"costs must list one price for each of the {count} generators, but holds {prices.size}"
        )
    return [[POLYNOMIAL, 0, 0, 2, price, 0] for price in prices]


def _generators(
    gen: CaseTable, case: Mapping[str, Any], costs: GivenCosts | None, buses: Buses, notes: list[str]
) -> Generators:
    bus = _bus_rows(gen["GEN_BUS"], buses, "gen")
    switched_on = gen["GEN_STATUS"] > 0
    live = switched_on & buses.in_service[bus]
    if (stranded := switched_on & ~live).any():
        notes.append(f"{rows('gen', stranded)}: left out, because the bus is out of service")
    _check_range(gen, "PMIN", "PMAX", live, "gen")
    table = _generator_cost_rows(case.get("gencost"), costs, len(bus))
    cost = convex_costs(table, gen["PMIN"], gen["PMAX"], live, "gencost" if costs is None else "costs", notes)
    ramp = _ramps(gen, live, notes)
    return Generators(
        bus=bus,
        in_service=live,
        p_min=gen["PMIN"],
        p_max=gen["PMAX"],
        cost=cost,
        ramp_up=ramp,
        ramp_down=None if ramp is None else ramp.copy(),
        kind=_kinds(case.get("genfuel"), len(bus), notes),
    )


def _ends(table: CaseTable, buses: Buses, name: str) -> tuple[Ints, Ints, Bools]:
    start, end = _bus_rows(table["F_BUS"], buses, name), _bus_rows(table["T_BUS"], buses, name)
    return start, end, (table["BR_STATUS"] > 0) & buses.in_service[start] & buses.in_service[end]


def _is_turned(start: Ints, end: Ints, buses: Buses) -> Bools:
    """The branches that PowerModels turns round, referring their impedance to the other side of the tap.

    It gives parallel branches one direction, by the order of a hash table. From the lower bus number is
    a guess, fitted to PGLib's case1803_snem.
    """
    count = len(buses.number)
    return np.isin(end * count + start, start * count + end) & (buses.number[start] > buses.number[end])


def _branches(branch: CaseTable, base_mva: float, dc_model: str, buses: Buses, notes: list[str]) -> Branches:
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
            if (turned := live & (tap != 1) & _is_turned(start, end, buses)).any():
                notes.append(
                    f"{rows('branch', turned)}: turned round to run like a parallel branch, which multiplies "
                    "the impedance by TAP squared. PowerModels may turn the other one; give parallel "
                    "branches one direction to settle it"
                )
                reactance *= np.where(turned, tap**2, 1.0)
            shift = np.zeros_like(x)
        susceptance = base_mva / reactance
    has_emergency = _is_stated(branch, "branch", "RATE_C", live, notes)
    return Branches(
        from_bus=start,
        to_bus=end,
        in_service=live,
        susceptance=np.where(np.isinf(susceptance), np.inf, susceptance),
        shift=shift,
        limit=np.where(branch["RATE_A"] > 0, branch["RATE_A"], np.inf),
        angle_min=np.radians(branch["ANGMIN"]),
        angle_max=np.radians(branch["ANGMAX"]),
        emergency_limit=np.where(has_emergency, branch["RATE_C"], np.nan) if has_emergency.any() else None,
    )


def _dc_lines(line: CaseTable, dclinecost: Any, buses: Buses, notes: list[str]) -> DcLines:
    start, end, live = _ends(line, buses, "dcline")
    _check_range(line, "PMIN", "PMAX", live, "dcline")
    if (gaining := live & (line["LOSS1"] > 0) & (line["PMIN"] < 0)).any():
        notes.append(
            f"{rows('dcline', gaining)}: the loss is linear in the flow, as in MATPOWER, so a reversed flow "
            "gains power; two one-way lines model the loss in both directions"
        )
    free: list[Sequence[float]] = [FREE] * len(start)
    table = free if is_empty(dclinecost) else _cost_rows(dclinecost, len(start), "dclinecost", "dcline")
    cost = convex_costs(table, line["PMIN"], line["PMAX"], live, "dclinecost", notes)
    return DcLines(start, end, live, line["PMIN"], line["PMAX"], line["LOSS0"], line["LOSS1"], cost)


def islands(count: int, start: ArrayLike, end: ArrayLike) -> Ints:
    """A label for each of ``count`` buses, equal where lines from ``start`` to ``end`` join them."""
    graph = coo_array((np.ones(np.size(start)), (start, end)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _check_references(buses: Buses, branches: Branches, notes: list[str]) -> None:
    """MATPOWER fixes the angle of every reference bus, which constrains the flows between two of them."""
    references = np.flatnonzero(buses.is_reference)
    joins = branches.in_service & (branches.susceptance != 0)
    island = islands(len(buses.number), branches.from_bus[joins], branches.to_bus[joins])
    spare = np.delete(references, np.unique(island[references], return_index=True)[1])
    if len(spare):
        notes.append(
            f"an island has several reference buses; only its first has a fixed angle, and bus "
            f"{listed(buses.number[spare])} is treated as an ordinary bus"
        )


def _ramps(gen: CaseTable, live: Bools, notes: list[str]) -> Floats | None:
    """MW per hour: twice RAMP_30, as in MOST, or else from the next longest span that is stated.

    MOST holds a unit still if its RAMP_30 is 0, but nearly every case has zeros for want of data.
    """
    by_minute, by_10, by_30 = (
        np.where(_is_stated(gen, "gen", column, live, notes), per_hour * gen[column], np.inf)
        for column, per_hour in (("RAMP_AGC", 60), ("RAMP_10", 6), ("RAMP_30", 2))
    )
    ramp = np.select([gen["RAMP_30"] > 0, gen["RAMP_10"] > 0], [by_30, by_10], by_minute)
    copied = np.isfinite(by_30) & (gen["RAMP_30"] == gen["RAMP_AGC"])
    if (matters := copied & live & (gen["PMIN"] + np.where(copied, by_30, 0) < gen["PMAX"])).any():
        notes.append(
            f"{rows('gen', matters)}: RAMP_30 (MW in 30 minutes) repeats RAMP_AGC (MW a minute), so ramps "
            "between periods take it as MW a minute; set RAMP_AGC to 0 if RAMP_30 is meant"
        )
    ramp = np.where(copied, by_minute, ramp)
    return ramp if np.isfinite(ramp).any() else None


def _is_stated(table: CaseTable, name: str, column: str, live: Bools, notes: list[str]) -> Bools:
    if (negative := live & (table[column] < 0)).any():
        notes.append(f"{rows(name, negative)}: {column} is negative, and is taken as not stated")
    return table[column] > 0


def _kinds(genfuel: object, count: int, notes: list[str]) -> tuple[str, ...] | None:
    if is_empty(genfuel):
        return None
    labels = np.asarray(genfuel, dtype=object).ravel()
    if len(labels) != count or not is_text(labels):
        notes.append(f"genfuel is not read, because it is not one label for each of the {count} generators")
        return None
    return tuple((label.strip() if isinstance(label, str) else "") or "unknown" for label in labels)


def _stores(table: CaseTable, bus_is_live: Bools, notes: list[str]) -> Storage | None:
    """PowerModels' stores in service. Each starts at its ``energy``, and may end anywhere."""
    switched_on = table["status"] != 0
    if (stranded := switched_on & ~bus_is_live).any():
        notes.append(f"{rows('storage', stranded)}: left out, because the bus is out of service")
    live = switched_on & bus_is_live
    if not live.any():
        return None
    store = {column: values[live] for column, values in table.items()}
    try:
        storage = Storage(
            bus=store["storage_bus"],
            power=np.minimum(store["discharge_rating"], store["thermal_rating"]),
            charge_power=np.minimum(store["charge_rating"], store["thermal_rating"]),
            energy=store["energy_rating"],
            initial_energy=store["energy"],
            charge_efficiency=store["charge_efficiency"],
            discharge_efficiency=store["discharge_efficiency"],
            name=[f"store {row + 1}" for row in np.flatnonzero(live)],
        )
    except InputError as error:  # one period can do without it
        notes.append(f"storage is left out: {error}")
        return None
    notes.extend(
        f"{rows('storage', lossy)}: the loss in {column} is not modelled"
        for column in ("r", "p_loss")
        if (lossy := live & (table[column] != 0)).any()
    )
    return storage
