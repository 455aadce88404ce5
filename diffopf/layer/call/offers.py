"""The elements' bounds and costs under a call's arguments."""

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.kinks import at_least, at_most
from diffopf.grid.horizon import Horizon
from diffopf.grid.offers import Offers

Given = dict[str, Tensor]

_FIELDS = {"p_min": "p_min", "p_max": "p_max", "linear_cost": "linear", "quadratic_cost": "quadratic"}


def with_part(values: Tensor, where: slice, part: Tensor) -> Tensor:
    """``values`` with ``part`` in these places of its last axis. Their leading axes broadcast."""
    leading = np.broadcast_shapes(values.shape[:-1], part.shape[:-1])
    parts = values[..., : where.start], part, values[..., where.stop :]
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)


def offers_of(horizon: Horizon, given: Given) -> Offers:
    """Each [elements] or [B, periods or 1, elements]. Without any change they are the network's own."""
    network, kinds = horizon.network, horizon.network.host.elements.kinds
    changes = [(field, kinds.generators, given[name]) for name, field in _FIELDS.items() if name in given]
    offers = network.offers
    for field, where, part in changes + _store_changes(horizon, given):
        offers = offers._replace(**{field: with_part(getattr(offers, field), where, part)})
    if "on" in given:
        runs = network.running(given["on"])
        offers = offers._replace(p_min=offers.p_min.where(runs, 0.0), p_max=offers.p_max.where(runs, 0.0))
    if offers.p_min is network.offers.p_min and offers.p_max is network.offers.p_max:
        return offers
    return offers._replace(p_min=at_most(offers.p_min, offers.p_max))


def _store_changes(horizon: Horizon, given: Given) -> list[tuple[str, slice, Tensor]]:
    """The changes to the offers of the stores' elements."""
    network, storage, changes = horizon.network, horizon.network.host.storage, []
    kinds = network.host.elements.kinds
    if storage is None:
        return []
    charging, power = network.offers.p_max[kinds.charge], network.offers.p_max[kinds.discharge]
    if "storage_power" in given:
        power, sized = given["storage_power"][:, None], (storage.power > 0) & np.isfinite(storage.power)
        proportion = np.divide(storage.charge_power, storage.power, out=np.ones(len(storage)), where=sized)
        scales = (proportion > 0) & np.isfinite(proportion)  # none and unlimited stay so, whatever the power
        scaled = power * network.placed(np.where(scales, proportion, 1.0))
        charging = torch.where(network.placed(scales), scaled, network.placed(proportion))
    for name, where, most in (
        ("charge_max", kinds.charge, charging),
        ("discharge_max", kinds.discharge, power),
    ):
        if name in given or "storage_power" in given:
            changes.append(("p_max", where, at_most(given[name], most) if name in given else most))
    if "inflow" in given:
        changes.append(("p_max", kinds.spill, at_least(given["inflow"], 0.0)))
    if "spill_cost" in given:
        changes.append(("linear", kinds.spill, given["spill_cost"]))
    if given.keys() & {"storage_energy", "energy_min", "energy_max", "final_energy"}:
        least = given.get("energy_min", network.offers.p_min[kinds.energy])
        most = network.offers.p_max[kinds.energy]
        if "storage_energy" in given:
            most = given["storage_energy"][:, None]
        if "energy_max" in given:
            below = given["energy_max"] < most if "storage_energy" in given else given["energy_max"] <= most
            most = torch.where(below, given["energy_max"], most)
        if "final_energy" in given:
            last = network.placed(np.arange(horizon.periods)[:, None] == horizon.periods - 1)
            least, most = (torch.where(last, given["final_energy"][:, None], part) for part in (least, most))
        changes += [("p_min", kinds.energy, least), ("p_max", kinds.energy, most)]
    return changes
