"""What autograd may record: a second derivative is an error instead of a silent zero."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from diffopf.errors import DiffopfError


def off_graph() -> AbstractContextManager[None]:
    """``torch.no_grad()``, whose own cost a small call without a graph would notice."""
    return torch.no_grad() if torch.is_grad_enabled() else nullcontext()


def first_order_only(
    gradients: Sequence[Tensor | None], depends_on: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """Inside a backward pass, mark ``gradients`` so that differentiating them raises.

    torch's ``once_differentiable`` is not enough: it marks nothing when the incoming gradient is a constant.
    """
    if not torch.is_grad_enabled():
        return tuple(gradients)
    return tuple(
        None if gradient is None else _Refusal.apply(gradient, *depends_on) for gradient in gradients
    )


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *depends_on: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise SecondDerivativeError(
            "DispatchLayer has first derivatives only. For a second, difference its gradients."
        )


class SecondDerivativeError(DiffopfError, NotImplementedError):
    pass


def first_order_inputs(*inputs: Tensor) -> tuple[Tensor, ...]:
    """The same tensors, whose gradients are marked by ``first_order_only``."""
    return tuple(_Marker.apply(tensor, *inputs) if tensor.requires_grad else tensor for tensor in inputs)


class _Marker(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, *depends_on: Tensor) -> Tensor:
        ctx.save_for_backward(*depends_on)
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return *first_order_only([gradient], ctx.saved_tensors), *[None] * len(ctx.saved_tensors)
