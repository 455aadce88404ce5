"""Keeping code that reads the values of tensors away from ``torch.compile``, ``torch.func`` and ``vmap``.

torch has no public way to ask what it has wrapped a tensor in, so its private calls are gathered here. If a
release lacks one, ordinary calls and backward passes still work, and the transforms are refused.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from inspect import currentframe
from itertools import takewhile
from operator import attrgetter
from traceback import walk_stack
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from diffopf.errors import DiffopfError, DiffopfWarning

P = ParamSpec("P")
R = TypeVar("R")
Gradients = tuple[Tensor | None, ...]

MISSING: list[str] = []


def _private(path: str) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        MISSING.append(f"torch.{path}")
        return None


_transforms_active = _private("_C._are_functorch_transforms_active")
_is_wrapped = _private("_C._functorch.is_functorch_wrapped_tensor")
_unwrapped = _private("_C._functorch.get_unwrapped")
_is_batched = _private("_C._functorch.is_legacy_batchedtensor")
_remove_batch_dim, _add_batch_dim = _private("_remove_batch_dim"), _private("_add_batch_dim")


def _refusal() -> str:
    return (
        f"torch {torch.__version__} lacks {', '.join(MISSING)}, so diffopf does not work under torch.func, "
        "vmap or batched gradients. Use backward() or torch.autograd.grad, or install another torch."
    )


if MISSING:
    warnings.warn(_refusal(), DiffopfWarning, stacklevel=1)


class SecondDerivativeError(DiffopfError, NotImplementedError):
    def __str__(self) -> str:
        return "A dispatch has first derivatives only. For a second, difference its gradients."


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """``torch.compiler.disable``, without the second that importing the compiler takes."""
    if not hasattr(torch, "_disable_dynamo"):
        return torch.compiler.disable(function)
    disabled = torch._disable_dynamo(function)  # imports the compiler when it is first called

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    # The compiler allows each code object only a few variants, and warns when they run out.
    call.__code__ = call.__code__.replace(co_name=function.__name__)
    return wraps(function)(call)


def callers_level() -> int:
    """The ``stacklevel`` at which a warning names the user's line, however many wrappers lie between."""
    packages = (
        frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in walk_stack(currentframe())
    )
    return sum(1 for _ in takewhile(lambda package: package in ("diffopf", "torch"), packages))


def transforming() -> bool:
    """Whether the caller runs inside ``torch.func.grad``, ``vmap`` or their like."""
    if not MISSING:
        return _transforms_active()
    try:
        _Probe.apply()
    except RuntimeError:
        raise DiffopfError(_refusal()) from None
    return False


class _Probe(torch.autograd.Function):
    """It has no ``setup_context``, so every transform refuses it."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def _is_mapped(gradient: Tensor) -> bool:
    """Whether it stands for a batch of them, under ``is_grads_batched``."""
    if not MISSING:
        return _is_batched(gradient)
    try:
        gradient.untyped_storage()  # a batch has none
    except RuntimeError:
        raise DiffopfError(_refusal()) from None
    return False


def _levels(tensor: Tensor) -> Iterator[Tensor]:
    yield tensor
    while not MISSING and _is_wrapped(tensor):
        tensor = _unwrapped(tensor)
        yield tensor


def values_of(tensor: Tensor) -> Tensor:
    """The numbers alone, for checks to read. Inside ``vmap`` they include the mapped axis."""
    if transforming():
        *_, tensor = _levels(tensor)
    return tensor.detach()


def needs_gradient(tensor: Tensor) -> bool:
    """``requires_grad``, which by itself speaks only for the innermost transform."""
    return any(level.requires_grad for level in _levels(tensor))


def is_plain_pass(*incoming: Tensor | None) -> bool:
    """Whether a backward pass has one set of incoming gradients, records no graph and is in no transform."""
    is_mapped = any(part is not None and _is_mapped(part) for part in incoming)
    return not (is_mapped or torch.is_grad_enabled() or transforming())


def first_order(backward: Callable[..., Gradients]) -> Callable[..., Gradients]:
    """Mark the ``backward`` of an autograd Function that only takes plain tensors and records no graph.

    It is run once for each of a batch of incoming gradients, and differentiating its results raises.
    torch's ``once_differentiable`` is not enough: it lets a constant incoming gradient pass unmarked.
    """

    @uncompiled
    @wraps(backward)
    def guarded(ctx: Any, *incoming: Tensor | None) -> Gradients:
        if is_plain_pass(*incoming):
            return backward(ctx, *incoming)
        mapped = [part is not None and _is_mapped(part) for part in incoming]
        # Under torch.utils.checkpoint the saved tensors can be read only once.
        saved = ctx.saved_tensors

        def on_plain(*parts: Tensor | None) -> Gradients:
            stand_in = SimpleNamespace(
                **vars(ctx), needs_input_grad=ctx.needs_input_grad, saved_tensors=parts[len(incoming) :]
            )
            return backward(stand_in, *parts[: len(incoming)])

        if not any(mapped):
            return _Pullback.apply(on_plain, *incoming, *saved)
        # jacobian(vectorize=True) and is_grads_batched use an older vmap, which knows no custom rules.
        parts = [
            _remove_batch_dim(part, 1, 0, 0) if part is not None and is_mapped else part
            for part, is_mapped in zip(incoming, mapped, strict=True)
        ]
        axes = [0 if is_mapped else None for is_mapped in mapped] + [None] * len(saved)
        return tuple(
            None if found is None else _add_batch_dim(found, 0, 1)
            for found in _row_by_row(on_plain, [*parts, *saved], axes)
        )

    return guarded


class _Pullback(torch.autograd.Function):
    """A backward pass as one step, to which the transforms hand plain tensors."""

    @staticmethod
    def forward(backward: Callable[..., Gradients], *parts: Tensor | None) -> Gradients:
        return backward(*parts)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise SecondDerivativeError

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> None:
        raise SecondDerivativeError

    @staticmethod
    def vmap(
        info: Any, axes: Sequence[int | None], backward: Callable[..., Gradients], *parts: Tensor | None
    ) -> tuple[Gradients, tuple[int | None, ...]]:
        found = _row_by_row(backward, parts, axes[1:])
        return found, tuple(None if gradient is None else 0 for gradient in found)


def _row_by_row(
    backward: Callable[..., Gradients], parts: Sequence[Tensor | None], axes: Sequence[int | None]
) -> Gradients:
    """The gradients [rows, ...] for each row along ``axes``. A part without an axis serves every row."""
    mapped = {
        at: part.movedim(axis, 0)
        for at, (part, axis) in enumerate(zip(parts, axes, strict=True))
        if part is not None and axis is not None
    }
    count = len(next(iter(mapped.values())))
    found = []
    for row in range(max(count, 1)):  # without rows, one of zeros gives the shapes
        chosen = {at: part[row] if count else part.sum(0) for at, part in mapped.items()}
        found.append(_Pullback.apply(backward, *(chosen.get(at, part) for at, part in enumerate(parts))))
    return tuple(None if rows[0] is None else torch.stack(rows)[:count] for rows in zip(*found, strict=True))
