"""Checking the arguments of one call against the table, and cutting them into pieces that fit in memory."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from diffopf.backends import memory
from diffopf.checks import numbers
from diffopf.checks.labels import in_farm_order, in_order
from diffopf.errors import InputError
from diffopf.grid.model import Floats, Grid
from diffopf.layer.call.consistency import require_consistent
from diffopf.layer.call.system import System
from diffopf.layer.call.users_program import checked_parameters, users_program
from diffopf.layer.parameters import (
    ARGUMENTS,
    DAY,
    PARAMETERS,
    RESERVE,
    RISK,
    SCENARIO,
    SWITCH,
    TWO_STAGE,
    WIND,
    conflict,
)

MAX_HINGES = 100_000_000  # scenarios x periods x farms x tiers, for one member
MAX_OUTPUTS = 2_000_000_000  # members x periods x (buses + branches + cost segments)
MAX_TWO_STAGE = 5_000_000  # scenarios x the grid's elements, for one member

# The batch is solved in pieces whose scenario and network tensors stay below this size.
PIECE_BYTES = 128 * 2**20


@cache
def own_axes(name: str, has_periods: bool) -> tuple[str, ...]:
    return tuple(axis for axis in PARAMETERS[name].axes if has_periods or axis != "periods")


@dataclass(frozen=True, eq=False)
class Arguments:
    """What a call gave, as checked float64 tensors with the caller's batch axes."""

    tensors: dict[str, Tensor]
    own_axes: dict[str, int]  # how many of each one's last axes are not the batch's
    options: dict[str, Any]  # for ``Call``
    batch: tuple[int, ...]
    periods: int
    has_periods: bool  # whether the tensors have that axis; it may have length 1
    piece_size: int
    device: torch.device
    dtype: torch.dtype
    rounding: float

    @property
    def members(self) -> int:
        return math.prod(self.batch)

    def need_graph(self) -> bool:
        return torch.is_grad_enabled() and any(value.requires_grad for value in self.tensors.values())

    def pieces(self) -> Iterator[dict[str, Tensor]]:
        """The flattened batch, with all of the table's axes. An empty batch gives one empty piece."""
        pieces = [self._pieces(name, value) for name, value in self.tensors.items()]
        for values in zip(*pieces, strict=True):
            yield dict(zip(self.tensors, values, strict=True))

    def _pieces(self, name: str, value: Tensor) -> Iterable[Tensor]:
        total, step, leading = self.members, self.piece_size, value.shape[: value.ndim - self.own_axes[name]]
        if not self.has_periods and name in PARAMETERS and "periods" in (own := PARAMETERS[name].axes):
            value = value.unsqueeze(own.index("periods") - len(own))
        shape = value.shape[len(leading) :]
        count = math.prod(leading)
        if count == 1 and total != 1:
            one = value.reshape(1, *shape)
            return [one.expand(min(step, total - at), *shape) for at in range(0, max(total, 1), step)]
        if count == total and (len(leading) <= 1 or total <= step or value.is_contiguous()):
            flat = value if len(leading) == 1 else value.reshape(total, *shape)
            return flat.split(step) if total > step else [flat]
        rows = torch.arange(count, device=value.device).reshape(leading).expand(self.batch).flatten()
        return (value[torch.unravel_index(part, leading)] for part in rows.split(step))


def check_arguments(system: System, given: dict[str, Any]) -> Arguments:
    """``given`` holds the call's arguments by name, None where left out."""
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(given.get("mean_weight"), int | float) and given["mean_weight"] == 0:
        del given["mean_weight"]  # a model that is not asked for adds no work
    given.setdefault("beta", RISK["beta"].default)
    parameters = checked_parameters(system, given.pop("parameters", {}))
    _require_accepted(system, given)
    if "on" in given and "p_max" not in given:
        given = _bounds_when_started(system.grid) | given
    device = numbers.device_of(*given.values(), *parameters.values())
    has_periods = system.period_hours is not None
    tensors = {name: _as_tensor(system, name, value, device) for name, value in given.items()}

    sizes = _axis_sizes(system, tensors)
    for name, value in tensors.items():
        tensors[name] = _with_axes(name, value, {axis: sizes[axis] for axis in own_axes(name, has_periods)})
    own = {name: len(own_axes(name, has_periods)) for name in tensors}
    options: dict[str, Any] = {"reserves": system.reserves}
    if system.constraints is not None:
        options["constraints"], values = users_program(system, sizes["periods"], parameters)
        for name, (value, shape, allowed) in values.items():
            tensors[name] = value = _as_float64(name, value, device)
            axes = {f"along axis {at}": size for at, size in enumerate(shape)}
            numbers.require_trailing_axes(name, value, axes)
            numbers.require_range(name, value, allowed)
            own[name] = len(shape)
    shapes = {name: value.shape[: value.ndim - own[name]] for name, value in tensors.items()}
    batch = numbers.broadcast_batches(dict(sorted(shapes.items())))
    piece_size = _piece_size(system, sizes, math.prod(batch), device)

    for name in given:
        tensors[name] = value = numbers.without_repeats(tensors[name], len(shapes[name]))
        numbers.require_range(name, value, PARAMETERS[name].range, PARAMETERS[name].remedy)
        if PARAMETERS[name].is_constant:
            options[name] = _as_constant(name, value, shapes[name])
    if "probability" in tensors:
        tensors["probability"] = numbers.normalized(tensors["probability"], given["probability"])
    require_consistent(system, tensors, sizes["periods"])
    return Arguments(
        tensors=tensors,
        own_axes=own,
        options=options,
        batch=batch,
        periods=sizes["periods"],
        has_periods=has_periods,
        piece_size=piece_size,
        device=device,
        dtype=numbers.result_dtype(*given.values(), *parameters.values()),
        rounding=numbers.rounding_of(given.get("beta"), given.get("probability")),
    )


