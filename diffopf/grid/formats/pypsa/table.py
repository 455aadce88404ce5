"""A PyPSA network as tables, whichever way it was stored."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from diffopf.errors import InputError
from diffopf.grid.formats.pypsa.attributes import DEFAULTS
from diffopf.grid.model import Bools, Floats, Ints
from diffopf.grid.notices import listed

MAX_TIME_VALUES = 50_000_000  # snapshots times the rows of one table
_TRUE, _FALSE = ("true", "1", "1.0"), ("false", "0", "0.0")


@dataclass
class Table:
    """One component's rows. An empty cell, or a column that is left out, has PyPSA's default."""

    component: str
    names: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    series: dict[str, tuple[list[str], Floats]] = field(default_factory=dict)  # names, [snapshots, names]

    def __len__(self) -> int:
        return len(self.names)

    def text(self, attribute: str) -> list[str]:
        default = str(DEFAULTS[self.component].get(attribute, ""))
        return [cell or default for cell in self.columns.get(attribute, [""] * len(self))]

    def number(self, attribute: str) -> Floats:
        """The static values."""
        values = np.empty(len(self))
        for row, cell in enumerate(self.text(attribute)):
            try:
                values[row] = float(cell)
            except ValueError:
                raise InputError(f"{self.names[row]}: {attribute} is {cell!r}, not a number") from None
        return values

    def flag(self, attribute: str) -> Bools:
        cells = self.text(attribute)
        for name, cell in zip(self.names, cells, strict=True):
            if cell.lower() not in (*_TRUE, *_FALSE):
                raise InputError(f"{name}: {attribute} is {cell!r}, not True or False")
        return np.array([cell.lower() in _TRUE for cell in cells], dtype=bool)

    def over_time(self, attribute: str) -> Floats:
        """[snapshots, rows], or [1, rows] if there is no series. The static value fills a series' gaps."""
        static = self.number(attribute)
        if attribute not in self.series:
            return static[None]
        names, values = self.series[attribute]
        column = {name: index for index, name in enumerate(names)}
        rows = [row for row, name in enumerate(self.names) if name in column]
        merged = np.full((len(values), len(self)), np.nan)
        merged[:, rows] = values[:, [column[self.names[row]] for row in rows]]
        return np.where(np.isnan(merged), static, merged)

    def first(self, attribute: str) -> Floats:
        return self.over_time(attribute)[0]

    def is_set(self, attribute: str) -> Bools:
        """The rows that depart from the default at any time."""
        default = DEFAULTS[self.component][attribute]
        if isinstance(default, bool):
            return self.flag(attribute) != default
        values = self.over_time(attribute)
        return ((values != default) & ~np.isnan(values)).any(axis=0)

    def named(self, rows: ArrayLike) -> list[str]:
        """The names of the marked rows that are active."""
        is_active = self.flag("active") if "active" in DEFAULTS[self.component] else True
        return [self.names[row] for row in np.flatnonzero(np.logical_and(rows, is_active))]


class Network(dict[str, Table]):
    """Tables by PyPSA's list name; one that is not stored is empty."""

    def __init__(self) -> None:
        super().__init__({component: Table(component) for component in DEFAULTS})
        self.unread: list[str] = []  # stored tables and series that the reader does not know
        self.snapshot_fault = ""  # why only the first snapshot was read

    @property
    def snapshot_count(self) -> int:
        return max(len(self["snapshots"]), 1)

    def check_time_size(self) -> None:
        largest = max(len(table) for name, table in self.items() if name != "snapshots")
        if self.snapshot_count * largest > MAX_TIME_VALUES:
            raise InputError(
                f"{self.snapshot_count:,} snapshots of {largest:,} elements are over the limit of "
                f"{MAX_TIME_VALUES:,} values; export fewer snapshots"
            )

    def bus_rows(self, component: str, attribute: str = "bus") -> Ints:
        table, row = self[component], {name: index for index, name in enumerate(self["buses"].names)}
        buses = table.text(attribute)
        if lost := [
            f"{name}: {bus!r}" for name, bus in zip(table.names, buses, strict=True) if bus not in row
        ]:
            raise InputError(f"the {attribute} of {component} is not among the buses ({listed(lost)})")
        return np.array([row[bus] for bus in buses], dtype=np.int64)

    def is_optimized(self, component: str, nominal: str) -> bool:
        """An export leaves out the optimized capacities both if there are none and if all are 0."""
        has_objective = any(self["network"].text("_objective") + self["network"].text("objective"))
        return has_objective or f"{nominal}_opt" in self[component].columns

    def capacity(self, component: str, nominal: str) -> Floats:
        """An extendable element has its set capacity, or else its optimized one, or else its nominal one."""
        table = self[component]
        fixed, stated = table.number(nominal), table.number(f"{nominal}_set")
        chosen = table.number(f"{nominal}_opt") if self.is_optimized(component, nominal) else fixed
        return np.where(
            table.flag(f"{nominal}_extendable"), np.where(np.isnan(stated), chosen, stated), fixed
        )


def share_of(capacity: Floats, share: Floats) -> Floats:
    """The product, in which no share of an infinite capacity is 0."""
    return np.where(share == 0, 0.0, capacity) * share
