"""From the flags of solve and sweep to a problem."""

import argparse
import copy
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from diffopf.checks.devices import checked_device
from diffopf.cli import spans
from diffopf.cli.costs import read_costs
from diffopf.cli.flags import outages_in, refuse_flags, with_operation
from diffopf.cli.output import check_outputs
from diffopf.cli.spans import Span
from diffopf.errors import DiffopfWarning, InfeasibleError, InputError, SolverError
from diffopf.grid.loading import load_grid
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.grid.notices import rows
from diffopf.layer.multi_period import MultiPeriodLayer
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.labelled import used
from diffopf.layer.standalone import solve, warn_of_overcommitment
from diffopf.layer.transforms import moved
from diffopf.study import Study
from diffopf.study.document import read_document
from diffopf.study.equipment import read_outages
from diffopf.study.loading import build_study, input_files, locate, read_grid, read_shed_price
from diffopf.study.model import (
    forecast_of,
    horizon_of,
    quantities_of,
    sources_of,
    warn_of_unused_features,
)

_RISK = ("mu", "budget", "beta", "mean_weight")
_WIND = (*_RISK, "count", "seed", "capacity", "redispatch")
_OPTIONS = ("backend", "shed_price", "outages", "on_failure")


class _Opened(NamedTuple):
    name: str
    grid: Grid
    shed_price: float | None = None
    outages: str | Bools | None = None
    study: Study | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    grid: Grid
    study: Study | None  # None if no wind is dispatched
    call: dict[str, Any]  # the layer's options and arguments
    settings: dict[str, Any]  # plain values that say what was solved
    when: dict[str, Any]  # the keywords by which a study knows the hour or the periods
    span: Span | None  # None for a single hour
    device: torch.device  # of the solves; the call and the results are on the CPU

    def solve(self, **changes: Any) -> Dispatch:
        call = moved({**self.call, **changes}, self.device)
        farms = None if self.study is None else self.study.farms
        if self.span is None:
            return moved(solve(self.grid, farms, **call))
        times, hours, cost_hours = self.span
        options = {name: call.pop(name) for name in _OPTIONS if name in call}
        layer = MultiPeriodLayer(self.grid, farms, period_hours=hours, cost_hours=cost_hours, **options)
        try:
            dispatch = layer(**call)
        except (InfeasibleError, SolverError) as error:
            if error.period is not None:
                name = times[error.period] if times.name == "time" else f"Period {times[error.period]}"
                error.args = (f"{name} has no dispatch: {error.cause}",)
            raise
        if farms is not None and "scenarios" in call:
            warn_of_overcommitment(dispatch, farms, call["scenarios"])
        return moved(dispatch)

    def describe(self, without: str = "") -> str:
        """The grid's size and the settings, in a line."""
        counts = {
            ("bus", "buses"): self.grid.buses.in_service.sum(),
            ("generator", "generators"): self.grid.generators.in_service.sum(),
            ("branch", "branches"): self.grid.branches.in_service.sum(),
            ("farm", "farms"): 0 if self.study is None else len(self.study.farms),
            ("store", "stores"): 0 if self.span is None else len(self.grid.storage or ()),
        }
        parts = [f"{count:,} {one if count == 1 else more}" for (one, more), count in counts.items() if count]
        shown = {name: value for name, value in self.settings.items() if name not in (without, "tier_error")}
        settings = ", ".join(_in_words(name, value) for name, value in shown.items())
        text = ", ".join(parts) + (f"; {settings}." if settings else ".")
        if error := self.settings.get("tier_error"):
            text += f" Within their range, tiers overstate the quadratic cost by at most {error:,.4g} $/h."
        return text


def read_problem(args: argparse.Namespace, kind: str | None = None, hint: str = "") -> Problem:
    """``kind`` is "cvar", "no-risk" or "opf"; by default "cvar" wherever there are farms."""
    several, device = spans.is_asked(args), checked_device(args.device)
    name, grid, shed_price, outages, study = _open(args, several)
    settings: dict[str, Any]
    when = {"time": args.time, "day": args.day, "periods": args.periods}
    if study is None:
        reason = f"to {name}, which has no wind farms. A study file adds some; see diffopf init.{hint}"
        refuse_flags(args, (*_WIND, *(["dispatch"] if kind not in (None, "opf") else [])), reason)
        refuse_flags(args, [] if several else ["time"], "to a case file without --periods")
        outages = outages if args.outages is None else outages_in(grid, args.outages)
        span, given = spans.of_grid(grid, args) if several else (None, {"load": grid.load})
        settings = {}
    else:
        study = with_operation(study, args)
        outages, horizon = study.outages, horizon_of(study, **when)
        span = spans.of_study(horizon, study) if several else None
        given = quantities_of(study, horizon, is_one=not several)
        settings = {} if horizon.times is None else {"time": str(horizon.times[0])}
    call: dict[str, Any] = {name: torch.from_numpy(np.array(value)) for name, value in given.items()}
    settings |= {} if span is None else span.settings
    if study is None or kind == "opf":
        refuse_flags(args, _WIND, "to the ordinary DC-OPF, which has no wind")
        study = None
    else:
        warn_of_unused_features(study)
        study = _with_capacity(study, args.capacity)
        wind = _no_risk_call(args, study, when) if kind == "no-risk" else _cvar_call(args, study, when)
        call |= wind
        settings |= _wind_settings(args, study, wind)
    if outages is not None:
        call["outages"] = outages
        settings["outages"] = outages if isinstance(outages, str) else (np.flatnonzero(outages) + 1).tolist()
    if args.load_scale is not None:
        if args.load_scale < 0:
            raise InputError(f"--load-scale must be >= 0, but is {args.load_scale:g}.")
        call["load"] = call["load"] * args.load_scale
    shed_price = shed_price if args.shed_price is None else args.shed_price
    call |= {"shed_price": shed_price, "backend": args.backend or "auto"}
    others = {key: getattr(args, key) for key in ("capacity", "load_scale", "costs", "dc_model", "backend")}
    settings |= {
        key: value for key, value in {**others, "shed_price": shed_price}.items() if value is not None
    }
    return Problem(name, grid, study, call, settings, when, span, device)


