"""From a PyPSA network to a ``Grid``, whose own values are those of the first snapshot."""

import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import pandas as pd

from diffopf.errors import InputError
from diffopf.grid.columns import table_of
from diffopf.grid.costs import POLYNOMIAL, GivenCosts
from diffopf.grid.formats.pypsa.branches import angle_limits, apply_types, branch_columns, flow_limits
from diffopf.grid.formats.pypsa.files import read_folder, read_live, read_netcdf
from diffopf.grid.formats.pypsa.ramps import read_ramps, read_schedule
from diffopf.grid.formats.pypsa.stores import read_storage
from diffopf.grid.formats.pypsa.table import Network, share_of
from diffopf.grid.formats.pypsa.totals import read_totals
from diffopf.grid.formats.pypsa.unmodelled import note_unmodelled, refuse_unmodelled
from diffopf.grid.model import Floats, Grid, Ints, Timeline
from diffopf.grid.notices import OnePeriodNote, listed
from diffopf.grid.tables import REFERENCE, build_grid

if TYPE_CHECKING:
    import pypsa

_ALL_PERIODS = "--periods all, or MultiPeriodLayer with grid.timeline,"


def is_network(source: object) -> "TypeGuard[pypsa.Network]":
    """Whether it is a live ``pypsa.Network``, which it can be only if PyPSA has been imported."""
    return isinstance(source, getattr(sys.modules.get("pypsa"), "Network", ()))


