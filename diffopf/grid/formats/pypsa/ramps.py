"""PyPSA's ramp limits, outputs before the first snapshot, and solved schedules."""

from typing import Any

import numpy as np

from diffopf.grid.formats.pypsa.table import Network, share_of
from diffopf.grid.model import Bools, Floats
from diffopf.grid.notices import listed

_STATUS_ROUNDING = 1e-5  # of a mixed-integer solver


def read_ramps(network: Network, hours: Floats, notes: list[str]) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The generators' ``ramp_up`` and ``ramp_down``, and the arguments for all that those cannot say."""
    sign = network["generators"].number("sign")
    rise, fall, initial = _steps(network, "generators", sign, len(hours), notes)
    held = slice(0 if len(hours) == 1 or np.isfinite(initial).any() else 1, None)
    rates: dict[str, Any] = {}
    arguments = {"initial_generation": initial}
    for per_hour, per_period, step in (("ramp_up", "max_rise", rise), ("ramp_down", "max_fall", fall)):
        rate = (step / hours[:, None])[held]
        loosest = rate.max(axis=0)
        rates[per_hour] = loosest if np.isfinite(loosest).any() else None
        if (rate != loosest).any():
            arguments[per_period] = step
    of_links = _steps(network, "links", np.ones(len(network["links"])), len(hours), notes)
    arguments |= zip(("dc_max_rise", "dc_max_fall", "initial_dc_flow"), of_links, strict=True)
    return rates, {name: values for name, values in arguments.items() if np.isfinite(values).any()}


def _steps(
    network: Network, component: str, sign: Floats, snapshots: int, notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """The largest rise and fall [snapshots, rows] of the power injected, and its initial value; inf for none.

    PyPSA's limits are shares of the capacity for each snapshot, however long that is.
    """
    table, steps = network[component], []
    for running, switching in (("up", "start_up"), ("down", "shut_down")):
        share = np.broadcast_to(table.over_time(f"ramp_limit_{running}"), (snapshots, len(table)))
        is_free = np.isnan(share) & ~table.is_set(f"ramp_limit_{switching}")
        if names := table.named((share < 0).any(axis=0)):
            notes.append(f"a negative ramp_limit_{running} is not modelled ({listed(names)})")
        step = share_of(np.abs(sign) * network.capacity(component, "p_nom"), np.nan_to_num(share, nan=1.0))
        steps.append(np.where(is_free | (share < 0), np.inf, step))
    rise, fall = np.where(sign > 0, steps, steps[::-1])
    was_off = (table.number("up_time_before") < 1) | (table.number("down_time_before") > 0)
    initial = sign * table.number("p_init")
    is_held = np.isfinite(initial) & np.isfinite([rise[0], fall[0]]).any(axis=0)
    return rise, fall, np.where(is_held & ~(table.flag("committable") & was_off), initial, np.inf)


def read_schedule(network: Network, snapshots: int, notes: list[str]) -> Bools:
    """Which generators run [snapshots, generators]. An export leaves out a status that is 1 throughout."""
    table = network["generators"]
    status, is_committable = table.over_time("status"), table.flag("committable")
    is_solved = "status" in table.series or network.has_objective
    is_whole = (np.minimum(np.abs(status), np.abs(status - 1)) <= _STATUS_ROUNDING).all(axis=0)
    is_scheduled = is_committable & is_whole & is_solved
    if names := table.named(is_scheduled):
        notes.append(
            "committable units run as their solved status says, with no start-up, shut-down or stand-by "
            f"cost and no ramp limit at a start or a stop ({listed(names)})"
        )
    if names := table.named(is_committable & ~is_scheduled):
        notes.append(
            "committable units without a solved status of 0 or 1 are taken as on, with no start-up or "
            f"stand-by cost ({listed(names)}); optimize the network before the export, or pass on="
        )
    is_off = is_scheduled & table.flag("active") & (status < 0.5)
    return np.tile(~is_off, (snapshots // len(is_off), 1))
