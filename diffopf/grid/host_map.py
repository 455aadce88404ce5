"""Linear maps that SciPy computes on the host, as differentiable operations on any device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.checks.tracing import first_order
from diffopf.grid.model import Floats

HostMap = Callable[[Floats], Floats]


def apply_on_host(values: Tensor, linear_map: HostMap, transposed: HostMap) -> Tensor:
    if values.requires_grad and torch.is_grad_enabled():
        return _OnHost.apply(values, linear_map, transposed)
    return torch.from_numpy(np.ascontiguousarray(linear_map(values.detach().cpu().numpy()))).to(values.device)


class _OnHost(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, linear_map: HostMap, transposed: HostMap) -> Tensor:
        ctx.maps = transposed, linear_map
        return apply_on_host(values, linear_map, transposed)

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return apply_on_host(gradient, *ctx.maps), None, None
