"""A loaded study, and the scenarios, load and costs that it gives for an hour or a day.

The functions below the class serve the rest of the package. They are no part of the public interface.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.grid.model import Bools, Floats, Grid
from diffopf.grid.reserves import Reserves
from diffopf.layer.base import Layer
from diffopf.layer.redispatch import RedispatchLayer
from diffopf.study.document import QUANTITIES, REQUIREMENTS, SERIES
from diffopf.study.draws import Outlook
from diffopf.study.history import History
from diffopf.study.horizon import Calendar, Periods, Span, whole_number
from diffopf.study.redispatch import Redispatch
from diffopf.study.reserves import Requirement
from diffopf.study.scenarios import MAX_SAMPLED, ScenarioSource
from diffopf.study.series import SeriesReader, mismatches
from diffopf.study.setup import Setup, for_two_stages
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
    requirements: dict[str, Requirement] | None = None  # those in [reserves] that are no constants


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
    reserves: Reserves | None = None  # for a layer's option of that name
    on: pd.DataFrame | None = None  # [time, the file's columns], 1 or 0
    up_requirement: pd.DataFrame | None = None  # [time, zones] MW, if [reserves] names a file of it
    down_requirement: pd.DataFrame | None = None  # likewise

    @property
    def period_hours(self) -> float:
        """The step of the series, for a ``MultiPeriodLayer``'s option of that name."""
        return self._calendar.step / HOUR

    def times(
        self, time: Time | None = None, *, day: Time | None = None, periods: Periods = None
    ) -> pd.DatetimeIndex:
        """When each period starts: those of a local ``day``, or ``periods`` (or "all") from ``time`` on."""
        return self._calendar.times(time, day, periods)

    def layer(
        self, time: Time | None = None, *, day: Time | None = None, periods: Periods = None, **options: Any
    ) -> Layer:
        """The layer for ``arguments`` of the same periods, with the study's shed price, outages and reserves.

        It is a ``MultiPeriodLayer`` if ``day`` or ``periods`` is given. ``options`` are the layer's own,
        such as ``smoothing``, and override the study's. ``two_stage=True`` makes a ``TwoStageLayer``.
        """
        span = Span.hour() if day is None and periods is None else self._calendar.span(time, day, periods)
        return Setup.of(self).layer(span, **options)

    def redispatch_layer(self, **options: Any) -> RedispatchLayer:
        """The layer that settles a plan as the study's [redispatch] says. ``options`` override that."""
        return Setup.of(self).redispatch_layer(**options)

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
        is_timeless = self._sources.scenarios.table and day is None and periods is None
        span = Span.hour() if is_timeless else self._calendar.span(time, day, periods)
        return sample_of(self, span, count, seed)

    def arguments(
        self,
        count: int | None = None,
        seed: int | None = None,
        time: Time | None = None,
        *,
        day: Time | None = None,
        periods: Periods = None,
        two_stage: bool = False,
    ) -> dict[str, Any]:
        """Everything for one hour's call of a layer or of ``solve``: ``study.layer()(**study.arguments())``.

        That is the scenarios, ``quantities_at``, ``options``, and a table's probabilities and prices.
        With ``day`` or ``periods`` it is a call of a ``MultiPeriodLayer``, whose budget is in $: the
        study's in $/h, times the hours. With ``two_stage`` it is a call of a ``TwoStageLayer``.
        """
        call = arguments_of(self, self._calendar.span(time, day, periods), count, seed)
        return for_two_stages(call) if two_stage else call

    def load_at(self, times: Time | Times) -> Floats:
        """The load [len(times), buses] in MW; the grid's base load if the study has no load series."""
        if self.load is None or "load" not in self._sources.spreads:
            return np.tile(self.grid.load, (len(listed(times)), 1))
        return self._spread("load", times, self.grid.load)

    def quantities_at(self, times: Time | Times) -> dict[str, Floats]:
        """``load``, and the generators' data and the reserve requirements that change, by time."""
        units, times = self.grid.generators, listed(times)
        own = {"p_max": units.p_max, "p_min": units.p_min, "linear_cost": units.cost.linear}
        own["on"] = np.ones(len(units.bus))
        given = {kind: self._spread(kind, times, own[kind]) for kind in dated_series(self, *own)}
        require_ordered_limits(units, given, times)
        load = self.load_at(times)
        for kind, rule in (self._sources.requirements or {}).items():
            forecast = None if rule.share_of_forecast is None else self._forecast_at(times, len(times))
            given[kind] = rule.at(times, load, forecast, self._history)
            if (series := getattr(self, kind)) is not None:
                given[kind] += rows_at(series, times, kind)
        return {"load": load, **given}

    def __repr__(self) -> str:
        return f"Study({self.name!r}: {len(self.grid.load)} buses, {len(self.farms)} farms)"

    def _spread(self, kind: str, times: Time | Times, own: Floats) -> Floats:
        return self._sources.spreads[kind].at_elements(rows_at(getattr(self, kind), times, kind), own)

    def _forecast_at(self, times: Times | None, count: int) -> Floats | None:
        if dated_forecast(self) is not None:
            return rows_at(self.forecast, times, "forecast")
        return None if self.forecast is None else np.tile(self.forecast.to_numpy(), (count, 1))

    def _outlook(self, span: Span) -> Outlook:
        forecast, explain = self._forecast_at(span.times, span.length), partial(why_unpaired, self)
        return Outlook(self._sources.scenarios, span, forecast, self._history, self.name, explain)

    @cached_property
    def _history(self) -> History | None:
        return None if self.actual is None else History.of(self.actual, dated_forecast(self))

    @cached_property
    def _calendar(self) -> Calendar:
        table = self._sources.scenarios.table
        leading = next(iter(dated_series(self, "forecast", *QUANTITIES, *REQUIREMENTS).values()), None)
        return Calendar(
            self.name, self.grid, leading, self.time, self.actual, table.periods if table else None
        )


