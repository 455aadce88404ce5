"""A loaded study, and the scenarios and load that it gives for an hour."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.errors import InputError
from diffopf.grid.model import Floats, Grid
from diffopf.study.bus_load import LoadSpread
from diffopf.study.scenarios import MAX_SAMPLED, ScenarioSource
from diffopf.study.series import SeriesReader
from diffopf.study.times import parse_time, rows_at
from diffopf.wind import sampling
from diffopf.wind.farms import WindFarms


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
    options: dict[str, Any]  # those of mu, budget, beta and mean_weight that the file gives
    time: pd.Timestamp | None  # the hour that is dispatched unless another is asked for
    forecast: pd.DataFrame | None  # [time, farms] MW; one row without a time if the farms give it
    actual: pd.DataFrame | None  # [time, farms] MW
    load: pd.DataFrame | None  # [time, the file's columns] MW
    features: pd.DataFrame | None  # [time, the file's columns]
    _source: ScenarioSource
    _spread: LoadSpread | None
    _reader: SeriesReader
    _tier_error: float  # $/h by which tiers can overstate the quadratic costs

    def sample(self, count: int | None = None, seed: int | None = None, time: Any = None) -> Tensor:
        """Equally likely scenarios [count, K] in MW, as float64. The defaults are the study file's.

        A scenario table is resampled by its probabilities; ``arguments`` gives it as it stands.
        """
        source = self._source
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
            wind = sampling.gaussian(self._forecast_at(time), source.covariance, count, rng)
        else:
            draw = sampling.resample if source.method == "errors" else sampling.fitted_gaussian
            wind = draw(self._analogues(time), count, rng)
        return torch.from_numpy(np.ascontiguousarray(wind.clip(0, self.farms.capacity)))

    def arguments(
        self, count: int | None = None, seed: int | None = None, time: Any = None
    ) -> dict[str, Any]:
        """Everything for one hour's call of the layer or of ``solve``: ``layer(**study.arguments())``.

        That is the scenarios, the load, ``options``, and a scenario table's probabilities and prices.
        """
        table = self._source.table
        if table is None:
            wind = {"scenarios": self.sample(count, seed, time)}
        elif count is not None or seed is not None:
            raise InputError(f"The study {self.name!r} uses its whole scenario table. Give no count or seed.")
        else:
            parts = {"scenarios": table.wind, "probability": table.probability, "scenario_price": table.price}
            wind = {name: torch.from_numpy(part.copy()) for name, part in parts.items() if part is not None}
        return {**wind, "load": torch.from_numpy(self._load_of_hour(time)), **self.options}

    def load_at(self, times: Any) -> Floats:
        """The load [len(times), buses] in MW; the grid's base load if the study has no load series."""
        if self.load is None or self._spread is None:
            return np.tile(self.grid.load, (1 if np.ndim(times) == 0 else len(times), 1))
        return self._spread.at_buses(rows_at(self.load, times, "load"), self.grid.load)

    def __repr__(self) -> str:
        return f"Study({self.name!r}: {len(self.grid.load)} buses, {len(self.farms)} farms)"

    @property
    def _dated_forecast(self) -> pd.DataFrame | None:
        return (
            self.forecast
            if self.forecast is not None and isinstance(self.forecast.index, pd.DatetimeIndex)
            else None
        )

    def _hour(self, time: Any) -> pd.Timestamp | None:
        """The hour to dispatch; None if neither the forecast nor the load changes over time."""
        series = self.load if self._dated_forecast is None else self._dated_forecast
        if series is None:
            if time is not None:
                raise InputError(f"The study {self.name!r} has no forecast or load over time. Give no time.")
            return None
        if time is None and self.time is None and len(series) > 1:
            raise InputError(
                f"The study {self.name!r} runs from {series.index[0]} to {series.index[-1]}. "
                "Choose the hour with time, here or at the top of the study file."
            )
        return parse_time((self.time or series.index[0]) if time is None else time, series.index.tz)

    def _load_of_hour(self, time: Any) -> Floats:
        return self.load_at([self._hour(time)])[0]

    def _forecast_at(self, time: Any) -> Floats:
        """The forecast [K]; without one, the mean of the scenario table or history."""
        table, hour = self._source.table, self._hour(time)
        if self._dated_forecast is not None:
            forecast = rows_at(self._dated_forecast, [hour], "forecast")[0]
        elif self.forecast is not None:
            forecast = self.forecast.to_numpy()[0]
        elif table is not None:
            forecast = np.average(table.wind, axis=0, weights=table.probability)
        else:
            forecast = self._analogues(time).mean(0)
        return forecast

    def _analogues(self, time: Any) -> Floats:
        """The wind [hours, K] that this hour would get if it missed its forecast as each past hour did."""
        past, hour = self._past, self._hour(time)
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
                "Check that the series cover the same times, over several days."
            )
        if self.forecast is None:
            return past.actual[usable]
        forecast = self._forecast_at(hour)
        if past.forecast is None:
            return forecast + past.actual[usable] - past.actual[usable].mean(0)
        if self._source.similar is not None:
            usable = usable[sampling.most_similar(past.forecast[usable], forecast, self._source.similar)]
        return forecast + past.actual[usable] - past.forecast[usable]

    @cached_property
    def _past(self) -> _Past:
        if self.actual is None:
            raise InputError(f"The study {self.name!r} has no wind. Add a forecast, [scenarios] or [actual].")
        actual, forecast = self.actual.dropna(), self._dated_forecast
        if forecast is not None:
            actual, forecast = actual.align(forecast.dropna(), join="inner", axis=0)
        day = actual.index.tz_localize(None).to_numpy().astype("datetime64[D]")
        return _Past(day, None if forecast is None else forecast.to_numpy(), actual.to_numpy())


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, but is {value!r}.")
    return int(value)
