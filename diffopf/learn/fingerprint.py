"""A short digest of nested values, by which saved work is matched to what it was computed from."""

import hashlib
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor, nn


def fingerprint(value: object) -> str:
    """Every field of every object within ``value`` counts, so none can be forgotten.

    A field that is None does not, so a new optional field leaves fingerprints as they were.
    """
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()[:16]


def architecture(model: nn.Module) -> dict[str, object]:
    """A module without its weights: each part's class and plain settings, and each tensor's shape."""
    parts = {
        name: (type(part).__name__, {key: value for key, value in vars(part).items() if _counts(key, value)})
        for name, part in model.named_modules()
    }
    trained = [name for name, weight in model.named_parameters() if weight.requires_grad]
    shapes = {name: tuple(value.shape) for name, value in model.state_dict().items()}
    return {"parts": parts, "shapes": shapes, "trained": trained}


def _counts(key: str, value: object) -> bool:
    return isinstance(value, str | int | float) and key != "training" and not key.startswith("_")


def _pieces(value: object) -> Iterator[bytes]:
    if isinstance(value, nn.Module):
        yield from _pieces([architecture(value), value.state_dict()])
    elif isinstance(value, Tensor):
        yield from _pieces((value.double() if value.is_floating_point() else value).numpy(force=True))
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield from _pieces([value.axes, value.to_numpy()])
    elif isinstance(value, pd.Index):
        yield from _pieces(value.astype(str).tolist())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield repr(value.shape).encode()
        # Single precision hides the last bits, in which two machines' arithmetic may differ.
        with np.errstate(over="ignore"):
            yield value.astype("<f4" if value.dtype.kind == "f" else "<i8").tobytes()
    elif isinstance(value, np.ndarray | np.generic):
        yield from _pieces(value.tolist())
    elif isinstance(value, Mapping):
        yield from _pieces(sorted((str(key), item) for key, item in value.items() if item is not None))
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _pieces(item)
    elif hasattr(value, "__dict__") and not isinstance(value, pd.Timestamp):
        cached = {
            name for name in vars(value) if isinstance(getattr(type(value), name, None), cached_property)
        }
        yield from _pieces({name: item for name, item in vars(value).items() if name not in cached})
    else:
        yield repr(value).encode()
