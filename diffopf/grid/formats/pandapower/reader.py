"""From a pandapower document to a case.

powerio converts the impedances. What only an OPF needs (who is controllable, loading limits, the costs of
loads) and the tables that powerio skips come from the document.
"""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.costs import FREE, PIECEWISE, POLYNOMIAL
from diffopf.grid.formats.pandapower.branches import set_branches
from diffopf.grid.formats.pandapower.tables import Tables, check_tables, live, tables_of, without_idle_taps
from diffopf.grid.formats.records import Records, Row, parse, records_of
from diffopf.grid.model import Grid, Timeline
from diffopf.grid.notices import OnePeriodNote, listed
from diffopf.grid.storage import Storage
from diffopf.grid.tables import ISOLATED, REFERENCE, islands

CostRows = dict[tuple[str, int], list[float]]


class Case(dict[str, Any]):
    """A PYPOWER dict, and the rows of the controllable storage, which stand last among its generators."""

    stores: list[Row]


def read(text: str, document: dict[str, Any], notes: list[str]) -> Case:
    def is_handled(finding: Any) -> bool:
        if "tabular" in finding.message:
            raise InputError("tabular tap changers cannot be read; give those transformers a plain one")
        return finding.code == "READ.PANDAPOWER.TABLE_UNSUPPORTED" or "_cost`" in finding.message

    net = json.loads(text)["_object"]  # unlike the document, the text has null for NaN
    net = without_idle_taps(json.loads(net, parse_constant=lambda _: None) if isinstance(net, str) else net)
    records = records_of(parse(json.dumps(document | {"_object": net}), "pandapower-json", notes, is_handled))
    tables = tables_of(net)
    check_tables(tables, notes)
    for row in records.bus + records.branch + records.dcline:  # powerio adds 1 to each index
        row.update({key: row[key] - 1 for key in ("BUS_I", "F_BUS", "T_BUS") if key in row})

    costs = _costs(tables)
    _set_buses(records, tables)
    _set_generators(records, tables, costs, notes)
    set_branches(records, tables, notes)
    for row, line in zip(records.dcline, tables["dcline"], strict=True):
        row["cost"] = costs.get(("dcline", line["index"]))
        if line.get("p_mw", 0) < 0:
            row["F_BUS"], row["T_BUS"] = row["T_BUS"], row["F_BUS"]
    if idle := [line["index"] for line in live(tables["dcline"]) if not line.get("p_mw")]:
        notes.append(
            f"dcline {listed(idle)} runs from from_bus to to_bus, though with p_mw = 0 pandapower 3.5 runs "
            "it backwards; the sign of p_mw settles it"
        )
    _leave_out_unsupplied(records, notes)
    case = Case(records.as_case(), genfuel=[row["kind"] for row in records.gen])
    case.stores = [store for store in tables["storage"] if store.get("controllable")]
    return case


def _leave_out_unsupplied(records: Records, notes: list[str]) -> None:
    """pandapower takes the buses that no slack reaches out of service."""
    buses = [bus for bus in records.bus if bus["BUS_TYPE"] != ISOLATED]
    place = {bus["BUS_I"]: index for index, bus in enumerate(buses)}
    ends = [(row["F_BUS"], row["T_BUS"]) for row in records.branch + records.dcline if row["BR_STATUS"]]
    joins = np.array([[place[bus] for bus in pair] for pair in ends if place.keys() >= set(pair)], dtype=int)
    island = islands(len(buses), *joins.reshape(-1, 2).T)
    supplied = {label for label, bus in zip(island, buses, strict=True) if bus["BUS_TYPE"] == REFERENCE}
    cut_off = [bus for label, bus in zip(island, buses, strict=True) if supplied and label not in supplied]
    for bus in cut_off:
        bus["BUS_TYPE"] = ISOLATED
    if cut_off:
        notes.append(
            f"no ext_grid or slack gen reaches bus {listed(bus['BUS_I'] for bus in cut_off)}, so it is taken "
            "out of service, as in pandapower; set slack on a gen there to dispatch that island"
        )


def _costs(tables: Tables) -> CostRows:
    """Cost rows in terms of the power injected, which for a load or a store is minus its p_mw."""
    found = []
    for row in tables["poly_cost"]:
        sign = -1 if row["et"] in ("load", "storage") else 1
        terms = [row.get("cp2_eur_per_mw2", 0), sign * row.get("cp1_eur_per_mw", 0), row.get("cp0_eur", 0)]
        found.append((row, [POLYNOMIAL, 0, 0, 3, *terms]))
    for row in tables["pwl_cost"]:
        if row.get("power_type", "p") != "p":
            continue
        start, end, slope = np.array(row["points"], dtype=float).T
        if (start[1:] != end[:-1]).any():
            raise InputError(f"pwl_cost {row['index']}: each segment must start where the last one ends")
        total = np.cumsum([start[0] * slope[0], *((end - start) * slope)])
        points = np.column_stack([[start[0], *end], total])
        if row["et"] in ("load", "storage"):
            points = points[::-1] * [-1, 1]
        found.append((row, [PIECEWISE, 0, 0, len(points), *points.ravel()]))
    costs: CostRows = {}
    for row, cost in found:
        if costs.setdefault((row["et"], int(row["element"])), cost) is not cost:
            raise InputError(f"{row['et']} {row['element']} has two costs; remove one")
    return costs


