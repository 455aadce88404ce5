"""PyPSA's limits on sums over all snapshots: global constraints, then generators' e_sum_min and e_sum_max."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.formats.pypsa.files import as_key
from diffopf.grid.formats.pypsa.stores import Stores
from diffopf.grid.formats.pypsa.table import Network
from diffopf.grid.model import Floats, Ints, Totals
from diffopf.grid.notices import listed


class _Limit(NamedTuple):
    name: str
    lower: float
    upper: float
    generator: Ints  # [terms]
    rate: Floats  # [snapshots or 1, terms], for each MWh of PyPSA's p
    depletion: Floats  # [stores], for each MWh of PyPSA's level


def read_totals(
    network: Network, stores: Stores, notes: list[str]
) -> tuple[Totals | None, dict[str, Floats]]:
    """The sums, and their bounds as arguments of the layer's call."""
    table = network["generators"]
    limits = _global_constraints(network, stores, notes)
    least, most = np.fmax(table.number("e_sum_min"), -np.inf), np.fmin(table.number("e_sum_max"), np.inf)
    for row in np.flatnonzero(((least > -np.inf) | (most < np.inf)) & table.flag("active")):
        terms = np.array([row]), np.ones((1, 1)), 0 * stores.sign
        limits.append(_Limit(f"energy of {table.names[row]}", least[row], most[row], *terms))
    if not limits:
        return None, {}
    name, lower, upper, generators, rates, depletion = zip(*limits, strict=True)
    if network.snapshot_fault:
        notes.append(f"limits on sums over all snapshots are left out with the snapshots ({listed(name)})")
        return None, {}
    generator, weight = np.concatenate(generators), _weight(network)[:, None]
    by_store = np.array(depletion) / stores.sign
    store_names = () if stores.storage is None else stores.storage.name
    totals = Totals(
        name=name,
        row=np.repeat(np.arange(len(name)), list(map(len, generators))),
        generator=generator,
        rate=np.hstack([weight * rate for rate in rates]) / table.number("sign")[generator],
        depletion={store: own for store, own in zip(store_names, by_store.T, strict=True) if own.any()},
    )
    return totals, {"total_min": np.array(lower), "total_max": np.array(upper)}


def _weight(network: Network) -> Floats:
    """The hours [snapshots] for which a generator's output counts in a sum."""
    snapshots = network["snapshots"]
    key = "weightings" if "weightings" in snapshots.columns else "generators"
    weight = snapshots.number(key) if len(snapshots) else np.ones(1)
    if not np.isfinite(weight).all():
        raise InputError(f"the snapshots' weighting {key} must be finite; correct it")
    return weight


def _global_constraints(network: Network, stores: Stores, notes: list[str]) -> list[_Limit]:
    table, generators, limits = network["global_constraints"], network["generators"], []
    is_depleted = stores.storage is not None and ~np.isnan(stores.storage.initial_energy)
    columns = [table.text(key) for key in ("type", "carrier_attribute", "sense")]
    numbers = [table.number(key) for key in ("constant", "investment_period")]
    for name, kind, attribute, sense, constant, period in zip(table.names, *columns, *numbers, strict=True):
        if kind not in ("primary_energy", "operational_limit") or not np.isnan(period):
            what = f"of the type {kind}" if np.isnan(period) else "on one investment period"
            notes.append(f"the global constraint {name} is not modelled: it is {what}")
            continue
        if sense not in ("<=", ">=", "==", "="):
            raise InputError(f"{name}: sense is {sense!r}, not <=, >= or ==")
        if np.isnan(constant):
            raise InputError(f"{name}: constant is NaN; put a number there")
        is_primary = kind == "primary_energy"
        content = _contents(network, attribute, notes) if is_primary else {attribute: 1.0}
        burnt = np.array([content.get(carrier, 0.0) for carrier in generators.text("carrier")])
        counted = np.flatnonzero((burnt != 0) & generators.flag("active"))
        efficiency = generators.over_time("efficiency") if is_primary else np.ones((1, len(generators)))
        efficiency = efficiency[:, counted]
        if (unfit := (efficiency == 0).any(axis=0)).any():
            names = listed(generators.names[row] for row in counted[unfit])
            raise InputError(f"{name} divides by the efficiency of {names}, which is 0; correct it")
        depletion = np.array([content.get(carrier, 0.0) for carrier in stores.carrier]) * is_depleted
        if not (len(counted) or depletion.any()):
            notes.append(f"the global constraint {name} has no effect: no generator or store has {attribute}")
            continue
        bounds = -np.inf if sense == "<=" else constant, np.inf if sense == ">=" else constant
        limits.append(_Limit(name, *bounds, counted, burnt[counted] / efficiency, depletion))
    return limits


def _contents(network: Network, attribute: str, notes: list[str]) -> dict[str, float]:
    """What a MWh of each carrier's primary energy holds of this attribute."""
    carriers = network["carriers"]
    cells = carriers.columns.get(attribute) or carriers.columns.get(as_key(attribute), [""] * len(carriers))
    values = replace(carriers, columns={attribute: [cell or "0" for cell in cells]}).number(attribute)
    carriers.refuse(~np.isfinite(values), f"the {attribute} of carriers must be finite")
    if unknown := sorted(set(network["generators"].text("carrier")) - {"", *carriers.names}):
        notes.append(f"the carrier {listed(unknown)} is not among the carriers, so it has no {attribute}")
    return dict(zip(carriers.names, values, strict=True))