def _require_accepted(system: System, given: dict[str, Any]) -> None:
    for name in given:
        if system.has_two_stages and name in ARGUMENTS and name not in TWO_STAGE:
            raise InputError(
                f"{name} has no part in a TwoStageLayer, which plans one period by the cost of its "
                "redispatch. Leave it out."
            )
        if name in SCENARIO and not system.has_two_stages:
            raise InputError(f"{name} needs a plan that foresees real time. Use a TwoStageLayer.")
        if name in DAY and system.period_hours is None:
            raise InputError(f"{name} needs several periods. Use a MultiPeriodLayer.")
        if name not in ARGUMENTS and name not in SCENARIO:
            close = get_close_matches(name, TWO_STAGE if system.has_two_stages else ARGUMENTS, n=1)
            advice = f" Did you mean {close[0]!r}?" if close else ""
            advice += f" For a cp.Parameter, pass parameters={{{name!r}: ...}}." * bool(system.constraints)
            raise TypeError(f"The layer got an unexpected keyword argument {name!r}.{advice}")
        # Without farms, a second stage can still have scenarios, of load.
        needs_farms = name in ("mu", "budget", *WIND) and not (
            system.has_two_stages and name == "probability"
        )
        axes = PARAMETERS[name].axes
        for part, is_needed, words in (
            (system.farms, needs_farms, f"farms. Pass a WindFarms, or leave {name} out"),
            (system.reserves, name in RESERVE, "reserves. Make the layer with reserves=Reserves(...)"),
            (system.storage, "stores" in axes, "stores. Make the layer with storage=Storage(...)"),
            (system.outages, name == "outage_limit", "outages. Make the layer with outages='all' or a mask"),
        ):
            if is_needed and part is None:
                raise InputError(f"{name} was given without {words}.")
        if system.grid.totals is None and "totals" in axes:
            raise InputError(
                f"{name} was given, but the grid's file has no limit on a sum over its periods. "
                "State one of your own with constraints=."
            )
    if system.farms is not None and "scenarios" not in given and "fixed_wind" not in given:
        shape = "S, K" if system.period_hours is None else "S, T, K"
        raise InputError(
            f"farms were given without wind: scenarios is None. Pass them in MW with shape [..., {shape}], "
            "or a commitment as fixed_wind."
        )
    if message := conflict(given):
        raise InputError(message)


def _bounds_when_started(grid: Grid) -> dict[str, Floats]:
    """A file's schedule holds the units that start off at 0 MW. A call's own ``on`` replaces it."""
    series, units = {} if grid.timeline is None else grid.timeline.arguments, grid.generators
    if "on" not in series:
        return {}
    is_held = (series["on"][0] == 0) & (units.p_min == 0) & (units.p_max == 0)
    names = [name for name in ("p_min", "p_max") if name in series and is_held.any()]
    return {name: np.where(is_held, series[name][0], getattr(units, name)) for name in names}


def _as_tensor(system: System, name: str, value: Any, device: torch.device) -> Tensor:
    axes = PARAMETERS[name].axes
    if PARAMETERS[name].range is SWITCH:
        return numbers.as_mask(name, value).to(device)
    if "farms" in axes:
        value = in_farm_order(name, value, system.solved_farms, axes.index("farms") - len(axes))
    elif "buses" in axes:
        value = in_order(name, value, -1, "bus", system.grid.buses.number)
    elif "stores" in axes and system.storage is not None:
        value = in_order(name, value, -1, "store", system.storage.name, system.storage.bus)
    return _as_float64(name, value, device)


def _as_float64(name: str, value: Any, device: torch.device) -> Tensor:
    if isinstance(value, Tensor) and unpack_dual(value).tangent is not None:
        raise InputError(f"{name} has a forward-mode tangent, but the layer has backward gradients only.")
    return numbers.as_float64(name, value, device)


