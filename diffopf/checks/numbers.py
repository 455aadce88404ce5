"""Turning users' numbers into float64 tensors, and refusing the ones that cannot be used."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffopf.checks.intervals import FINITE, NOT_NEGATIVE, Interval
from diffopf.checks.tracing import values_of
from diffopf.errors import InputError

Numbers = Tensor | ArrayLike  # pandas tables are arrays too
Array = TypeVar("Array", Tensor, np.ndarray)

MAX_EXPANDED = 500_000_000
_LEAST_CUT = 100_000
# Loose enough for float32 softmax and for tables rounded to a few digits.
PROBABILITY_SUM_TOLERANCE = 1e-3


def as_float64(name: str, value: Any, device: torch.device) -> Tensor:
    """A tensor, array, table or number as a float64 tensor on ``device``, still on its autograd graph."""
    if isinstance(value, Tensor):
        if value.is_complex() or value.dtype == torch.bool:
            raise InputError(f"{name} must hold real numbers, not {value.dtype}.")
        if value.device != device and value.ndim > 0:
            raise InputError(
                f"{name} is on {value.device} but the other tensors are on {device}. Move it with .to()."
            )
        if value.requires_grad and value.numel() > MAX_EXPANDED and 0 in value.stride():
            raise InputError(
                f"{name} is expanded to {value.numel():,} numbers, above the limit of {MAX_EXPANDED:,} for "
                "one that needs a gradient. Pass it without expanding: batch axes broadcast."
            )
        short = without_repeats(value)
        if short is value:
            return value.to(device, torch.float64)
        return as_float64(name, short, device).expand_as(value)
    if isinstance(value, float | int) and not isinstance(value, bool):
        return torch.full((), value, dtype=torch.float64, device=device)
    array = without_repeats(value) if isinstance(value, np.ndarray) else value
    tensor = torch.from_numpy(as_array(name, array)).to(device)
    return tensor if array is value else tensor.expand(value.shape)


def without_repeats(value: Array, axes: int | None = None) -> Array:
    """A large expanded view with its repeated axes, among the first ``axes``, cut to length 1."""
    if math.prod(value.shape) < _LEAST_CUT or (isinstance(value, Tensor) and value.requires_grad):
        return value
    strides = value.stride() if isinstance(value, Tensor) else value.strides
    cuts = tuple(
        slice(1 if step == 0 and size > 1 else None) for step, size in zip(strides, value.shape, strict=True)
    )
    return value[cuts[:axes]] if slice(1) in cuts[:axes] else value


def as_array(name: str, value: Any) -> np.ndarray:
    """A new float64 array with the numbers of ``value``."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
    try:
        array = np.ma.asanyarray(value) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        if array.dtype.kind in "iufO":
            return np.ma.filled(array.astype(np.float64, order="C"), np.nan)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor or a rectangular array of numbers: {error}") from None
    raise InputError(f"{name} must hold real numbers, but holds {array.dtype.name} values.")