def forecast_for(study: Study, when: dict[str, Any]) -> Floats:
    """The forecast [K] of an hour, or [T, K] of several periods."""
    forecast = forecast_of(study, horizon_of(study, **when))
    return forecast[0] if when["day"] is None and when["periods"] is None else forecast


def warn_of_low_ratings(dispatch: Dispatch) -> None:
    """An emergency rating is meant to be the higher one, so a lower one is often a placeholder."""
    branches = dispatch.grid.branches
    if dispatch.outages is None or branches.emergency_limit is None:
        return
    limit = used(dispatch, "line_limit")
    low = (np.isfinite(limit) & (branches.emergency_limit < limit)).any(tuple(range(limit.ndim - 1)))
    if (low := low & branches.in_service).any():
        warnings.warn(
            f"{rows('branch', low)}: the emergency rating (RATE_C) is below the normal limit, and holds "
            "after an outage all the same. Set it to 0 where the normal limit is meant.",
            DiffopfWarning,
            stacklevel=2,
        )


def _in_words(name: str, value: object) -> str:
    if isinstance(value, list):
        return f"{name} of {rows('branch', np.bincount(value)[1:])}"
    if name == "redispatch":
        return f"redispatch within {value:g} minutes"
    return f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"


def _open(args: argparse.Namespace, several: bool) -> _Opened:
    """A case file, or a study file without farms, is no study."""
    path = locate(args.study)
    top = read_document(path) if path.suffix.lower() == ".toml" else None
    costs = None if args.costs is None else read_costs(args.costs)
    inputs = [path] if top is None else input_files(top)
    check_outputs(args, inputs if args.costs is None else [*inputs, Path(args.costs).expanduser()])
    with warnings.catch_warnings():
        if several:  # the readers' advice to use this flag has been taken
            warnings.filterwarnings("ignore", ".*; --periods ", DiffopfWarning)
        if top is None:
            grid = load_grid(path, args.dc_model or "matpower", costs=costs)
            return _Opened(grid.name, grid)
        grid = read_grid(top, args.dc_model, costs)
    if set(top.values) <= {"version", "name", "grid", "storage"}:
        return _Opened(top.text("name") or path.stem, grid, read_shed_price(top), read_outages(top, grid))
    study = build_study(top, grid)
    return _Opened(study.name, grid, study.shed_price, study.outages, study)


def _with_capacity(study: Study, capacity: float | None) -> Study:
    if capacity is None:
        return study
    if capacity < 0:
        raise InputError(f"--capacity must be >= 0 MW, but is {capacity:g}.")
    farms = copy.copy(study.farms)
    farms.capacity = np.minimum(farms.capacity, capacity)
    return replace(study, farms=farms)


def _cvar_call(args: argparse.Namespace, study: Study, when: dict[str, Any]) -> dict[str, Any]:
    call = study.arguments(args.count, args.seed, **when)
    given = {name: getattr(args, name) for name in _RISK if getattr(args, name) is not None}
    if "mu" in given or "budget" in given:
        call = {name: value for name, value in call.items() if name not in ("mu", "budget")}
    call |= given
    return {**({} if "budget" in call else {"mu": 1.0}), "beta": 0.95, **call}


def _no_risk_call(args: argparse.Namespace, study: Study, when: dict[str, Any]) -> dict[str, Any]:
    unused = ("mu", "budget", "mean_weight")
    refuse_flags(args, unused, "to the no-risk dispatch, which commits the forecast")
    fixed = {"fixed_wind": torch.from_numpy(np.minimum(forecast_for(study, when), study.farms.capacity))}
    if sources_of(study).scenarios.method is None:
        refuse_flags(args, ("beta", "count", "seed", "redispatch"), "to a study without scenarios")
        return fixed
    return {
        name: value for name, value in _cvar_call(args, study, when).items() if name not in unused
    } | fixed


def _wind_settings(args: argparse.Namespace, study: Study, call: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {name: call[name] for name in _RISK if name in call}
    if "scenarios" in call:
        settings["scenarios"] = len(call["scenarios"])
        if sources_of(study).scenarios.table is None:
            settings["seed"] = sources_of(study).scenarios.seed if args.seed is None else args.seed
        if study.redispatch is not None:
            study.redispatch.options(study.grid)  # a grid without ramps is refused before the work
            settings["redispatch"] = float(study.redispatch.minutes)
    return settings | ({"tier_error": error} if (error := sources_of(study).tier_error) else {})
