"""pandapower JSON, with the meaning that pandapower's own OPF gives it.

powerio converts the impedances. What only an OPF needs (who is controllable, loading limits, the costs of
loads) and the tables that powerio skips come from the document.
"""

import json
import math
import re
from collections import defaultdict
from typing import Any

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.costs import FREE, PIECEWISE, POLYNOMIAL
from diffopf.grid.formats.records import Records, Row, parse, records_of, require_numbers
from diffopf.grid.notices import listed
from diffopf.grid.tables import ISOLATED, REFERENCE

Tables = dict[str, list[Row]]  # a row has its "index", and lacks its empty cells
CostRows = dict[tuple[str, int], list[float]]

_MODELLED = {
    *(
        "bus",
        "line",
        "trafo",
        "trafo3w",
        "impedance",
        "switch",
        "dcline",
        "gen",
        "ext_grid",
        "sgen",
        "load",
        "storage",
    ),
    *("shunt", "ward", "xward", "motor", "poly_cost", "pwl_cost"),
}
_REQUIRED = {
    "line": "length_km x_ohm_per_km",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent",
    **dict.fromkeys(("load", "sgen", "storage"), "p_mw"),
}
_NO_ACTIVE_POWER = re.compile(
    r"_?(empty_)?res_.*|.*(geodata|characteristic|curve).*|measurement|group|svc|ssc"
)
_SWITCH_X_SHARE = 2 / math.sqrt(5)  # of its impedance; pandapower's DC-OPF takes r = x / 2