def as_mask(name: str, value: Any) -> Tensor:
    """Booleans, or zeros and ones, as a boolean tensor. One that is a tensor stays on its device."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise InputError(f"{name} requires grad, but holds only yes or no. Pass a boolean tensor.")
    if not isinstance(value, Tensor):
        with suppress(ValueError):  # ragged, which as_array puts in words
            value = np.asarray(value)
        is_boolean = isinstance(value, np.ndarray) and value.dtype == bool
        value = torch.from_numpy(value.copy() if is_boolean else as_array(name, value))
    if value.dtype != torch.bool and (is_odd := (value != 0) & (value != 1)).any():
        raise InputError(
            f"{name} must hold True and False, or 1 and 0, but holds {value[is_odd][0].item()!r}. Round it."
        )
    return value.bool()


def require_range(name: str, value: Tensor, allowed: Interval = FINITE, remedy: str = "") -> None:
    """Refuse NaN and entries outside the range, naming the first."""
    if value.numel() == 0:
        return
    value = without_repeats(values_of(value))
    extremes = [value] if value.numel() == 1 else torch.aminmax(value)
    if all(allowed.holds(extreme.item()) for extreme in extremes):
        return
    where = tuple((~allowed.holds(value)).nonzero()[0].tolist())
    found = value[where].item()
    if math.isnan(found):
        remedy = "Fill or drop the missing values."
    entry = f"{name}{list(where)}" if where else "it"
    raise InputError(f"{name} must be {allowed}, but {entry} is {found:g}. {remedy}".rstrip())


def bus_numbers(bus: Any, kind: str) -> np.ndarray:
    """The buses [n] of some farms or stores."""
    numbers = np.atleast_1d(as_array("bus", bus))
    if numbers.ndim != 1 or len(numbers) == 0 or not (np.abs(numbers) < 2**53).all() or (numbers % 1).any():
        raise InputError(f"bus must be a list of whole bus numbers, one for each {kind}, but is {bus!r}.")
    return numbers.astype(np.int64)


def distinct_names(name: Sequence[str] | None, count: int, kind: str) -> tuple[str, ...]:
    if name is None:
        return tuple(f"{kind} {number}" for number in range(1, count + 1))
    names = (name,) if isinstance(name, str) else tuple(str(label) for label in name)
    if len(names) != count or len(set(names)) != count:
        raise InputError(
            f"name must hold {count} different labels, one for each {kind}, but is {list(names)}."
        )
    return names


def one_for_each(name: str, value: Any, count: int, kind: str, allowed: Interval | None) -> np.ndarray:
    """Constants [count] of some farms or stores, from one number or from one for each."""
    if isinstance(value, Tensor) and value.requires_grad:
        learned = (
            "price=, tier_price= or capacity=" if kind == "farm" else "storage_power= or storage_energy="
        )
        raise InputError(
            f"{name} requires grad, but a {kind}'s description holds constants. Detach it; "
            f"to learn it, pass {learned} when calling the layer."
        )
    array = as_array(name, value)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {count} {kind}s, "
            f"but has shape {list(array.shape)}."
        )
    array = np.broadcast_to(array, count).copy()
    if allowed is not None:
        require_range(name, torch.from_numpy(array), allowed)
    return array


def require_trailing_axes(name: str, value: Tensor, axes: Mapping[str, int]) -> None:
    if value.ndim < len(axes) or value.shape[value.ndim - len(axes) :] != tuple(axes.values()):
        wanted = ", ".join(f"{size} {axis}" for axis, size in axes.items())
        raise InputError(f"{name} must have shape [..., {wanted}], but has shape {list(value.shape)}.")


def broadcast_batches(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    if len(distinct := set(shapes.values()) - {()}) <= 1:
        return tuple(distinct.pop()) if distinct else ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"The batch axes do not broadcast: {listed}. Give them the same leading axes, or axes of size 1."
        ) from None


def checked_probability(value: Any, scenario_count: int, device: torch.device) -> Tensor:
    """Probabilities [..., S], with the rounding in their sum divided out."""
    probability = as_float64("probability", value, device)
    require_trailing_axes("probability", probability, {"scenarios": scenario_count})
    require_range("probability", probability, NOT_NEGATIVE)
    return normalized(probability, value)


def normalized(probability: Tensor, value: Any) -> Tensor:
    """Divided by its sum, which may be off 1 by as much as the precision of the given ``value`` explains."""
    total = probability.sum(-1, keepdim=True)
    tolerance, sums = PROBABILITY_SUM_TOLERANCE, values_of(total)
    if isinstance(value, Tensor) and value.is_floating_point():
        precision = torch.finfo(value.dtype)
        # Entries below the smallest normal number are rounded to a fixed step, not to a share of their size.
        tolerance = max(tolerance, precision.eps * (1 + probability.shape[-1] * precision.tiny / 2))
    off = (sums - 1).abs() > tolerance
    if off.any():
        raise InputError(
            f"probability must sum to 1 over the scenarios, but sums to {sums[off][0].item():g}. "
            "Divide the weights by their sum."
        )
    return probability / total


def rounding_of(*values: Any) -> float:
    """How far rounding in the precision of these arguments can move a cumulative probability.

    Half precision is taken at face value: allowing for its rounding would move VaR by whole scenarios.
    """
    single = any(getattr(value, "dtype", None) in (torch.float32, np.float32) for value in values)
    return 1e-7 if single else 1e-10


def result_dtype(*values: Any) -> torch.dtype:
    """The dtype torch's own promotion gives the floating tensors among ``values``; float64 without any."""
    tensors = [value for value in values if isinstance(value, Tensor) and value.is_floating_point()]
    deciding = {tensor.dtype for tensor in tensors if tensor.ndim > 0} or {tensor.dtype for tensor in tensors}
    return torch.float32 if deciding and torch.float64 not in deciding else torch.float64


def device_of(*values: Any) -> torch.device:
    tensors = [value for value in values if isinstance(value, Tensor)]
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), torch.device("cpu"))
