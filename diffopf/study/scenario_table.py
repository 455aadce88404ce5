"""Scenarios from the user's own table: a row for each, or for each period of each."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from diffopf.checks.numbers import PROBABILITY_SUM_TOLERANCE
from diffopf.errors import InputError
from diffopf.grid.model import Floats, Ints
from diffopf.io.series import read_table
from diffopf.io.series.files import open_table
from diffopf.io.series.options import check_options
from diffopf.io.series.words import key as name_key
from diffopf.study.document import PATH_COLUMNS, TABLE_OPTIONS, Section
from diffopf.study.series import SeriesReader, read_file

_LIKE_PROBABILITY = re.compile("prob|weight|likelihood")


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    wind: Floats  # [S, K] MW, or paths [S, T, K]
    probability: Floats | None  # [S]
    price: Floats | None  # $/MWh, shaped like the wind

    @property
    def periods(self) -> int:
        return self.wind.shape[1] if self.wind.ndim == 3 else 1

    def paths(self, periods: int) -> dict[str, Floats]:
        """A layer's scenarios and any prices, each [S, periods, K]."""
        if periods != self.periods:
            remedy = (
                f"Dispatch {self.periods} periods, by day or periods."
                if self.periods > 1
                else "Give it a row for each scenario and period, and set scenario_column and period_column."
            )
            raise InputError(
                f"The study's scenario table covers {self.periods} period{'s' * (self.periods > 1)}, "
                f"not {periods}. {remedy}"
            )
        parts = {"scenarios": self.wind, "scenario_price": self.price}
        return {
            name: part.reshape(len(part), periods, -1) for name, part in parts.items() if part is not None
        }


def read_scenario_table(reader: SeriesReader, section: Section) -> ScenarioTable:
    count = len(reader.farms)
    wind, prices = reader.wind_columns(section), section.names("price_columns") or []
    if len(prices) not in (0, 1, count):
        section.refuse(f"price_columns must name one column for all farms, or one for each of the {count}.")
    if any(key in section for key in PATH_COLUMNS):
        section.require(*PATH_COLUMNS)
    labels = [section.text(key) for key in PATH_COLUMNS if key in section]
    weights = section.text("probability") or _unnamed_probability(section, [*(wind or ()), *prices, *labels])
    others = [*prices, *([weights] if weights else []), *labels]
    if wind is None:
        headings = read_file(section, read_table, section.file(), None)
        wind = [name for name in headings if name_key(name) not in map(name_key, others)]
    frame = read_file(section, read_table, section.file(), [*wind, *others])
    _refuse_cells(section, frame, frame.isna(), "is missing. Fill it in, or remove that scenario")
    rest = frame.iloc[:, len(wind) : frame.shape[1] - len(labels)]
    _refuse_cells(section, rest, rest < 0, "is negative, which a price or a probability cannot be")
    rows = _rows_of_paths(section, frame.iloc[:, -2:]) if labels else np.arange(len(frame))
    price = rest.iloc[:, : len(prices)].to_numpy()[rows]
    return ScenarioTable(
        wind=reader.in_megawatts(section, frame.iloc[:, : len(wind)]).to_numpy()[rows],
        probability=_probability(section, rest.iloc[:, -1], rows) if weights else None,
        price=np.broadcast_to(price, (*rows.shape, count)) if prices else None,
    )


def _rows_of_paths(section: Section, labels: pd.DataFrame) -> Ints:
    """The file's row [S, T] for each scenario and period, both in the order of their numbers."""
    (scenarios, scenario), (periods, period) = (
        np.unique(column, return_inverse=True) for column in labels.to_numpy().T
    )
    rows = np.lexsort((period, scenario))
    place = scenario[rows] * len(periods) + period[rows]
    # The first place that is out of step was skipped, or else the one before it was repeated.
    wrong = np.flatnonzero(np.append(place, len(scenarios) * len(periods)) != np.arange(len(rows) + 1))
    if wrong.size:
        is_repeat = 0 < wrong[0] < len(rows) and place[wrong[0]] == place[wrong[0] - 1]
        rows_found = "several rows" if is_repeat else "no row"
        which, when = divmod(wrong[0] - is_repeat, len(periods))
        section.refuse(
            f"{section.file()}: scenario {scenarios[which]:g} has {rows_found} "
            f"for period {periods[when]:g}. Give each scenario one row for each period."
        )
    steps = np.diff(periods)
    if (uneven := ~np.isclose(steps, steps.min(initial=np.inf))).any():
        section.refuse(
            f"{section.file()}: the periods jump from {periods[uneven.argmax()]:g} to "
            f"{periods[uneven.argmax() + 1]:g}. Number them evenly, and leave none out."
        )
    return rows.reshape(len(scenarios), -1) if len(periods) > 1 else rows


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
    if faulty.to_numpy().any():
        row, column = np.argwhere(faulty.to_numpy())[0]
        word = "row" if "period_column" in section else "scenario"
        section.refuse(f"{section.file()}: {frame.columns[column]!r} of {word} {row + 1} {problem}.")


def _probability(section: Section, column: pd.Series, rows: Ints) -> Floats:
    weights = column.to_numpy()[rows].reshape(len(rows), -1)
    if np.ptp(weights, axis=1).any():
        section.refuse(f"the column {column.name!r} must be the same in all the rows of one scenario.")
    total = weights[:, 0].sum()
    if abs(total - 1) > PROBABILITY_SUM_TOLERANCE:
        section.refuse(
            f"the column {column.name!r} must sum to 1, but sums to {total:g}. Divide it by its sum."
        )
    return weights[:, 0] / total
