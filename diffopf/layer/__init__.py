"""The layers: their parameters, the checks of a call, and its results."""

from typing import Any


def __getattr__(name: str) -> Any:
    """Layers pickled by 0.1.0 name their class as ``diffopf.layer.DispatchLayer``."""
    if name != "DispatchLayer":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import importlib

    return importlib.import_module("diffopf.layer.dispatch").DispatchLayer