def sources_of(study: Study) -> Sources:
    return study._sources


def dated_forecast(study: Study) -> pd.DataFrame | None:
    """The forecast, unless it is the farms' one row without a time."""
    is_dated = study.forecast is not None and isinstance(study.forecast.index, pd.DatetimeIndex)
    return study.forecast if is_dated else None


def dated_series(study: Study, *kinds: str) -> dict[str, pd.DataFrame]:
    """Those of these series that the study has over time."""
    series = {kind: dated_forecast(study) if kind == "forecast" else getattr(study, kind) for kind in kinds}
    return {kind: frame for kind, frame in series.items() if frame is not None}


def calendar_of(study: Study) -> Calendar:
    return study._calendar


def sample_of(study: Study, span: Span, count: int | None, seed: int | None) -> Tensor:
    source, most = study._sources.scenarios, MAX_SAMPLED // len(study.farms) // span.length
    count = whole_number("count", source.count if count is None else count, 1, most)
    rng = np.random.default_rng(whole_number("seed", source.seed if seed is None else seed, 0, 2**63))
    if source.method is None:
        raise InputError(
            f"The study {study.name!r} has no scenarios. Add a [scenarios] table or an [actual] series."
        )
    if source.table is None:
        wind = study._outlook(span).draw(count, rng).clip(0, study.farms.capacity)
    else:
        paths = source.table.paths(span.length)["scenarios"]
        wind = sampling.resample(paths, count, rng, source.table.probability)
    return torch.from_numpy(np.ascontiguousarray(span.for_layer(wind)))


def arguments_of(study: Study, span: Span, count: int | None, seed: int | None) -> dict[str, Any]:
    table = study._sources.scenarios.table
    if table is None:
        wind = {"scenarios": sample_of(study, span, count, seed).numpy()}
    elif count is not None or seed is not None:
        raise InputError(f"The study {study.name!r} uses its whole scenario table. Give no count or seed.")
    else:
        wind = {name: span.for_layer(part) for name, part in table.paths(span.length).items()}
        wind |= {} if table.probability is None else {"probability": table.probability}
    given = {
        name: torch.from_numpy(part.copy()) for name, part in (wind | quantities_of(study, span)).items()
    }
    return given | over_hours(study.options, float(span.cost_hours.sum()))


def over_hours(settings: Mapping[str, Any], hours: float) -> dict[str, Any]:
    """A study's or a policy's budget is in $/h, and a layer's is for all of its periods together."""
    return {name: value * hours if name == "budget" else value for name, value in settings.items()}


def quantities_of(study: Study, span: Span) -> dict[str, Floats]:
    """``quantities_at``, and the grid file's own arguments wherever the study has no series."""
    times = np.full(span.length, np.datetime64("NaT", "s")) if span.times is None else span.times
    given = {name: span.for_layer(rows) for name, rows in study.quantities_at(times).items()}
    spreads = study._sources.spreads
    for name, own in span.arguments.items():
        given[name] = np.where(spreads[name].column >= 0, given[name], own) if name in spreads else own
    return given


def forecast_of(study: Study, span: Span) -> Floats:
    """The forecast [T, K] or [K]; without one, the mean of the scenario table or history."""
    outlook, table = study._outlook(span), study._sources.scenarios.table
    if outlook.forecast is not None:
        forecast = outlook.forecast
    elif table is not None:
        forecast = np.average(table.paths(span.length)["scenarios"], axis=0, weights=table.probability)
    else:
        forecast = np.concatenate([outlook.analogues(day).mean(0) for day in span.days()])
    return span.for_layer(forecast)


def warn_of_unused_features(study: Study) -> None:
    """Without a forecast, features look like the study's source of wind. Only a policy reads them."""
    if study.features is not None and study.forecast is None:
        source = "its scenario table" if study._sources.scenarios.table else "the whole history of [actual]"
        warn(
            f"The study {study.name!r} has no forecast, and its [features] are not used here: the wind is "
            f"the same for every hour, from {source}. To forecast from the features, run diffopf train and "
            "then solve with --checkpoint."
        )


def why_unpaired(study: Study) -> str:
    """What keeps the rows of the study's series apart, as far as their steps and offsets tell."""
    return " ".join(mismatches(dated_series(study, *SERIES, *REQUIREMENTS)))
