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
from diffopf.grid.formats.pandapower.columns import READ, is_known
from diffopf.grid.formats.records import Row, require_numbers
from diffopf.grid.notices import listed

Tables = dict[str, list[Row]]  # a row has its "index", and lacks its empty cells

_REQUIRED = {
    "line": "length_km x_ohm_per_km",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent",
    **dict.fromkeys(("load", "sgen", "storage"), "p_mw"),
}
_NO_ACTIVE_POWER = re.compile(
    r"_?(empty_)?res_.*|.*(geodata|characteristic|curve).*|measurement|group|svc|ssc"
)
_UNMODELLED = {
    ("shunt", "step_dependency_table"): "its power is p_mw times step, not that of its table",
    **dict.fromkeys(
        (("trafo", "tap_dependent_impedance"), ("trafo3w", "tap_dependent_impedance")),
        "its impedance is the stated one, not that of its characteristic",
    ),
}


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
    unknown = {}
    for name in READ:
        filled = dict.fromkeys(key for row in tables[name] for key, cell in row.items() if cell != "")
        unknown[name] = [key for key in filled if not is_known(name, key) and key != "has_no_loading_limit"]
    if listing := [f"{name}: {', '.join(keys)}" for name, keys in unknown.items() if keys]:
        notes.append(f"columns that pandapower does not define are not used ({'; '.join(listing)})")
