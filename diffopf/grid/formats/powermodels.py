"""PowerModels JSON."""

import math
from typing import Any

from diffopf.errors import InputError
from diffopf.grid.columns import is_text
from diffopf.grid.formats.records import Row, note_conductances, parse, records_of, require_numbers, stores_of
from diffopf.grid.notices import listed

_REQUIRED = {
    **{"load": "pd", "shunt": "gs", "branch": "br_r br_x", "dcline": "loss0 loss1"},
    "storage": "energy energy_rating charge_rating discharge_rating charge_efficiency discharge_efficiency",
}
_OPTIONAL = {
    "gen": "pmin pmax ramp_agc ramp_10 ramp_30",
    "branch": "rate_a rate_c tap shift angmin angmax",
    "dcline": "pminf pmaxf pmint pmaxt",
    "storage": "thermal_rating r p_loss",
    "switch": "thermal_rating",
}
# The other keys that are read, and those that bear only on voltage, on commitment or on a past solution.
_KNOWN = {
    "bus": "bus_i bus_type va vm vmin vmax base_kv area zone lam_p lam_q mu_vmax mu_vmin lam_kcl_r lam_kcl_i",
    "load": "load_bus status qd",
    "shunt": "shunt_bus status bs",
    "gen": "gen_bus gen_status model ncost cost startup shutdown pg qg qmin qmax vg mbase pc1 pc2 qc1min "
    "qc1max qc2min qc2max ramp_q apf mu_pmax mu_pmin mu_qmax mu_qmin",
    "branch": "f_bus t_bus br_status transformer g_fr g_to b_fr b_to br_b rate_b pf pt qf qt mu_sf mu_st "
    "mu_angmin mu_angmax mu_sm_fr mu_sm_to",
    "dcline": "f_bus t_bus br_status model ncost cost startup shutdown mp_pmin mp_pmax pf pt qf qt vf vt "
    "qminf qmaxf qmint qmaxt mu_pmin mu_pmax mu_qminf mu_qmaxf mu_qmint mu_qmaxt",
    "storage": "storage_bus status ps qs qmin qmax x q_loss",
    "switch": "f_bus t_bus status state psw qsw",
}
_KNOWN_AT_TOP = (*_KNOWN, "baseMVA", "per_unit", "source_version", "time_elapsed")


def read(text: str, document: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    if document.get("multinetwork") or "nw" in document:
        raise InputError('this is a multinetwork; save one of the networks under "nw" by itself')
    if not isinstance(document.get("per_unit"), bool):
        raise InputError('"per_unit" must be true or false, to say whether powers are in p.u. or in MW')
    tables = {name: _checked_table(document, name, notes) for name in _KNOWN}
    network = parse(text, "powermodels-json", notes)
    records = records_of(network)
    records.storage = stores_of(network)
    note_conductances(network, "g_fr and g_to", notes)
    megawatts = network.base_mva if document["per_unit"] else 1.0

    for row, branch in zip(records.branch, tables["branch"], strict=False):
        for key, unlimited in (("angmin", -360), ("angmax", 360)):
            if branch.get(key) is None:  # powerio makes it 0, which binds if the other is stated
                row[key.upper()] = unlimited
    for row, switch in zip(records.branch[network.n_branches :], tables["switch"], strict=True):
        row["BR_STATUS"] &= bool(switch.get("status", 1))  # powerio reads only whether it is closed
    for row, line in zip(records.dcline, tables["dcline"], strict=True):
        _set_bounds(row, line, megawatts)
    for row, store in zip(records.storage, tables["storage"], strict=True):
        for key in ("energy_rating", "charge_rating", "discharge_rating", "thermal_rating"):
            if store.get(key) in (None, math.inf):  # powerio makes it 0
                row[key] = math.inf
    if records.storage and document.get("time_elapsed", 1) != 1:
        notes.append(
            f"time_elapsed is not read; give period_hours={document['time_elapsed']} for such periods"
        )

    fuels = [gen.get("fuel") for gen in tables["gen"]]
    if not any(fuels):  # as PowerModels converts MATPOWER's genfuel
        fuels = [row.get("col_1") for row in _in_order(document.get("genfuel") or {})]
    others = {key: True for key, value in document.items() if key not in _KNOWN_AT_TOP and _matters(value)}
    return others | records.as_case() | {"genfuel": [fuel or "" for fuel in fuels]}


def _in_order(table: dict[str, Row]) -> list[Row]:
    return [table[key] for key in sorted(table, key=lambda key: table[key].get("index") or int(key))]


def _matters(value: object) -> bool:
    """Whether this is anything but labels and zeros."""
    if isinstance(value, dict):
        return any(_matters(item) for key, item in value.items() if key not in ("index", "source_id"))
    return bool(value) and not is_text(value)


def _checked_table(document: dict[str, Any], name: str, notes: list[str]) -> list[Row]:
    table = document.get(name) or {}
    required, optional = _REQUIRED.get(name, "").split(), _OPTIONAL.get(name, "").split()
    known = {*required, *optional, *_KNOWN[name].split(), "index", "source_id"}
    unread: dict[str, list[str]] = {}
    for key, element in table.items():
        stated = [column for column in optional if element.get(column) is not None]
        require_numbers(element, " ".join(required + stated), f"{name} {key}")
        if "cost" in known and element.get("cost") is not None and "ncost" in element:
            count = element["ncost"] * (2 if element.get("model") == 1 else 1)
            if count != len(element["cost"]):
                raise InputError(
                    f"{name} {key}: ncost calls for {count} numbers, but cost holds {len(element['cost'])}"
                )
        for column in sorted(element.keys() - known):
            if _matters(element[column]):
                unread.setdefault(column, []).append(key)
    notes.extend(f"{name} {listed(keys)}: {column!r} is not modelled" for column, keys in unread.items())
    return _in_order(table)


def _set_bounds(row: Row, line: Row, megawatts: float) -> None:
    """PowerModels bounds the power at both ends. powerio goes by MATPOWER's bounds, which it only keeps."""

    def sent(key: str) -> float:
        """The power that leaves the first bus when this bound binds. Both ends count power into the line."""
        power = line[key] if key[-1] == "f" else (line["loss0"] - line[key]) / (1 - line["loss1"])
        return megawatts * power

    for column, keys, tightest in (("PMIN", ("pminf", "pmaxt"), max), ("PMAX", ("pmaxf", "pmint"), min)):
        bound = tightest((sent(key) for key in keys if line.get(key) is not None), default=row[column])
        row[column] = round(bound, 9)  # so that the bounds of a fixed power do not cross
