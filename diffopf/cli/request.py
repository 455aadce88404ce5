"""What the flags of solve and sweep ask for, as a layer and its call."""

import argparse
import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from diffopf.checks.devices import checked_device
from diffopf.checks.warning import warn
from diffopf.cli.costs import read_costs
from diffopf.cli.flags import flag, given, heeding_periods, refuse_flags, with_operation
from diffopf.cli.output import check_outputs
from diffopf.errors import InfeasibleError, InputError, SolverError
from diffopf.grid.loading import load_grid
from diffopf.grid.notices import rows
from diffopf.layer.parameters import RISK, overridden
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.standalone import warn_of_idle_storage, warn_of_low_ratings, warn_of_odd_wind
from diffopf.layer.transforms import moved
from diffopf.study import Study
from diffopf.study.document import read_document
from diffopf.study.equipment import read_outages
from diffopf.study.horizon import Calendar, Span
from diffopf.study.loading import build_study, locate, read_grid, read_shed_price
from diffopf.study.model import (
    arguments_of,
    calendar_of,
    forecast_of,
    quantities_of,
    sources_of,
    warn_of_unused_features,
)
from diffopf.study.redispatch import reach_in_words
from diffopf.study.reserves import read_requirements, read_reserves
from diffopf.study.setup import Setup, for_two_stages, refuse_in_two_stages

_WIND = (*RISK, "count", "seed", "capacity", "redispatch", "two_stage")


@dataclass(frozen=True, eq=False)
class Request:
    name: str
    setup: Setup
    study: Study | None  # None if no wind is dispatched
    span: Span
    call: dict[str, Any]  # the layer's arguments
    settings: dict[str, Any]  # plain values that say what was solved
    two_stage: bool
    backend: str
    device: torch.device  # of the solves; the call and the results are on the CPU

    def solve(self, on_failure: str = "raise", **changes: Any) -> Dispatch:
        layer = self.setup.layer(self.span, self.two_stage, backend=self.backend, on_failure=on_failure)
        try:
            dispatch = moved(layer(**moved(self.call | changes, self.device)))
        except (InfeasibleError, SolverError) as error:
            if self.span.is_joined and error.period is not None:
                word = "" if self.span.labels.name == "time" else "Period "
                error.args = (f"{word}{self.span.labels[error.period]} has no dispatch: {error.cause}",)
            raise
        if not self.span.is_joined:
            warn_of_idle_storage(self.setup.grid)
        if "scenarios" in self.call and not self.two_stage:
            warn_of_odd_wind(dispatch, self.call["scenarios"])
        warn_of_low_ratings(dispatch)
        return dispatch

    def describe(self, without: str = "") -> str:
        """The grid's size and the settings, in a line."""
        grid = self.setup.grid
        counts = {
            ("bus", "buses"): grid.buses.in_service.sum(),
            ("generator", "generators"): grid.generators.in_service.sum(),
            ("branch", "branches"): grid.branches.in_service.sum(),
            ("farm", "farms"): len(self.setup.farms or ()),
            ("store", "stores"): len(grid.storage or ()) if self.span.is_joined else 0,
        }
        parts = [f"{count:,} {one if count == 1 else more}" for (one, more), count in counts.items() if count]
        unsaid = (without, "tier_error", "two_stage")
        settings = ", ".join(self._in_words(name) for name in self.settings if name not in unsaid)
        return ", ".join(parts) + (f"; {settings}." if settings else ".") + tier_note(self.study)

    def _in_words(self, name: str) -> str:
        value = self.settings[name]
        if isinstance(value, list):
            return f"{name} of {rows('branch', np.bincount(value)[1:])}"
        if name == "redispatch":
            return f"redispatch {reach_in_words(None if value == 'reserves' else value)}"
        if name == "budget" and self.span.is_joined:
            return f"budget {value:g} $ ({value / self.span.cost_hours.sum():g} $/h)"
        return f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"


def tier_note(study: Study | None) -> str:
    if study is None or not (error := sources_of(study).tier_error):
        return ""
    return f" Within their range, tiers overstate the quadratic cost by at most {error:,.4g} $/h."


