"""Backtests: what policies would have cost on days that they have not seen, with the exact dispatch."""

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from diffopf.io import pages
from diffopf.io.files import check_destination, csv_text, json_text, write_atomically
from diffopf.io.notebook import to_html
from diffopf.layer.results.labelled import HELD
from diffopf.learn.arguments import require_choice
from diffopf.learn.backtests import bootstrap
from diffopf.learn.policies.descriptions import Description
from diffopf.learn.policies.settlement import SettlementTerms
from diffopf.study.settling import COST_PARTS
from diffopf.wind.risk import cvar

RAW, PERFECT = "raw forecast", "perfect foresight"
HOURLY_VERSION = 1
SUFFIXES = (".html", ".csv", ".json")


@dataclass(frozen=True)
class Conditions:
    """How a backtest was run."""

    settlement: SettlementTerms = field(default_factory=dict)
    days: bool = False
    outages: int = 0  # branches whose loss the plans survive
    is_interleaved: bool = False
    lost: int = 0  # hours of the period that lacked a value
    available: int = 0  # hours of the period before any cap
    policies: dict[str, list[Description]] = field(default_factory=dict)  # of each method's runs


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """``hourly`` has a row for each method, run and time; the other views are computed from it."""

    study: str
    period: str  # the subset of the history: "test" or "validation"
    tail_level: float
    step: float  # hours from one row of the study's series to the next
    # cost, regret ($/h); committed, shortfall, curtailed, crps, forecast, actual (MW); squared_error (MW^2);
    # under redispatch also moved and shed (MW); with it or with reserves, the parts of the cost ($/h);
    # and any reserve and headroom (MW)
    hourly: pd.DataFrame
    _conditions: Conditions = Conditions()  # older pickles have none

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method, averaged over its runs. Costs are in $/h; rmse and crps in MW per farm."""
        rows = {}
        for method in self.hourly.index.unique("method"):
            cost, regret = by_run(self, method, "cost"), by_run(self, method, "regret")
            rows[method] = {
                "mean_cost": cost.mean(),
                "cvar_cost": cvar(cost, self.tail_level).mean().item(),
                "regret": regret.mean(),
                "regret_sd": regret.mean(1).std(ddof=1) if len(regret) > 1 else np.nan,
                "cvar_regret": cvar(regret, self.tail_level).mean().item(),
                **{
                    f"{name}_mwh": by_run(self, method, name).sum(1).mean() * self.step
                    for name in ("shortfall", "curtailed", "moved", "shed")
                    if name in self.hourly
                },
                "rmse": np.sqrt(by_run(self, method, "squared_error").mean(1)).mean(),
                "crps": by_run(self, method, "crps").mean(),
                **{
                    f"{part}_regret": (by_run(self, method, name) - by_run(self, PERFECT, name)).mean()
                    for part in COST_PARTS
                    if (name := f"{part}_cost") in self.hourly
                },
                **{name: by_run(self, method, name).mean() for name in HELD if name in self.hourly},
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def compare(self, baseline: str) -> pd.DataFrame:
        """Each method's change in regret and in its CVaR, in percent of ``baseline``'s; below 0 is better.

        The columns ending in _low and _high bound a 95% interval from a paired block bootstrap of the days.
        They are NaN where the days are too few for one.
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
            text = pages.render("backtest", self, baseline)
        elif path.suffix.lower() == ".json":
            text = json_text(summary(self, baseline))
        else:
            text = csv_text(joined(self, baseline).reset_index())
        write_atomically(path, text)

    def save_hourly(self, path: str | PathLike[str]) -> None:
        """Write ``hourly`` as CSV."""
        rows = self.hourly.reset_index().assign(version=HOURLY_VERSION)
        write_atomically(check_destination(path, (".csv",)), csv_text(rows))

    @property
    def times(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.hourly.index.unique("time"))

    def __repr__(self) -> str:
        return f"Backtest of {self.study}, {describe_hours(self)}\n{self.table.round(2).to_string()}"

    def _repr_html_(self) -> str:
        return to_html({f"Backtest of {self.study}, {describe_hours(self)}": self.table})

    @cached_property
    def _resampled(self) -> dict[str, np.ndarray]:
        weights = bootstrap.weights(self.times)
        return {
            method: bootstrap.mean_and_cvar(by_run(self, method, "regret"), weights, self.tail_level)
            for method in self.table.index.drop(PERFECT)
        }


def conditions_of(backtest: Backtest) -> Conditions:
    return backtest._conditions


def by_run(backtest: Backtest, method: str, column: str) -> np.ndarray:
    """A column of ``hourly`` as [runs, hours]."""
    return backtest.hourly[column].xs(method).to_numpy().reshape(-1, len(backtest.times))


def describe_hours(backtest: Backtest) -> str:
    times, unit = backtest.times, "hours" if backtest.step == 1 else "steps"
    span = f"from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}"
    span += ", in interleaved blocks of days" if backtest._conditions.is_interleaved else ""
    return f"{backtest.period} period: {len(times):,} {unit} {span}"


def joined(backtest: Backtest, baseline: str) -> pd.DataFrame:
    return backtest.table.join(backtest.compare(baseline).add_prefix("change_"))


def summary(backtest: Backtest, baseline: str) -> dict[str, Any]:
    how = backtest._conditions
    terms = {
        "redispatch": how.settlement or None,
        "days": how.days,
        "outages": how.outages,
        "interleaved": how.is_interleaved,
    }
    # It is written in the first version that has all of its fields.
    head = {"version": 2, **terms} if any(terms.values()) else {"version": 1}
    if "fuel_cost" in backtest.hourly or backtest.hourly.columns.isin(HELD).any():
        policies = {name: [run._asdict() for run in runs] for name, runs in how.policies.items()}
        head = {"version": 3, **terms, "policies": policies}
    return {
        **head,
        "study": backtest.study,
        "period": backtest.period,
        "start": backtest.times[0].isoformat(),
        "end": backtest.times[-1].isoformat(),
        "time_steps": len(backtest.times),
        "tail_level": backtest.tail_level,
        "baseline": baseline,
        "methods": joined(backtest, baseline).to_dict("index"),
    }
