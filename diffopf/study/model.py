"""A loaded study, and the scenarios and load that it gives for an hour.

The functions below the class serve the rest of the package. They are no part of the public interface.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.errors import DiffopfWarning, InputError
from diffopf.grid.model import Floats, Grid
from diffopf.study.bus_load import LoadSpread
from diffopf.study.document import SERIES
from diffopf.study.scenarios import MAX_SAMPLED, ScenarioSource
from diffopf.study.series import SeriesReader, mismatches
from diffopf.study.times import Time, Times, listed, parse_time, rows_at
from diffopf.wind import sampling
from diffopf.wind.farms import WindFarms


class Sources(NamedTuple):
    """How a study's numbers come from its file."""

    scenarios: ScenarioSource
    spread: LoadSpread | None
    reader: SeriesReader
    tier_error: float  # $/h by which tiers can overstate the quadratic costs


class _Past(NamedTuple):
    """The hours with a whole record."""

    day: np.ndarray  # [hours] local dates
    forecast: Floats | None  # [hours, K] MW
    actual: Floats  # [hours, K] MW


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

    def sample(self, count: int | None = None, seed: int | None = None, time: Time | None = None) -> Tensor:
        """Equally likely scenarios [count, K] in MW, as float64. The defaults are the study file's.

        A scenario table is resampled by its probabilities; ``arguments`` gives it as it stands.
        """
        source = self._sources.scenarios
        count = _whole("count", source.count if count is None else count, 1, MAX_SAMPLED // len(self.farms))
        rng = np.random.default_rng(_whole("seed", source.seed if seed is None else seed, 0, 2**63))
        if source.table is not None:
            return torch.from_numpy(
                sampling.resample(source.table.wind, count, rng, source.table.probability)
            )
        if source.method is None:
            raise InputError(
                f"The study {self.name!r} has no scenarios. Add a [scenarios] table or an [actual] series."
            )
        if source.covariance is not None:
            wind = sampling.gaussian(forecast_at(self, time), source.covariance, count, rng)
        else:
            draw = sampling.resample if source.method == "errors" else sampling.fitted_gaussian
            wind = draw(self._analogues(time), count, rng)
        return torch.from_numpy(np.ascontiguousarray(wind.clip(0, self.farms.capacity)))

    def arguments(
        self, count: int | None = None, seed: int | None = None, time: Time | None = None
    ) -> dict[str, Any]:
        """Everything for one hour's call of the layer or of ``solve``: ``layer(**study.arguments())``.

        That is the scenarios, the load, ``options``, and a scenario table's probabilities and prices.
        """
        table = self._sources.scenarios.table
        if table is None:
            wind = {"scenarios": self.sample(count, seed, time)}
        elif count is not None or seed is not None:
            raise InputError(f"The study {self.name!r} uses its whole scenario table. Give no count or seed.")
        else:
            parts = {"scenarios": table.wind, "probability": table.probability, "scenario_price": table.price}
            wind = {name: torch.from_numpy(part.copy()) for name, part in parts.items() if part is not None}
        load = self.load_at([hour_to_dispatch(self, time)])[0]
        return {**wind, "load": torch.from_numpy(load), **self.options}

    def load_at(self, times: Time | Times) -> Floats:
        """The load [len(times), buses] in MW; the grid's base load if the study has no load series."""
        if self.load is None or self._sources.spread is None:
            return np.tile(self.grid.load, (len(listed(times)), 1))
        return self._sources.spread.at_buses(rows_at(self.load, times, "load"), self.grid.load)

    def __repr__(self) -> str:
        return f"Study({self.name!r}: {len(self.grid.load)} buses, {len(self.farms)} farms)"

    def _analogues(self, time: Time | None) -> Floats:
        """The wind [hours, K] that this hour would get if it missed its forecast as each past hour did."""
        past, hour = self._past, hour_to_dispatch(self, time)
        # The hour's own day is not known when it is dispatched.
        usable = (
            np.arange(len(past.day))
            if hour is None
            else np.flatnonzero(past.day != np.datetime64(hour.date()))
        )
        if len(usable) < 2:
            paired = "the actual wind" if past.forecast is None else "a forecast and the actual wind"
            raise InputError(
                f"The study {self.name!r} has {len(usable)} hours with {paired} of every farm"
                f"{' outside the day to dispatch' if hour else ''}, too few to draw scenarios from. "
                + (why_unpaired(self) or "Check that the series cover the same times, over several days.")
            )
        if self.forecast is None:
            return past.actual[usable]
        forecast = forecast_at(self, hour)
        if past.forecast is None:
            return forecast + past.actual[usable] - past.actual[usable].mean(0)
        if self._sources.scenarios.similar is not None:
            usable = usable[
                sampling.most_similar(past.forecast[usable], forecast, self._sources.scenarios.similar)
            ]
        return forecast + past.actual[usable] - past.forecast[usable]

    @cached_property
    def _past(self) -> _Past:
        if self.actual is None:
            raise InputError(f"The study {self.name!r} has no wind. Add a forecast, [scenarios] or [actual].")
        actual, forecast = self.actual.dropna(), dated_forecast(self)
        if forecast is not None:
            actual, forecast = actual.align(forecast.dropna(), join="inner", axis=0)
        day = actual.index.tz_localize(None).to_numpy().astype("datetime64[D]")
        return _Past(day, None if forecast is None else forecast.to_numpy(), actual.to_numpy())


def sources_of(study: Study) -> Sources:
    return study._sources


def dated_forecast(study: Study) -> pd.DataFrame | None:
    """The forecast, unless it is the farms' one row without a time."""
    is_dated = study.forecast is not None and isinstance(study.forecast.index, pd.DatetimeIndex)
    return study.forecast if is_dated else None


def hour_to_dispatch(study: Study, time: Time | None) -> pd.Timestamp | None:
    """``time`` or the study's own; None if neither the forecast nor the load changes over time."""
    series = study.load if dated_forecast(study) is None else study.forecast
    if series is None:
        if time is not None:
            raise InputError(f"The study {study.name!r} has no forecast or load over time. Give no time.")
        return None
    if time is None and study.time is None and len(series) > 1:
        raise InputError(
            f"The study {study.name!r} runs from {series.index[0]} to {series.index[-1]}. "
            "Choose the hour with time, here or at the top of the study file."
        )
    return parse_time((study.time or series.index[0]) if time is None else time, series.index.tz)


def forecast_at(study: Study, time: Time | None) -> Floats:
    """The forecast [K]; without one, the mean of the scenario table or history."""
    table, hour = study._sources.scenarios.table, hour_to_dispatch(study, time)
    if dated_forecast(study) is not None:
        return rows_at(study.forecast, [hour], "forecast")[0]
    if study.forecast is not None:
        return study.forecast.to_numpy()[0]
    if table is not None:
        return np.average(table.wind, axis=0, weights=table.probability)
    return study._analogues(time).mean(0)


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


def _whole(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, but is {value!r}.")
    return int(value)
