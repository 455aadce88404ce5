"""Backtests: what policies would have cost on days that they have not seen, with the exact dispatch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from diffopf.errors import InputError
from diffopf.io.files import check_destination, csv_text, json_text, write_atomically
from diffopf.learn.arguments import require_choice, require_study, require_within
from diffopf.learn.backtests import bootstrap
from diffopf.learn.data.history import History, Hours
from diffopf.learn.foresight import CERTAIN
from diffopf.learn.policies.policy import CHUNK, Origin, Policy, layer_of, solve_hours
from diffopf.learn.policies.risk_settings import RiskSettings, merged
from diffopf.learn.scores import crps
from diffopf.study import Study
from diffopf.study.model import dated_forecast
from diffopf.wind.risk import cvar

RAW, PERFECT = "raw forecast", "perfect foresight"
VERSION = 1
SUFFIXES = (".html", ".csv", ".json")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """``hourly`` has a row for each method, run and time; the other views are computed from it."""

    study: str
    period: str
    tail_level: float
    step: float  # hours from one row of the study's series to the next
    hourly: (
        pd.DataFrame
    )  # cost, regret ($/h); committed, shortfall, curtailed, crps (MW); squared_error (MW^2)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method, averaged over its runs. Costs are in $/h; rmse and crps in MW per farm."""
        rows = {}
        for method in self.hourly.index.unique("method"):
            cost, regret = self._runs(method, "cost"), self._runs(method, "regret")
            rows[method] = {
                "mean_cost": cost.mean(),
                "cvar_cost": cvar(cost, self.tail_level).mean().item(),
                "regret": regret.mean(),
                "regret_sd": regret.mean(1).std(ddof=1) if len(regret) > 1 else np.nan,
                "cvar_regret": cvar(regret, self.tail_level).mean().item(),
                "shortfall_mwh": self._runs(method, "shortfall").sum(1).mean() * self.step,
                "curtailed_mwh": self._runs(method, "curtailed").sum(1).mean() * self.step,
                "rmse": np.sqrt(self._runs(method, "squared_error").mean(1)).mean(),
                "crps": self._runs(method, "crps").mean(),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def compare(self, baseline: str) -> pd.DataFrame:
        """Each method's change in regret and in its CVaR, in percent of ``baseline``'s; below 0 is better.

        The columns ending in _low and _high bound a 95% interval from a paired block bootstrap of the days.
        They are NaN for a period too short for one.
        """
        require_choice("baseline", baseline, list(self._resampled))
        rows = {}
        for method, resampled in self._resampled.items():
            row: dict[str, float] = {}
            for column, name in enumerate(("regret", "cvar_regret")):
                own, base = resampled[:, column], self._resampled[baseline][:, column]
                change = 100 * (np.divide(own, base, out=np.full_like(own, np.nan), where=base > 0) - 1)
                low, high = np.quantile(change[1:], [0.025, 0.975]) if len(change) > 1 else (np.nan, np.nan)
                row |= {name: change[0], f"{name}_low": low, f"{name}_high": high}
            rows[method] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def save(self, path: str | PathLike[str], baseline: str | None = None) -> None:
        """Write a report (.html) or the table (.csv, .json), with changes against ``baseline``.

        By default that is the first method.
        """
        path = check_destination(path, SUFFIXES)
        baseline = self.table.index[0] if baseline is None else baseline
        if path.suffix.lower() == ".html":
            from diffopf.report.backtest import render

            text = render(self, baseline, describe_period(self))
        elif path.suffix.lower() == ".json":
            text = json_text(summary(self, baseline))
        else:
            text = csv_text(joined(self, baseline).reset_index())
        write_atomically(path, text)

    @property
    def times(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.hourly.index.unique("time"))

    def __repr__(self) -> str:
        return f"Backtest of {self.study}, {describe_period(self)}\n{self.table.round(2).to_string()}"

    def _runs(self, method: str, column: str) -> np.ndarray:
        """[runs, hours]"""
        return self.hourly[column].xs(method).to_numpy().reshape(-1, len(self.times))

    @cached_property
    def _resampled(self) -> dict[str, np.ndarray]:
        weights = bootstrap.weights(self.times)
        return {
            method: bootstrap.mean_and_cvar(self._runs(method, "regret"), weights, self.tail_level)
            for method in self.table.index.drop(PERFECT)
        }


def evaluate(
    study: Study,
    policies: Policy | Mapping[str, Policy | Sequence[Policy]] | None = None,
    *,
    period: str = "test",
    tail_level: float = 0.95,
    split: Any = None,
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
    history = _held_out(study, [policy for runs in methods.values() for policy in runs], period, split, hours)
    held_out = history.period(period)
    if dated_forecast(study) is not None:
        certain = RiskSettings(merged({"mu": 1.0}))
        methods = {RAW: [Policy(Origin("forecast", study.farms.name), certain)], **methods}
    runs: dict[tuple[str, int], Policy | None] = {
        (name, run): policy for name, members in methods.items() for run, policy in enumerate(members)
    }
    runs[PERFECT, 0] = None
    layer, frames = layer_of(study), {}
    total = len(runs) * len(held_out)
    with tqdm(desc="Backtest", total=total, unit="hour", delay=2, mininterval=1, disable=not progress) as bar:
        for key, policy in runs.items():
            parts = []
            for batch in held_out.batches(CHUNK):
                parts.append(_settled(study, layer, policy, batch))
                bar.update(len(batch))
            frames[key] = pd.concat(parts)
    least = frames[PERFECT, 0]["cost"]
    for frame in frames.values():
        frame.insert(1, "regret", frame["cost"] - least)
    step = history.table.index.to_series().diff().median() / pd.Timedelta(hours=1)
    return Backtest(study.name, period, tail_level, step, pd.concat(frames, names=["method", "run", "time"]))


@torch.no_grad()
def _settled(study: Study, layer: Any, policy: Policy | None, hours: Hours) -> pd.DataFrame:
    if policy is None:
        scenarios, options = hours.actual[:, None], CERTAIN
    else:
        scenarios = policy._fixed_scenarios(study, hours)
        options = policy._call_options(scenarios, hours)
    out = solve_hours(layer, hours, scenarios, options)
    gap = out.wind - hours.actual
    columns = {
        "cost": out.realized_cost(hours.actual),
        "committed": out.wind.sum(-1),
        "shortfall": gap.relu().sum(-1),
        "curtailed": (-gap).relu().sum(-1),
        "squared_error": (scenarios.mean(1) - hours.actual).square().mean(-1),
        "crps": crps(scenarios, hours.actual),
    }
    return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, hours.time)


def _methods(policies: Any) -> dict[str, list[Policy]]:
    if policies is None:
        return {}
    named = {"policy": policies} if isinstance(policies, Policy) else policies
    wanted = "policies must be a policy, or a dict from names to policies or lists of them"
    if not isinstance(named, Mapping):
        raise InputError(f"{wanted}, but is a {type(policies).__name__}.")
    methods = {
        str(name): list(runs) if isinstance(runs, list | tuple) else [runs] for name, runs in named.items()
    }
    for name, runs in methods.items():
        if name in (RAW, PERFECT):
            raise InputError(f"The name {name!r} belongs to a row that every backtest has. Choose another.")
        if not runs or not all(isinstance(policy, Policy) for policy in runs):
            raise InputError(f"{wanted}, but {name!r} is something else. Read a checkpoint with Policy.load.")
    return methods


def _held_out(study: Study, policies: list[Policy], period: str, split: Any, hours: int | None) -> History:
    splits = [policy._origin.split for policy in policies if policy._origin.split is not None]
    if split is None and splits:
        if period == "validation" and len(set(splits)) > 1:
            raise InputError(
                "The policies have different validation periods. Give split, or use the test period."
            )
        split = max(splits, key=lambda days: days[1])
    history = History(study, split, hours)
    which = 1 if period == "test" else 0
    for seen in splits:
        if history.split[which] < seen[which]:
            raise InputError(
                f"A policy has seen the days before {seen[which]:%Y-%m-%d}, so the {period} period cannot "
                f"start on {history.split[which]:%Y-%m-%d}. Leave split out to keep the policies' own."
            )
    for policy in policies:
        policy._check_fits(study, history.table)
    if not policies and dated_forecast(study) is None:
        raise InputError(
            f"There is nothing to evaluate: the study {study.name!r} has no forecast. Give a policy."
        )
    return history


def describe_period(backtest: Backtest) -> str:
    times, unit = backtest.times, "hours" if backtest.step == 1 else "steps"
    span = f"from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}"
    return f"{backtest.period} period: {len(times):,} {unit} {span}"


def joined(backtest: Backtest, baseline: str) -> pd.DataFrame:
    return backtest.table.join(backtest.compare(baseline).add_prefix("change_"))


def summary(backtest: Backtest, baseline: str) -> dict[str, Any]:
    return {
        "version": VERSION,
        "study": backtest.study,
        "period": backtest.period,
        "start": backtest.times[0].isoformat(),
        "end": backtest.times[-1].isoformat(),
        "time_steps": len(backtest.times),
        "tail_level": backtest.tail_level,
        "baseline": baseline,
        "methods": joined(backtest, baseline).to_dict("index"),
    }
