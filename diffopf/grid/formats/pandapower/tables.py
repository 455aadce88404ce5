"""The tables of a pandapower document, and what in them is not modelled.

A document is read as plain JSON. pandapower's ``from_json`` would import the modules that it names.
"""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from diffopf.errors import InputError
from diffopf.grid.formats.records import Row, require_numbers
from diffopf.grid.notices import listed

Tables = dict[str, list[Row]]  # a row has its "index", and lacks its empty cells

BRANCHES = ("line", "trafo", "trafo3w")
_REQUIRED = {
    "line": "length_km x_ohm_per_km",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent",
    **dict.fromkeys(("load", "sgen", "storage"), "p_mw"),
}
_NO_ACTIVE_POWER = re.compile(
    r"_?(empty_)?res_.*|.*(geodata|characteristic|curve).*|measurement|group|svc|ssc"
)
_STATED_IMPEDANCE = "its impedance is the stated one, not that of its characteristic"
_UNMODELLED = {
    ("shunt", "step_dependency_table"): "its power is p_mw times step, not that of its table",
    ("trafo", "tap_dependent_impedance"): _STATED_IMPEDANCE,
    ("trafo3w", "tap_dependent_impedance"): _STATED_IMPEDANCE,
}

_POWER = "bus p_mw scaling controllable min_p_mw max_p_mw"
_TAP = """tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type tap_phase_shifter
    tap_dependency_table tap_dependent_impedance pfe_kw i0_percent max_loading_percent"""
_WINDINGS = " ".join(
    f"{side}_bus sn_{side}_mva vn_{side}_kv vk_{side}_percent vkr_{side}_percent"
    for side in ("hv", "mv", "lv")
)

# Each is modelled, or named in a note or a refusal when it is set.
READ = {
    "bus": "vn_kv",
    "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km max_i_ka df parallel max_loading_percent",
    "trafo": f"""{_TAP} hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent shift_degree parallel df
        tap2_pos tap2_neutral leakage_resistance_ratio_hv leakage_reactance_ratio_hv""",
    "trafo3w": f"{_TAP} {_WINDINGS} shift_mv_degree shift_lv_degree tap_at_star_point loss_side",
    "impedance": "from_bus to_bus rft_pu xft_pu sn_mva",
    "switch": "bus element et closed z_ohm",
    "dcline": "from_bus to_bus p_mw loss_percent loss_mw max_p_mw",
    "gen": f"{_POWER} slack",
    "ext_grid": "bus va_degree controllable min_p_mw max_p_mw",
    "sgen": _POWER,
    "load": _POWER,
    "storage": f"{_POWER} soc_percent min_e_mwh max_e_mwh",
    "shunt": "bus p_mw vn_kv step step_dependency_table",
    "ward": "bus ps_mw pz_mw",
    "xward": "bus ps_mw pz_mw",
    "motor": "bus pn_mech_mw loading_percent efficiency_percent scaling",
    "poly_cost": "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2",
    "pwl_cost": "element et power_type points",
}

# None of these enters rundcopp. A standard type's values were copied into the row when it was made.
_INERT = {
    "labels": r"name|type|std_type|zone|geo|geodata|coords|description|sn_mva|vn_kv|in_ka",
    "reactive power": r".*(q_|qs_|qz_|_q_|mvar).*|reactive_capability_curve|curve_style|cos_phi(_n)?",
    "voltage": r".*vm_.*pu|const_[zi]_(p_)?percent|slack_weight|[rx]_ohm|oltc",
    "admittance to ground, and the reverse direction": r"c_nf_per_km|g_us_per_km|[gb][ft]_pu|[rx]tf_pu",
    "ranges of steps": r"tap2?_(min|max)|max_step|id_characteristic_table|vkr?_.*percent_characteristic",
    "a second tap at rest": r"tap2_(side|step_percent|step_degree|changer_type|phase_shifter)",
    "zero sequence": r"[a-z]+0_(.*_km|pu|.*percent|rx|hv_partial)|r0x0_m..|x0x_m..|vector_group|[rx]n_ohm",
    "short circuits": r"k|kappa|rx(_m..)?|s_sc_m.._mva|lrc_pu|max_ik_ka|current_source|generator_type"
    r"|xdss_pu|rdss_ohm|p[gt]_percent|power_station_(trafo|unit)|endtemp_degree|efficiency_n_percent",
    "temperature": r"alpha|tdpf|.*temperature_degree_celsius|wind_.*|solar_.*|emissivity|r_theta_.*"
    r"|conductor_outer_diameter_m|mc_joule_per_m_k",
    "PowerModels' redispatch": r"redispatch_(up|down)_eur_per_mw|cq0_eur",
}
_IS_INERT = re.compile("|".join(_INERT.values()))


