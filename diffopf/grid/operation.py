"""What a case says about several periods and about outages: ramps, stores, fuels and emergency ratings."""

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.columns import Columns, is_empty
from diffopf.grid.fields import is_text
from diffopf.grid.model import Bools, Floats
from diffopf.grid.notices import rows
from diffopf.grid.storage import Storage


def ramps(gen: Columns, live: Bools, notes: list[str]) -> Floats | None:
    """MW per hour: twice RAMP_30, as in MOST, or else from the next longest span that is stated.

    MOST holds a unit still if its RAMP_30 is 0, but nearly every case has zeros for want of data.
    """
    by_minute, by_10, by_30 = (
        np.where(_is_stated(gen, "gen", column, live, notes), per_hour * gen[column], np.inf)
        for column, per_hour in (("RAMP_AGC", 60), ("RAMP_10", 6), ("RAMP_30", 2))
    )
    ramp = np.select([gen["RAMP_30"] > 0, gen["RAMP_10"] > 0], [by_30, by_10], by_minute)
    copied = np.isfinite(by_30) & (gen["RAMP_30"] == gen["RAMP_AGC"])
    if (matters := copied & live & (gen["PMIN"] + np.where(copied, by_30, 0) < gen["PMAX"])).any():
        notes.append(
            f"{rows('gen', matters)}: RAMP_30 (MW in 30 minutes) repeats RAMP_AGC (MW a minute), so ramps "
            "between periods take it as MW a minute; set RAMP_AGC to 0 if RAMP_30 is meant"
        )
    ramp = np.where(copied, by_minute, ramp)
    return ramp if np.isfinite(ramp).any() else None


def emergency_limits(branch: Columns, live: Bools, notes: list[str]) -> Floats | None:
    stated = _is_stated(branch, "branch", "RATE_C", live, notes)
    return np.where(stated, branch["RATE_C"], np.nan) if stated.any() else None


def _is_stated(table: Columns, name: str, column: str, live: Bools, notes: list[str]) -> Bools:
    if (negative := live & (table[column] < 0)).any():
        notes.append(f"{rows(name, negative)}: {column} is negative, and is taken as not stated")
    return table[column] > 0


def kinds(genfuel: object, count: int, notes: list[str]) -> tuple[str, ...] | None:
    if is_empty(genfuel):
        return None
    labels = np.asarray(genfuel, dtype=object).ravel()
    if len(labels) != count or not is_text(labels):
        notes.append(f"genfuel is not read, because it is not one label for each of the {count} generators")
        return None
    return tuple((label.strip() if isinstance(label, str) else "") or "unknown" for label in labels)


def stores(table: Columns, bus_is_live: Bools, notes: list[str]) -> Storage | None:
    """PowerModels' stores in service. Each starts at its ``energy``, and may end anywhere."""
    switched_on = table["status"] != 0
    if (stranded := switched_on & ~bus_is_live).any():
        notes.append(f"{rows('storage', stranded)}: left out, because the bus is out of service")
    live = switched_on & bus_is_live
    if not live.any():
        return None
    store = {column: values[live] for column, values in table.items()}
    try:
        storage = Storage(
            bus=store["storage_bus"],
            power=np.minimum(store["discharge_rating"], store["thermal_rating"]),
            charge_power=np.minimum(store["charge_rating"], store["thermal_rating"]),
            energy=store["energy_rating"],
            initial_energy=store["energy"],
            charge_efficiency=store["charge_efficiency"],
            discharge_efficiency=store["discharge_efficiency"],
            name=[f"store {row + 1}" for row in np.flatnonzero(live)],
        )
    except InputError as error:  # one period can do without it
        notes.append(f"storage is left out: {error}")
        return None
    notes.extend(
        f"{rows('storage', lossy)}: the loss in {column} is not modelled"
        for column in ("r", "p_loss")
        if (lossy := live & (table[column] != 0)).any()
    )
    return storage
