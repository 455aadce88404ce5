"""A dispatch as labelled tables, with the load and limits that its call used.

``members``, wherever it is taken, labels a batch with one axis: its hours, say, as a named pandas Index.
``periods`` likewise labels the periods of a ``MultiPeriodLayer``, which otherwise count from 1.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor

from diffopf.backends.problem import Status
from diffopf.errors import InputError
from diffopf.grid.model import Floats
from diffopf.layer.parameters import PARAMETERS
from diffopf.layer.results.solved import Solved

Labels: TypeAlias = pd.Index | None
_SUMMARY = ("objective", "generation_cost", "shed_cost", "var", "cvar", "multiplier")
_EVIDENCE = ("primal_residual", "dual_residual", "gap")
_LIMITS = ("p_min", "p_max", "capacity", "line_limit")
# The MW that generators hold back for real time. A policy puts its headroom among a result's inputs.
HELD = ("up_reserve", "down_reserve", "up_headroom", "down_headroom")


class ResultTable(NamedTuple):
    labels: dict[str, np.ndarray]  # [rows] each; the first one names the row
    results: dict[str, np.ndarray]  # [..., rows] each; the summary has neither labels nor rows


def used(dispatch: Solved, name: str) -> Floats:
    """The call's argument ``name`` [..., elements], or else the grid's, for each member and period."""
    value = _as_given(dispatch, name)
    return np.broadcast_to(value, (*dispatch.generation.shape[:-1], value.shape[-1]))


def _as_given(dispatch: Solved, name: str) -> Floats:
    if name in dispatch.inputs:
        value = _array(dispatch.inputs[name])
        return value if "periods" in PARAMETERS[name].axes else value[..., None, :]
    if dispatch.reserves is not None and name.endswith("requirement"):
        return np.broadcast_to(getattr(dispatch.reserves, name), len(dispatch.reserves))
    grid, farms, storage = dispatch.grid, dispatch.farms, dispatch.storage
    return {
        "load": grid.buses.load,
        "p_min": grid.generators.p_min,
        "p_max": grid.generators.p_max,
        "line_limit": grid.branches.limit,
        "capacity": np.zeros(0) if farms is None else farms.capacity,
        "storage_power": np.zeros(0) if storage is None else storage.power,
        "storage_energy": np.zeros(0) if storage is None else storage.energy,
    }[name]


def held(dispatch: Solved) -> dict[str, Tensor]:
    """Those of ``HELD`` [..., generators] that the dispatch has."""
    found = {name: dispatch.inputs.get(name, getattr(dispatch, name, None)) for name in HELD}
    return {name: value for name, value in found.items() if value is not None}


def has_two_stages(dispatch: Solved) -> bool:
    return hasattr(dispatch, "scenario_cost")


def result(dispatch: Solved, name: str) -> Floats:
    """The field ``name``, with NaN for an unsolved member, whose zeros would pass for a free dispatch."""
    array = _array(held(dispatch)[name] if name in HELD else getattr(dispatch, name))
    ok = dispatch.ok.cpu().numpy()
    return np.where(ok.reshape(ok.shape + (1,) * (array.ndim - ok.ndim)), array + 0.0, np.nan)  # no -0


def status_words(dispatch: Solved) -> np.ndarray:
    status = dispatch.status.cpu().numpy()
    return np.array([Status(code).name.lower() for code in status.ravel()], dtype=str).reshape(status.shape)


def version_of(dispatch: Solved) -> int:
    """The first version of the stored formats that can hold it.

    Version 1 is *plain*: it has one period, no outages, and the same limits for every member.
    """
    if held(dispatch) or "on" in dispatch.inputs or has_two_stages(dispatch) or dispatch.total is not None:
        return 3
    shared = all(dispatch.inputs[name].ndim == 1 for name in _LIMITS if name in dispatch.inputs)
    return 1 if shared and dispatch.period_hours is None and dispatch.outages is None else 2


def batch_labels(dispatch: Solved, members: Labels) -> dict[str, pd.Index]:
    """For each batch axis, every member's label in row-major order."""
    shape = tuple(dispatch.status.shape)
    if members is not None:
        if shape != (len(members),):
            raise InputError(f"members has {len(members)} labels, but the batch has shape {list(shape)}.")
        return {str(members.name or "member"): members}
    names = ["member"] if len(shape) == 1 else [f"member_{axis}" for axis in range(len(shape))]
    return {name: pd.Index(at.ravel()) for name, at in zip(names, np.indices(shape), strict=True)}


