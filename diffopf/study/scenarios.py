"""The [scenarios] table: where a study's scenarios come from."""

from dataclasses import dataclass

import numpy as np

from diffopf.checks.intervals import Interval
from diffopf.grid.model import Floats
from diffopf.study.document import METHOD_KEYS, Section, is_number
from diffopf.study.scenario_table import ScenarioTable, read_scenario_table
from diffopf.study.series import SeriesReader
from diffopf.wind.sampling import covariance_root

MAX_SAMPLED = 200_000_000  # scenarios x periods x farms
_DEFAULT_COUNT = 1000


@dataclass(frozen=True, eq=False)
class ScenarioSource:
    method: str | None  # None if the study has nothing to draw from
    count: int = _DEFAULT_COUNT
    seed: int = 0
    similar: int | None = None
    covariance: Floats | None = None  # [K, K] MW^2
    table: ScenarioTable | None = None
    autocorrelation: float | None = None  # of two errors an hour apart


def read_scenarios(reader: SeriesReader, has_forecast: bool) -> ScenarioSource:
    top = reader.top
    section = top.table("scenarios")
    method = section.choice("method", METHOD_KEYS) or _implied_method(top, section)
    if method is None:
        return ScenarioSource(None)
    for key in section.values:
        if key != "method" and key not in METHOD_KEYS[method]:
            section.refuse(f"{key} does not apply to method = {method!r}. Remove it, or change the method.")
    if method == "table":
        table = read_scenario_table(reader, section)
        return ScenarioSource(method, len(table.wind), table=table)
    _require_inputs(top, section, method, has_forecast)
    return ScenarioSource(
        method,
        count=section.whole("count", 1, MAX_SAMPLED // len(reader.farms)) or _DEFAULT_COUNT,
        seed=section.whole("seed", 0) or 0,
        similar=section.whole("similar", 2),
        covariance=_read_covariance(section, len(reader.farms)) if "covariance" in section else None,
        autocorrelation=section.number("autocorrelation", Interval.parse("[0, 1]")),
    )


def _implied_method(top: Section, section: Section) -> str | None:
    if "file" in section:
        return "table"
    if "covariance" in section:
        return "gaussian"
    if "actual" in top:
        return "errors" if "forecast" in top else "gaussian"
    if section.values:
        section.refuse("there is nothing to draw from. Give file, covariance, or an [actual] series.")
    return None


def _require_inputs(top: Section, section: Section, method: str, has_forecast: bool) -> None:
    has_errors = "forecast" in top and "actual" in top
    if method == "errors" and not has_errors:
        section.refuse(
            "method = 'errors' resamples past forecast errors. Add [forecast] and [actual] series."
        )
    if "similar" in section and ("covariance" in section or not has_errors):
        section.refuse(
            "similar picks past hours by their forecast. It needs [forecast], [actual] and no covariance."
        )
    if "autocorrelation" in section and "covariance" not in section:
        section.refuse(
            "autocorrelation goes with covariance. Add that, or remove it to fit both to [actual]."
        )
    if "covariance" in section and not has_forecast:
        section.refuse(
            "covariance needs a forecast as its mean. Give each farm a forecast, or add [forecast]."
        )
    if "covariance" not in section and "actual" not in top:
        section.refuse("method = 'gaussian' needs a covariance, or an [actual] series to fit one to.")


def _read_covariance(section: Section, count: int) -> Floats:
    rows = section.values["covariance"]
    is_square = isinstance(rows, list) and len(rows) == count
    if not (
        is_square and all(isinstance(r, list) and len(r) == count and all(map(is_number, r)) for r in rows)
    ):
        section.refuse(
            f"covariance must be {count} lists of {count} numbers in MW^2, one list for each farm."
        )
    covariance = np.array(rows, dtype=np.float64)
    with section.blamed():
        covariance_root(covariance)
    return covariance
