"""PyPSA's storage units and stores."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from diffopf.grid.formats.pypsa.table import Network, share_of
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.notices import listed
from diffopf.grid.storage import Storage

_AMOUNTS = ("power", "charge_power", "inflow", "energy_min", "energy_max", "pinned")
_SHARES = ("charge_efficiency", "discharge_efficiency", "standing_loss")


class Stores(NamedTuple):
    """The active storage units, then the active stores."""

    storage: Storage | None
    arguments: dict[str, Floats]  # of the layer's call, each [snapshots, stores]
    carrier: list[str]
    sign: Floats  # MWh for each unit of PyPSA's level


def read_storage(network: Network, bus_numbers: Ints, hours: Floats, notes: list[str]) -> Stores:
    names, parts = [], []
    for component, read in (("storage_units", _units), ("stores", _stores)):
        table = network[component]
        part: dict[str, np.ndarray] = read(network) | {
            "bus": bus_numbers[network.bus_rows(component)],
            "standing_loss": table.over_time("standing_loss"),
            "holding_cost": table.first("marginal_cost_storage"),
            "sign": table.number("sign"),
        }
        sign, is_kept = part["sign"], table.flag("active")
        for fault, where in _faults(part).items():
            is_faulty = where.any(axis=0)
            if found := table.named(is_faulty & is_kept):
                notes.append(f"storage with {fault} is left out ({listed(found)})")
            is_kept &= ~is_faulty
        for key in (*_AMOUNTS, *_SHARES, "spill_cost"):
            part[key] = np.broadcast_to(part[key], (len(hours), len(table)))
        part = {key: values[..., is_kept] for key, values in part.items()}
        for key in ("initial_energy", *_AMOUNTS):  # sign converts their unit to MW
            part[key] = part[key] * sign[is_kept]
        for key in ("charge_cost", "discharge_cost", "holding_cost", "spill_cost"):
            part[key] = part[key] / sign[is_kept]
        names += table.named(is_kept)
        parts.append(part)
    if not names:
        return Stores(None, {}, [], np.ones(0))

    fields = {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}
    power, charge_power, inflow, low, high, pinned = (fields.pop(key) for key in _AMOUNTS)
    carrier, sign, spill_cost = (fields.pop(key) for key in ("carrier", "sign", "spill_cost"))
    shares = {key: fields[key] for key in _SHARES}
    fields |= {key: values[0] for key, values in shares.items()}
    fields["charge_efficiency"] = np.where(fields["charge_efficiency"] == 0, 1.0, fields["charge_efficiency"])
    # The layer takes the first period's standing loss from the initial level, and PyPSA does not.
    fields["initial_energy"] /= (1 - fields["standing_loss"]) ** hours[0]
    count = Counter(names)
    storage = Storage(
        **fields,
        power=power.max(axis=0),
        charge_power=charge_power.max(axis=0),
        energy=high.max(axis=0).clip(min=0),
        min_energy=low.min(axis=0),
        name=[name if count[name] == 1 else f"{name} ({row})" for row, name in enumerate(names, start=1)],
    )
    low, high = (np.where(np.isnan(pinned), bound, pinned) for bound in (low, high))
    arguments = {
        "inflow": (inflow, 0.0),
        "energy_min": (low, storage.min_energy),
        "energy_max": (high, storage.energy),
        "charge_max": (charge_power, storage.charge_power),
        "discharge_max": (power, storage.power),
        "spill_cost": (spill_cost, 0.0),
        **{key: (values, getattr(storage, key)) for key, values in shares.items()},
    }
    varying = {key: values for key, (values, usual) in arguments.items() if (values != usual).any()}
    return Stores(storage, varying, carrier.tolist(), sign)


def _units(network: Network) -> dict[str, np.ndarray]:
    table, capacity = network["storage_units"], network.capacity("storage_units", "p_nom")
    initial = table.number("state_of_charge_initial")
    efficiency = table.over_time("efficiency_store")
    is_reservoir = (efficiency == 0).all(axis=0)  # PyPSA's way to say that inflow alone fills a unit
    return {
        "power": share_of(capacity, table.over_time("p_max_pu")),
        "charge_power": share_of(capacity, np.where(is_reservoir, 0.0, -table.over_time("p_min_pu"))),
        "charge_efficiency": np.where(is_reservoir, 1.0, efficiency),
        "discharge_efficiency": table.over_time("efficiency_dispatch"),
        "initial_energy": np.where(table.flag("cyclic_state_of_charge"), np.nan, initial),
        "charge_cost": np.zeros(len(table)),
        "discharge_cost": table.first("marginal_cost"),
        "spill_cost": table.over_time("spill_cost"),
        "carrier": np.array(table.text("carrier"), dtype=str),
        "inflow": table.over_time("inflow"),
        "energy_min": np.zeros((1, len(table))),
        "energy_max": share_of(capacity, np.where(capacity == 0, 0.0, table.number("max_hours")))[None],
        "pinned": table.over_time("state_of_charge_set"),
    }


def _stores(network: Network) -> dict[str, np.ndarray]:
    table, capacity = network["stores"], network.capacity("stores", "e_nom")
    of_bus = np.array(network["buses"].text("carrier"))[network.bus_rows("stores")]
    return {
        **dict.fromkeys(("power", "charge_power"), np.full((1, len(table)), np.inf)),
        **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), np.ones((1, len(table)))),
        "initial_energy": np.where(table.flag("e_cyclic"), np.nan, table.number("e_initial")),
        "charge_cost": -table.first("marginal_cost"),  # its cost is on the net output
        "discharge_cost": table.first("marginal_cost"),
        "carrier": np.where([bool(own) for own in table.text("carrier")], table.text("carrier"), of_bus),
        **dict.fromkeys(("inflow", "spill_cost"), np.zeros((1, len(table)))),
        "energy_min": share_of(capacity, table.over_time("e_min_pu")),
        "energy_max": share_of(capacity, table.over_time("e_max_pu")),
        "pinned": table.over_time("e_set"),
    }


def _faults(part: dict[str, Floats]) -> dict[str, Bools]:
    """Where [snapshots or 1, rows] a store is one that ``Storage`` cannot describe, by cause."""
    charging, discharging, loss = (part[key] for key in _SHARES)
    low, high, pinned = part["energy_min"], part["energy_max"], part["pinned"]
    is_empty = (low > high) | np.isposinf(low) | np.isneginf(high)
    is_outside = (charging < 0) | (charging > 1) | (discharging <= 0) | (discharging > 1)
    return {
        "a sign that is not positive": ~(part["sign"][None] > 0),
        "an efficiency outside (0, 1]": is_outside,
        "a standing_loss outside [0, 1)": (loss < 0) | (loss >= 1),
        "p_min_pu above 0 or p_max_pu below 0": np.minimum(part["power"], part["charge_power"]) < 0,
        "no level within its limits": is_empty | (pinned < low) | (pinned > high),
    }
