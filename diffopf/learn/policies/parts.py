"""What a policy consists of, and how that turns hours into scenarios and the layer's settings."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from diffopf.checks.devices import seeded
from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.learn.data.batches import Batch, Hours
from diffopf.learn.data.ranges import Ranges, warn_of_strange_inputs
from diffopf.learn.data.splits import Split, with_training_wind
from diffopf.learn.policies.forecasters import PathForecaster, PointForecaster, Scaler, ScenarioForecaster
from diffopf.learn.policies.headroom import Headroom, Requirements, reserves_of
from diffopf.learn.policies.levels import context_of
from diffopf.learn.policies.prices import Prices
from diffopf.learn.policies.risk_settings import RiskSettings, merged
from diffopf.learn.policies.settlement import SettlementTerms, in_words, settlement_of
from diffopf.study import Study
from diffopf.study.model import dated_forecast, warn_of_unused_features

SCENARIOS_PER_HOUR = 100  # that are drawn from a study, unless another number is asked for


@dataclass(frozen=True)
class Origin:
    """What a policy was made for."""

    kind: str  # a network ("point", "scenarios", "paths", "custom"), or the study's "forecast" or "sampler"
    farms: tuple[str, ...]
    inputs: tuple[str, ...] = ()  # a network's feature columns
    scenario_count: int = 1  # of "scenarios", "paths" and "sampler"
    split: Split | None = None  # None if it has seen no history
    timezone: str | None = None
    ranges: Ranges = ()  # of a network's inputs on the days that it was trained on
    settlement: SettlementTerms | None = None  # None if it was never fitted to a realized cost
    span: tuple[str, ...] = ()  # the dates of its first and its last training day, if known
    days: bool = False  # whether its last fit was on whole days
    two_stage: bool = False  # whether it plans with a ``TwoStageLayer``
    score: str = ""  # in words, the last that its forecaster was trained on, if known


@dataclass(frozen=True)
class Gain:
    """What a stage of fitting achieved on the held-out cases."""

    stage: str
    measure: str
    start: float
    best: float
    options: dict[str, float] | None = None  # the risk settings at the start, where they were fitted


@dataclass(frozen=True, eq=False)
class Parts:
    origin: Origin
    risk: RiskSettings
    forecaster: nn.Module | None = None
    scaler: Scaler = field(default_factory=lambda: Scaler(0))  # of the forecaster's inputs
    prices: Prices | None = None
    headroom: Headroom | None = None
    gains: tuple[Gain, ...] = ()  # of the call that has just returned it
    requirements: Requirements | None = None

    @property
    def holdings(self) -> dict[str, Headroom | Requirements]:
        """What it holds back for real time, by the field's name."""
        held = {"headroom": self.headroom, "requirements": self.requirements}
        return {name: part for name, part in held.items() if part is not None}

    @property
    def ranges(self) -> Ranges:
        """The origin's, or for a policy that has not kept them, three standard deviations about the mean."""
        low, high = (self.scaler.center + sign * 3 * self.scaler.spread for sign in (-1, 1))
        return self.origin.ranges or tuple(zip(low.tolist(), high.tolist(), strict=True))

    @property
    def device(self) -> torch.device:
        """The forecaster's, which a user may have moved alone, or else that of the settings."""
        return device_of(self.forecaster) or self.risk.level.device

    def on(self, device: torch.device) -> "Parts":
        """With all modules on ``device``. Those that are elsewhere are copied, not moved."""
        device = torch.empty(0, device=device).device  # with its index
        modules = {name: part for name, part in vars(self).items() if isinstance(part, nn.Module)}
        moved = {name: copy.deepcopy(m).to(device) for name, m in modules.items() if device_of(m) != device}
        return replace(self, **moved)  # type: ignore[arg-type]

    def settings(self, study: Study, batch: Batch, scenarios: Tensor) -> dict[str, Tensor | float]:
        """What the layer is called with, besides the scenarios and the batch's own arguments."""
        context = context_of(scenarios, batch)
        settings = self.risk(context)
        if self.prices is not None:
            settings["price"] = self.prices(context)
        for holding in self.holdings.values():
            settings |= holding(study, batch, scenarios.mean(-2), context)
        return settings

    @torch.no_grad()
    def fixed_scenarios(self, study: Study, hours: Hours) -> Tensor:
        """The same on every call, even from a user's module that samples in evaluation too."""
        with seeded(0, hours.actual.device):
            return self.scenarios(study, hours)

    def scenarios(self, study: Study, hours: Hours) -> Tensor:
        origin = self.origin
        if origin.kind == "forecast":
            return hours.features[:, None, : len(origin.farms)]
        if origin.kind == "sampler":
            return _sampled(study, origin, hours).to(hours.actual.device)
        assert self.forecaster is not None
        weight = next(self.forecaster.parameters())
        inputs, count = [self.scaler(hours.features).to(weight.dtype)], len(hours.time)
        if isinstance(self.forecaster, PathForecaster):
            inputs.append(torch.from_numpy(hours.place).to(weight.device))
        output = self.forecaster(*inputs)
        shape = tuple(output.shape) if isinstance(output, Tensor) else ()
        if len(shape) not in (2, 3) or (shape[0], shape[-1]) != (count, len(origin.farms)):
            raise InputError(
                f"The forecaster must map features [{count}, {len(origin.inputs)}] to a tensor "
                f"[{count}, S, {len(origin.farms)}] of scenarios, but gave "
                f"{list(shape) if shape else type(output).__name__}."
            )
        return (output if output.ndim == 3 else output[:, None]).to(hours.actual)

    def in_two_stages(self) -> "Parts":
        """Planning with a ``TwoStageLayer``, and without what has no meaning there."""
        options = self.risk.constants()
        unused = [name for name in ("prices", "headroom") if getattr(self, name) is not None]
        if options.get("mu") != 1 or "mu" in self.risk.hourly:
            unused.append("mu" if "mu" in options else "budget")
        if unused:
            warn(
                f"A two-stage plan has no {' or '.join(unused)}, so that of the study or policy is not used."
            )
        origin, risk = replace(self.origin, two_stage=True), self.risk.changed({"mu": 1.0})
        return replace(self, origin=origin, risk=risk, prices=None, headroom=None)

    def check_farms(self, study: Study) -> None:
        """Refuse a study with other farms, or with other generators or zones than it holds power back for."""
        pairs: dict[str, tuple] = {"the farms {}": (list(self.origin.farms), list(study.farms.name))}
        if self.headroom is not None:
            pairs["{:,} generators"] = len(self.headroom.reach), len(study.grid.generators.p_max)
        if self.requirements is not None:
            pairs["{} zones"] = len(self.requirements.start) // 2, len(reserves_of(study))
        for what, (own, given) in pairs.items():
            if own != given:
                raise InputError(
                    f"The policy was made for {what.format(own)}, but the study {study.name!r} has {given}. "
                    "Use the study that it was made with."
                )

    def check_settlement(self, study: Study, name: str = "The policy") -> None:
        """Warn if the study's realized cost is not the one that the policy was fitted to."""
        own, given = self.origin.settlement, settlement_of(study)
        if own is not None and own != given:
            warn(
                f"{name} was fitted to the cost under {in_words(own)}, but is used under {in_words(given)}. "
                "Give the same [redispatch] or --redispatch as in fitting, or fit it anew."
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
            warn(
                f"The policy learned {origin.farms[farm]} with up to {top[farm]:,g} MW, but the study gives "
                f"it a capacity of {capacity[farm]:,g} MW. Train anew if the farm has changed."
            )
        if origin.timezone != timezone_of(table):
            raise InputError(
                f"The policy learned the time of day in the zone {origin.timezone}, but the study's times "
                f"have the zone {timezone_of(table)}. Give them the same zone as in training."
            )

    def check_inputs(self, hours: Hours) -> None:
        """Warn if the forecaster has learned from nothing like these hours."""
        if self.forecaster is not None:
            table = pd.DataFrame(hours.features.cpu().numpy(), hours.time, self.origin.inputs)
            warn_of_strange_inputs(table, self.ranges)


def sampler(study: Study, count: int) -> Parts:
    """The study's own scenarios and risk settings."""
    warn_of_unused_features(study)
    origin = Origin("sampler", study.farms.name, scenario_count=count)
    return Parts(origin, RiskSettings(merged(study.options)))


def device_of(module: object) -> torch.device | None:
    """Where a module's first weight is. None without any, or for what is no module."""
    tensors = [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []
    return tensors[0].device if tensors else None


def _sampled(study: Study, origin: Origin, hours: Hours) -> Tensor:
    # The sampler draws on past errors, and must not see those of the days that it is judged on.
    source = study if origin.split is None else with_training_wind(study, origin.split)
    count, is_dated = origin.scenario_count, dated_forecast(study) is not None or study.load is not None
    # Each member has its own seed, so that the sampling noise averages out over them.
    if hours.lengths is None:
        return torch.stack([source.sample(count, abs(t.value), t if is_dated else None) for t in hours.time])
    days = zip(hours.time[hours.place == 0], hours.lengths.tolist(), strict=True)
    paths = [source.sample(count, abs(start.value), start, periods=length) for start, length in days]
    return torch.cat(paths, 1).transpose(0, 1)


def timezone_of(table: pd.DataFrame) -> str | None:
    zone = pd.DatetimeIndex(table.index).tz
    return None if zone is None else str(zone)
