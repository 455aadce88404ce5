"""What the tables and pages are made from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from diffopf.grid.model import Bools, Floats
from diffopf.layer.results import labelled
from diffopf.layer.results.dispatch import Dispatch


class Wind(NamedTuple):
    """The wind that a dispatch was made for. Over time, the arrays have an axis of periods before K."""

    forecast: Floats | None  # [K] MW
    scenarios: Tensor  # [S, K] MW
    probability: Tensor | None = None  # [S]
    is_forecast: bool = True  # or else `forecast` is the mean of a history or a table


class Corrections(NamedTuple):
    """What redispatch did in each scenario [..., N] of a trial: MW in one period, MWh over several."""

    moved_up: Tensor
    moved_down: Tensor
    shed: Tensor
    surplus: Tensor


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
    real_time: Corrections | None  # if the total cost is that of a redispatch
    tail: Tail | None  # of that redispatch, for a single dispatch


@dataclass(frozen=True, eq=False)
class Periods:
    """A dispatch along time: one problem's periods, a batch of single hours, or a batch of days."""

    dispatch: Dispatch
    times: pd.Index  # [N], timestamps or other labels
    hours: Floats  # [N], each one's length

    @classmethod
    def of_day(cls, dispatch: Dispatch, times: pd.Index | None = None) -> "Periods":
        (labels,) = labelled.period_labels(dispatch, times).values()
        return cls(dispatch, labels, np.array(dispatch.period_hours))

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
class Findings:
    """A solved dispatch with what it takes to present it."""

    title: str
    description: str
    dispatch: Dispatch
    risk_role: str | None = None  # "mu" or "budget" if risk shaped the dispatch
    wind: Wind | None = None  # None without scenarios
    trial: Trial | None = None
    periods: Periods | None = None  # None for a single hour
    hindsight: Hindsight | None = None  # None unless the actual wind is known
