"""The layers: their parameters, the checks of a call, and its results."""

import sys
from importlib import import_module
from typing import Any

# Released pickles look for these classes in this package, or in modules of it that have since moved.
_HOMES = {
    "DispatchLayer": "dispatch",
    "Dispatch": "results.dispatch",
    "Settlement": "results.solved",
    "BindingOutages": "results.solved",
    "RealTime": "real_time.redispatcher",
}
sys.modules[f"{__name__}.result"] = sys.modules[f"{__name__}.solved"] = sys.modules[__name__]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
