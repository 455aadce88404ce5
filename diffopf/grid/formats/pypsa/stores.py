"""PyPSA's storage units and stores."""

from collections import Counter

import numpy as np

from diffopf.grid.formats.pypsa.table import Network, share_of
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.notices import listed
from diffopf.grid.storage import Storage

_OVER_TIME = ("inflow", "energy_min", "energy_max", "pinned")


def read_storage(
    network: Network, bus_numbers: Ints, hours: Floats, notes: list[str]
) -> tuple[Storage | None, dict[str, Floats]]:
    """The active storage units, then the active stores; and their arguments that have a time axis."""
    names, parts = [], []
    for component, read in (("storage_units", _units), ("stores", _stores)):
        table = network[component]
        part: dict[str, np.ndarray] = read(network) | {
            "bus": bus_numbers[network.bus_rows(component)],
            "standing_loss": table.first("standing_loss"),
            "holding_cost": table.first("marginal_cost_storage"),
        }
        sign, is_kept = table.number("sign"), table.flag("active")
        for fault, is_faulty in _faults(part, sign).items():
            if found := table.named(is_faulty & is_kept):
                notes.append(f"storage with {fault} is left out ({listed(found)})")
            is_kept &= ~is_faulty
        for key in _OVER_TIME:
            part[key] = np.broadcast_to(part[key], (len(hours), len(table)))
        part = {key: values[..., is_kept] for key, values in part.items()}
        for key in ("power", "charge_power", "initial_energy", *_OVER_TIME):  # sign converts their unit to MW
            part[key] = part[key] * sign[is_kept]
        for key in ("charge_cost", "discharge_cost", "holding_cost"):
            part[key] = part[key] / sign[is_kept]
        names += table.named(is_kept)
        parts.append(part)
    if not names:
        return None, {}

    fields = {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}
    inflow, low, high, pinned = (fields.pop(key) for key in _OVER_TIME)
    # The layer takes the first period's standing loss from the initial level, and PyPSA does not.
    fields["initial_energy"] /= (1 - fields["standing_loss"]) ** hours[0]
    count = Counter(names)
    storage = Storage(
        **fields,
        energy=high.max(axis=0).clip(min=0),
        min_energy=low.min(axis=0),
        name=[name if count[name] == 1 else f"{name} ({row})" for row, name in enumerate(names, start=1)],
    )
    low, high = (np.where(np.isnan(pinned), bound, pinned) for bound in (low, high))
    arguments = {
        "inflow": (inflow, 0.0),
        "energy_min": (low, storage.min_energy),
        "energy_max": (high, storage.energy),
    }
    return storage, {key: values for key, (values, usual) in arguments.items() if (values != usual).any()}


def _units(network: Network) -> dict[str, Floats]:
    table, capacity = network["storage_units"], network.capacity("storage_units", "p_nom")
    initial = table.number("state_of_charge_initial")
    efficiency = table.first("efficiency_store")
    is_reservoir = efficiency == 0  # PyPSA's way to say that a unit is filled by its inflow alone
    return {
        "power": share_of(capacity, table.first("p_max_pu")),
        "charge_power": share_of(capacity, np.where(is_reservoir, 0.0, -table.first("p_min_pu"))),
        "charge_efficiency": np.where(is_reservoir, 1.0, efficiency),
        "discharge_efficiency": table.first("efficiency_dispatch"),
        "initial_energy": np.where(table.flag("cyclic_state_of_charge"), np.nan, initial),
        "charge_cost": np.zeros(len(table)),
        "discharge_cost": table.first("marginal_cost"),
        "inflow": table.over_time("inflow"),
        "energy_min": np.zeros((1, len(table))),
        "energy_max": share_of(capacity, np.where(capacity == 0, 0.0, table.number("max_hours")))[None],
        "pinned": table.over_time("state_of_charge_set"),
    }


def _stores(network: Network) -> dict[str, Floats]:
    table, capacity = network["stores"], network.capacity("stores", "e_nom")
    return {
        **dict.fromkeys(("power", "charge_power"), np.full(len(table), np.inf)),
        **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), np.ones(len(table))),
        "initial_energy": np.where(table.flag("e_cyclic"), np.nan, table.number("e_initial")),
        "charge_cost": -table.first("marginal_cost"),  # its cost is on the net output
        "discharge_cost": table.first("marginal_cost"),
        "inflow": np.zeros((1, len(table))),
        "energy_min": share_of(capacity, table.over_time("e_min_pu")),
        "energy_max": share_of(capacity, table.over_time("e_max_pu")),
        "pinned": table.over_time("e_set"),
    }


def _faults(part: dict[str, Floats], sign: Floats) -> dict[str, Bools | np.bool_]:
    """The rows that ``Storage`` cannot describe, by cause."""
    efficiency = np.array([part["charge_efficiency"], part["discharge_efficiency"]])
    low, high, pinned = part["energy_min"], part["energy_max"], part["pinned"]
    is_empty = (low > high) | np.isposinf(low) | np.isneginf(high)
    return {
        "a sign that is not positive": ~(sign > 0),
        "an efficiency outside (0, 1]": ((efficiency <= 0) | (efficiency > 1)).any(axis=0),
        "a standing_loss outside [0, 1)": (part["standing_loss"] < 0) | (part["standing_loss"] >= 1),
        "p_min_pu above 0 or p_max_pu below 0": (part["power"] < 0) | (part["charge_power"] < 0),
        "no level within its limits": (is_empty | (pinned < low) | (pinned > high)).any(axis=0),
    }
