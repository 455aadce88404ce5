"""Running the Newton step under ``torch.compile``, in few variants and with few kernels."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffopf.backends.matrices import Dense
from diffopf.backends.native.subproblem import Subproblem

Constants = TypeVar("Constants", bound=tuple)
Result = TypeVar("Result")

# An axis of length 1 would need a variant of its own, and each takes minutes to compile.
LEAST_SIZE = 2
_COMPILER_SETTINGS = (
    # A budget, smoothing, tiers, prices by scenario and a second try do need variants. Torch allows 8.
    ("torch._dynamo.config", "cache_size_limit", 64),
    # Otherwise two axes that happen to be equally long would get a variant of their own.
    ("torch.fx.experimental._config", "use_duck_shape", False),
)


@cache
def compiled(step: Callable[..., Result]) -> Callable[..., Result]:
    """One graph serves all sizes. Beyond the limit on variants, torch warns and runs ``step`` as it is."""
    graph = torch.compile(step, dynamic=True)

    def run(*given: Any) -> Result:
        with ExitStack() as settings:
            for module, name, value in _COMPILER_SETTINGS:
                # They are private, and only save time, so a torch that lacks one goes without.
                with suppress(ImportError, AttributeError, KeyError):
                    settings.enter_context(import_module(module).patch(**{name: value}))
            return graph(*given)

    return run


def uniform(problem: Subproblem) -> Subproblem:
    """A copy that the compiler cannot tell from others by strides, autograd's marks or its scales.

    A lone member is doubled, and a lone row gets a second that is switched off.
    """
    shared, (batch, count) = problem.shared, problem.rhs.shape
    assert isinstance(shared.rows.matrix, Dense)
    extra = max(0, LEAST_SIZE - count)
    tensors = {name: value for name, value in vars(problem).items() if isinstance(value, Tensor)}
    tensors |= {name: pad(tensors[name], (0, extra)) for name in ("rhs", "row_on")}
    copies = {name: v.new_empty(max(batch, LEAST_SIZE), *v.shape[1:]).copy_(v) for name, v in tensors.items()}
    rows = replace(shared.rows, matrix=Dense(pad(shared.rows.matrix.entries, (0, 0, 0, extra)).contiguous()))
    scales = as_tensors(shared.scales, problem.rhs.device)
    return replace(problem, shared=replace(shared, rows=rows, scales=scales), **copies)


@lru_cache
def as_tensors(constants: Constants, device: torch.device) -> Constants:
    """A named tuple's numbers as inputs of the graph. Its switches stay, since they choose a branch."""
    kind: Any = type(constants)
    return kind(
        *(
            value if isinstance(value, bool) else torch.full((), value, dtype=torch.float64, device=device)
            for value in constants
        )
    )


# Each of the following has one form that is quick as it is, and one that the compiler can trace and fuse.


def into(view: Tensor, operation: Callable[..., Tensor], *operands: Tensor, **options: float) -> None:
    if torch.compiler.is_compiling():
        view.copy_(operation(*operands, **options))
    else:
        operation(*operands, **options, out=view)


def beside(left: Tensor, right: Tensor) -> Tensor:
    """Joined along the last axis."""
    if torch.compiler.is_compiling():
        return pad(left, (0, right.shape[-1])) + pad(right, (left.shape[-1], 0))
    return torch.cat([left, right], -1)


def on_diagonal(matrix: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """``matrix`` [B, n, n], which may be overwritten, with each entry of its diagonal changed."""
    if torch.compiler.is_compiling():
        place = torch.arange(matrix.shape[1], device=matrix.device)
        return torch.where(place[:, None] == place, change(matrix), matrix)
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal.copy_(change(diagonal))
    return matrix
