"""PowerModels JSON."""

from typing import Any

from diffopf.errors import InputError
from diffopf.grid.formats.records import note_idle_storage, parse, records_of


def read(text: str, document: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    if document.get("multinetwork") or "nw" in document:
        raise InputError('this is a multinetwork; save one of the networks under "nw" by itself')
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