def period_labels(dispatch: Solved, periods: Labels) -> dict[str, pd.Index]:
    """The labels under their name; nothing for one period."""
    count = len(dispatch.period_hours or ())
    if periods is not None and len(periods) != count:
        raise InputError(f"periods has {len(periods)} labels, but the dispatch has {count} periods.")
    labels = pd.RangeIndex(1, count + 1) if periods is None else periods
    return {str(labels.name or "period"): labels} if count else {}


def line_prices(dispatch: Solved) -> tuple[str, ...]:
    """The names of the branches' shadow prices. Only a grid with angle limits has a second."""
    branches = dispatch.grid.branches
    if dispatch.angle_price is not None and np.isfinite([branches.angle_min, branches.angle_max]).any():
        return "line_price", "angle_price"
    return ("line_price",)


def period_lengths(dispatch: Solved) -> dict[str, Any]:
    return {"period_hours": dispatch.period_hours, "cost_hours": dispatch.cost_hours}


def columns_of(dispatch: Solved, plain: bool) -> dict[str, ResultTable]:
    """The summary, and a table for each kind of element. Limits are labels if ``plain``, else results."""
    grid, farms, storage = dispatch.grid, dispatch.farms, dispatch.storage
    number = grid.buses.number

    def results(*names: str) -> dict[str, np.ndarray]:
        return {name: result(dispatch, name) for name in names}

    def labels(kind: str, elements: Any, *fields: str) -> dict[str, np.ndarray]:
        columns = {field: getattr(elements, field) for field in fields}
        named = {field: number[rows] if field.endswith("bus") else rows for field, rows in columns.items()}
        return {kind: np.arange(1, len(elements.in_service) + 1), **named}

    def named(kind: str, elements: Any) -> dict[str, np.ndarray]:
        names, buses = ((), number[:0]) if elements is None else (elements.name, elements.bus)
        return {kind: np.array(names, dtype=str), "bus": buses}

    def table(labels: dict[str, np.ndarray], given: tuple[str, ...], *names: str) -> ResultTable:
        read = _as_given if plain else used
        limits = {name.removeprefix("line_"): read(dispatch, name) for name in given}
        if plain:
            return ResultTable(labels | limits, results(*names))
        return ResultTable(labels, limits | results(*names))

    summary = {
        "status": status_words(dispatch),
        **results(*_SUMMARY, *["reserve_cost"] * (dispatch.reserves is not None)),
        "iterations": dispatch.iterations.cpu().numpy(),
        **results(*_EVIDENCE),
    }
    generators = labels("generator", grid.generators, "bus", "in_service")
    if not plain and grid.generators.kind is not None:
        generators["kind"] = np.array(grid.generators.kind, dtype=str)
    buses, ends = {"bus": number, "in_service": grid.buses.in_service}, ("from_bus", "to_bus", "in_service")
    prices = ("lmp", "lmp_energy", "lmp_congestion")
    tables = {
        "summary": ResultTable({}, summary),
        "generators": table(
            generators, ("p_min", "p_max", *dispatch.inputs.keys() & {"on"}), "generation", *held(dispatch)
        ),
        "farms": table(named("farm", farms), ("capacity",), "wind"),
        "buses": table(buses, () if plain else ("load",), *prices, "angle", "shed"),
        "branches": table(
            labels("branch", grid.branches, *ends), ("line_limit",), "flow", *line_prices(dispatch)
        ),
        "dc_lines": table(labels("dc_line", grid.dc_lines, *ends, "p_min", "p_max"), (), "dc_flow"),
    }
    if dispatch.period_hours is not None:
        sizes = ("storage_power", "storage_energy")
        tables["stores"] = table(named("store", storage), sizes, "charge", "discharge", "energy", "spill")
    if dispatch.reserves is not None:
        zones = {"zone": np.arange(len(dispatch.reserves)) + 1}
        found = ("up_price", "down_price", "up_shortage", "down_shortage")
        tables["zones"] = table(zones, ("up_requirement", "down_requirement"), *found)
    if has_two_stages(dispatch):
        count = result(dispatch, "scenario_cost").shape[-1]
        tables["scenarios"] = table({"scenario": np.arange(count) + 1}, (), "scenario_cost")
    return tables


