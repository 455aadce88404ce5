"""Running a backtest: dispatching held-out hours exactly with each policy, and settling them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from diffopf.checks.devices import HOST, Device, checked_device
from diffopf.errors import InputError
from diffopf.grid.storage import Storage
from diffopf.layer.results.labelled import HELD
from diffopf.learn.arguments import require_choice, require_study, require_within
from diffopf.learn.backtests.backtest import PERFECT, RAW, Backtest, Conditions
from diffopf.learn.data.batches import CHUNK, Hours
from diffopf.learn.data.history import SplitHistory
from diffopf.learn.data.splits import GivenSplit, require_unseen
from diffopf.learn.dispatcher import Dispatcher, Realized, foresee, foresight, warn_of_unused_keys
from diffopf.learn.policies.descriptions import describe
from diffopf.learn.policies.parts import SCENARIOS_PER_HOUR, Origin, Parts, sampler
from diffopf.learn.policies.policy import Policy, parts_of
from diffopf.learn.policies.risk_settings import RiskSettings, merged
from diffopf.learn.policies.settlement import settlement_of
from diffopf.learn.scores import crps
from diffopf.study import Study
from diffopf.study.model import dated_forecast
from diffopf.study.settling import COST_PARTS
from diffopf.study.setup import refuse_in_two_stages

Policies = Policy | Mapping[str, Policy | Sequence[Policy]]
_NONE_HELD = 1e-6  # MW; less is the solver's rounding


def evaluate(
    study: Study,
    policies: Policies | None = None,
    *,
    period: str = "test",
    tail_level: float = 0.95,
    split: GivenSplit = None,
    days: bool = False,
    hours: int | None = None,
    progress: bool = True,
    device: Device = None,
    two_stage: bool = False,
) -> Backtest:
    """Dispatch every hour of ``period``, "test" or "validation", with each policy, and settle it.

    ``policies`` maps a method's name to a policy, or to several runs of it such as one for each seed. The
    study's raw forecast, if it has one, and perfect foresight are added. ``split`` defaults to the policies'
    own, and cannot put a day that one of them has seen into the test period. ``hours`` caps the hours used.
    With ``days``, whole days are dispatched in turn, and each store starts where it ended the day before.
    ``device`` is where to compute; by default that of the first policy, or else the CPU.
    With ``two_stage``, all policies plan with a ``TwoStageLayer``; without any, the study's scenarios do.
    """
    require_study(study)
    require_choice("period", period, ("test", "validation"))
    require_within("[0, 1)", tail_level=tail_level)
    methods = _methods(policies)
    given = [policy for runs in methods.values() for policy in runs]
    device = checked_device(device, given[0].device if given else HOST)
    history = _held_out(study, given, period, split, hours, days)
    held_out = history.subset(period)
    if two_stage and not methods:
        own = sampler(study, SCENARIOS_PER_HOUR)
        methods["two-stage"] = [replace(own, origin=replace(own.origin, split=history.split))]
    if two_stage:
        methods = {name: [parts.in_two_stages() for parts in members] for name, members in methods.items()}
    if days and any(parts.origin.two_stage for members in methods.values() for parts in members):
        refuse_in_two_stages(["days"])
    warn_of_unused_keys(study, days)
    for name, members in methods.items():
        for parts in members:
            parts.check_inputs(held_out)
            parts.check_settlement(study, f"The policy {name!r}")
    if dated_forecast(study) is not None:
        certain = RiskSettings(merged({"mu": 1.0}))
        methods = {RAW: [Parts(Origin("forecast", study.farms.name), certain)], **methods}
    runs: dict[tuple[str, int], Parts | None] = {
        (name, run): policy for name, members in methods.items() for run, policy in enumerate(members)
    }
    runs[PERFECT, 0] = None
    kinds = {False} | {policy.origin.two_stage for policy in runs.values() if policy is not None}
    dispatchers = {kind: Dispatcher(study, two_stage=kind) for kind in kinds}
    held_out, frames, outages = held_out.to(device), {}, dispatchers[False].outages
    total = len(runs) * len(held_out.time)
    with tqdm(desc="Backtest", total=total, unit="hour", delay=2, mininterval=1, disable=not progress) as bar:
        for key, policy in runs.items():
            policy = policy and policy.on(device)
            dispatcher = foresight(study) if policy is None else dispatchers[policy.origin.two_stage]
            frames[key] = pd.concat(_settled(dispatcher, policy, held_out, bar))
    least = frames[PERFECT, 0]["cost"]
    for frame in frames.values():
        frame.insert(1, "regret", frame["cost"] - least)
    step = history.table.index.to_series().diff().median() / pd.Timedelta(hours=1)
    conditions = Conditions(
        settlement=settlement_of(study),
        days=days,
        outages=0 if outages is None else int(outages.sum()),
        is_interleaved=isinstance(history.split, str),
        lost=history.lost_in(period),
        available=history.count_in(period),
        policies={name: [describe(parts) for parts in members] for name, members in methods.items()},
    )
    hourly = pd.concat(frames, names=["method", "run", "time"])
    hourly = hourly.drop(columns=[name for name in HELD if hourly[name].max() < _NONE_HELD])
    return Backtest(study.name, period, tail_level, step, hourly, conditions)


@torch.no_grad()
def _settled(
    dispatcher: Dispatcher, policy: Parts | None, held_out: Hours, bar: tqdm
) -> Iterator[pd.DataFrame]:
    """The rows of ``hourly``, piece by piece. Without a policy, the dispatcher has foresight."""
    study, storage = dispatcher.study, None if held_out.lengths is None else dispatcher.study.grid.storage
    first = last = None  # the stores' levels after the first day, and after the latest
    for hours in held_out.chunks(CHUNK if storage is None else 1):
        if policy is None:
            scenarios, settings = foresee(study, hours)
        else:
            scenarios = policy.fixed_scenarios(study, hours)
            settings = policy.settings(study, hours, scenarios)
        if storage is not None and first is not None and last is not None:
            settings = {**settings, **_carried_over(storage, first, last, len(hours.time))}
        realized = dispatcher.run(hours, scenarios, settings)
        last = realized.energy[-1]
        first = last if first is None else first
        bar.update(len(hours.time))
        yield _rows(study, hours, scenarios, realized)


def _carried_over(storage: Storage, first: Tensor, last: Tensor, periods: int) -> dict[str, Tensor]:
    """A day starts at the ``last`` level. A cyclic store ends each with at least its ``first`` level."""
    least, most = last.new_tensor(storage.min_energy), last.new_tensor(storage.energy)
    is_cyclic, energy_min = last.new_tensor(storage.initial_energy).isnan(), least.repeat(periods, 1)
    energy_min[-1] = torch.where(is_cyclic, first.clamp(least, most), least)
    return {"initial_energy": last.clamp(least, most).expand(periods, -1), "energy_min": energy_min}


def _rows(study: Study, hours: Hours, scenarios: Tensor, realized: Realized) -> pd.DataFrame:
    gap, expected = realized.wind - hours.actual, scenarios.mean(1)
    columns = {
        "cost": realized.cost,
        "committed": realized.wind.sum(-1),
        "shortfall": gap.relu().sum(-1),
        "curtailed": realized.curtailed,
        "squared_error": (expected - hours.actual).square().mean(-1),
        "crps": crps(scenarios, hours.actual),
        "forecast": expected.sum(-1),
        "actual": hours.actual.sum(-1),
    }
    if study.redispatch is not None:
        columns |= {"moved": realized.moved, "shed": realized.shed}
    if study.redispatch is not None or study.reserves is not None:
        columns |= {f"{name}_cost": part for name, part in zip(COST_PARTS, realized.parts.T, strict=True)}
    columns |= zip(HELD, realized.held.T, strict=True)
    if realized.energy.numel():
        columns["stored"] = realized.energy.sum(-1)
    return pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()}, hours.time)


def _methods(policies: Policies | None) -> dict[str, list[Parts]]:
    if policies is None:
        return {}
    named = {"policy": policies} if isinstance(policies, Policy) else policies
    wanted = "policies must be a policy, or a dict from names to policies or lists of them"
    if not isinstance(named, Mapping):
        raise InputError(f"{wanted}, but is a {type(policies).__name__}.")
    methods: dict[str, list] = {
        str(name): list(runs) if isinstance(runs, list | tuple) else [runs] for name, runs in named.items()
    }
    for name, runs in methods.items():
        if name in (RAW, PERFECT):
            raise InputError(f"The name {name!r} belongs to a row that every backtest has. Choose another.")
        if not runs or not all(isinstance(policy, Policy) for policy in runs):
            raise InputError(f"{wanted}, but {name!r} is something else. Read a checkpoint with Policy.load.")
    return {name: [parts_of(policy) for policy in runs] for name, runs in methods.items()}


def _held_out(
    study: Study, policies: list[Parts], subset: str, split: GivenSplit, hours: int | None, days: bool
) -> SplitHistory:
    splits = [policy.origin.split for policy in policies if policy.origin.split is not None]
    if split is None and splits:
        if subset == "validation" and len(set(splits)) > 1:
            raise InputError(
                "The policies have different validation periods. Give split, or use the test period."
            )
        split = max(splits, key=lambda own: "" if isinstance(own, str) else own[1].isoformat())
    history = SplitHistory(study, split, hours, days)
    for own in splits:
        require_unseen(own, history.split, subset)
    for policy in policies:
        policy.check_fits(study, history.table)
    if not policies and dated_forecast(study) is None:
        raise InputError(
            f"There is nothing to evaluate: the study {study.name!r} has no forecast. Give a policy."
        )
    return history