def read_request(args: argparse.Namespace, kind: str | None = None, hint: str = "") -> Request:
    """``kind`` is "cvar", "no-risk" or "opf"; by default "cvar" wherever there are farms."""
    if args.day is not None:
        refuse_flags(
            args, ("periods", "time"), "with --day, which takes a whole day. Use --time with --periods"
        )
    for name in ("load_scale", "capacity"):
        if (value := getattr(args, name) or 0) < 0:
            raise InputError(f"{flag(name)} must be >= 0, but is {value:g}.")
    if args.two_stage:
        refuse_in_two_stages(given(args, "mu", "budget", "shed_price", "day", "periods"))
        refuse_flags(args, ["dispatch"] if kind not in (None, "cvar") else [], "with --two-stage")
        if args.backend == "cvxpy":
            raise InputError("--backend cvxpy does not apply with --two-stage. Use auto or torch.")
    is_joined, device = args.day is not None or args.periods is not None, checked_device(args.device)
    name, setup, study = _open(args, is_joined)
    if study is None:
        reason = f"to {name}, which has no wind farms. A study file adds some; see diffopf init.{hint}"
        refuse_flags(args, (*_WIND, *(["dispatch"] if kind not in (None, "opf") else [])), reason)
        refuse_flags(args, [] if is_joined else ["time"], "to a case file without --periods")
        span = Calendar(name, setup.grid).span(args.time, args.day, args.periods)
        if span.length > len(setup.grid.timeline.label if setup.grid.timeline else [0]):
            warn(f"{name} has no series over time, so each of the {span.length:,} periods is the same.")
        quantities = {"load": span.for_layer(np.tile(setup.grid.load, (span.length, 1))), **span.arguments}
    else:
        span = calendar_of(study).span(args.time, args.day, args.periods)
        quantities = quantities_of(study, span)
    call: dict[str, Any] = {key: torch.from_numpy(np.array(value)) for key, value in quantities.items()}
    setup = replace(with_operation(setup, args), **given(args, "shed_price"))
    if study is None or kind == "opf":
        refuse_flags(args, _WIND, "to the ordinary DC-OPF, which has no wind")
        study, setup = None, replace(setup, farms=None, redispatch=None)
    else:
        warn_of_unused_features(study)
        if args.capacity is not None:
            farms = copy.copy(study.farms)
            farms.capacity = np.minimum(farms.capacity, args.capacity)
            study, setup = replace(study, farms=farms), replace(setup, farms=farms)
        call |= _no_risk_call(args, study, span) if kind == "no-risk" else _cvar_call(args, study, span)
    if args.two_stage:
        if call.get("mu") != 1:
            warn(f"A two-stage plan has no {'mu' if 'mu' in call else 'budget'}, so the study's is not used.")
        call, setup = for_two_stages(call), replace(setup, shed_price=None)
    if args.load_scale is not None:
        call["load"] = call["load"] * args.load_scale
    settings = _settings(args, setup, study, span, call)
    return Request(name, setup, study, span, call, settings, args.two_stage, args.backend or "auto", device)


def _open(args: argparse.Namespace, is_joined: bool) -> tuple[str, Setup, Study | None]:
    """A case file, or a study file without farms, is no study."""
    path = locate(args.study)
    top = read_document(path) if path.suffix.lower() == ".toml" else None
    costs = None if args.costs is None else read_costs(args.costs)
    check_outputs(args, [] if args.costs is None else [Path(args.costs)])
    with heeding_periods(is_joined):
        if top is None:
            grid = load_grid(path, args.dc_model or "matpower", costs=costs)
            return grid.name, Setup(grid), None
        grid = read_grid(top, args.dc_model, costs)
    if set(top.values) <= {"version", "name", "grid", "storage", "reserves"}:
        read_requirements(top, grid, None)  # refuses those that are no constants
        outages, reserves = read_outages(top, grid), read_reserves(top, grid)
        setup = Setup(grid, shed_price=read_shed_price(top), outages=outages, reserves=reserves)
        return top.text("name") or path.stem, setup, None
    study = build_study(top, grid)
    return study.name, Setup.of(study), study


def _cvar_call(args: argparse.Namespace, study: Study, span: Span) -> dict[str, Any]:
    """--budget goes to the layer as it is, so over several periods it is in $."""
    call = overridden(arguments_of(study, span, args.count, args.seed), given(args, *RISK))
    return overridden({name: RISK[name].default for name in ("mu", "beta")}, call)  # type: ignore[misc]


def _no_risk_call(args: argparse.Namespace, study: Study, span: Span) -> dict[str, Any]:
    unused = ("mu", "budget", "mean_weight")
    refuse_flags(args, unused, "to the no-risk dispatch, which commits the forecast")
    fixed = {"fixed_wind": torch.from_numpy(np.minimum(forecast_of(study, span), study.farms.capacity))}
    if sources_of(study).scenarios.method is None:
        refuse_flags(args, ("beta", "count", "seed", "redispatch"), "to a study without scenarios")
        return fixed
    call = _cvar_call(args, study, span)
    return {name: call[name] for name in call if name not in unused} | fixed


def _settings(
    args: argparse.Namespace, setup: Setup, study: Study | None, span: Span, call: dict[str, Any]
) -> dict[str, Any]:
    settings: dict[str, Any] = {"time": str(span.labels[0])} if span.labels.name == "time" else {}
    if span.is_joined:
        settings["periods"] = span.length
    settings |= {name: call[name] for name in RISK if name in call}
    if study is not None and "scenarios" in call:
        settings["scenarios"] = len(call["scenarios"])
        if (source := sources_of(study).scenarios).table is None:
            settings["seed"] = source.seed if args.seed is None else args.seed
        if setup.redispatch is not None:
            setup.real_time_options()  # a grid without ramps is refused before the work
            minutes = setup.redispatch.minutes
            settings["redispatch"] = "reserves" if minutes is None else float(minutes)
    settings |= {"two_stage": True} if args.two_stage else {}
    if study is not None and (error := sources_of(study).tier_error):
        settings["tier_error"] = error
    if (outages := setup.outages) is not None:
        settings["outages"] = outages if isinstance(outages, str) else (np.flatnonzero(outages) + 1).tolist()
    settings |= given(args, "capacity", "load_scale", "costs", "dc_model", "backend")
    return settings | ({} if setup.shed_price is None else {"shed_price": setup.shed_price})
