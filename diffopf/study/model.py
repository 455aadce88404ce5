"""A loaded study, and the scenarios, load and costs that it gives for an hour or a day.

The functions below the class serve the rest of the package. They are no part of the public interface.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.errors import DiffopfWarning, InputError
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.study.document import QUANTITIES, SERIES
from diffopf.study.draws import Outlook
from diffopf.study.history import History
from diffopf.study.horizon import Calendar, Horizon, Periods, own_quantities, whole_number
from diffopf.study.redispatch import Redispatch
from diffopf.study.scenarios import MAX_SAMPLED, ScenarioSource
from diffopf.study.series import SeriesReader, mismatches
from diffopf.study.spread import Spread, require_ordered_limits
from diffopf.study.times import HOUR, Time, Times, listed, rows_at
from diffopf.wind import sampling
from diffopf.wind.farms import WindFarms


class Sources(NamedTuple):
    """How a study's numbers come from its file."""

    scenarios: ScenarioSource
    spreads: dict[str, Spread]  # for each of QUANTITIES that has a series
    reader: SeriesReader
    tier_error: float  # $/h by which tiers can overstate the quadratic costs


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A grid with its farms, risk settings and wind. Make one with ``load_study``."""

    name: str
    grid: Grid
    farms: WindFarms
    shed_price: float | None  # $/MWh
    options: dict[str, float]  # those of mu, budget, beta and mean_weight that the file gives
    time: pd.Timestamp | None  # the hour that is dispatched unless another is asked for
    forecast: pd.DataFrame | None  # [time, farms] MW; one row without a time if the farms give it
    actual: pd.DataFrame | None  # [time, farms] MW
    load: pd.DataFrame | None  # [time, the file's columns] MW
    features: pd.DataFrame | None  # [time, the file's columns]
    _sources: Sources
    p_max: pd.DataFrame | None = None  # [time, the file's columns] MW
    p_min: pd.DataFrame | None = None  # likewise
    linear_cost: pd.DataFrame | None = None  # [time, the file's columns] $/MWh
    outages: str | Bools | None = None  # for a layer's option of that name
    redispatch: Redispatch | None = None

    @property
    def period_hours(self) -> float:
        """The step of the series, for a ``MultiPeriodLayer``'s option of that name."""
        return self._calendar.step / HOUR

    def times(
        self, time: Time | None = None, *, day: Time | None = None, periods: Periods = None
    ) -> pd.DatetimeIndex:
        """When each period starts: those of a local ``day``, or ``periods`` (or "all") from ``time`` on."""
        return self._calendar.times(time, day, periods)

    def sample(
        self,
        count: int | None = None,
        seed: int | None = None,
        time: Time | None = None,
        *,
        day: Time | None = None,
        periods: Periods = None,
    ) -> Tensor:
        """Equally likely scenarios [count, K] in MW, as float64. The defaults are the study file's.

        With ``day`` or ``periods`` they are paths [count, T, K]. A scenario table is resampled by its
        probabilities; ``arguments`` gives it as it stands.
        """
        source, is_one = self._sources.scenarios, day is None and periods is None
        count = whole_number(
            "count", source.count if count is None else count, 1, MAX_SAMPLED // len(self.farms)
        )
        rng = np.random.default_rng(whole_number("seed", source.seed if seed is None else seed, 0, 2**63))
        if source.method is None:
            raise InputError(
                f"The study {self.name!r} has no scenarios. Add a [scenarios] table or an [actual] series."
            )
        # A table is the same at any time.
        horizon = Horizon(1, HOUR, None) if source.table and is_one else horizon_of(self, time, day, periods)
        whole_number("count", count, 1, MAX_SAMPLED // len(self.farms) // horizon.length)
        if source.table is None:
            wind = self._outlook(horizon).draw(count, rng).clip(0, self.farms.capacity)
        else:
            paths = source.table.paths(horizon.length)["scenarios"]
            wind = sampling.resample(paths, count, rng, source.table.probability)
        return torch.from_numpy(np.ascontiguousarray(wind[:, 0] if is_one else wind))

    def arguments(
        self,
        count: int | None = None,
        seed: int | None = None,
        time: Time | None = None,
        *,
        day: Time | None = None,
        periods: Periods = None,
    ) -> dict[str, Any]:
        """Everything for one hour's call of the layer or of ``solve``: ``layer(**study.arguments())``.

        That is the scenarios, ``quantities_at``, ``options``, and a table's probabilities and prices.
        With ``day`` or ``periods`` it is a call of a ``MultiPeriodLayer``.
        """
        table, is_one = self._sources.scenarios.table, day is None and periods is None
        horizon = horizon_of(self, time, day, periods)
        if table is None:
            wind = {"scenarios": self.sample(count, seed, time, day=day, periods=periods).numpy()}
        elif count is not None or seed is not None:
            raise InputError(f"The study {self.name!r} uses its whole scenario table. Give no count or seed.")
        else:
            wind = {
                name: part[:, 0] if is_one else part for name, part in table.paths(horizon.length).items()
            }
            wind |= {} if table.probability is None else {"probability": table.probability}
        given = quantities_of(self, horizon, is_one)
        return {name: torch.from_numpy(part.copy()) for name, part in (wind | given).items()} | self.options

    def load_at(self, times: Time | Times) -> Floats:
        """The load [len(times), buses] in MW; the grid's base load if the study has no load series."""
        if self.load is None or "load" not in self._sources.spreads:
            return np.tile(self.grid.load, (len(listed(times)), 1))
        return self._spread("load", times, self.grid.load)

    def quantities_at(self, times: Time | Times) -> dict[str, Floats]:
        """``load``, and those of ``p_max``, ``p_min`` and ``linear_cost`` with a series, by time."""
        units = self.grid.generators
        own = {"p_max": units.p_max, "p_min": units.p_min, "linear_cost": units.cost.linear}
        given = {
            kind: self._spread(kind, times, own[kind]) for kind in own if getattr(self, kind) is not None
        }
        require_ordered_limits(units, given, listed(times))
        return {"load": self.load_at(times), **given}

    def __repr__(self) -> str:
        return f"Study({self.name!r}: {len(self.grid.load)} buses, {len(self.farms)} farms)"

    def _spread(self, kind: str, times: Time | Times, own: Floats) -> Floats:
        return self._sources.spreads[kind].at_elements(rows_at(getattr(self, kind), times, kind), own)

    def _outlook(self, horizon: Horizon) -> Outlook:
        forecast: Floats | None
        if dated_forecast(self) is not None:
            forecast = rows_at(self.forecast, horizon.times, "forecast")
        else:
            forecast = (
                None if self.forecast is None else np.tile(self.forecast.to_numpy(), (horizon.length, 1))
            )
        explain = partial(why_unpaired, self)
        return Outlook(self._sources.scenarios, horizon, forecast, self._history, self.name, explain)

    @cached_property
    def _history(self) -> History | None:
        return None if self.actual is None else History.of(self.actual, dated_forecast(self))

    @cached_property
    def _calendar(self) -> Calendar:
        table = self._sources.scenarios.table
        periods = None if table is None else table.periods
        return Calendar(self.name, leading_series(self), self.time, self.actual, self.grid, periods)


def sources_of(study: Study) -> Sources:
    return study._sources


def dated_forecast(study: Study) -> pd.DataFrame | None:
    """The forecast, unless it is the farms' one row without a time."""
    is_dated = study.forecast is not None and isinstance(study.forecast.index, pd.DatetimeIndex)
    return study.forecast if is_dated else None


def leading_series(study: Study) -> pd.DataFrame | None:
    """The series whose rows are the periods; None if nothing that a dispatch is given changes over time."""
    candidates = (dated_forecast(study), *(getattr(study, kind) for kind in QUANTITIES))
    return next((series for series in candidates if series is not None), None)


def hour_to_dispatch(study: Study, time: Time | None) -> pd.Timestamp | None:
    """``time`` or the study's own; None without a ``leading_series``."""
    return study._calendar.hour(time)


def horizon_of(study: Study, time: Time | None, day: Time | None = None, periods: Periods = None) -> Horizon:
    """Like ``study.times``, but it also counts the periods of a study that has no times."""
    return study._calendar.horizon(time, day, periods)


def quantities_of(study: Study, horizon: Horizon, is_one: bool = False) -> dict[str, Floats]:
    """``quantities_at``, for a call of one period, or else with what the grid file brings for several."""
    times = np.full(horizon.length, np.datetime64("NaT", "s")) if horizon.times is None else horizon.times
    given, spreads = study.quantities_at(times), study._sources.spreads
    if is_one:
        return {name: rows[0] for name, rows in given.items()}
    for name, own in own_quantities(study.grid, horizon).items():
        given[name] = np.where(spreads[name].column >= 0, given[name], own) if name in spreads else own
    return given


def forecast_of(study: Study, horizon: Horizon) -> Floats:
    """The forecast [T, K]; without one, the mean of the scenario table or history."""
    outlook, table = study._outlook(horizon), study._sources.scenarios.table
    if outlook.forecast is not None:
        return outlook.forecast
    if table is not None:
        return np.average(table.paths(horizon.length)["scenarios"], axis=0, weights=table.probability)
    return np.concatenate([outlook.analogues(day).mean(0) for day in horizon.days()])


def forecast_at(study: Study, time: Time | None) -> Floats:
    return forecast_of(study, horizon_of(study, time))[0]


def warn_of_unused_features(study: Study) -> None:
    """Without a forecast, features look like the study's source of wind. Only a policy reads them."""
    if study.features is not None and study.forecast is None:
        source = "its scenario table" if study._sources.scenarios.table else "the whole history of [actual]"
        warnings.warn(
            f"The study {study.name!r} has no forecast, and its [features] are not used here: the wind is "
            f"the same for every hour, from {source}. To forecast from the features, run diffopf train and "
            "then solve with --checkpoint.",
            DiffopfWarning,
            stacklevel=2,
        )


def why_unpaired(study: Study) -> str:
    """What keeps the rows of the study's series apart, as far as their steps and offsets tell."""
    series = {kind: dated_forecast(study) if kind == "forecast" else getattr(study, kind) for kind in SERIES}
    return " ".join(mismatches({kind: frame for kind, frame in series.items() if frame is not None}))
