"""What the tables and pages are made from."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from torch import Tensor

from diffopf.grid.model import Bools, Floats
from diffopf.layer.results import labelled
from diffopf.layer.results.dispatch import Dispatch
from diffopf.report.measures import CostSpread, mean_of, spread_of


class Wind(NamedTuple):
    """The wind that a dispatch was made for. Over time, the arrays have an axis of periods before K."""

    forecast: Floats | None  # [K] MW
    scenarios: Tensor  # [S, K] MW
    probability: Tensor | None = None  # [S]
    is_forecast: bool = True  # or else `forecast` is the mean of a history or a table


class Tail(NamedTuple):
    """Means over the dearest scenarios of a trial, those that make its CVaR."""

    up: Floats  # [generators] MW moved in one period, MWh over several
    down: Floats
    binds: Floats  # [branches], the share of them in which it binds at some time
    line_price: Floats  # [branches] $/MWh


class Hindsight(NamedTuple):
    """How a dispatch fared with the wind that came."""

    actual: Floats  # [K] MW, with an axis of periods before K over time
    costs: Floats  # [COST_PARTS] $/h in one period, $ over time
    is_redispatched: bool


class Trial(NamedTuple):
    """How a dispatch fares once the wind is known."""

    words: str  # which scenarios these are
    is_fresh: bool  # or else they are those that the dispatch was made for
    beta: Any  # one level, or in a sweep one for each member
    probability: Tensor | None  # [N]
    costs: Tensor  # [..., N] of total cost
    fitted_mean: Floats  # [...] of the cost at risk, on the scenarios that the dispatch was made for
    fresh_cvar: Floats  # [...] of the cost at risk, on the trial's
    # If that is the cost of a redispatch: its moved_up, moved_down, shed and surplus [..., N] in MW or MWh.
    real_time: dict[str, Tensor]
    tail: Tail | None  # of that redispatch, for a single dispatch

    @property
    def spread(self) -> CostSpread:
        return spread_of(self.costs, self.beta, self.probability)

    @property
    def real_time_means(self) -> dict[str, Floats]:
        return {name: mean_of(amount, self.probability) for name, amount in self.real_time.items()}


@dataclass(frozen=True, eq=False)
class Periods:
    """A dispatch along time: a single hour, one problem's periods, or a batch of single hours."""

    dispatch: Dispatch
    times: pd.Index  # [N], named "time" or "period"
    hours: Floats  # [N], each one's length

    @classmethod
    def of(cls, dispatch: Dispatch, **fields: Any) -> Self:
        """One problem, with its periods counted from 1."""
        hours = np.array(dispatch.period_hours or [1.0])
        return cls(dispatch, pd.RangeIndex(1, len(hours) + 1, name="period"), hours, **fields)

    def __len__(self) -> int:
        return len(self.times)

    def result(self, name: str) -> Floats:
        """[N, elements], NaN where there is no dispatch."""
        return self.along_time(labelled.result(self.dispatch, name))

    def used(self, name: str) -> Floats:
        return self.along_time(labelled.used(self.dispatch, name))

    def along_time(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self), values.shape[-1])

    def energy(self, power: Floats) -> Floats:
        """The MWh [...] of ``power`` [N, ...] in the periods that have a dispatch."""
        return np.tensordot(self.hours[self.ok], power[self.ok], 1)

    def mean(self, values: Floats) -> Floats:
        return self.energy(values) / self.hours[self.ok].sum()

    @property
    def is_hour(self) -> bool:
        return self.dispatch.generation.ndim == 1

    @property
    def unit(self) -> str:
        """That of ``energy``."""
        return "MW" if self.is_hour else "MWh"

    @property
    def money(self) -> str:
        return "$/h" if self.is_hour else "$"

    @property
    def load(self) -> Floats:
        return self.used("load")[:, self.dispatch.grid.buses.in_service].sum(1)

    @property
    def lmp(self) -> Floats:
        """[N, buses in service]."""
        return self.result("lmp")[:, self.dispatch.grid.buses.in_service]

    @property
    def status(self) -> np.ndarray:
        words = labelled.status_words(self.dispatch).ravel()
        return words.repeat(len(self) // len(words))

    @property
    def ok(self) -> Bools:
        return self.status == "optimal"

    @property
    def names(self) -> list[str]:
        if isinstance(self.times, pd.DatetimeIndex):
            return list(self.times.strftime("%Y-%m-%d %H:%M%z"))
        return [str(label) for label in self.times]


@dataclass(frozen=True, eq=False)
class Findings(Periods):
    """A solved dispatch with what it takes to present it."""

    title: str
    description: str
    whole: bool = False  # or else long tables are cut
    wind: Wind | None = None  # None without scenarios
    hindsight: Hindsight | None = None  # None unless the actual wind is known
    trial: Trial | None = None
    risk_role: str | None = None  # "mu" or "budget" if risk shaped the dispatch
