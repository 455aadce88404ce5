"""From the columns of a load series to the load at each bus."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from diffopf.grid.model import Floats, Grid, Ints
from diffopf.study.document import Section

_FORMS = (
    'buses = "all" for one column of total load, buses = "columns" if the columns are headed by bus numbers, '
    'or a table of areas such as buses = { north = [1, 2, 3], south = "4-30" }'
)


@dataclass(frozen=True, eq=False)
class LoadSpread:
    """Each column is shared among its buses in proportion to their base load."""

    column: Ints  # [buses]; -1 where a bus keeps its base load
    share: Floats  # [buses] of that column
    base: Floats  # [columns] MW of base load

    def at_buses(self, columns: Floats, base_load: Floats) -> Floats:
        return np.where(self.column >= 0, columns[:, self.column] * self.share, base_load)


def load_columns(section: Section) -> list[str] | None:
    areas = section.values.get("buses")
    if not isinstance(areas, dict):
        return section.names("columns")
    if "columns" in section or not areas:
        section.refuse(
            "a table of buses names the columns itself. Name at least one there, and remove columns."
        )
    return list(areas)


def read_spread(section: Section, columns: list[str], grid: Grid) -> LoadSpread:
    number, load = grid.buses.number, grid.load
    column, share, base = np.full(len(number), -1), np.zeros(len(number)), np.zeros(len(columns))
    for position, (name, buses) in enumerate(zip(columns, _groups(section, columns, grid), strict=True)):
        rows = np.flatnonzero(_members(section, name, buses, grid))
        if (taken := rows[column[rows] >= 0]).size:
            section.refuse(
                f"buses gives bus {number[taken[0]]} to {columns[column[taken[0]]]!r} and to {name!r}."
            )
        base[position] = load[rows].sum()
        if len(rows) > 1 and base[position] <= 0:
            section.refuse(f"the buses of {name!r} have no base load by which to share it out. Name one bus.")
        column[rows], share[rows] = position, load[rows] / base[position] if len(rows) > 1 else 1.0
    return LoadSpread(column, share, base)


def _groups(section: Section, columns: list[str], grid: Grid) -> list[Any]:
    buses = section.values.get("buses")
    if isinstance(buses, dict):
        return list(buses.values())
    if buses == "columns":
        return columns
    # Areas are often numbered like buses, so a numbered column is never taken for a bus unasked.
    is_plain_total = buses is None and not columns[0].strip().isdecimal()
    if len(columns) == 1 and (buses == "all" or is_plain_total):
        return [f"{grid.buses.number.min()}-{grid.buses.number.max()}"]
    given = "" if buses is None else f" and buses is {buses!r:.60}"
    section.refuse(f"the file has the columns {', '.join(columns[:12])}{given}. Set {_FORMS}.")


def _members(section: Section, name: str, buses: Any, grid: Grid) -> np.ndarray:
    number = grid.buses.number
    members = np.zeros(len(number), dtype=bool)
    for entry in buses if isinstance(buses, list) and buses else [buses]:
        span = re.fullmatch(r"\s*(\d{1,18})(?:\s*-\s*(\d{1,18}))?\s*", str(entry))
        if span is None:
            section.refuse(
                f'{name!r} must stand for bus numbers or ranges such as "4-30", not {entry!r:.60}.'
            )
        found = (number >= int(span[1])) & (number <= int(span[2] or span[1])) & grid.buses.in_service
        if not found.any():
            section.refuse(f"{name!r} stands for {entry}, but {grid.name!r} has no such bus in service.")
        members |= found
    return members
