"""What a policy consists of, and how that turns hours into scenarios and a dispatch."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from diffopf.errors import DiffopfWarning, InputError
from diffopf.layer.result import Dispatch
from diffopf.learn.data.batches import Hours
from diffopf.learn.data.history import Split, before
from diffopf.learn.data.ranges import Ranges, warn_of_strange_inputs
from diffopf.learn.dispatcher import Dispatcher
from diffopf.learn.policies.forecasters import PointForecaster, Scaler, ScenarioForecaster
from diffopf.learn.policies.risk_settings import RiskSettings, context_of
from diffopf.study import Study
from diffopf.study.model import dated_forecast


@dataclass(frozen=True)
class Origin:
    """What a policy was made for."""

    kind: str  # a network ("point", "scenarios", "custom"), or the study's own "forecast" or "sampler"
    farms: tuple[str, ...]
    inputs: tuple[str, ...] = ()  # a network's feature columns
    scenario_count: int = 1  # of "scenarios" and "sampler"
    split: Split | None = None  # None if it has seen no history
    timezone: str | None = None
    ranges: Ranges = ()  # of a network's inputs on the days that it was trained on


@dataclass(frozen=True, eq=False)
class Parts:
    origin: Origin
    risk: RiskSettings
    forecaster: nn.Module | None = None
    scaler: Scaler = field(default_factory=lambda: Scaler(0))  # of the forecaster's inputs

    @property
    def ranges(self) -> Ranges:
        """The origin's, or for a policy that has not kept them, three standard deviations about the mean."""
        center, reach = self.scaler.center, 3 * self.scaler.spread
        return self.origin.ranges or tuple(
            zip((center - reach).tolist(), (center + reach).tolist(), strict=True)
        )

    def dispatch(self, dispatcher: Dispatcher, hours: Hours, scenarios: Tensor) -> Dispatch:
        return dispatcher.solve(hours, scenarios, self.risk(context_of(scenarios, hours)))

    @torch.no_grad()
    def fixed_scenarios(self, study: Study, hours: Hours) -> Tensor:
        """The same on every call, even from a user's module that samples in evaluation too."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return self.scenarios(study, hours)

    def scenarios(self, study: Study, hours: Hours) -> Tensor:
        origin = self.origin
        if origin.kind == "forecast":
            return hours.features[:, None, : len(origin.farms)]
        if origin.kind == "sampler":
            return _sampled(study, origin, hours.time)
        assert self.forecaster is not None
        weight = next(self.forecaster.parameters())
        output = self.forecaster(self.scaler(hours.features.to(weight.device)).to(weight.dtype))
        shape = tuple(output.shape) if isinstance(output, Tensor) else ()
        if len(shape) not in (2, 3) or (shape[0], shape[-1]) != (len(hours), len(origin.farms)):
            raise InputError(
                f"The forecaster must map features [{len(hours)}, {len(origin.inputs)}] to a tensor "
                f"[{len(hours)}, S, {len(origin.farms)}] of scenarios, but gave "
                f"{list(shape) if shape else type(output).__name__}."
            )
        return (output if output.ndim == 3 else output[:, None]).to(hours.actual)

    def check_farms(self, study: Study) -> None:
        origin = self.origin
        if origin.farms != study.farms.name:
            raise InputError(
                f"The policy was made for the farms {list(origin.farms)}, but the study {study.name!r} has "
                f"{list(study.farms.name)}. Use the study that it was made with."
            )

    def check_fits(self, study: Study, table: pd.DataFrame) -> None:
        """Refuse a study whose farms or ``features`` are not the ones that the policy was made for."""
        self.check_farms(study)
        origin = self.origin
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
        if (changed := np.isfinite(capacity) & ~np.isclose(top, capacity)).any():
            farm = changed.argmax()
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

    def check_inputs(self, hours: Hours) -> None:
        """Warn if the forecaster has learned from nothing like these hours."""
        if self.forecaster is not None:
            table = pd.DataFrame(hours.features.numpy(), hours.time, self.origin.inputs)
            warn_of_strange_inputs(table, self.ranges)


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
