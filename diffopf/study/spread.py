"""From the columns of a series to the buses or generators that they stand for."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.model import Bools, Floats, Generators, Grid, Ints
from diffopf.study.document import Section
from diffopf.study.times import Times

_FORMS = {
    "buses": 'buses = "all" for one column of total load, buses = "columns" if the columns are headed by bus '
    'numbers, or a table of areas such as buses = { north = [1, 2, 3], south = "4-30" }',
    "generators": 'generators = "columns" if the columns are headed by generator rows, counted from 1, '
    'or a table such as generators = { sun = [1, 2, 3], river = "4-6" }',
}


@dataclass(frozen=True, eq=False)
class Spread:
    column: Ints  # [elements]; -1 where an element keeps the grid's value
    share: Floats  # [elements] of that column
    base: Floats  # [columns] MW of base load or of capacity

    def at_elements(self, columns: Floats, own: Floats) -> Floats:
        return np.where(self.column >= 0, columns[:, self.column] * self.share, own)


class Elements(NamedTuple):
    """The buses, generators or branches, as a study file names them."""

    grid: str
    word: str
    naming: str
    number: Ints
    can_be_named: Bools
    kind: tuple[str, ...] | None = None

    @classmethod
    def buses(cls, grid: Grid) -> "Elements":
        return cls(grid.name, "bus", "bus numbers", grid.buses.number, grid.buses.in_service)

    @classmethod
    def by_row(cls, grid: Grid, word: str, count: int, kind: tuple[str, ...] | None = None) -> "Elements":
        naming = f"{word} rows from 1{', kinds' if kind else ''}"
        return cls(grid.name, word, naming, np.arange(1, count + 1), np.ones(count, dtype=bool), kind)

    def named(self, section: Section, name: str, entries: Any) -> Bools:
        """The elements that ``entries`` lists by number, range or kind."""
        members = np.zeros(len(self.number), dtype=bool)
        for entry in entries if isinstance(entries, list) and entries else [entries]:
            members |= self._one(section, name, entry)
        return members

    def _one(self, section: Section, name: str, entry: Any) -> Bools:
        if self.kind and entry in self.kind:
            return np.array(self.kind) == entry
        span = re.fullmatch(r"\s*(\d{1,18})(?:\s*-\s*(\d{1,18}))?\s*", str(entry))
        if span is None:
            kinds = f" The kinds are {', '.join(sorted(set(self.kind))[:20])}." if self.kind else ""
            section.refuse(
                f'{name!r} must stand for {self.naming} or ranges such as "4-30", not {entry!r:.60}.{kinds}'
            )
        first, last = int(span[1]), int(span[2] or span[1])
        found = (self.number >= first) & (self.number <= last) & self.can_be_named
        # Bus numbers have gaps, which a range may span. Rows have none.
        if self.word != "bus" and not 1 <= first <= last <= len(self.number):
            section.refuse(
                f"{name!r} stands for {entry}, but the {self.word} rows of {self.grid!r} run from 1 to "
                f"{len(self.number)}."
            )
        if not found.any():
            section.refuse(f"{name!r} stands for {entry}, but {self.grid!r} has no such bus in service.")
        return found


def _key(section: Section) -> str:
    return "buses" if section.kind == "load" else "generators"


def spread_columns(section: Section) -> list[str] | None:
    groups = section.values.get(_key(section))
    if not isinstance(groups, dict):
        return section.names("columns")
    if "columns" in section or not groups:
        section.refuse(
            f"a table of {_key(section)} names the columns itself. "
            "Name at least one there, and remove columns."
        )
    return list(groups)


def read_spread(section: Section, columns: list[str], grid: Grid) -> Spread:
    """MW are shared in proportion to base load or capacity. A price or a status holds for each generator."""
    units = grid.generators
    if section.kind == "load":
        elements = Elements.buses(grid)
        size, size_name = grid.load, "base load"
    else:
        elements = Elements.by_row(grid, "generator", len(units.bus), units.kind)
        size, size_name = np.where(units.in_service, units.p_max, 0.0), "finite capacity in service"
    column, share, base = np.full(len(size), -1), np.ones(len(size)), np.zeros(len(columns))
    for position, (name, group) in enumerate(zip(columns, _groups(section, columns, grid), strict=True)):
        rows = np.flatnonzero(elements.named(section, name, group))
        if (taken := rows[column[rows] >= 0]).size:
            section.refuse(
                f"{_key(section)} gives {elements.word} {elements.number[taken[0]]} to "
                f"{columns[column[taken[0]]]!r} and to {name!r}."
            )
        column[rows], base[position] = position, size[rows].sum()
        if len(rows) > 1 and section.kind not in ("linear_cost", "on"):
            if not 0 < base[position] < np.inf:
                section.refuse(
                    f"the {_key(section)} of {name!r} have no {size_name} by which to share it out. "
                    f"Name one {elements.word}."
                )
            share[rows] = size[rows] / base[position]
    return Spread(column, share, base)


def require_ordered_limits(units: Generators, given: dict[str, Floats], times: Times) -> None:
    """A layer would refuse crossed limits too, but could not name the time."""
    if "p_min" not in given and "p_max" not in given:
        return
    least, most = np.broadcast_arrays(given.get("p_min", units.p_min), given.get("p_max", units.p_max))
    running = units.in_service & (given.get("on", 1) > 0)
    if (crossed := running & (least > most) & ~np.isclose(least, most, 1e-9, 0)).any():
        period, row = np.argwhere(crossed)[0]
        raise InputError(
            f"At {list(times)[period]}, generator {row + 1} must give {least[period, row]:g} MW but can "
            f"give only {most[period, row]:g} MW. Correct the study's [p_max], or give it a lower [p_min]."
        )


def _groups(section: Section, columns: list[str], grid: Grid) -> list[Any]:
    key = _key(section)
    groups = section.values.get(key)
    if isinstance(groups, dict):
        return list(groups.values())
    if groups == "columns":
        return columns
    # Areas are often numbered like buses, so a numbered column is never taken for a bus unasked.
    is_plain_total = groups is None and not columns[0].strip().isdecimal()
    if key == "buses" and len(columns) == 1 and (groups == "all" or is_plain_total):
        return [f"{grid.buses.number.min()}-{grid.buses.number.max()}"]
    given = "" if groups is None else f" and {key} is {groups!r:.60}"
    section.refuse(f"the file has the columns {', '.join(columns[:12])}{given}. Set {_FORMS[key]}.")
