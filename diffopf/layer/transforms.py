"""A layer's whole call under ``torch.compile`` and ``torch.func``, without knowing what it does."""

import copy
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from diffopf.backends.first_order import as_one_step
from diffopf.checks.devices import HOST
from diffopf.checks.tracing import transforming, uncompiled

P = ParamSpec("P")
R = TypeVar("R")


def transformable(solve: Callable[P, R]) -> Callable[P, R]:
    """Let ``solve`` see plain tensors only. The compiler skips it, and ``torch.func`` takes it as one step.

    Tensors may lie anywhere in the dataclasses, dicts and tuples that it takes and returns. An ordinary call
    goes straight through.
    """

    @uncompiled
    @wraps(solve)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if not transforming():
            return solve(*args, **kwargs)
        given, results = (args, kwargs), []

        def on_plain(*leaves: Tensor) -> list[Tensor]:
            plain_args, plain_kwargs = _with_tensors(given, leaves)
            results.append(solve(*plain_args, **plain_kwargs))
            return _tensors_in(results)

        outputs = as_one_step(on_plain, *_tensors_in(given))
        return _with_tensors(results[0], outputs)

    return call


def moved(nest: R, device: torch.device = HOST) -> R:
    """A call or a result with all of its tensors on ``device``."""
    return _mapped(nest, lambda tensor: tensor.to(device))


def _tensors_in(nest: Any) -> list[Tensor]:
    """Each tensor once, however often it occurs."""
    found: dict[int, Tensor] = {}
    _mapped(nest, lambda tensor: found.setdefault(id(tensor), tensor))
    return list(found.values())


def _with_tensors(nest: Any, tensors: tuple[Tensor, ...]) -> Any:
    """``nest`` with these in place of ``_tensors_in(nest)``."""
    new = dict(zip(map(id, _tensors_in(nest)), tensors, strict=True))
    return _mapped(nest, lambda tensor: new[id(tensor)])


def _mapped(nest: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """``nest`` with each tensor changed. A part in which nothing changes stays the same object."""
    if isinstance(nest, Tensor):
        return change(nest)
    if isinstance(nest, tuple | list):
        old: dict[Any, Any] = dict(enumerate(nest))
    elif isinstance(nest, dict):
        old = nest
    elif is_dataclass(nest):
        old = vars(nest)
    else:
        return nest
    new = {key: _mapped(part, change) for key, part in old.items()}
    if all(new[key] is part for key, part in old.items()):
        return nest
    if isinstance(nest, tuple | list):
        return getattr(nest, "_make", type(nest))(new.values())
    if isinstance(nest, dict):
        return new
    changed = copy.copy(nest)
    vars(changed).update(new)
    return changed
