"""Risk-aware power dispatch as a PyTorch layer.

The names listed here are the public interface; modules not named in the docs are private.
They load on first use, so that ``diffopf --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from diffopf.errors import DiffopfError, DiffopfWarning, InfeasibleError, InputError, SolverError
from diffopf.io import pages as _pages

if TYPE_CHECKING:
    from diffopf.backends.problem import Status
    from diffopf.grid.loading import load_grid
    from diffopf.grid.model import Grid
    from diffopf.grid.reserves import Reserves
    from diffopf.grid.storage import Storage
    from diffopf.io.series import read_series
    from diffopf.layer.dispatch import DispatchLayer
    from diffopf.layer.multi_period import MultiPeriodLayer
    from diffopf.layer.redispatch import RedispatchLayer
    from diffopf.layer.results.dispatch import Dispatch
    from diffopf.layer.standalone import solve
    from diffopf.layer.two_stage.layer import TwoStageLayer
    from diffopf.study import Study, load_study
    from diffopf.wind.farms import WindFarms
    from diffopf.wind.risk import cvar, var
    from diffopf.wind.tiers import Tiers

__version__ = "0.2.0"

__all__ = [
    "DiffopfError",
    "DiffopfWarning",
    "Dispatch",
    "DispatchLayer",
    "Grid",
    "InfeasibleError",
    "InputError",
    "MultiPeriodLayer",
    "RedispatchLayer",
    "Reserves",
    "SolverError",
    "Status",
    "Storage",
    "Study",
    "Tiers",
    "TwoStageLayer",
    "WindFarms",
    "cvar",
    "load_grid",
    "load_study",
    "read_series",
    "solve",
    "var",
]

_HOMES = {
    "Dispatch": "layer.results.dispatch",
    "DispatchLayer": "layer.dispatch",
    "Grid": "grid.model",
    "MultiPeriodLayer": "layer.multi_period",
    "RedispatchLayer": "layer.redispatch",
    "TwoStageLayer": "layer.two_stage.layer",
    "Reserves": "grid.reserves",
    "Status": "backends.problem",
    "Storage": "grid.storage",
    "Study": "study",
    "Tiers": "wind.tiers",
    "WindFarms": "wind.farms",
    "cvar": "wind.risk",
    "load_grid": "grid.loading",
    "load_study": "study",
    "read_series": "io.series",
    "solve": "layer.standalone",
    "var": "wind.risk",
}

_pages.register("backtest", "diffopf.report.backtest:render")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'diffopf' has no attribute {name!r}")
    return getattr(import_module(f"diffopf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
