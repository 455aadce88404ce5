"""What a dispatch is called with and settled against, apart from a policy's scenarios and settings."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.grid.model import Grid, Ints
from diffopf.layer.parameters import PARAMETERS
from diffopf.learn.data.splits import Split, with_training_wind
from diffopf.study import Study
from diffopf.study.model import calendar_of, quantities_of

Rows = slice | np.ndarray
# Hours solved in one call when no gradient is needed.
CHUNK = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """Float64 tensors whose leading axes broadcast."""

    arguments: dict[str, Tensor]  # of the layer's call, by name
    actual: Tensor  # [..., K] MW; NaN for hours to come
    price: Tensor | None = None  # [..., K] $/MWh of shortfall, where the farms' own does not hold
    floor: Tensor | float = 0.0  # [...] $/h, from which each cost is counted

    def name_of(self, index: tuple[int, ...]) -> str | None:
        """What users call the member at ``index``, if there is a better name than its position."""
        return None

    def limits(self, grid: Grid) -> dict[str, Tensor]:
        """The generators' true p_min and p_max."""
        return {
            name: self.arguments.get(name, self.actual.new_tensor(getattr(grid.generators, name)))
            for name in ("p_min", "p_max")
        }

    def running(self, grid: Grid) -> Tensor:
        """Which generators [..., generators] are in service and on."""
        in_service = torch.tensor(grid.generators.in_service, device=self.actual.device)
        return in_service & (self.arguments.get("on", 1) > 0)

    def to(self, device: torch.device) -> Self:
        return self._changed(lambda tensor: tensor.to(device))

    def _changed(self, change: Callable[[Tensor], Tensor]) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= {name: change(value) for name, value in values.items() if isinstance(value, Tensor)}
        values["arguments"] = {name: change(value) for name, value in self.arguments.items()}
        return type(self)(**values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Horizons(Batch):
    """Days of one length, for a ``MultiPeriodLayer``: the last leading axis is that of periods."""

    starts: pd.DatetimeIndex

    def name_of(self, index: tuple[int, ...]) -> str | None:
        return f"The day {self.starts[index[0]]:%Y-%m-%d}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Hours(Batch):
    """N hours, which every tensor has as its first axis.

    Its length and its indices count members, that is dispatches: hours, or with ``lengths`` whole days.
    """

    time: pd.DatetimeIndex
    features: Tensor  # [N, F], unscaled
    net_load: Tensor  # [N] MW of load, plus generating capacity that is not available
    lengths: Ints | None = None  # [members], the consecutive hours of each

    def name_of(self, index: tuple[int, ...]) -> str:
        return f"The hour {self.time[index[0]]}"

    def __len__(self) -> int:
        return len(self.time if self.lengths is None else self.lengths)

    def __getitem__(self, members: Rows) -> Self:
        rows, lengths = self.rows(members), None if self.lengths is None else self.lengths[members]
        return replace(self._changed(lambda tensor: tensor[rows]), time=self.time[rows], lengths=lengths)

    def rows(self, members: Rows) -> Rows:
        """The hours of these members."""
        if self.lengths is None:
            return members
        lengths = self.lengths[members]
        return _starts(self.lengths)[members].repeat(lengths) + _places(lengths)

    @property
    def place(self) -> Ints:
        """Each hour's position [N] in its member."""
        return np.zeros(len(self), np.int64) if self.lengths is None else _places(self.lengths)

    def members_in(self, hours: int) -> int:
        """How many members make about this many hours."""
        return hours if self.lengths is None else max(1, round(hours / np.median(self.lengths)))

    def means(self, values: Tensor) -> Tensor:
        """``values`` [N, ...] averaged over each member's hours."""
        if self.lengths is None:
            return values
        return torch.stack([part.mean(0) for part in values.split(self.lengths.tolist())])

    def alike(self) -> Iterator[Ints]:
        """The rows [members, T] of the members of each length."""
        assert self.lengths is not None
        for length in np.unique(self.lengths):
            yield _starts(self.lengths)[self.lengths == length, None] + np.arange(length)

    def stacked(self, rows: Ints) -> Horizons:
        """The hours in ``rows`` [..., T] with those axes."""
        floor = self.floor[rows] if isinstance(self.floor, Tensor) else self.floor
        starts = self.time[rows[..., 0].ravel()]
        return Horizons(
            arguments=by_day(self.arguments, rows), actual=self.actual[rows], floor=floor, starts=starts
        )

    def chunks(self, hours: int = CHUNK) -> Iterator[Self]:
        size = self.members_in(hours)
        return (self[start : start + size] for start in range(0, len(self), size))


def by_day(arguments: Mapping[str, Any], rows: Ints) -> dict[str, Any]:
    """Arguments for hours as those for the days ``rows`` [..., T]. One that has no periods is their mean."""
    days = dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, Tensor) and value.ndim:
            days[name] = (
                value[rows] if "periods" in PARAMETERS[name].axes else value[rows].mean(rows.ndim - 1)
            )
    return days


def hours_of(
    study: Study, table: pd.DataFrame, lengths: Ints | None = None, split: Split | None = None
) -> Hours:
    """The hours of ``table``, some rows of ``features(study)``."""
    # A reserve requirement may draw on past errors, and must not see those of the days that judge it.
    known = study if split is None else with_training_wind(study, split)
    time = pd.DatetimeIndex(table.index)
    unknown = np.full((len(time), len(study.farms)), np.nan)
    arguments = {name: _tensor(values) for name, values in known.quantities_at(time).items()}
    net_load, generators = arguments["load"].sum(-1), study.grid.generators
    if arguments.keys() & {"p_max", "on"}:
        available = arguments.get("p_max", _tensor(generators.p_max)) * arguments.get("on", 1)
        lacking = (_tensor(generators.p_max) - available)[:, np.flatnonzero(generators.in_service)]
        net_load = net_load + lacking.nan_to_num(0.0, 0.0, 0.0).sum(-1)
    if lengths is not None:  # over several periods, the grid file may have arguments of its own
        given = quantities_of(known, calendar_of(study).joined(time))
        arguments = {name: _tensor(values).expand(len(time), -1) for name, values in given.items()}
    return Hours(
        time=time,
        features=_tensor(table),
        net_load=net_load,
        lengths=lengths,
        arguments=arguments,
        actual=_tensor(unknown if study.actual is None else study.actual.reindex(time)),
    )


def _starts(lengths: Ints) -> Ints:
    return lengths.cumsum() - lengths


def _places(lengths: Ints) -> Ints:
    return np.arange(lengths.sum()) - _starts(lengths).repeat(lengths)


def _tensor(values: np.ndarray | pd.DataFrame) -> Tensor:
    return torch.from_numpy(np.array(values, np.float64, order="C"))
