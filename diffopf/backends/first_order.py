"""What autograd may record of a solve: first derivatives in reverse mode, and nothing silently wrong."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffopf.checks.tracing import Gradients, first_order, needs_gradient
from diffopf.errors import InputError


def off_graph() -> AbstractContextManager[None]:
    """``torch.no_grad()``, whose own cost a small call without a graph would notice."""
    return torch.no_grad() if torch.is_grad_enabled() else nullcontext()


def as_one_step(function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> tuple[Tensor, ...]:
    """``function(*inputs)`` as one ``first_order`` step of the graph, whatever it does inside.

    The function gets plain tensors even under ``torch.func``, and records a graph of its own.
    """
    wanted = [torch.is_grad_enabled() and needs_gradient(tensor) for tensor in inputs]
    return _OneStep.apply(_Recording(function, wanted), *inputs)


@dataclass
class _Recording:
    function: Callable[..., Sequence[Tensor]]
    wanted: Sequence[bool]
    leaves: Sequence[Tensor] = ()
    outputs: Sequence[Tensor] = ()


class _OneStep(torch.autograd.Function):
    @staticmethod
    def forward(recording: _Recording, *inputs: Tensor) -> tuple[Tensor, ...]:
        recording.leaves = [
            tensor.detach().requires_grad_(wanted)
            for tensor, wanted in zip(inputs, recording.wanted, strict=True)
        ]
        with torch.set_grad_enabled(any(recording.wanted)):
            recording.outputs = recording.function(*recording.leaves)
        return tuple(output.detach() for output in recording.outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.recording = inputs[0]
        ctx.save_for_backward(*inputs[1:])  # so that a second derivative in any of them is noticed
        ctx.set_materialize_grads(False)
        pairs = zip(output, ctx.recording.outputs, strict=True)
        ctx.mark_non_differentiable(*(outer for outer, inner in pairs if not inner.requires_grad))

    @staticmethod
    @first_order
    def backward(ctx: Any, *incoming: Tensor | None) -> Gradients:
        recording = ctx.recording
        used = {at: part for at, part in enumerate(incoming) if part is not None}
        wanted = [at for at, needed in enumerate(ctx.needs_input_grad[1:]) if needed and recording.wanted[at]]
        found = torch.autograd.grad(
            [recording.outputs[at] for at in used],
            [recording.leaves[at] for at in wanted],
            list(used.values()),
            retain_graph=True,
            allow_unused=True,
        )
        return None, *map(dict(zip(wanted, found, strict=True)).get, range(len(recording.leaves)))

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> None:
        raise InputError(
            "An argument has a forward-mode tangent, but the layer has backward gradients only. "
            "Use torch.func.grad, vjp or jacrev."
        )

    @staticmethod
    def vmap(info: Any, *_: Any) -> None:
        raise InputError(
            "vmap cannot map over a layer's arguments. Pass the batch axes to the layer itself: leading axes "
            "broadcast. Members are independent, so the gradient of their sum holds each one's own."
        )