def _power(element: Row) -> float:
    return float(element.get("p_mw", 0) * element.get("scaling", 1))


def _set_buses(records: Records, tables: Tables) -> None:
    buses = {row["BUS_I"]: row for row in records.bus}
    for row, bus in zip(records.bus, tables["bus"], strict=True):
        row.update(BUS_TYPE=1 if bus.get("in_service", True) else ISOLATED, PD=0.0)
    for source in live(tables["ext_grid"]) + [gen for gen in live(tables["gen"]) if gen.get("slack")]:
        if buses[source["bus"]]["BUS_TYPE"] == 1:
            buses[source["bus"]].update(BUS_TYPE=REFERENCE, VA=source.get("va_degree", 0))
    for load in live(tables["load"] + tables["storage"]):
        if not load.get("controllable"):
            buses[load["bus"]]["PD"] += _power(load)
    for ward in live(tables["ward"] + tables["xward"]):
        buses[ward["bus"]]["PD"] += ward.get("ps_mw", 0)
        buses[ward["bus"]]["GS"] += ward.get("pz_mw", 0)
    for motor in live(tables["motor"]):
        share = motor.get("loading_percent", 100) / motor.get("efficiency_percent", 100)
        buses[motor["bus"]]["PD"] += motor["pn_mech_mw"] * share * motor.get("scaling", 1)


def _set_generators(records: Records, tables: Tables, costs: CostRows, notes: list[str]) -> None:
    records.gen = []
    unpriced = []
    for kind in ("gen", "ext_grid", "sgen", "load", "storage"):
        for element in tables[kind]:
            is_controllable = kind == "ext_grid" or element.get("controllable", kind == "gen")
            low, high = element.get("min_p_mw", -math.inf), element.get("max_p_mw", math.inf)
            cost = costs.get((kind, element["index"]))
            if kind in ("load", "storage"):
                if not is_controllable:
                    continue
                low, high = -high, -low
            elif not is_controllable and kind == "gen":
                low = high = element.get("p_mw", 0)  # pandapower's OPF does not scale it
            elif not is_controllable:
                low = high = _power(element)
                cost = None
            is_live = element.get("in_service", True)
            if cost is None and is_live and low != high:
                unpriced.append(f"{kind} {element['index']}")
            row = {"GEN_BUS": element["bus"], "GEN_STATUS": is_live, "PMIN": low, "PMAX": high}
            label = element.get("type")  # of a load or an sgen, it may be only the connection
            row["kind"] = kind if label in (None, "", "wye", "delta") else str(label)
            records.gen.append(row | {"cost": cost or (FREE if costs else None)})
    if costs and unpriced:
        notes.append(f"no cost is given for {listed(unpriced)}, so that power is free, as in pandapower")


def with_storage(grid: Grid, elements: list[Row], notes: list[str]) -> Grid:
    """Controllable storage is a generator in one period, and a store in several."""
    generators, cost = grid.generators, grid.generators.cost
    kept, unfit = {}, []
    for row, element in enumerate(elements, start=len(generators.bus) - len(elements)):
        if not generators.in_service[row]:
            continue
        is_curved = cost.quadratic[row] or (cost.kink_rise[row] * cost.kink_at[row]).any()
        can_rest = generators.p_min[row] <= 0 <= generators.p_max[row]
        if can_rest and not is_curved and _has_levels(element):
            kept[row] = element
        else:
            unfit.append(element["index"])
    if unfit:
        notes.append(
            f"storage {listed(unfit)} has no limit on its energy in any period, as in rundcopp; a store "
            "needs 0 <= min_e_mwh <= max_e_mwh, a range of power that holds 0, and one price each way"
        )
    if not kept:
        return grid

    rows, stores = list(kept), kept.values()
    energy = np.array([store["max_e_mwh"] for store in stores])
    storage = Storage(
        bus=grid.buses.number[generators.bus[rows]],
        power=generators.p_max[rows],
        energy=energy,
        charge_power=-generators.p_min[rows],
        min_energy=[store.get("min_e_mwh", 0) for store in stores],
        initial_energy=energy * [store.get("soc_percent", math.nan) for store in stores] / 100,
        charge_cost=-cost.linear[rows],
        discharge_cost=cost.linear[rows] + cost.kink_rise[rows].sum(axis=1),
        name=[f"storage {store['index']}" for store in stores],
    )
    is_store = np.isin(np.arange(len(generators.bus)), rows)
    at_rest = {key: np.where(is_store, 0.0, getattr(generators, key))[None] for key in ("p_min", "p_max")}
    advice = OnePeriodNote(
        f"in one period, controllable {listed(storage.name)} is a generator with no limit on its energy, as "
        "in rundcopp; --periods all, or MultiPeriodLayer with grid.timeline.arguments, uses it as a store "
        "instead. Without those arguments it counts as both"
    )
    notes.append(advice)
    timeline = Timeline(("now",), np.ones(1), np.ones(1), at_rest)
    return replace(grid, storage=storage, timeline=timeline, quiet_storage=True)


def _has_levels(element: Row) -> bool:
    low, high, share = element.get("min_e_mwh", 0), element.get("max_e_mwh"), element.get("soc_percent", 0)
    return all(isinstance(value, int | float) for value in (low, high, share)) and 0 <= low <= high
