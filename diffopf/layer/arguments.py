"""Checking the arguments of one call, and cutting them into problems that fit in memory."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from diffopf.backends.problem import Problem
from diffopf.checks import numbers
from diffopf.checks.intervals import NOT_NEGATIVE
from diffopf.checks.labels import in_bus_order, in_farm_order
from diffopf.errors import InputError
from diffopf.grid.model import Grid
from diffopf.grid.network import Network
from diffopf.layer.parameters import PARAMETERS
from diffopf.wind.farms import WindFarms

MAX_FARMS = 2_000
MAX_HINGES = 100_000_000  # scenarios x farms x tiers, for one member
MAX_OUTPUTS = 2_000_000_000  # members x (buses + branches + generators)
# The batch is solved in pieces whose scenario and network tensors stay below this size.
PIECE_BYTES = 128 * 2**20

# How many trailing axes of each of a Problem's tensors are not batch axes.
_OWN_AXES = {
    "load": 1,
    "wind_min": 1,
    "wind_max": 1,
    "scenarios": 2,
    "price": 2,
    "surcharge": 2,
    "depth": 2,
    "tail": 0,
    "probability": 1,
    "mean_weight": 0,
    "mu": 0,
    "budget": 0,
}


@dataclass(frozen=True, eq=False)
class Arguments:
    """A call's checked float64 tensors: those of ``Problem``, with the caller's batch axes."""

    tensors: dict[str, Tensor]
    batch: tuple[int, ...]
    dtype: torch.dtype
    rounding: float
    priced_by_scenario: bool

    def need_graph(self) -> bool:
        return torch.is_grad_enabled() and any(value.requires_grad for value in self.tensors.values())

    def problems(self, network: Network) -> Iterator[Problem]:
        """The flattened batch, piece by piece. An empty batch gives one empty piece."""
        count, farms = self.tensors["scenarios"].shape[-2:]
        hinges = count * farms * (self.tensors["depth"].shape[0] + 1)
        width = network.bus_count + network.branch_count + network.unit_count
        total = math.prod(self.batch)
        _require_size(total * width)
        step = max(1, PIECE_BYTES // (8 * (hinges + 4 * width)))
        on_device = network.on(self.tensors["scenarios"].device)
        pieces = [self._pieces(value, _OWN_AXES[name], total, step) for name, value in self.tensors.items()]
        for values in zip(*pieces, strict=True):
            fields: dict[str, Any] = dict.fromkeys(_OWN_AXES) | dict(zip(self.tensors, values, strict=True))
            yield Problem(on_device, **fields)

    def _pieces(self, value: Tensor, own_axes: int, total: int, step: int) -> Iterable[Tensor]:
        axes = value.ndim - own_axes
        flat = value.flatten(0, axes - 1) if axes else value.unsqueeze(0)
        count = flat.shape[0]
        if count == total:
            return flat.split(step) if total > step else [flat]
        if count == 1:
            return [
                flat.expand(min(step, total - at), *flat.shape[1:]) for at in range(0, max(total, 1), step)
            ]
        rows = torch.arange(count, device=value.device).reshape(value.shape[:axes]).expand(self.batch)
        return (flat.index_select(0, part) for part in rows.flatten().split(step))


def check_arguments(grid: Grid, farms: WindFarms, given: dict[str, Any]) -> Arguments:
    """``given`` holds the call's arguments by name, None where left out."""
    given = {name: value for name, value in given.items() if value is not None}
    if "scenarios" not in given:
        raise InputError("scenarios is None. Pass wind scenarios in MW with shape [..., S, K].")
    for first, second in (("mu", "budget"), ("price", "scenario_price"), ("price", "tier_price")):
        if first in given and second in given:
            raise InputError(f"{first} and {second} were both given, but each replaces the other. Give one.")
    for name, value in given.items():
        if isinstance(value, Tensor) and unpack_dual(value).tangent is not None:
            raise InputError(f"{name} has a forward-mode tangent, but the layer has backward gradients only.")
    device = numbers.device_of(*given.values())
    shapes: dict[str, tuple[int, ...]] = {}

    def take(name: str, axes: dict[str, int], *_: Any, **__: Any) -> Tensor:
        value = given[name]
        if "farms" in axes:
            value = in_farm_order(name, value, farms, list(axes).index("farms") - len(axes))
        elif "buses" in axes:
            value = in_bus_order(name, value, grid.buses.number)
        value = numbers.as_float64(name, value, device)
        numbers.require_trailing_axes(name, value, axes)
        numbers.require_range(name, value, PARAMETERS[name].range, PARAMETERS[name].remedy)
        shapes[name] = value.shape[: value.ndim - len(axes)]
        return value

    def constant(value: np.ndarray | float) -> Tensor:
        return torch.from_numpy(np.array(value, np.float64, order="C")).to(device)

    per_farm = {"farms": len(farms)}
    scenarios = _scenarios(given["scenarios"], farms, device)
    count, shapes["scenarios"] = scenarios.shape[-2], scenarios.shape[:-2]
    beta = numbers.checked_beta(given.get("beta", 0.95), device)
    shapes["beta"] = beta.shape
    tensors = {"scenarios": scenarios, "tail": torch.rsub(beta, 1)}
    tensors["load"] = take("load", {"buses": len(grid.load)}) if "load" in given else constant(grid.load)
    if "budget" in given:
        tensors["budget"] = take("budget", {})
    elif "mu" in given:
        remedy = "For risk-neutral dispatch use mean_weight=1."
        tensors["mu"] = take("mu", {}, 0, open_low=True, remedy=remedy)
    else:
        tensors["mu"] = constant(1.0)
    if isinstance(given.get("mean_weight"), Tensor) or not _is_zero(given.get("mean_weight", 0)):
        tensors["mean_weight"] = take("mean_weight", {}, 0, 1)
    if "probability" in given:
        tensors["probability"] = numbers.checked_probability(given["probability"], count, device)
        shapes["probability"] = tensors["probability"].shape[:-1]

    if "tier_price" in given:
        tier_price = take("tier_price", {**per_farm, "tiers": farms.tier_price.shape[1]}, 0).mT
        tensors["price"], tensors["surcharge"] = tier_price[..., :1, :], tier_price.diff(dim=-2)
        remedy = "A deeper tier cannot be cheaper: the cost must be convex."
        numbers.require_range("The steps of tier_price", tensors["surcharge"].mT, NOT_NEGATIVE, remedy=remedy)
    else:
        table = farms.tier_price.T
        tensors["price"], tensors["surcharge"] = constant(table[:1]), constant(table[1:] - table[:-1])
    tensors["depth"] = constant(farms.tier_start.T[1:])
    if "scenario_price" in given:
        tensors["price"] = take("scenario_price", {"scenarios": count, **per_farm}, 0)
    elif "price" in given:
        tensors["price"] = take("price", per_farm, 0)[..., None, :]

    if "fixed_wind" in given:
        tensors["wind_min"] = tensors["wind_max"] = take("fixed_wind", per_farm, 0)
        _require_within_capacity(tensors["wind_max"], farms)
    else:
        tensors["wind_min"], tensors["wind_max"] = constant(np.zeros(len(farms))), constant(farms.capacity)
    return Arguments(
        tensors=tensors,
        batch=numbers.broadcast_batches(shapes),
        dtype=numbers.result_dtype(*given.values()),
        rounding=numbers.rounding_of(given.get("beta"), given.get("probability")),
        priced_by_scenario="scenario_price" in given,
    )


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