def read(text: str, document: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    def is_handled(finding: Any) -> bool:
        if "tabular" in finding.message:
            raise InputError("tabular tap changers cannot be read; give those transformers a plain one")
        return finding.code == "READ.PANDAPOWER.TABLE_UNSUPPORTED" or "_cost`" in finding.message

    records = records_of(parse(text, "pandapower-json", notes, is_handled))
    tables = _tables(document["_object"])
    _check_tables(tables, notes)
    records.renumber(lambda number: number - 1)  # powerio adds 1 to each index

    costs = _costs(tables)
    _set_buses(records, tables)
    _set_generators(records, tables, costs, notes)
    _set_branches(records, tables, notes)
    for row, line in zip(records.dcline, tables["dcline"], strict=True):
        row["cost"] = costs.get(("dcline", line["index"]))
        if line.get("p_mw", 0) < 0:
            row["F_BUS"], row["T_BUS"] = row["T_BUS"], row["F_BUS"]
    return records.as_case()


def _tables(net: Any) -> Tables:
    tables: Tables = defaultdict(list)
    for name, value in (json.loads(net) if isinstance(net, str) else net).items():
        if (
            isinstance(value, dict)
            and value.get("_class") == "DataFrame"
            and not _NO_ACTIVE_POWER.fullmatch(name)
        ):
            frame = json.loads(value["_object"])
            for index, cells in zip(frame["index"], frame["data"], strict=True):
                row = {
                    key: cell for key, cell in zip(frame["columns"], cells, strict=True) if cell is not None
                }
                tables[name].append(row | {"index": index})
            if name in ("line", "trafo", "trafo3w") and "max_loading_percent" not in frame["columns"]:
                for row in tables[name]:
                    row["has_no_loading_limit"] = True
    return tables


def _live(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.get("in_service", True)]


def _check_tables(tables: Tables, notes: list[str]) -> None:
    for name, columns in _REQUIRED.items():
        for row in _live(tables[name]):
            require_numbers(row, columns, f"{name} {row['index']}")
    for name, rows in tables.items():
        if name in _MODELLED or not _live(rows):
            continue
        if any("bus" in column for column in rows[0]):
            raise InputError(
                f"the table {name} ({len(_live(rows))} in service) cannot be read; take its elements out of "
                "service, or replace them with lines, loads and generators"
            )
        notes.append(f"the table {name} is not used")
    for trafo in _live(tables["trafo"]):
        if trafo.get("tap2_pos", trafo.get("tap2_neutral")) != trafo.get("tap2_neutral"):
            raise InputError(
                f"trafo {trafo['index']} uses a second tap changer; fold its ratio into vn_hv_kv or vn_lv_kv"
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
        points = np.column_stack(
            [[start[0], *end], np.cumsum([start[0] * slope[0], *((end - start) * slope)])]
        )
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
    for source in _live(tables["ext_grid"]) + [gen for gen in _live(tables["gen"]) if gen.get("slack")]:
        if buses[source["bus"]]["BUS_TYPE"] == 1:
            buses[source["bus"]].update(BUS_TYPE=REFERENCE, VA=source.get("va_degree", 0))
    for load in _live(tables["load"] + tables["storage"]):
        if not load.get("controllable"):
            buses[load["bus"]]["PD"] += _power(load)
    for ward in _live(tables["ward"] + tables["xward"]):
        buses[ward["bus"]]["PD"] += ward.get("ps_mw", 0)
        buses[ward["bus"]]["GS"] += ward.get("pz_mw", 0)
    for motor in _live(tables["motor"]):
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
            records.gen.append(row | {"cost": cost or (FREE if costs else None)})
    if costs and unpriced:
        notes.append(f"no cost is given for {listed(unpriced)}, so that power is free, as in pandapower")


def _loading(element: Row) -> float:
    """The share of its rating that a branch may carry; 0 stands for no limit."""
    percent = element.get("max_loading_percent", 100 if element.get("has_no_loading_limit") else 0)
    return float(element.get("df", 1) * percent / 100)


def _t_to_pi(trafo: Row) -> complex:
    """pandapower's transformer is a T, whose magnetizing branch scales the equivalent series impedance."""
    z, r, y = (trafo.get(key, 0) / 100 for key in ("vk_percent", "vkr_percent", "i0_percent"))
    g = trafo.get("pfe_kw", 0) / 1000 / trafo["sn_mva"]
    impedance = complex(r, math.copysign(math.sqrt(max(z**2 - r**2, 0)), z))
    return 1 + impedance * complex(g, -math.sqrt(max(y**2 - g**2, 0))) / 4


def _set_branches(records: Records, tables: Tables, notes: list[str]) -> None:
    open_switches = [switch for switch in tables["switch"] if not switch.get("closed", True)]
    opened = {(switch["et"], switch["element"]) for switch in open_switches}
    elements = [("l", line) for line in tables["line"]] + [("t", trafo) for trafo in tables["trafo"]]
    for row, (kind, element) in zip(records.branch, elements, strict=True):
        row["BR_STATUS"] &= (kind, element["index"]) not in opened
        row["RATE_A"] *= _loading(element)
        if kind == "t":
            series = complex(row["BR_R"], row["BR_X"]) * _t_to_pi(element)
            row.update(BR_R=series.real, BR_X=series.imag)
    unstated = [
        name
        for name in ("line", "trafo", "trafo3w")
        if any("has_no_loading_limit" in row for row in tables[name])
    ]
    if unstated:
        notes.append(
            f"there is no max_loading_percent for {listed(unstated)}, so flows are held to the ratings, "
            "which pandapower's OPF would not do; set it to 100 to say so, or to 0 for no limit"
        )

    for impedance in tables["impedance"]:
        scale = records.base_mva / impedance["sn_mva"]
        records.branch.append(
            {
                "F_BUS": impedance["from_bus"],
                "T_BUS": impedance["to_bus"],
                "BR_R": impedance["rft_pu"] * scale,
                "BR_X": impedance["xft_pu"] * scale,
                "RATE_A": impedance["sn_mva"],
                "BR_STATUS": impedance.get("in_service", True),
            }
        )
    voltage = {bus["index"]: bus["vn_kv"] for bus in tables["bus"]}
    for switch in tables["switch"]:
        if switch["et"] == "b":
            x = switch.get("z_ohm", 0) * _SWITCH_X_SHARE * records.base_mva / voltage[switch["bus"]] ** 2
            ends = {"F_BUS": switch["bus"], "T_BUS": switch["element"]}
            records.branch.append(ends | {"BR_R": x / 2, "BR_X": x, "BR_STATUS": switch.get("closed", True)})
    cut = {(switch["element"], switch["bus"]) for switch in open_switches if switch["et"] == "t3"}
    records.add_stars(_star(trafo, voltage, cut, records.base_mva) for trafo in tables["trafo3w"])


def _star(
    trafo: Row, voltage: dict[int, float], cut: set[tuple[int, int]], base_mva: float
) -> tuple[list[Row], list[complex]]:
    is_live = trafo.get("in_service", True)
    steps = trafo.get("tap_pos", trafo.get("tap_neutral", 0)) - trafo.get("tap_neutral", 0)
    if "tap_dependency_table" in trafo and not trafo.get("tap_changer_type"):
        steps = 0  # since version 3, a tap counts only if its changer has a type
    is_plain = trafo.get("tap_changer_type", "Ratio") == "Ratio" and not (
        trafo.get("tap_at_star_point") or trafo.get("tap_step_degree")
    )
    if is_live and (trafo.get("tap_dependency_table") or (steps and not is_plain)):
        raise InputError(
            f"trafo3w {trafo['index']}: only a plain ratio tap at a terminal can be read; "
            "replace it with three two-winding transformers"
        )
    windings, pairs = [], []
    for side, following in (("hv", "mv"), ("mv", "lv"), ("lv", "hv")):
        bus = trafo[f"{side}_bus"]
        tap = 1 + (steps * trafo.get("tap_step_percent", 0) / 100 if trafo.get("tap_side") == side else 0)
        # The star point is at the voltage level of the hv bus, and both ends' ratios scale the reactance.
        tap *= trafo[f"vn_{side}_kv"] / voltage[bus] * trafo["vn_hv_kv"] / voltage[trafo["hv_bus"]]
        windings.append(
            {
                "F_BUS": bus,
                "RATE_A": trafo[f"sn_{side}_mva"] * _loading(trafo),
                "TAP": tap,
                "SHIFT": -trafo.get(f"shift_{side}_degree", 0),
                "BR_STATUS": is_live and (trafo["index"], bus) not in cut,
            }
        )
        scale = base_mva / min(trafo[f"sn_{side}_mva"], trafo[f"sn_{following}_mva"]) / 100
        z, r = trafo[f"vk_{side}_percent"], trafo[f"vkr_{side}_percent"]
        pairs.append(scale * complex(r, math.copysign(math.sqrt(z**2 - r**2), z)))
    return windings, pairs
