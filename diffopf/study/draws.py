"""Drawing a study's wind for one period or for several."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.model import Floats
from diffopf.study.history import History
from diffopf.study.horizon import Span
from diffopf.study.scenarios import ScenarioSource
from diffopf.study.times import HOUR
from diffopf.wind import sampling


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is known of the wind of some periods before they come."""

    source: ScenarioSource
    span: Span
    forecast: Floats | None  # [T, K] MW
    history: History | None
    name: str  # the study's
    why_unpaired: Callable[[], str]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Paths [count, T, K] in MW, before any clipping."""
        source, span = self.source, self.span
        if source.covariance is None:
            draw = sampling.resample if source.method == "errors" else sampling.fitted_gaussian
            # A forecast is made anew for each day, and few records hold many stretches of several days.
            return np.concatenate([draw(self.analogues(day), count, rng) for day in span.days()], axis=1)
        if source.autocorrelation is None and span.length > 1:
            raise InputError(
                f"The study {self.name!r} does not say how long the wind's errors last, which decides the "
                "risk of several periods. Add autocorrelation to [scenarios]: the correlation of two errors "
                "an hour apart, such as 0.9."
            )
        assert self.forecast is not None
        per_period = (source.autocorrelation or 0.0) ** (span.step / HOUR)
        return sampling.gaussian(self.forecast, source.covariance, count, rng, per_period)

    def analogues(self, periods: slice) -> Floats:
        """The wind [N, T, K] that these periods would get if they missed their forecast as past ones did."""
        past, step, times = self.history, self.span.step, self.span.times
        if past is None:
            raise InputError(f"The study {self.name!r} has no wind. Add a forecast, [scenarios] or [actual].")
        length, start = periods.stop - periods.start, None if times is None else times[periods.start]
        usable = past.outside(times)
        if times is not None and len(usable) and not usable.any():
            raise InputError(
                f"No day is left to draw scenarios from: the whole history of the study {self.name!r} lies "
                "on days to dispatch, and a day's own wind is not known when it is dispatched. "
                "Dispatch fewer days, or give a longer history or a scenario table."
            )
        rows = past.stretches(usable, length, step, start)
        if len(rows) < 2:
            paired = "the actual wind" if past.forecast is None else "a forecast and the actual wind"
            spans = "hours" if length == 1 else f"unbroken stretches of {length} periods"
            days = "day" if len(self.span.days()) == 1 else "days"
            outside = "" if times is None else f" outside the {days} to dispatch"
            raise InputError(
                f"The study {self.name!r} has {len(rows)} {spans} with {paired} of every farm{outside}, "
                "too few to draw scenarios from. "
                + (self.why_unpaired() or "Check that the series cover the same times, over several days.")
            )
        if self.forecast is None:
            return past.actual[rows]
        forecast = self.forecast[periods]
        if past.forecast is None:
            return forecast + past.actual[rows] - past.actual[rows].mean(0)
        if (similar := self.source.similar) is None:
            return forecast + past.actual[rows] - past.forecast[rows]
        expected, actual = past.forecast[usable], past.actual[usable]
        if length == 1:
            near = sampling.most_similar(expected, forecast[0], similar)
            return (forecast + actual[near] - expected[near])[:, None]
        # An error's size depends on its forecast, and hardly any past day is like this one throughout. So
        # the errors come from similar hours, and a past day only says how high or low among them a path runs.
        errors, standing = actual - expected, np.zeros_like(past.actual)
        standing[usable] = sampling.standing(errors, expected, similar)
        pools = [
            errors[sampling.most_similar(expected[:, [farm]], period[[farm]], similar), farm]
            for period in forecast
            for farm in range(len(period))
        ]
        return forecast + sampling.joined(pools, standing[rows])
