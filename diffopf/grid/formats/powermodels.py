"""PowerModels JSON."""

from typing import Any

from diffopf.errors import InputError
from diffopf.grid.formats.records import note_idle_storage, parse, records_of, require_numbers

_REQUIRED = {"load": "pd", "shunt": "gs", "branch": "br_r br_x", "dcline": "loss0 loss1"}
_OPTIONAL = {"gen": "pmin pmax", "branch": "rate_a tap shift angmin angmax", "dcline": "pminf pmaxf"}


def read(text: str, document: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    if document.get("multinetwork") or "nw" in document:
        raise InputError('this is a multinetwork; save one of the networks under "nw" by itself')
    if not isinstance(document.get("per_unit"), bool):
        raise InputError('"per_unit" must be true or false, to say whether powers are in p.u. or in MW')
    for table in (*_REQUIRED, "gen"):
        for key, element in (document.get(table) or {}).items():
            stated = [
                column for column in _OPTIONAL.get(table, "").split() if element.get(column) is not None
            ]
            require_numbers(element, " ".join([_REQUIRED.get(table, ""), *stated]), f"{table} {key}")
    network = parse(text, "powermodels-json", notes, lambda finding: False)
    records = records_of(network)

    # powerio reads a switch's state, but not whether the switch is in service.
    switches = sorted(
        (document.get("switch") or {}).items(), key=lambda item: item[1].get("index", int(item[0]))
    )
    for row, (_, switch) in zip(records.branch[network.n_branches :], switches, strict=True):
        row["BR_STATUS"] &= bool(switch.get("status", 1))

    note_idle_storage(sum(unit["in_service"] for unit in network.storage), notes)
    return records.as_case() | {key: True for key in ("ne_branch",) if document.get(key)}
