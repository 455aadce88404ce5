"""A policy in words, for a backtest's page and for what ``train`` prints."""

from typing import NamedTuple

import pandas as pd

from diffopf.learn.data import splits
from diffopf.learn.data.inputs import series_behind
from diffopf.learn.policies.forecasters import PointForecaster, ScenarioForecaster
from diffopf.learn.policies.levels import Levels
from diffopf.learn.policies.parts import Parts
from diffopf.learn.policies.settlement import in_words

_SOURCES = {
    "forecast": "the study's forecast",
    "sampler": "{} scenarios from the study",
    "point": "a point forecaster",
    "scenarios": "a forecaster of {} scenarios",
    "paths": "a forecaster of {} paths",
    "custom": "a module of your own",
}


class Description(NamedTuple):
    wind: str
    settings: str
    fitted_to: str
    training: str


def describe(parts: Parts) -> Description:
    origin = parts.origin
    options = parts.risk.constants()
    # The risk of one scenario has no level.
    idle = ["beta", "mean_weight"] if origin.kind in ("forecast", "point") else []
    idle += [] if options["mean_weight"] else ["mean_weight"]
    idle += ["mu"] * origin.two_stage
    settings = ["a two-stage plan"] * origin.two_stage
    settings += [f"{name} {value:.3g}" for name, value in options.items() if name not in idle]
    if parts.risk.hourly:
        settings.append(f"hourly offsets of {' and '.join(parts.risk.hourly)}")
    if parts.prices is not None:
        prices = parts.prices()
        settings.append(f"{_hourly(parts.prices)}prices of {prices.min():.3g} to {prices.max():.3g} $/MWh")
    if parts.headroom is not None:
        settings.append(f"{_hourly(parts.headroom)}headroom")
    if parts.requirements is not None:
        up, down = (", ".join(f"{mw:,.0f}" for mw in part) for part in parts.requirements.wanted().values())
        about = "about " * bool(parts.requirements.context_count)
        settings.append(f"{_hourly(parts.requirements)}requirements of {about}{up} MW up and {down} MW down")
    fitted_to = origin.score or ("a score" if parts.forecaster is not None else "")
    if origin.settlement is not None:
        fitted_to = (
            f"{origin.score}, then " * bool(origin.score) + f"the cost under {in_words(origin.settlement)}"
        )
    training = [" to ".join(origin.span)] if origin.span else []
    training += [] if origin.split is None else [splits.describe(origin.split)]
    return Description(
        _SOURCES[origin.kind].format(origin.scenario_count),
        ", ".join(settings),
        fitted_to + (", on whole days" if origin.days else ""),
        ", in ".join(training),
    )


def farm_inputs(parts: Parts) -> list[str] | None:
    """The series that the farm network reads for the first farm; None if the model cannot have one."""
    if not isinstance(parts.forecaster, PointForecaster | ScenarioForecaster):
        return None
    columns = [parts.origin.inputs[column] for own in parts.forecaster.columns.own[:1] for column in own]
    return series_behind(pd.Index(columns, dtype=str)).unique().tolist()


def _hourly(levels: Levels) -> str:
    return "hourly " if levels.context_count else ""
