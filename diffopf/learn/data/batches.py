"""What a dispatch is called with and settled against, apart from a policy's scenarios and settings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffopf.study import Study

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Hours(Batch):
    """N hours in time order. Every tensor has them as its first axis."""

    time: pd.DatetimeIndex
    features: Tensor  # [N, F], unscaled

    def name_of(self, index: tuple[int, ...]) -> str:
        return f"The hour {self.time[index[0]]}"

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self._changed(lambda tensor: tensor[rows]), time=self.time[rows])

    def to(self, device: torch.device) -> Self:
        return self._changed(lambda tensor: tensor.to(device))

    def chunks(self) -> Iterator[Self]:
        return (self[start : start + CHUNK] for start in range(0, len(self), CHUNK))

    def _changed(self, change: Callable[[Tensor], Tensor]) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= {name: change(value) for name, value in values.items() if isinstance(value, Tensor)}
        values["arguments"] = {name: change(value) for name, value in self.arguments.items()}
        return type(self)(**values)


def hours_of(study: Study, table: pd.DataFrame) -> Hours:
    """The hours of ``table``, some rows of ``features(study)``."""
    time = pd.DatetimeIndex(table.index)
    unknown = np.full((len(time), len(study.farms)), np.nan)
    return Hours(
        time=time,
        features=_tensor(table),
        arguments={"load": _tensor(study.load_at(time))},
        actual=_tensor(unknown if study.actual is None else study.actual.reindex(time)),
    )


def _tensor(values: np.ndarray | pd.DataFrame) -> Tensor:
    return torch.from_numpy(np.array(values, np.float64, order="C"))
