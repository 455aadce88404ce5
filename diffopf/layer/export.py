"""A dispatch as labelled tables, JSON and CSV.

``members``, wherever it is taken, labels a batch with one axis: its hours, say, as a named pandas Index.
"""

from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffopf.backends.problem import Status
from diffopf.errors import InputError
from diffopf.io.files import check_destination, csv_text, json_text, write_atomically
from diffopf.layer.solved import Solved

FORMAT, VERSION = "diffopf.dispatch", 1
SUFFIXES = (".json", ".csv")
UNITS = {
    **dict.fromkeys(("objective", "generation_cost", "shed_cost", "var", "cvar", "gap"), "$/h"),
    **dict.fromkeys(("generation", "wind", "shed", "flow", "dc_flow", "primal_residual"), "MW"),
    **dict.fromkeys(("p_min", "p_max", "capacity", "limit"), "MW"),
    **dict.fromkeys(("lmp", "lmp_energy", "lmp_congestion", "line_price", "dual_residual"), "$/MWh"),
    "angle": "rad",
}
_SUMMARY = ("objective", "generation_cost", "shed_cost", "var", "cvar", "multiplier")
_EVIDENCE = ("primal_residual", "dual_residual", "gap")


class _Table(NamedTuple):
    labels: dict[str, np.ndarray]  # [rows] each; the first one names the row
    results: dict[str, np.ndarray]  # [..., rows] each; the summary has neither labels nor rows


def to_frames(dispatch: Solved, members: pd.Index | None = None) -> dict[str, pd.DataFrame]:
    """The tables summary, generators, farms, buses, branches and dc_lines. Unsolved members hold NaN."""
    batch = _batch_labels(dispatch, members)
    count = dispatch.status.numel()
    frames = {}
    for name, (labels, results) in _tables(dispatch).items():
        rows = len(next(iter(labels.values()))) if labels else 1
        frame = pd.DataFrame(
            {
                **{key: index.repeat(rows) for key, index in batch.items()},
                **{key: np.tile(values, count) for key, values in labels.items()},
                **{key: values.reshape(count * rows) for key, values in results.items()},
            }
        )
        keys = [*batch, *list(labels)[:1]]
        frames[name] = frame.set_index(keys) if keys else frame
    return frames


def to_json(dispatch: Solved, members: pd.Index | None = None, extra: Mapping[str, Any] | None = None) -> str:
    """Each table as an object of columns. Results are nested lists with the batch's axes in front."""
    labels = _batch_labels(dispatch, members)
    head = {"format": FORMAT, "version": VERSION, "grid": dispatch.grid.name, "batch": dispatch.status.shape}
    named = {} if members is None else {"members": labels}
    tables = {name: {**table.labels, **table.results} for name, table in _tables(dispatch).items()}
    return json_text({**head, **named, **(extra or {}), **tables, "units": UNITS})


def to_csv(dispatch: Solved, members: pd.Index | None = None) -> str:
    """One line per number, so that all tables fit one file and a pivot table can arrange them."""
    batch, tables = list(_batch_labels(dispatch, members)), _tables(dispatch)
    parts = [pd.DataFrame({"table": ["format"], "element": FORMAT, "quantity": "version", "value": VERSION})]
    for name, frame in to_frames(dispatch, members).items():
        labels, results = tables[name]
        flat = frame.reset_index(drop=not (batch or labels))
        if name == "summary":
            flat["element"] = flat["status"]
            flat["status"] = dispatch.status.flatten().cpu().numpy()
        else:
            flat["element"] = flat[next(iter(labels))]
        flat = flat.rename(columns={"from_bus": "bus"}).assign(table=name)
        places = [key for key in (*batch, "table", "element", "bus", "to_bus") if key in flat]
        # Whole numbers must stay whole beside the empty cells of other tables.
        flat = flat.astype({key: "Int64" for key in places if flat[key].dtype.kind == "i"})
        flat = flat.astype({"element": str})
        parts.append(flat.melt(places, list(results), "quantity", "value"))
    lines = pd.concat([part for part in parts if len(part)], ignore_index=True)
    lines["unit"] = lines["quantity"].map(UNITS)
    return csv_text(
        lines.reindex(columns=[*batch, "table", "element", "bus", "to_bus", "quantity", "value", "unit"])
    )


def save(
    dispatch: Solved,
    path: str | PathLike[str],
    members: pd.Index | None = None,
    extra: Mapping[str, Any] | None = None,
) -> None:
    """Write JSON or CSV, by the path's ending. ``extra`` holds further entries for JSON."""
    path = check_destination(path, SUFFIXES)
    is_json = path.suffix.lower() == ".json"
    write_atomically(path, to_json(dispatch, members, extra) if is_json else to_csv(dispatch, members))


def _batch_labels(dispatch: Solved, members: pd.Index | None) -> dict[str, pd.Index]:
    """For each batch axis, every member's label in row-major order."""
    shape = tuple(dispatch.status.shape)
    if members is not None:
        if shape != (len(members),):
            raise InputError(f"members has {len(members)} labels, but the batch has shape {list(shape)}.")
        return {str(members.name or "member"): members}
    names = ["member"] if len(shape) == 1 else [f"member_{axis}" for axis in range(len(shape))]
    return {name: pd.Index(at.ravel()) for name, at in zip(names, np.indices(shape), strict=True)}


def _tables(dispatch: Solved) -> dict[str, _Table]:
    grid, farms, ok = dispatch.grid, dispatch.farms, dispatch.ok.cpu().numpy()
    number = grid.buses.number

    def results(*names: str) -> dict[str, np.ndarray]:
        arrays = {name: getattr(dispatch, name).detach().cpu().double().numpy() for name in names}
        # An unsolved member's zeros would pass for a dispatch that costs nothing. Adding 0 turns -0 into 0.
        return {
            name: np.where(ok if array.ndim == ok.ndim else ok[..., None], array + 0.0, np.nan)
            for name, array in arrays.items()
        }

    def labels(kind: str, elements: Any, *fields: str) -> dict[str, np.ndarray]:
        columns = {field: getattr(elements, field) for field in fields}
        named = {field: number[rows] if field.endswith("bus") else rows for field, rows in columns.items()}
        return {kind: np.arange(1, len(elements.in_service) + 1), **named}

    words = {status.value: status.name.lower() for status in Status}
    status = dispatch.status.cpu().numpy()
    summary = {
        "status": np.array([words[code] for code in status.ravel()], dtype=str).reshape(status.shape),
        **results(*_SUMMARY),
        "iterations": dispatch.iterations.cpu().numpy(),
        **results(*_EVIDENCE),
    }
    farm_labels = {
        "farm": np.array(() if farms is None else farms.name, dtype=str),
        "bus": number[:0] if farms is None else farms.bus,
        "capacity": np.zeros(0) if farms is None else farms.capacity,
    }
    ends = ("from_bus", "to_bus", "in_service")
    return {
        "summary": _Table({}, summary),
        "generators": _Table(
            labels("generator", grid.generators, "bus", "in_service", "p_min", "p_max"), results("generation")
        ),
        "farms": _Table(farm_labels, results("wind")),
        "buses": _Table(
            {"bus": number, "in_service": grid.buses.in_service},
            results("lmp", "lmp_energy", "lmp_congestion", "angle", "shed"),
        ),
        "branches": _Table(labels("branch", grid.branches, *ends, "limit"), results("flow", "line_price")),
        "dc_lines": _Table(labels("dc_line", grid.dc_lines, *ends, "p_min", "p_max"), results("dc_flow")),
    }
