"""A dispatch as JSON and CSV. ``members`` and ``periods`` label it, as in ``labelled.py``.

A dispatch is written in the first version that can hold it, so that that version's readers keep working.
"""

from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from diffopf.io.files import check_destination, csv_text, json_text, write_atomically
from diffopf.layer.results import labelled
from diffopf.layer.results.labelled import Labels
from diffopf.layer.results.solved import Solved

Entries = dict[str, Any] | None  # further ones for JSON
FORMAT = "diffopf.dispatch"
SUFFIXES = (".json", ".csv")
_MONEY = "money"  # $/h for one period, and $ over several
# The first version that has it, the unit, and the quantities.
_UNITS = (
    (1, _MONEY, ("objective", "generation_cost", "shed_cost", "var", "cvar", "gap")),
    (1, "MW", ("generation", "wind", "shed", "flow", "dc_flow", "primal_residual")),
    (1, "MW", ("p_min", "p_max", "capacity", "limit")),
    (1, "$/MWh", ("lmp", "lmp_energy", "lmp_congestion", "line_price", "dual_residual")),
    (1, "rad", ("angle",)),
    (2, "MW", ("load", "charge", "discharge", "spill", "storage_power")),
    (2, "MWh", ("energy", "storage_energy")),
    (2, "h", ("period_hours", "cost_hours")),
    (2, "$/MWh", ("price",)),
    (3, "MW", (*labelled.HELD, "up_requirement", "down_requirement", "up_shortage", "down_shortage")),
    (3, "$/MWh", ("up_price", "down_price")),
    (3, _MONEY, ("reserve_cost", "scenario_cost")),
)
_LOST = ("lost", "lost_from_bus", "lost_to_bus")


def money_unit(dispatch: Solved) -> str:
    return "$/h" if dispatch.period_hours is None else "$"


def to_json(dispatch: Solved, members: Labels = None, periods: Labels = None, extra: Entries = None) -> str:
    """Each table as an object of columns. Results are nested lists with the batch's axes in front."""
    extra = extra or {}
    # A redispatch changes what total_cost means.
    version = max(labelled.version_of(dispatch), 2 if "redispatch" in extra else 1)
    content: dict[str, Any] = {"format": FORMAT, "version": version, "grid": dispatch.grid.name}
    content["batch"] = dispatch.status.shape
    if members is not None:
        content["members"] = labelled.batch_labels(dispatch, members)
    if times := labelled.period_labels(dispatch, periods):
        content["periods"] = times | labelled.period_lengths(dispatch)
    if (totals := labelled.total_columns(dispatch)) is not None:
        content["totals"] = totals.labels | totals.results
    content |= extra
    for name, table in labelled.columns_of(dispatch, version == 1).items():
        content[name] = table.labels | table.results
    if (pairs := labelled.outage_pairs(dispatch, members, periods)) is not None:
        content["outages"] = pairs.to_dict("list")
    return json_text({**content, "units": _units(dispatch, version)})


def to_csv(dispatch: Solved, members: Labels = None, periods: Labels = None) -> str:
    """One line per number, so that all tables fit one file and a pivot table can arrange them."""
    version = labelled.version_of(dispatch)
    axes = [*labelled.batch_labels(dispatch, members), *labelled.period_labels(dispatch, periods)]
    places = [*axes, "table", "element", "bus", "to_bus", *(() if dispatch.outages is None else _LOST)]
    tables = labelled.columns_of(dispatch, version == 1)
    quantities = {name: list(table.results) for name, table in tables.items()}
    quantities |= {"periods": ["period_hours", "cost_hours"], "outages": ["flow", "price"]}
    head = {"table": ["format"], "element": FORMAT, "quantity": "version", "value": version}
    parts = [pd.DataFrame(head)]
    for name, frame in labelled.frames_of(dispatch, members, periods).items():
        key = frame.index.names[-1]
        flat = frame.reset_index(drop=key is None)
        if name == "summary":
            flat["element"] = flat["status"]
            flat["status"] = dispatch.status.flatten().cpu().numpy()
        else:
            flat["element"] = np.arange(1, len(flat) + 1) if name == "periods" else flat[key]
        flat = flat.rename(columns={"from_bus": "bus"}).assign(table=name)
        own = [place for place in places if place in flat]
        # Whole numbers must stay whole beside the empty cells of other tables.
        flat = flat.astype({place: "Int64" for place in own if flat[place].dtype.kind == "i"})
        parts.append(
            flat.astype({"element": str}).melt(own, quantities.get(name, list(frame)), "quantity", "value")
        )
    lines = pd.concat([part for part in parts if len(part)], ignore_index=True)
    lines = lines[~lines["value"].isin([np.inf, -np.inf])]  # no bound, and no number to a spreadsheet
    lines = lines.assign(unit=lines["quantity"].map(_units(dispatch, version)))
    return csv_text(lines.reindex(columns=[*places, "quantity", "value", "unit"]))


def save(
    dispatch: Solved,
    path: str | PathLike[str],
    members: Labels = None,
    periods: Labels = None,
    extra: Entries = None,
) -> None:
    """Write JSON or CSV, by the path's ending."""
    path = check_destination(path, SUFFIXES)
    write = partial(to_json, extra=extra) if path.suffix.lower() == ".json" else to_csv
    write_atomically(path, write(dispatch, members, periods))


def _units(dispatch: Solved, version: int) -> dict[str, str]:
    units = {name: unit for since, unit, names in _UNITS if since <= version for name in names}
    units |= {name: money_unit(dispatch) for name, unit in units.items() if unit == _MONEY}
    return units | ({"angle_price": "$/h/rad"} if "angle_price" in labelled.line_prices(dispatch) else {})