def _scenarios(value: Any, farms: WindFarms, device: torch.device) -> Tensor:
    scenarios = numbers.as_float64("scenarios", in_farm_order("scenarios", value, farms), device)
    if scenarios.ndim < 2 or scenarios.shape[-1] != len(farms) or scenarios.shape[-2] == 0:
        raise InputError(
            f"scenarios must have shape [..., S, {len(farms)} farms] with S >= 1, "
            f"but has shape {list(scenarios.shape)}."
        )
    hinges = scenarios.shape[-2] * farms.tier_price.size
    if hinges > MAX_HINGES:
        raise InputError(
            f"scenarios x farms x tiers is {hinges:,}, above the limit of {MAX_HINGES:,} for one problem. "
            "Use fewer scenarios or tiers."
        )
    numbers.require_range(
        "scenarios", scenarios, NOT_NEGATIVE, remedy="Wind cannot be negative: clip it at zero."
    )
    return scenarios


def _require_within_capacity(fixed_wind: Tensor, farms: WindFarms) -> None:
    over = (fixed_wind.cpu() > torch.from_numpy(farms.capacity) * (1 + 1e-6)).nonzero()
    if len(over):
        where = tuple(over[0].tolist())
        raise InputError(
            f"fixed_wind{list(where)} is {fixed_wind[where]:g} MW, above that farm's capacity of "
            f"{farms.capacity[where[-1]]:g} MW. Clip it to the capacity."
        )


def _require_size(outputs: int) -> None:
    if outputs > MAX_OUTPUTS:
        raise InputError(
            f"The batch's results would hold {outputs:,} numbers, above the limit of {MAX_OUTPUTS:,}. "
            "Check that the batch axes broadcast as you meant, or solve the batch in several calls."
        )