def json_of(net: Mapping[str, object]) -> str:
    """A live network as ``to_json`` would store it, less its results and its controllers' objects."""
    stored = {name: net[name] for name in ("name", "version", "format_version") if name in net}
    stored |= {name: float(str(net[name])) for name in ("sn_mva", "f_hz") if name in net}
    for name, frame in net.items():
        if isinstance(frame, pd.DataFrame) and not _NO_ACTIVE_POWER.fullmatch(name):
            plain = frame.drop(columns="object", errors="ignore")
            text = plain.to_json(orient="split", double_precision=15, default_handler=str)
            stored[name] = {"_class": "DataFrame", "_object": text, "orient": "split"}
    return json.dumps({"_class": "pandapowerNet", "_object": stored}, default=str)


def without_idle_taps(net: dict[str, Any]) -> dict[str, Any]:
    """A tap without a neutral position has no effect in pandapower, where powerio would count it from 0."""
    for name in net.keys() & {"trafo", "trafo3w"}:
        frame = json.loads(net[name]["_object"])
        if "tap_pos" in frame["columns"] and "tap_neutral" in frame["columns"]:
            position, neutral = map(frame["columns"].index, ("tap_pos", "tap_neutral"))
            for cells in frame["data"]:
                if cells[neutral] is None:
                    cells[position] = None
            net = net | {name: net[name] | {"_object": json.dumps(frame)}}
    return net


def tables_of(net: dict[str, Any]) -> Tables:
    tables: Tables = defaultdict(list)
    for name, value in net.items():
        is_frame = isinstance(value, dict) and value.get("_class") == "DataFrame"
        if not is_frame or _NO_ACTIVE_POWER.fullmatch(name):
            continue
        frame = json.loads(value["_object"])
        for index, cells in zip(frame["index"], frame["data"], strict=True):
            row = {key: cell for key, cell in zip(frame["columns"], cells, strict=True) if cell is not None}
            if name in BRANCHES and "max_loading_percent" not in frame["columns"]:
                row["has_no_loading_limit"] = True
            tables[name].append(row | {"index": index})
    return tables


def live(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.get("in_service", True)]


def check_tables(tables: Tables, notes: list[str]) -> None:
    for name, columns in _REQUIRED.items():
        for row in live(tables[name]):
            require_numbers(row, columns, f"{name} {row['index']}")
    for name, rows in tables.items():
        if name in READ or not live(rows):
            continue
        if any("bus" in column for column in rows[0]):
            raise InputError(
                f"the table {name} ({len(live(rows))} in service) cannot be read; take its elements out of "
                "service, or replace them with lines, loads and generators"
            )
        notes.append(f"the table {name} is not used")
    for trafo in live(tables["trafo"]):
        if trafo.get("tap2_pos", trafo.get("tap2_neutral")) != trafo.get("tap2_neutral"):
            raise InputError(
                f"trafo {trafo['index']} uses a second tap changer; fold its ratio into vn_hv_kv or vn_lv_kv"
            )
    for (name, column), outcome in _UNMODELLED.items():
        if found := [row["index"] for row in live(tables[name]) if row.get(column)]:
            notes.append(f"{name} {listed(found)}: {column} is not modelled, so {outcome}")
    unknown = {name: _unknown_columns(name, tables[name]) for name in READ}
    if listing := [f"{name}: {', '.join(keys)}" for name, keys in unknown.items() if keys]:
        notes.append(f"columns that pandapower does not define are not used ({'; '.join(listing)})")


def _unknown_columns(table: str, rows: list[Row]) -> list[str]:
    known = ("index", "in_service", "has_no_loading_limit", *READ[table].split())
    filled = dict.fromkeys(key for row in rows for key, cell in row.items() if cell != "")
    return [key for key in filled if key not in known and not _IS_INERT.fullmatch(key)]