def read(source: "Path | pypsa.Network", dc_model: str, costs: GivenCosts | None, notes: list[str]) -> Grid:
    if isinstance(source, Path):
        network = read_folder(source) if source.is_dir() else read_netcdf(source)
        name = source.absolute().stem
    else:
        network, name = read_live(source), str(source.name)
    refuse_unmodelled(network)
    hours, cost_hours = _weights(network)
    apply_types(network, notes)
    note_unmodelled(network, notes)

    numbers = _bus_numbers(network["buses"].names)
    generators = _operation(network, "generators", network["generators"].number("sign"))
    load = _drawn(network, "loads", network["loads"].over_time("p_set"))
    limit, angle = flow_limits(network, notes), angle_limits(network)
    on = read_schedule(network, len(hours), notes)
    own = {key: values[0] for key, values in generators.items()}
    own |= {key: np.where(on[0], own[key], 0.0) for key in ("p_min", "p_max")}
    grid = build_grid(_case(network, numbers, load[0], own, notes), name, dc_model, costs, notes)

    carriers = network["generators"].text("carrier")
    kind = tuple(carrier or "other" for carrier in carriers) if any(carriers) else None
    rates, steps = read_ramps(network, hours, notes)
    stores = read_storage(network, numbers, hours, notes)
    totals, bounds = read_totals(network, stores, notes)
    is_active = network["generators"].flag("active")  # the series of the others stand still
    followed = generators if costs is None else ("p_min", "p_max")
    series = {key: np.where(is_active, generators[key], generators[key][0]) for key in followed}
    series |= {"load": load, "line_limit": limit, "dc_efficiency": network["links"].over_time("efficiency")}
    arguments: dict[str, Any] = {
        key: np.tile(values, (len(hours) // len(values), 1))
        for key, values in series.items()
        if (values != own.get(key, values[0])).any()
    }
    arguments |= stores.arguments | steps | bounds | ({} if on.all() else {"on": on})
    timeline = _timeline(network, hours, cost_hours, arguments, bool(stores.storage), notes)
    left_out = [] if totals is None else [f"the limits on sums over all snapshots ({listed(totals.name)})"]
    if steps.keys() & {"initial_generation", "initial_dc_flow"}:
        left_out.append("the ramps from p_init")
    if timeline is not None and left_out:
        advice = f"one period leaves out {' and '.join(left_out)}; {_ALL_PERIODS} keeps them"
        notes.append(OnePeriodNote(advice))
    return replace(
        grid,
        generators=replace(grid.generators, kind=kind, **rates),
        # Not through the case, where a limit of 0 would be none.
        branches=replace(grid.branches, limit=limit[0].copy(), angle_min=-angle, angle_max=angle),
        storage=stores.storage,
        timeline=timeline,
        totals=totals,
    )


def _bus_numbers(names: list[str]) -> Ints:
    """Buses keep their names if all are distinct whole numbers, and count from 1 otherwise."""
    numbers = [int(name) for name in names if re.fullmatch(r"-?\d{1,15}", name)]
    return np.array(numbers if len(set(numbers)) == len(names) else range(1, len(names) + 1), dtype=np.int64)


def _drawn(network: Network, component: str, power: Floats) -> Floats:
    """[snapshots or 1, buses] MW, from the power [snapshots or 1, rows] of loads or shunts."""
    table = network[component]
    table.refuse(~np.isfinite(power).all(axis=0), f"the power of {component} must be finite")
    total = np.zeros((len(network["buses"]), len(power)))
    drawn = np.where(table.flag("active"), -table.number("sign") * power, 0.0)
    np.add.at(total, network.bus_rows(component), drawn.T)
    return total.T.copy()


def _operation(network: Network, component: str, sign: Floats) -> dict[str, Floats]:
    """The bounds and costs [snapshots or 1, rows] of the power injected, which is sign times PyPSA's p."""
    table, capacity = network[component], network.capacity(component, "p_nom")
    if (sign == 0).any():
        raise InputError(f"{table.names[np.abs(sign).argmin()]}: sign is 0")
    low, high = (sign * share_of(capacity, table.over_time(key)) for key in ("p_min_pu", "p_max_pu"))
    return {
        "p_min": np.where(sign > 0, low, high),
        "p_max": np.where(sign > 0, high, low),
        "linear_cost": table.over_time("marginal_cost") / sign,
        "quadratic_cost": table.over_time("marginal_cost_quadratic") / sign / sign,
    }


def _case(
    network: Network, numbers: Ints, load: Floats, generators: dict[str, Floats], notes: list[str]
) -> dict[str, Any]:
    def table(name: str, columns: Mapping[str, Any]) -> Floats:
        numbered = {key: numbers[rows] for key, rows in columns.items() if key.endswith("_BUS")}
        return table_of(name, {**columns, **numbered})

    def limits(component: str, operation: dict[str, Floats], status: str) -> dict[str, Any]:
        is_active = network[component].flag("active")
        return {status: is_active, "PMIN": operation["p_min"], "PMAX": operation["p_max"]}

    def costs(operation: dict[str, Floats]) -> list[list[float]]:
        terms = zip(operation["quadratic_cost"], operation["linear_cost"], strict=True)
        return [[POLYNOMIAL, 0, 0, 3, quadratic, linear, 0] for quadratic, linear in terms]

    at = network.bus_rows("generators")
    kind = np.ones(len(numbers))
    kind[at[[control.lower() == "slack" for control in network["generators"].text("control")]]] = REFERENCE
    voltage = network["buses"].number("v_nom")[network.bus_rows("shunt_impedances")]
    shunt = _drawn(network, "shunt_impedances", network["shunt_impedances"].over_time("g") * voltage**2)[0]
    over_time = _operation(network, "links", np.ones(len(network["links"])))
    links = {key: values[0] for key, values in over_time.items()}
    link_ends = {"F_BUS": network.bus_rows("links", "bus0"), "T_BUS": network.bus_rows("links", "bus1")}
    loss = {"LOSS1": 1 - network["links"].first("efficiency")}
    # PyPSA's default cost is 0, so a network without any was not made for a dispatch.
    has_costs = any(
        network[name].is_set(key).any()
        for name in ("generators", "links", "storage_units", "stores")
        for key in ("marginal_cost", "marginal_cost_quadratic")
    )
    return {
        "baseMVA": 1.0,
        "bus": table("bus", {"BUS_I": numbers, "BUS_TYPE": kind, "PD": load, "GS": shunt}),
        "gen": table("gen", {"GEN_BUS": at} | limits("generators", generators, "GEN_STATUS")),
        "branch": table("branch", branch_columns(network, notes)),
        "dcline": table("dcline", link_ends | limits("links", links, "BR_STATUS") | loss),
        "gencost": costs(generators) if has_costs else None,
        "dclinecost": costs(links),
    }


def _weights(network: Network) -> tuple[Floats, Floats]:
    """The hours of each snapshot for stores, and for costs. Old exports have one weight for both."""
    snapshots = network["snapshots"]
    if len(snapshots) and not network.snapshot_fault:
        keys = ("weightings",) * 2 if "weightings" in snapshots.columns else ("stores", "objective")
        cells = [snapshots.columns.get(key, ["1"] * len(snapshots)) for key in keys]
        weights = np.array([pd.to_numeric(column, errors="coerce") for column in cells], dtype=float)
        if (np.isfinite(weights) & (weights > 0)).all():
            return weights[0], weights[1]
        network.snapshot_fault = "a weighting is not a positive number; correct it, or remove that snapshot"
        for table in network.values():
            table.series = {key: (names, values[:1]) for key, (names, values) in table.series.items()}
    return np.ones(1), np.ones(1)


def _timeline(
    network: Network,
    hours: Floats,
    cost_hours: Floats,
    arguments: dict[str, Floats],
    has_storage: bool,
    notes: list[str],
) -> Timeline | None:
    """The snapshots, with a note on what a dispatch of one period makes of them."""
    if network.snapshot_fault:
        among = f"of {count:,} snapshots" if (count := network.snapshot_count) > 1 else "snapshot"
        notes.append(f"only the first {among} is read: {network.snapshot_fault}")
        return None
    snapshots = network["snapshots"]
    labels = tuple(snapshots.columns.get("snapshot", snapshots.names) or ["now"])
    if len(hours) > 1:
        advice = f"one period takes the first of {len(hours):,} snapshots; {_ALL_PERIODS} uses them all"
        notes.append(OnePeriodNote(advice))
    elif cost_hours[0] != 1:
        advice = f"one period's cost is in $/h, but PyPSA's is for the snapshot's {cost_hours[0]:g} hours"
        notes.append(OnePeriodNote(f"{advice}; {_ALL_PERIODS} gives that total in $"))
    elif labels[0] in ("now", "0") and hours[0] == 1 and not (has_storage or arguments):
        return None  # PyPSA's stand-in snapshot, in a network that was given no snapshots
    return Timeline(labels, hours, cost_hours, arguments)
