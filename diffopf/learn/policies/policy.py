"""A policy: the way from a day-ahead input to a dispatch."""

import copy
from os import PathLike

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from diffopf.checks.devices import Device, checked_device
from diffopf.checks.numbers import Numbers, as_float64
from diffopf.errors import InputError
from diffopf.layer.results.dispatch import Dispatch
from diffopf.learn.data.batches import Batch, Hours, hours_of
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.data.inputs import features, warn_of_partial_days
from diffopf.learn.data.splits import GivenSplit, require_unseen
from diffopf.learn.dispatcher import Dispatcher
from diffopf.learn.policies import checkpoint
from diffopf.learn.policies.parts import Gain, Origin, Parts
from diffopf.study import Study
from diffopf.study.setup import refuse_in_two_stages
from diffopf.study.times import Time, Times, listed, parse_time, rows_at


class Policy(nn.Module):
    """A source of wind scenarios with the risk settings to dispatch them by. ``train`` and ``tune`` make one.

    ``forecaster`` is the trained module, or None when the scenarios are the study's own. Results are on
    the policy's device, which ``.to()`` changes.
    """

    _gains: tuple[Gain, ...] = ()

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self._origin: Origin = parts.origin  # pickles of 0.1.0 look for that class in this module
        self._risk, self.forecaster, self._scaler = parts.risk, parts.forecaster, parts.scaler
        self._prices, self._headroom, self._gains = parts.prices, parts.headroom, parts.gains
        self._requirements = parts.requirements
        self.eval()

    @property
    def options(self) -> dict[str, float]:
        """The risk settings, such as mu and beta. An hourly policy moves those two around these values."""
        options = self._risk.constants()
        return {name: options[name] for name in options if not (name == "mu" and self._origin.two_stage)}

    def with_options(self, **options: float) -> "Policy":
        """A copy in which these risk settings are constants. The others keep any hourly offsets."""
        if self._origin.two_stage:
            refuse_in_two_stages(options)
        changed = copy.deepcopy(self)
        changed._risk = self._risk.changed(options)
        return changed

    def scenarios(self, study: Study, times: Time | Times, *, joined: bool = False) -> Tensor:
        """The scenarios [len(times), S, K] in MW, or with ``joined`` the paths [S, len(times), K]."""
        parts, hours = self._placed(study, times, joined)
        scenarios = parts.fixed_scenarios(study, hours)
        return scenarios.transpose(0, 1) if joined else scenarios

    @torch.no_grad()
    def arguments(self, study: Study, times: Time | Times) -> dict[str, Tensor | float]:
        """The call of the layer for these hours, with any fitted prices, headroom and requirements."""
        parts, hours = self._placed(study, times, False)
        scenarios = parts.fixed_scenarios(study, hours)
        return {"scenarios": scenarios, **hours.arguments, **parts.settings(study, hours, scenarios)}

    @torch.no_grad()
    def dispatch(
        self,
        study: Study,
        times: Time | Times,
        *,
        joined: bool = False,
        on_failure: str = "raise",
        device: Device = None,
        initial_generation: Numbers | None = None,
        initial_energy: Numbers | None = None,
    ) -> Dispatch:
        """The exact dispatch of each of ``times``, as one batch. No actual wind is needed.

        Args:
            joined: make the times the periods of one dispatch, with ramps and storage.
            on_failure: "raise", or "status" to return unsolved members as zeros.
            device: where to compute, and where the result is; by default the policy's.
            initial_generation: the generators' MW before the first joined period, from which they ramp.
            initial_energy: the stores' MWh then. Without a ``final_energy`` in the case, they may end empty.
        """
        start = {"initial_generation": initial_generation, "initial_energy": initial_energy}
        start = {name: value for name, value in start.items() if value is not None}
        if start and not joined:
            raise InputError(f"{next(iter(start))} applies only to joined periods. Pass joined=True.")
        parts, hours = self._placed(study, times, joined, device)
        parts.check_settlement(study)
        dispatcher = Dispatcher(study, 0.0, on_failure, parts.origin.two_stage)
        scenarios = parts.fixed_scenarios(study, hours)
        settings = parts.settings(study, hours, scenarios)
        batch: Batch = hours
        if joined:
            rows = np.arange(len(hours.time))
            batch, scenarios, settings = dispatcher.stacked(hours, scenarios, settings, rows)
            settings |= {name: as_float64(name, value, scenarios.device) for name, value in start.items()}
        if isinstance(price := settings.pop("price", None), Tensor):
            # In this form, the result refuses to take a fitted price for the one that is paid.
            settings["scenario_price"] = price.unsqueeze(0 if joined else 1).expand_as(scenarios)
        return dispatcher.plan(batch, scenarios, settings)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, which holds only tensors and plain values."""
        checkpoint.save(parts_of(self), path)

    @staticmethod
    def load(path: str | PathLike[str], model: nn.Module | None = None) -> "Policy":
        """Read a checkpoint or a run's folder. For your own forecaster, ``model`` is a new instance of it."""
        return Policy(checkpoint.load(path, model))

    def _placed(
        self, study: Study, times: Time | Times, joined: bool, device: Device = None
    ) -> tuple[Parts, Hours]:
        """The policy's parts and the checked hours, on one device."""
        parts, table = parts_of(self), features(study)
        device = checked_device(device, parts.device)
        parts.check_fits(study, table)
        if not isinstance(times, pd.DatetimeIndex):
            times = [parse_time(time, table.index.tz) for time in listed(times)]
        if len(times) == 0:
            raise InputError("times is empty. Give at least one.")
        rows_at(table, times, "forecast, features or load")  # names the first time that is missing
        if self.forecaster is not None:
            warn_of_partial_days(study, pd.DatetimeIndex(times))
        rows = table.iloc[table.index.get_indexer(times)]
        if joined and ((rows.index[1:] - rows.index[:-1]) != pd.Timedelta(hours=study.period_hours)).any():
            raise InputError(
                f"Joined times must be {study.period_hours:g} h apart and in order. Use study.times."
            )
        hours = hours_of(study, rows, np.array([len(rows)]) if joined else None, parts.origin.split)
        parts.check_inputs(hours)
        return parts.on(device), hours.to(device)


def parts_of(policy: Policy) -> Parts:
    """The policy's own modules, not copies. This keeps them off the public class."""
    # Old pickles have none of these.
    fitted = {name: getattr(policy, f"_{name}", None) for name in ("prices", "headroom", "requirements")}
    return Parts(
        policy._origin, policy._risk, policy.forecaster, policy._scaler, gains=policy._gains, **fitted
    )


def history_for(
    study: Study, policy: Policy | None, split: GivenSplit, hours: int | None, days: bool
) -> SplitHistory:
    """The history to go on fitting ``policy`` with. It keeps its split, or its test days might not be new."""
    own = None if policy is None else parts_of(policy).origin.split
    history = SplitHistory(study, own if split is None else split, hours, days)
    if own is not None:
        require_unseen(own, history.split, "test")
    if policy is not None:
        parts_of(policy).check_fits(study, history.table)
    return history