def _as_constant(name: str, value: Tensor, batch: tuple[int, ...]) -> Floats:
    """[periods or 1, elements]."""
    if value.requires_grad:
        raise InputError(f"{name} requires grad, but is a constant that has no gradient. Detach it.")
    if math.prod(batch) != 1:
        raise InputError(
            f"{name} has the batch axes {list(batch)}, but all members share it. Give it the shape "
            f"[T, {PARAMETERS[name].axes[-1]}], and call the layer once for each value."
        )
    return numbers.as_array(name, value).reshape(value.shape[-2:])


def _axis_sizes(system: System, tensors: dict[str, Tensor]) -> dict[str, int]:
    network, (farms, tiers) = system.network, system.solved_farms.tier_price.shape
    sizes = {"scenarios": 1, "periods": 1, "farms": farms, "tiers": tiers, "stores": network.store_count}
    sizes |= {
        "buses": network.bus_count,
        "generators": network.generator_count,
        "branches": network.branch_count,
        "dc_lines": len(system.grid.dc_lines.to_bus),
        "totals": 0 if system.grid.totals is None else len(system.grid.totals.name),
        "zones": len(system.reserves or ()),
    }
    has_periods = system.period_hours is not None
    if (scenarios := tensors.get("scenarios")) is not None:
        own = 2 + has_periods
        if scenarios.ndim < own or scenarios.shape[-1] != farms or 0 in scenarios.shape[-own:]:
            raise InputError(
                f"scenarios must have shape [..., S, {'T, ' * has_periods}{farms} farms] with S >= 1, "
                f"but has shape {list(scenarios.shape)}."
            )
        sizes["scenarios"] = scenarios.shape[-own]
    elif varied := [tensors[name] for name in SCENARIO if name in tensors and tensors[name].ndim > 1]:
        sizes["scenarios"] = max(varied[0].shape[-2], 1)
    if system.period_hours is not None and system.cost_hours is not None:
        lengths = [len(hours) for hours in (system.period_hours, system.cost_hours) if hours.ndim]
        for name, value in tensors.items():
            axes = PARAMETERS[name].axes
            if "periods" in axes and value.ndim >= (place := len(axes) - axes.index("periods")):
                lengths.append(value.shape[-place])
        if not lengths or 0 in lengths:
            raise InputError("No argument has any periods. Pass load with shape [..., T, buses] and T >= 1.")
        sizes["periods"] = next((length for length in lengths if length > 1), 1)
    return sizes


def _with_axes(name: str, value: Tensor, axes: dict[str, int]) -> Tensor:
    """``value`` with its own axes. One value may serve all periods; one number, most kinds of element."""
    if value.ndim == 0 and axes and not axes.keys() & {"scenarios", "buses", "tiers"}:
        value = value.expand(list(axes.values())[-1])
    if "periods" in axes and "scenarios" not in axes:
        if value.ndim == 1 and len(axes) == 2 and len(value) == axes["periods"] != list(axes.values())[1]:
            wanted = ", ".join(f"{size} {axis}" for axis, size in axes.items())
            raise InputError(
                f"{name} must have shape [..., {wanted}], "
                f"but has shape {list(value.shape)}. Give each period a row of its own."
            )
        if value.ndim == len(axes) - 1:
            value = value.unsqueeze(0)
        if value.ndim >= len(axes) and value.shape[-len(axes)] == 1:
            axes = axes | {"periods": 1}
    numbers.require_trailing_axes(name, value, axes)
    return value


def _piece_size(system: System, sizes: dict[str, int], members: int, device: torch.device) -> int:
    """Also refuses a call that is too large, before anything of its size is made."""
    network, periods = system.network, sizes["periods"]
    hinges = sizes["scenarios"] * periods * sizes["farms"] * sizes["tiers"]
    if hinges > MAX_HINGES:
        raise InputError(
            f"scenarios x periods x farms x tiers is {hinges:,}, above the limit of {MAX_HINGES:,} for one "
            "problem. Use fewer scenarios or tiers."
        )
    width = periods * (network.bus_count + network.branch_count + network.unit_count)
    require_batch_fits(members, width)
    if system.has_two_stages:  # each scenario is a copy of the network, with two moves and shedding added
        width = (sizes["scenarios"] + 1) * (width + 2 * (network.generator_count + network.bus_count))
        if width > MAX_TWO_STAGE:
            raise InputError(
                f"The scenarios' copies of the grid would hold {width:,} elements, above the limit of "
                f"{MAX_TWO_STAGE:,} for one problem. Use fewer scenarios."
            )
        width *= 8  # they are held in many more tensors than a result is
    return max(1, memory.bound_on(device, PIECE_BYTES) // (8 * (hinges + 4 * width)))


def require_batch_fits(members: int, width: int) -> None:
    if members * width > MAX_OUTPUTS:
        raise InputError(
            f"The batch's results would hold {members * width:,} numbers, above the limit of "
            f"{MAX_OUTPUTS:,}. Check that the batch axes broadcast as you meant, or use several calls."
        )
