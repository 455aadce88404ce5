"""A policy: the way from a day-ahead input to a dispatch."""

import copy
import warnings
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from diffopf.errors import DiffopfWarning, InfeasibleError, InputError, SolverError
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.result import Dispatch
from diffopf.learn.data.history import Hours, Split, before, hours_of
from diffopf.learn.data.inputs import features, warn_of_partial_days
from diffopf.learn.policies.forecasters import PointForecaster, Scaler, ScenarioForecaster
from diffopf.learn.policies.risk_settings import RiskSettings, context_of, merged
from diffopf.study import Study
from diffopf.study.model import dated_forecast
from diffopf.study.times import parse_time, rows_at

# Hours solved in one call when no gradient is needed.
CHUNK = 512


@dataclass(frozen=True)
class Origin:
    """What a policy was made for."""

    kind: str  # a network ("point", "scenarios", "custom"), or the study's own "forecast" or "sampler"
    farms: tuple[str, ...]
    inputs: tuple[str, ...] = ()  # a network's feature columns
    scenario_count: int = 1  # of "scenarios" and "sampler"
    split: Split | None = None  # None if it has seen no history
    timezone: str | None = None


class Policy(nn.Module):
    """A source of wind scenarios with the risk settings to dispatch them by. ``train`` and ``tune`` make one.

    ``forecaster`` is the trained module, or None when the scenarios are the study's own.
    """

    def __init__(self, origin: Origin, risk: RiskSettings, forecaster: nn.Module | None = None) -> None:
        super().__init__()
        self._origin, self._risk, self.forecaster = origin, risk, forecaster
        self._scaler = Scaler(len(origin.inputs))
        self.eval()

    @property
    def options(self) -> dict[str, float]:
        """mu or budget, beta and mean_weight. An hourly policy moves mu and beta around these."""
        return self._risk.constants()

    def with_options(self, **options: float) -> "Policy":
        """A copy with these risk settings changed, and constant from hour to hour."""
        changed = copy.deepcopy(self)
        changed._risk = RiskSettings(merged(self.options, options))
        return changed

    def scenarios(self, study: Study, times: Any) -> Tensor:
        """The scenarios [len(times), S, K] in MW."""
        return self._fixed_scenarios(study, self._hours(study, times))

    @torch.no_grad()
    def dispatch(self, study: Study, times: Any) -> Dispatch:
        """The exact dispatch of each of ``times``, as one batch. No actual wind is needed."""
        hours = self._hours(study, times)
        scenarios = self._fixed_scenarios(study, hours)
        return solve_hours(layer_of(study), hours, scenarios, self._call_options(scenarios, hours))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, which holds only tensors and plain values."""
        from diffopf.learn.policies.checkpoint import save

        save(self, path)

    @staticmethod
    def load(path: str | PathLike[str], model: nn.Module | None = None) -> "Policy":
        """Read a checkpoint or a run's folder. For your own forecaster, ``model`` is a new instance of it."""
        from diffopf.learn.policies.checkpoint import load

        return load(path, model)

    @torch.no_grad()
    def _fixed_scenarios(self, study: Study, hours: Hours) -> Tensor:
        """The same on every call, even from a user's module that samples in evaluation too."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return self._scenarios(study, hours)

    def _scenarios(self, study: Study, hours: Hours) -> Tensor:
        origin = self._origin
        if origin.kind == "forecast":
            return hours.features[:, None, : len(origin.farms)]
        if origin.kind == "sampler":
            return _sampled(study, origin, hours.time)
        assert self.forecaster is not None
        weight = next(self.forecaster.parameters())
        output = self.forecaster(self._scaler(hours.features.to(weight.device)).to(weight.dtype))
        shape = tuple(output.shape) if isinstance(output, Tensor) else ()
        if len(shape) not in (2, 3) or (shape[0], shape[-1]) != (len(hours), len(origin.farms)):
            raise InputError(
                f"The forecaster must map features [{len(hours)}, {len(origin.inputs)}] to a tensor "
                f"[{len(hours)}, S, {len(origin.farms)}] of scenarios, but gave "
                f"{list(shape) if shape else type(output).__name__}."
            )
        return (output if output.ndim == 3 else output[:, None]).to(hours.load)

    def _call_options(self, scenarios: Tensor, hours: Hours) -> dict[str, Any]:
        return self._risk(context_of(scenarios, hours.load))

    def _check_farms(self, study: Study) -> None:
        origin = self._origin
        if origin.farms != study.farms.name:
            raise InputError(
                f"The policy was made for the farms {list(origin.farms)}, but the study {study.name!r} has "
                f"{list(study.farms.name)}. Use the study that it was made with."
            )

    def _check_fits(self, study: Study, table: pd.DataFrame) -> None:
        """Refuse a study whose farms or ``features`` are not the ones that the policy was made for."""
        self._check_farms(study)
        origin = self._origin
        if self.forecaster is None:
            return
        if origin.inputs != tuple(table.columns):
            differing = [
                name for name in (*origin.inputs, *table) if (name in table) != (name in origin.inputs)
            ]
            cause = f"only one of them has {differing[0]!r}" if differing else "their order differs"
            raise InputError(
                f"The policy and the study {study.name!r} have different inputs: {cause}. "
                "Give the same forecast and feature columns as in training."
            )
        top = capacity = study.farms.capacity
        if isinstance(self.forecaster, PointForecaster | ScenarioForecaster):
            top = self.forecaster.top.cpu().numpy()
        for farm in np.flatnonzero(np.isfinite(capacity) & ~np.isclose(top, capacity))[:1]:
            warnings.warn(
                f"The policy learned {origin.farms[farm]} with up to {top[farm]:,g} MW, but the study gives "
                f"it a capacity of {capacity[farm]:,g} MW. Train anew if the farm has changed.",
                DiffopfWarning,
                stacklevel=4,
            )
        if origin.timezone != timezone_of(table):
            raise InputError(
                f"The policy learned the time of day in the zone {origin.timezone}, but the study's times "
                f"have the zone {timezone_of(table)}. Give them the same zone as in training."
            )

    def _hours(self, study: Study, times: Any) -> Hours:
        table = features(study)
        self._check_fits(study, table)
        if not isinstance(times, pd.DatetimeIndex):
            zone = pd.DatetimeIndex(table.index).tz
            times = [parse_time(time, zone) for time in ([times] if np.ndim(times) == 0 else times)]
        if len(times) == 0:
            raise InputError("times is empty. Give at least one.")
        rows_at(table, times, "forecast, features or load")  # names the first time that is missing
        if self.forecaster is not None:
            warn_of_partial_days(study, pd.DatetimeIndex(times))
        return hours_of(study, table.iloc[table.index.get_indexer(times)])


def _sampled(study: Study, origin: Origin, times: pd.DatetimeIndex) -> Tensor:
    # The sampler draws on past errors, and must not see those of the days that it is judged on.
    source = study if origin.split is None else before(study, origin.split[0])
    is_dated = dated_forecast(study) is not None or study.load is not None
    # Each hour has its own seed, so that the sampling noise averages out over the hours.
    draws = [
        source.sample(origin.scenario_count, abs(time.value), time if is_dated else None) for time in times
    ]
    return torch.stack(draws)


def timezone_of(table: pd.DataFrame) -> str | None:
    zone = pd.DatetimeIndex(table.index).tz
    return None if zone is None else str(zone)


def layer_of(study: Study, smoothing: float = 0.0, on_failure: str = "raise") -> DispatchLayer:
    return DispatchLayer(
        study.grid, study.farms, smoothing=smoothing, shed_price=study.shed_price, on_failure=on_failure
    )


def solve_hours(layer: DispatchLayer, hours: Hours, scenarios: Tensor, options: dict[str, Any]) -> Dispatch:
    """Call the layer; a failure names its hour."""
    try:
        return layer(scenarios, load=hours.load, **options)
    except (InfeasibleError, SolverError) as error:
        if error.index:
            error.args = (f"The hour {hours.time[error.index[0]]} has no dispatch: {error.cause}",)
        raise


def warn_of_skipped(count: int) -> None:
    if count:
        warnings.warn(
            f"Learning went on without {count:,} solves that found no dispatch. "
            "If hours are infeasible, a shed_price in the study lets them count.",
            DiffopfWarning,
            stacklevel=4,
        )
