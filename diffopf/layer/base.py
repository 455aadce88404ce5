"""What the layers share: their options, the way from a call to its result, and pickling."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.backend import NativeBackend
from diffopf.backends.native.placement import HOST_LIMIT
from diffopf.backends.problem import Backend, over_batch
from diffopf.backends.progress import Progress
from diffopf.checks.numbers import Numbers
from diffopf.errors import InputError
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.grid.outages import choose_outages
from diffopf.grid.reserves import Reserves
from diffopf.grid.storage import Storage
from diffopf.layer.call.arguments import Arguments, check_arguments
from diffopf.layer.call.solving import Solver
from diffopf.layer.call.system import System
from diffopf.layer.call.users_program import reduced
from diffopf.layer.parameters import OPTIONS
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.readout import Results
from diffopf.layer.results.solved import Settlement
from diffopf.layer.transforms import transformable
from diffopf.wind.farms import WindFarms

Constraints = Callable[..., Any]
Outages = Literal["all"] | Numbers | None

PICKLE_VERSION = 4  # it adds reserves
# Each is as large as all scenarios together, so a result keeps no copy.
_NOT_KEPT = ("scenarios", "scenario_price", "probability", "scenario_load", "scenario_p_max")


class Layer(torch.nn.Module):
    """The base of every layer that makes a plan."""

    def __init__(
        self,
        grid: Grid,
        farms: WindFarms | None,
        backend: str,
        smoothing: float,
        shed_price: float | None,
        on_failure: str,
        constraints: Constraints | None,
        outages: Outages,
        host_limit: float,
        fused: bool,
        reserves: Reserves | None,
        storage: Storage | None = None,
        period_hours: Floats | None = None,
        cost_hours: Floats | None = None,
        **further: Any,
    ) -> None:
        super().__init__()
        require_grid(grid)
        if not isinstance(farms, WindFarms | None):
            raise InputError(f"farms must be a WindFarms, but is a {type(farms).__name__}.")
        if not isinstance(reserves, Reserves | None):
            raise InputError(
                f"reserves must be a Reserves, such as grid.reserves, but is a {type(reserves).__name__}."
            )
        if on_failure not in ("raise", "status"):
            raise InputError(f"on_failure must be 'raise' or 'status', but is {on_failure!r}.")
        if isinstance(host_limit, bool) or not (isinstance(host_limit, Real) and float(host_limit) >= 0):
            raise InputError(f"host_limit must be a number of inequalities >= 0, but is {host_limit!r}.")
        if not isinstance(fused, bool):
            raise InputError(f"fused must be True or False, but is {fused!r}.")
        if not (constraints is None or callable(constraints)):
            raise InputError(
                "constraints must be a function (generation, wind, flow) -> list of CVXPY constraints."
            )
        self._build(
            {
                "grid": grid,
                "farms": farms,
                "backend": backend,
                "smoothing": _checked_option("smoothing", smoothing),
                "shed_price": None if shed_price is None else _checked_option("shed_price", shed_price),
                "on_failure": on_failure,
                "constraints": constraints,
                "outages": None if outages is None else choose_outages(grid, outages),
                "storage": storage,
                "period_hours": period_hours,
                "cost_hours": cost_hours,
                "host_limit": float(host_limit),
                "fused": fused,
                "reserves": reserves,
                **further,
            }
        )
        if constraints is not None and period_hours is None:  # otherwise the periods are not known yet
            reduced(self._system, 1)

    def _build(self, options: dict[str, Any]) -> None:
        described = {field.name: options[field.name] for field in fields(System) if field.name in options}
        self._system = System(**described, takes_cones=options["backend"] == "cvxpy")
        self._options = options | {
            name: getattr(self._system, name) for name in ("grid", "storage", "reserves")
        }
        self.smoothing = options["smoothing"]

    @property
    def grid(self) -> Grid:
        """A read-only copy, taken when the layer was made."""
        return self._system.grid

    @property
    def farms(self) -> WindFarms | None:
        return self._options["farms"]

    @property
    def outages(self) -> Bools | None:
        """Which branches [branches] may be lost."""
        return self._system.outages

    @property
    def reserves(self) -> Reserves | None:
        """A read-only copy, taken when the layer was made."""
        return self._system.reserves

    @property
    def backend(self) -> str:
        return self._options["backend"]

    @property
    def smoothing(self) -> float:
        """May be set between calls, to anneal it or to evaluate with 0."""
        return self._options["smoothing"]

    @smoothing.setter
    def smoothing(self, width: float) -> None:
        width = _checked_option("smoothing", width)
        backend = _make_backend(self._options, width)
        search = NativeBackend(0.0, self.backend == "auto", self._options["host_limit"])
        self._solver = self._make_solver(width, backend, search, self._options["on_failure"] == "raise")
        self._options = self._options | {"smoothing": width}

    def _make_solver(self, smoothing: float, backend: Backend, search: Backend, raises: bool) -> Solver:
        return Solver(backend, search, raises)

    def _make_result(self, **fields: Any) -> Dispatch:
        return Dispatch(**fields)

    @transformable
    def _dispatch(self, given: dict[str, Any]) -> Dispatch:
        if not self._system.has_farms_as(self.farms):
            self._build(self._options)
        arguments = check_arguments(self._system, given)
        # Without a graph to build, torch's bookkeeping would take a sixth of a small call's time.
        graphless = self.backend != "cvxpy" and not arguments.need_graph()
        with torch.inference_mode() if graphless else nullcontext(), Progress(arguments.members) as progress:
            results = self._solver.solve(self._system, arguments, progress)
        return self._make_result(**_fields_of_result(self._system, arguments, results))

    def extra_repr(self) -> str:
        parts = [repr(self.grid.name), f"{len(self.farms or ())} farms"]
        parts += [] if self._system.storage is None else [f"{len(self._system.storage)} stores"]
        parts += [] if self.outages is None else [f"{self.outages.sum()} outages"]
        parts += [] if self.reserves is None else [f"{len(self.reserves)} reserve zones"]
        return ", ".join([*parts, f"backend={self.backend!r}", f"smoothing={self.smoothing}"])

    def __getstate__(self) -> dict[str, Any]:
        """The options stand for all that is derived from them, so that internals can change."""
        state = {
            name: value
            for name, value in super().__getstate__().items()
            if name not in ("_system", "_solver")
        }
        return state | {"_version_of_pickle": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_version_of_pickle", 1)
        if version > PICKLE_VERSION:
            raise InputError(
                f"This layer was pickled in format {version}, by a newer diffopf. Upgrade diffopf."
            )
        if version == 1:
            options = {
                name: state.pop(f"_{name}")
                for name in ("grid", "farms", "smoothing", "on_failure", "constraints")
            }
            options |= {"backend": state.pop("_backend_name"), "shed_price": state.pop("_network").shed_price}
            state["_options"] = options
            del state["_backend"]
        if version < 3:
            state["_options"] = state["_options"] | {"host_limit": HOST_LIMIT, "fused": False}
        super().__setstate__(state)
        self._build(self._options)


def require_grid(grid: object) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, but is a {type(grid).__name__}. Make one with load_grid.")


def _checked_option(name: str, value: object) -> float:
    option = OPTIONS[name]
    if not (isinstance(value, Real) and option.range.holds(value)):
        raise InputError(f"{name} must be a number of {option.unit}, {option.range}, but is {value!r}.")
    return float(value)


def _make_backend(options: dict[str, Any], smoothing: float) -> Backend:
    if (name := options["backend"]) == "cvxpy":
        if smoothing or options["fused"]:
            option = "smoothing" if smoothing else "fused"
            raise InputError(f"{option} is not available with backend='cvxpy'. Use 'auto' or 'torch'.")
        from diffopf.backends.cvxpy.backend import CvxpyBackend

        return CvxpyBackend()
    if name not in ("auto", "torch"):
        raise InputError(f"backend must be 'auto', 'torch' or 'cvxpy', but is {name!r}.")
    return NativeBackend(smoothing, name == "auto", options["host_limit"], options["fused"])


def _fields_of_result(system: System, arguments: Arguments, results: Results) -> dict[str, Any]:
    """Every tensor is a copy of its own, and an ordinary one even if it was made in inference mode."""
    batch, periods = arguments.batch, (arguments.periods,) * arguments.has_periods
    if system.farms is None:
        results["wind"] = results["wind"][..., :0]

    def shaped(flat: Tensor, dtype: torch.dtype = arguments.dtype) -> Tensor:
        flat = flat if len(batch) == 1 else flat.reshape(batch + flat.shape[1:])
        return flat.clone() if flat.dtype == dtype or not flat.dtype.is_floating_point else flat.to(dtype)

    inputs = {name: value.clone() for name, value in arguments.tensors.items() if name not in _NOT_KEPT}
    settlement = Settlement(
        shaped(results["wind"], torch.float64),
        results.pop("committed_cost").reshape(batch),
        inputs["price"].clone() if "price" in inputs else None,
        inputs["tier_price"].clone() if "tier_price" in inputs else None,
        priced_by_scenario="scenario_price" in arguments.tensors,
    )
    hours = [
        None if part is None else tuple(np.broadcast_to(part, periods).tolist())
        for part in (system.period_hours, system.cost_hours)
    ]
    return dict(
        **over_batch(shaped, results),
        grid=system.grid,
        farms=system.farms,
        _settlement=settlement,
        inputs=inputs,
        period_hours=hours[0],
        cost_hours=hours[1],
        storage=system.storage,
        reserves=system.reserves,
    )
