"""The [scenarios] table: where a study's scenarios come from."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from diffopf.checks.numbers import PROBABILITY_SUM_TOLERANCE
from diffopf.errors import InputError
from diffopf.grid.model import Floats
from diffopf.io.series import read_table
from diffopf.io.series.files import open_table
from diffopf.io.series.options import check_options
from diffopf.io.series.words import key as name_key
from diffopf.study.document import METHOD_KEYS, TABLE_OPTIONS, Section, is_number
from diffopf.study.series import SeriesReader, read_file
from diffopf.wind.sampling import covariance_root

MAX_SAMPLED = 200_000_000  # scenarios x farms
_DEFAULT_COUNT = 1000
_LIKE_PROBABILITY = re.compile("prob|weight|likelihood")


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    wind: Floats  # [S, K] MW
    probability: Floats | None  # [S]
    price: Floats | None  # [S, K] $/MWh


@dataclass(frozen=True, eq=False)
class ScenarioSource:
    method: str | None  # None if the study has nothing to draw from
    count: int = _DEFAULT_COUNT
    seed: int = 0
    similar: int | None = None
    covariance: Floats | None = None  # [K, K] MW^2
    table: ScenarioTable | None = None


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
        table = _read_table(reader, section)
        return ScenarioSource(method, len(table.wind), table=table)
    _require_inputs(top, section, method, has_forecast)
    return ScenarioSource(
        method,
        count=section.whole("count", 1, MAX_SAMPLED // len(reader.farms)) or _DEFAULT_COUNT,
        seed=section.whole("seed", 0) or 0,
        similar=section.whole("similar", 2),
        covariance=_read_covariance(section, len(reader.farms)) if "covariance" in section else None,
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


def _read_table(reader: SeriesReader, section: Section) -> ScenarioTable:
    count = len(reader.farms)
    wind, prices = reader.wind_columns(section), section.names("price_columns") or []
    if len(prices) not in (0, 1, count):
        section.refuse(f"price_columns must name one column for all farms, or one for each of the {count}.")
    weights = section.text("probability") or _unnamed_probability(section, [*(wind or ()), *prices])
    if wind is None:
        others = {name_key(name) for name in (weights or "", *prices)}
        wind = [
            name
            for name in read_file(section, read_table, section.file(), None)
            if name_key(name) not in others
        ]
    frame = read_file(section, read_table, section.file(), [*wind, *prices, *([weights] if weights else [])])
    _refuse_cells(section, frame, frame.isna(), "is missing. Fill it in, or remove that scenario")
    rest = frame.iloc[:, len(wind) :]
    _refuse_cells(section, rest, rest < 0, "is negative, which a price or a probability cannot be")
    price = rest.iloc[:, : len(prices)].to_numpy()
    return ScenarioTable(
        wind=reader.in_megawatts(section, frame.iloc[:, : len(wind)]).to_numpy(),
        probability=_probability(section, rest.iloc[:, -1]) if weights else None,
        price=np.broadcast_to(price, (len(frame), count)) if prices else None,
    )


def _unnamed_probability(section: Section, used: list[str]) -> str | None:
    """The column called "probability". Passing it over would weigh the scenarios wrongly without a sign."""
    path = section.file()
    with section.blamed():
        options = check_options(columns=None, **{key: section.values.get(key) for key in TABLE_OPTIONS})
    try:
        labels = [column.label for column in open_table(path, options, []).columns]
    except InputError:
        return None  # the reading that follows reports it
    spare = {name_key(label): label for label in labels if name_key(label) not in map(name_key, used)}
    if "probability" not in spare:
        for key in filter(_LIKE_PROBABILITY.match, spare):
            section.warn(
                f'the scenarios are equally likely. To weigh them, set probability = "{spare[key]}".'
            )
    return spare.get("probability")


def _refuse_cells(section: Section, frame: pd.DataFrame, faulty: pd.DataFrame, problem: str) -> None:
    for row, column in np.argwhere(faulty.to_numpy())[:1]:
        section.refuse(f"{section.file()}: {frame.columns[column]!r} of scenario {row + 1} {problem}.")


def _probability(section: Section, weights: pd.Series) -> Floats:
    total = weights.sum()
    if abs(total - 1) > PROBABILITY_SUM_TOLERANCE:
        section.refuse(
            f"the column {weights.name!r} must sum to 1, but sums to {total:g}. Divide it by its sum."
        )
    return weights.to_numpy() / total
