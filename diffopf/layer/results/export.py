"""A dispatch as data frames, JSON and CSV. ``members`` and ``periods`` label it, as in ``labelled.py``.

A dispatch is written in the first version that can hold it, so that that version's readers keep working.
"""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from diffopf.io.files import check_destination, csv_text, json_text, write_atomically
from diffopf.layer.results import labelled
from diffopf.layer.results.solved import Solved

FORMAT = "diffopf.dispatch"
SUFFIXES = (".json", ".csv")
_MONEY = ("objective", "generation_cost", "shed_cost", "var", "cvar", "gap")
_UNITS = {
    **dict.fromkeys(("generation", "wind", "shed", "flow", "dc_flow", "primal_residual"), "MW"),
    **dict.fromkeys(("p_min", "p_max", "capacity", "limit"), "MW"),
    **dict.fromkeys(("lmp", "lmp_energy", "lmp_congestion", "line_price", "dual_residual"), "$/MWh"),
    "angle": "rad",
}
_UNITS_SINCE_2 = {
    **dict.fromkeys(("load", "charge", "discharge", "spill", "storage_power"), "MW"),
    **dict.fromkeys(("energy", "storage_energy"), "MWh"),
    **dict.fromkeys(("period_hours", "cost_hours"), "h"),
    "price": "$/MWh",
}
_UNITS_SINCE_3 = {
    **dict.fromkeys(
        (*labelled.HELD, "up_requirement", "down_requirement", "up_shortage", "down_shortage"), "MW"
    ),
    **dict.fromkeys(("up_price", "down_price"), "$/MWh"),
}
_LOST = ("lost", "lost_from_bus", "lost_to_bus")


def money_unit(dispatch: Solved) -> str:
    return "$/h" if dispatch.period_hours is None else "$"


def to_frames(
    dispatch: Solved, members: pd.Index | None = None, *, periods: pd.Index | None = None
) -> dict[str, pd.DataFrame]:
    """The summary and a table for each kind of element. Unsolved members hold NaN."""
    return labelled.frames_of(dispatch, labelled.version_of(dispatch) == 1, members, periods)


def to_json(
    dispatch: Solved,
    members: pd.Index | None = None,
    extra: Mapping[str, Any] | None = None,
    *,
    periods: pd.Index | None = None,
) -> str:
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
    content |= {
        name: labels | results
        for name, (labels, results) in labelled.columns_of(dispatch, version == 1).items()
    }
    if (pairs := labelled.outage_pairs(dispatch, members, periods)) is not None:
        content["outages"] = pairs.to_dict("list")
    return json_text({**content, "units": _units(dispatch, version)})


def to_csv(dispatch: Solved, members: pd.Index | None = None, *, periods: pd.Index | None = None) -> str:
    """One line per number, so that all tables fit one file and a pivot table can arrange them."""
    version = labelled.version_of(dispatch)
    plain = version == 1
    axes = [*labelled.batch_labels(dispatch, members), *labelled.period_labels(dispatch, periods)]
    places = [*axes, "table", "element", "bus", "to_bus", *(() if dispatch.outages is None else _LOST)]
    quantities = {name: list(table.results) for name, table in labelled.columns_of(dispatch, plain).items()}
    quantities |= {"periods": ["period_hours", "cost_hours"], "outages": ["flow", "price"]}
    head = {"table": ["format"], "element": FORMAT, "quantity": "version", "value": version}
    parts = [pd.DataFrame(head)]
    for name, frame in labelled.frames_of(dispatch, plain, members, periods).items():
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
    members: pd.Index | None = None,
    extra: Mapping[str, Any] | None = None,
    *,
    periods: pd.Index | None = None,
) -> None:
    """Write JSON or CSV, by the path's ending. ``extra`` holds further entries for JSON."""
    path = check_destination(path, SUFFIXES)
    if path.suffix.lower() == ".json":
        write_atomically(path, to_json(dispatch, members, extra, periods=periods))
    else:
        write_atomically(path, to_csv(dispatch, members, periods=periods))


def _units(dispatch: Solved, version: int) -> dict[str, str]:
    units = dict.fromkeys(_MONEY, money_unit(dispatch)) | _UNITS | (_UNITS_SINCE_2 if version > 1 else {})
    if version > 2:
        units |= _UNITS_SINCE_3 | dict.fromkeys(("reserve_cost", "scenario_cost"), money_unit(dispatch))
    return units | ({"angle_price": "$/h/rad"} if "angle_price" in labelled.line_prices(dispatch) else {})
