"""Running a backtest: dispatching held-out hours exactly with each policy, and settling them."""

from collections.abc import Mapping, Sequence

import pandas as pd
import torch
from tqdm import tqdm

from diffopf.errors import InputError
from diffopf.learn.arguments import require_choice, require_study, require_within
from diffopf.learn.backtests.backtest import PERFECT, RAW, Backtest
from diffopf.learn.data.batches import Hours
from diffopf.learn.data.history import History
from diffopf.learn.dispatcher import Dispatcher
from diffopf.learn.policies.parts import Origin, Parts
from diffopf.learn.policies.policy import Policy, parts_of
from diffopf.learn.policies.risk_settings import RiskSettings, merged
from diffopf.learn.scores import crps
from diffopf.study import Study
from diffopf.study.model import dated_forecast
from diffopf.study.times import Time

Policies = Policy | Mapping[str, Policy | Sequence[Policy]]


def evaluate(
    study: Study,
    policies: Policies | None = None,
    *,
    period: str = "test",
    tail_level: float = 0.95,
    split: Sequence[Time] | None = None,
    hours: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Dispatch every hour of ``period``, "test" or "validation", with each policy, and settle it.

    ``policies`` maps a method's name to a policy, or to several runs of it such as one for each seed. The
    study's raw forecast, if it has one, and perfect foresight are added. ``split`` defaults to the policies'
    own, and cannot put a day that one of them has seen into the test period. ``hours`` caps the hours used.
    """
    require_study(study)
    require_choice("period", period, ("test", "validation"))
    require_within("[0, 1)", tail_level=tail_level)
    methods = _methods(policies)
    given = [policy for runs in methods.values() for policy in runs]
    history = _held_out(study, given, period, split, hours)
    held_out = history.subset(period)
    for parts in given:
        parts.check_inputs(held_out)
    if dated_forecast(study) is not None:
        certain = RiskSettings(merged({"mu": 1.0}))
        methods = {RAW: [Parts(Origin("forecast", study.farms.name), certain)], **methods}
    runs: dict[tuple[str, int], Parts | None] = {
        (name, run): policy for name, members in methods.items() for run, policy in enumerate(members)
    }
    runs[PERFECT, 0] = None
    dispatcher, frames = Dispatcher(study), {}
    total = len(runs) * len(held_out)
    with tqdm(desc="Backtest", total=total, unit="hour", delay=2, mininterval=1, disable=not progress) as bar:
        for key, policy in runs.items():
            settled = []
            for chunk in held_out.chunks():
                settled.append(_settled(study, dispatcher, policy, chunk))
                bar.update(len(chunk))
            frames[key] = pd.concat(settled)
    least = frames[PERFECT, 0]["cost"]
    for frame in frames.values():
        frame.insert(1, "regret", frame["cost"] - least)
    step = history.table.index.to_series().diff().median() / pd.Timedelta(hours=1)
    return Backtest(study.name, period, tail_level, step, pd.concat(frames, names=["method", "run", "time"]))


@torch.no_grad()
def _settled(study: Study, dispatcher: Dispatcher, policy: Parts | None, hours: Hours) -> pd.DataFrame:
    if policy is None:
        scenarios, out = hours.actual[:, None], dispatcher.foresee(hours)
    else:
        scenarios = policy.fixed_scenarios(study, hours)
        out = policy.dispatch(dispatcher, hours, scenarios)
    gap = out.wind - hours.actual
    columns = {
        "cost": dispatcher.settle(hours, out),
        "committed": out.wind.sum(-1),
        "shortfall": gap.relu().sum(-1),
        "curtailed": (-gap).relu().sum(-1),
        "squared_error": (scenarios.mean(1) - hours.actual).square().mean(-1),
        "crps": crps(scenarios, hours.actual),
    }
    return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, hours.time)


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
    study: Study, policies: list[Parts], subset: str, split: Sequence[Time] | None, hours: int | None
) -> History:
    splits = [policy.origin.split for policy in policies if policy.origin.split is not None]
    if split is None and splits:
        if subset == "validation" and len(set(splits)) > 1:
            raise InputError(
                "The policies have different validation periods. Give split, or use the test period."
            )
        split = max(splits, key=lambda days: days[1])
    history = History(study, split, hours)
    which = 1 if subset == "test" else 0
    for seen in splits:
        if history.split[which] < seen[which]:
            raise InputError(
                f"A policy has seen the days before {seen[which]:%Y-%m-%d}, so the {subset} period cannot "
                f"start on {history.split[which]:%Y-%m-%d}. Leave split out to keep the policies' own."
            )
    for policy in policies:
        policy.check_fits(study, history.table)
    if not policies and dated_forecast(study) is None:
        raise InputError(
            f"There is nothing to evaluate: the study {study.name!r} has no forecast. Give a policy."
        )
    return history
