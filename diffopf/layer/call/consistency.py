"""Refusing arguments that are each in range but contradict one another."""

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.intervals import NOT_NEGATIVE
from diffopf.checks.numbers import require_range
from diffopf.errors import InputError
from diffopf.layer.call.system import System

# Bounds may cross by this share, which is what float32 does to equal ones.
_ROUNDING = 1e-6


def require_consistent(system: System, tensors: dict[str, Tensor], periods: int) -> None:
    def value(name: str, default: np.ndarray) -> Tensor:
        if name in tensors:
            return tensors[name].detach()
        return torch.from_numpy(np.array(default)).to(tensors["beta"].device)

    if "tier_price" in tensors:
        remedy = "A deeper tier cannot be cheaper: the cost must be convex."
        require_range("The steps of tier_price", tensors["tier_price"].diff(), NOT_NEGATIVE, remedy)
    if "fixed_wind" in tensors:
        capacity = value("capacity", system.solved_farms.capacity)
        message = "fixed_wind{} is {:g} MW, above that farm's capacity of {:g} MW. Clip it to the capacity."
        _require_order(tensors["fixed_wind"], capacity, message)
    if "p_min" in tensors or "p_max" in tensors:
        generators = system.grid.generators
        runs = value("", generators.in_service) & tensors.get("on", True)
        p_min = value("p_min", generators.p_min).where(runs, -torch.inf)
        message = (
            "p_min{} is {:g} MW, above that generator's p_max of {:g} MW. Pass a p_min that is no higher."
        )
        _require_order(p_min, value("p_max", generators.p_max), message)
    if (totals := system.grid.totals) is not None and tensors.keys() & {"total_min", "total_max"}:
        if periods != len(totals.rate):
            raise InputError(
                f"total_min and total_max limit sums over the file's {len(totals.rate):,} periods, but the "
                f"call has {periods:,}. Solve them all, or leave those two out."
            )
        message = "total_min{} is {:g}, above its total_max of {:g}. Lower it."
        _require_order(value("total_min", np.array(-np.inf)), value("total_max", np.array(np.inf)), message)
    if (storage := system.storage) is None:
        return
    size = value("storage_energy", storage.energy).unsqueeze(-2)
    least, most = value("energy_min", storage.min_energy[None]), tensors.get("energy_max", size).minimum(size)
    message = "The least level{} is {:g} MWh, above the most of {:g} MWh. Lower energy_min."
    _require_order(least, most, message)
    if "initial_energy" in tensors:
        assert system.period_hours is not None
        loss = value("standing_loss", storage.standing_loss[None])[..., 0, :]
        fullest = size[..., 0, :] / (1 - loss) ** float(system.period_hours.flat[0])
        _require_level("initial_energy", tensors, value("", storage.min_energy).clamp(max=0), fullest)
    if "final_energy" in tensors:
        _require_level("final_energy", tensors, least[..., -1, :], most[..., -1, :])


def _require_level(name: str, tensors: dict[str, Tensor], least: Tensor, most: Tensor) -> None:
    message = name + "{0} is {2:g} MWh, below the store's least of {1:g} MWh. Raise it."
    _require_order(least, tensors[name], message)
    _require_order(tensors[name], most, name + "{} is {:g} MWh, above the store's {:g} MWh. Lower it.")


def _require_order(lower: Tensor, upper: Tensor, message: str) -> None:
    """``message`` has places for the entry and its two values."""
    crossed = lower.detach() - upper.detach() > _ROUNDING * upper.detach().abs().clamp(min=1e-3)
    if crossed.any():
        where = tuple(crossed.nonzero()[0].tolist())
        values = (part.expand_as(crossed)[where].item() for part in (lower, upper))
        raise InputError(message.format(list(where), *values))