def total_columns(dispatch: Solved) -> ResultTable | None:
    """The limits on sums over all periods. Their results [..., totals] have no axis of periods."""
    if dispatch.total is None or dispatch.grid.totals is None:
        return None
    bounds = {
        name: _array(dispatch.inputs[name]) if name in dispatch.inputs else np.array(none)
        for name, none in (("total_min", -np.inf), ("total_max", np.inf))
    }
    results = {name: np.broadcast_to(bound, dispatch.total.shape) for name, bound in bounds.items()}
    results |= {name: result(dispatch, name) for name in ("total", "total_price")}
    return ResultTable({"limit": np.array(dispatch.grid.totals.name, dtype=str)}, results)


def outage_pairs(dispatch: Solved, members: Labels = None, periods: Labels = None) -> pd.DataFrame | None:
    """A row for each binding pair of lost and limiting branch, each member's dearest first."""
    if (pairs := dispatch.outages) is None:
        return None
    binds = (pairs.lost >= 0).cpu().numpy()
    member = np.nonzero(binds.reshape(dispatch.status.numel(), binds.shape[-1]))[0]
    period, lost, branch, flow, price = (part.detach().cpu().numpy()[binds] for part in pairs)
    branches, number = dispatch.grid.branches, dispatch.grid.buses.number
    return pd.DataFrame(
        {
            **{key: labels[member] for key, labels in batch_labels(dispatch, members).items()},
            **{key: labels[period] for key, labels in period_labels(dispatch, periods).items()},
            "lost": lost + 1,
            "branch": branch + 1,
            "lost_from_bus": number[branches.from_bus[lost]],
            "lost_to_bus": number[branches.to_bus[lost]],
            "from_bus": number[branches.from_bus[branch]],
            "to_bus": number[branches.to_bus[branch]],
            "flow": flow.astype(float),
            "price": price.astype(float),
        }
    )


def frames_of(dispatch: Solved, members: Labels = None, periods: Labels = None) -> dict[str, pd.DataFrame]:
    """Each table with a row for each member, period and element, indexed by those."""
    batch, times = batch_labels(dispatch, members), period_labels(dispatch, periods)

    def frame(table: ResultTable, own: dict[str, pd.Index]) -> pd.DataFrame:
        sizes = [len(next(iter(axis.values()), [0])) for axis in (batch, own, table.labels)]
        columns = {
            key: labels[at.ravel()]
            for axis, at in zip((batch, own, table.labels), np.indices(sizes), strict=True)
            for key, labels in axis.items()
        }
        flat = pd.DataFrame(columns | {key: values.flatten() for key, values in table.results.items()})
        keys = [*batch, *own, *list(table.labels)[:1]]
        return flat.set_index(keys) if keys else flat

    tables = columns_of(dispatch, version_of(dispatch) == 1)
    frames = {name: frame(table, times if table.labels else {}) for name, table in tables.items()}
    if times:
        frames["periods"] = pd.DataFrame(times | period_lengths(dispatch)).set_index(list(times))
    if (pairs := outage_pairs(dispatch, members, periods)) is not None:
        frames["outages"] = pairs.set_index([*batch, *times, "lost", "branch"])
    if (totals := total_columns(dispatch)) is not None:
        frames["totals"] = frame(totals, {})
    return frames


def _array(value: Tensor) -> Floats:
    return value.detach().cpu().double().numpy()
