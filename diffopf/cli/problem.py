"""From the flags of solve and sweep to a problem, and from its solution to sampled costs."""

import argparse
import copy
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffopf.cli.costs import read_costs
from diffopf.cli.flags import refuse_flags
from diffopf.errors import InputError
from diffopf.grid.loading import load_grid
from diffopf.grid.model import Grid
from diffopf.io.files import check_destination
from diffopf.layer.export import SUFFIXES
from diffopf.layer.result import Dispatch
from diffopf.layer.standalone import solve
from diffopf.report.measures import shortfall_costs
from diffopf.study import Study
from diffopf.study.document import read_document
from diffopf.study.loading import build_study, input_files, locate, read_grid, read_shed_price
from diffopf.study.model import forecast_at, hour_to_dispatch, sources_of, warn_of_unused_features

FRESH_SCENARIOS = 10_000
_RISK = ("mu", "budget", "beta", "mean_weight")
_WIND = (*_RISK, "count", "seed", "capacity")


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    grid: Grid
    study: Study | None  # None if no wind is dispatched
    call: dict[str, Any]  # the keywords of diffopf.solve
    settings: dict[str, Any]  # plain values that say what was solved

    def solve(self, **changes: Any) -> Dispatch:
        return solve(self.grid, None if self.study is None else self.study.farms, **{**self.call, **changes})

    def describe(self, without: str = "") -> str:
        """The grid's size and the settings, in a line."""
        counts = {
            ("bus", "buses"): self.grid.buses.in_service.sum(),
            ("generator", "generators"): self.grid.generators.in_service.sum(),
            ("branch", "branches"): self.grid.branches.in_service.sum(),
            ("farm", "farms"): 0 if self.study is None else len(self.study.farms),
        }
        parts = [f"{count:,} {one if count == 1 else more}" for (one, more), count in counts.items() if count]
        shown = {name: value for name, value in self.settings.items() if name not in (without, "tier_error")}
        settings = ", ".join(
            f"{name} {v:g}" if isinstance(v, float) else f"{name} {v}" for name, v in shown.items()
        )
        text = ", ".join(parts) + (f"; {settings}." if settings else ".")
        if error := self.settings.get("tier_error"):
            text += f" Within their range, tiers overstate the quadratic cost by at most {error:,.4g} $/h."
        return text

    def total_costs(self, dispatch: Dispatch) -> tuple[Tensor, str]:
        """The total cost [..., N] on fresh scenarios where there are any, and those scenarios in words."""
        assert self.study is not None
        if "seed" in self.settings:
            scenarios = self.study.sample(
                FRESH_SCENARIOS, self.settings["seed"] + 1, self.settings.get("time")
            )
            words = f"{FRESH_SCENARIOS:,} fresh scenarios"
        else:
            scenarios = self.call["scenarios"]
            words = f"the table's own {len(scenarios):,} scenarios"
        shortfall = shortfall_costs(dispatch, scenarios, self.call.get("scenario_price"))
        return (dispatch.generation_cost + dispatch.shed_cost)[..., None] + shortfall, words


def read_problem(args: argparse.Namespace, kind: str | None = None, hint: str = "") -> Problem:
    """``kind`` is "cvar", "no-risk" or "opf"; by default "cvar" wherever there are farms."""
    name, grid, shed_price, study = _open(args)
    if study is None:
        reason = f"to {name}, which has no wind farms. A study file adds some; see diffopf init.{hint}"
        refuse_flags(args, (*_WIND, "time", *(["dispatch"] if kind not in (None, "opf") else [])), reason)
    hour = None if study is None else hour_to_dispatch(study, args.time)
    call: dict[str, Any] = {
        "load": torch.from_numpy(grid.load if study is None else study.load_at([hour])[0])
    }
    settings: dict[str, Any] = {} if hour is None else {"time": str(hour)}
    if study is None or kind == "opf":
        refuse_flags(args, _WIND, "to the ordinary DC-OPF, which has no wind")
        study = None
    else:
        warn_of_unused_features(study)
        study = _with_capacity(study, args.capacity)
        wind = _no_risk_call(args, study, hour) if kind == "no-risk" else _cvar_call(args, study, hour)
        call |= wind
        settings |= _wind_settings(args, study, wind)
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
    return Problem(name, grid, study, call, settings)


def _open(args: argparse.Namespace) -> tuple[str, Grid, float | None, Study | None]:
    """The name, grid, shedding price and study. A case file, or a study file without farms, is no study."""
    path = locate(args.study)
    top = read_document(path) if path.suffix.lower() == ".toml" else None
    costs = None if args.costs is None else read_costs(args.costs)
    inputs = [path] if top is None else input_files(top)
    _check_outputs(args, inputs if args.costs is None else [*inputs, Path(args.costs).expanduser()])
    if top is None:
        grid = load_grid(path, args.dc_model or "matpower", costs=costs)
        return grid.name, grid, None, None
    grid = read_grid(top, args.dc_model, costs)
    if set(top.values) <= {"version", "name", "grid"}:
        return top.text("name") or path.stem, grid, read_shed_price(top), None
    study = build_study(top, grid)
    return study.name, grid, study.shed_price, study


def _check_outputs(args: argparse.Namespace, inputs: list[Path]) -> None:
    for given, suffixes in ((args.out, SUFFIXES), (args.report, (".html", ".htm"))):
        if given is None or not (path := check_destination(given, suffixes)).exists():
            continue
        if any(
            os.path.exists(source) and os.path.samefile(place, source)
            for source in inputs
            for place in (path, path.parent)
        ):
            raise InputError(f"Cannot write {path}: it is one of the inputs. Choose another name.")


def _with_capacity(study: Study, capacity: float | None) -> Study:
    if capacity is None:
        return study
    if capacity < 0:
        raise InputError(f"--capacity must be >= 0 MW, but is {capacity:g}.")
    farms = copy.copy(study.farms)
    farms.capacity = np.minimum(farms.capacity, capacity)
    return replace(study, farms=farms)


def _cvar_call(args: argparse.Namespace, study: Study, hour: Any) -> dict[str, Any]:
    call = study.arguments(args.count, args.seed, hour)
    given = {name: getattr(args, name) for name in _RISK if getattr(args, name) is not None}
    if "mu" in given or "budget" in given:
        call = {name: value for name, value in call.items() if name not in ("mu", "budget")}
    call |= given
    return {**({} if "budget" in call else {"mu": 1.0}), "beta": 0.95, **call}


def _no_risk_call(args: argparse.Namespace, study: Study, hour: Any) -> dict[str, Any]:
    unused = ("mu", "budget", "mean_weight")
    refuse_flags(args, unused, "to the no-risk dispatch, which commits the forecast")
    fixed = {"fixed_wind": torch.from_numpy(np.minimum(forecast_at(study, hour), study.farms.capacity))}
    if sources_of(study).scenarios.method is None:
        refuse_flags(args, ("beta", "count", "seed"), "to a study without scenarios")
        return fixed
    return {
        name: value for name, value in _cvar_call(args, study, hour).items() if name not in unused
    } | fixed


def _wind_settings(args: argparse.Namespace, study: Study, call: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {name: call[name] for name in _RISK if name in call}
    if "scenarios" in call:
        settings["scenarios"] = len(call["scenarios"])
        if sources_of(study).scenarios.table is None:
            settings["seed"] = sources_of(study).scenarios.seed if args.seed is None else args.seed
    return settings | ({"tier_error": error} if (error := sources_of(study).tier_error) else {})
