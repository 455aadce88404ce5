"""MATPOWER's tables as named columns of checked numbers, and what becomes of a case's other fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.model import Floats
from diffopf.grid.notices import listed, rows

MAX_ROWS = 1_000_000

# The columns that a DC model reads, under MATPOWER's names.
COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "GS": 4, "VA": 8},
    "gen": {
        **{"GEN_BUS": 0, "GEN_STATUS": 7, "PMAX": 8, "PMIN": 9},
        **{"RAMP_AGC": 16, "RAMP_10": 17, "RAMP_30": 18},
    },
    "branch": {
        **{"F_BUS": 0, "T_BUS": 1, "BR_R": 2, "BR_X": 3, "RATE_A": 5, "RATE_C": 7, "TAP": 8, "SHIFT": 9},
        **{"BR_STATUS": 10, "ANGMIN": 11, "ANGMAX": 12},
    },
    "dcline": {"F_BUS": 0, "T_BUS": 1, "BR_STATUS": 2, "PMIN": 9, "PMAX": 10, "LOSS0": 15, "LOSS1": 16},
    # PowerModels' addition to the format, under its names.
    "storage": {
        **{"storage_bus": 0, "energy": 3, "energy_rating": 4, "charge_rating": 5, "discharge_rating": 6},
        **{"charge_efficiency": 7, "discharge_efficiency": 8, "thermal_rating": 9},
        **{"r": 12, "p_loss": 14, "status": 16},
    },
}
# The columns of version 1, and those of version 2 with a solution.
LEAST_WIDTH = {"bus": 9, "gen": 10, "branch": 11, "dcline": 17, "storage": 17}
FULL_WIDTH = {"bus": 17, "gen": 25, "branch": 21, "dcline": 23, "storage": 17}

_MAY_BE_INFINITE = {"PMAX", "PMIN", "RATE_A", "ANGMIN", "ANGMAX", "BR_X"}
_MAY_BE_INFINITE |= {"energy_rating", "charge_rating", "discharge_rating", "thermal_rating"}
_MAY_BE_UNSTATED = {"RATE_C", "RAMP_AGC", "RAMP_10", "RAMP_30"}  # as 0 or NaN

CaseTable = dict[str, Floats]

TABLES = (*COLUMNS, "gencost", "dclinecost")

# The first kind of extension is always part of a case; the second only counts when it is switched on.
_REFUSED = {
    "A": ("extra linear constraints", "with the layer's constraints="),
    **dict.fromkeys(("N", "H", "Cw"), ("extra costs", "in gencost")),
    "switch": ("switches", "as branches with x = 0"),
    "bus3p": ("three-phase buses", "as ordinary buses"),
    **dict.fromkeys(("busdc", "dcbus"), ("the buses of a DC grid", "as lines in dcline")),
}
_LEFT_OUT = {
    "if": "interface limits",
    "softlims": "soft limits",
    "ne_branch": "candidate branches",
    "user_constraints": "nonlinear constraints",
    "userfcn": "callbacks",
}
_READ = (*TABLES, "baseMVA", "version", "genfuel", "reserves")
# What MATPOWER itself does not use, and what its solvers add to a case.
_WITHOUT_EFFECT = (
    *("areas", "order", "success", "et", "iterations", "f", "x", "mu", "om", "raw"),
    *("var", "lin", "nle", "nli", "nln", "qdc", "nlc", "cost", "g", "dg", "df", "d2f"),
)


def read_tables(case: Mapping[str, Any], notes: list[str]) -> dict[str, CaseTable]:
    """Copies of the columns in ``COLUMNS``. One that a short table lacks is 0."""
    tables = {name: _table(case.get(name), name) for name in COLUMNS}
    for name, table in tables.items():
        extra = np.nan_to_num(table[:, FULL_WIDTH[name] :])
        note_unknown_columns(name, [bool(column.any()) for column in extra.T], notes)
    widths = tables["gen"].shape[1], tables["branch"].shape[1]
    if widths[1] <= COLUMNS["branch"]["ANGMAX"] or is_version_1(case.get("version"), *widths):
        tables["branch"] = tables["branch"][:, : LEAST_WIDTH["branch"]]
    return {name: _columns(table, name) for name, table in tables.items()}


def table_of(name: str, columns: Mapping[str, Any]) -> Floats:
    """MATPOWER's table with these columns, and zeros in the rest."""
    table = np.zeros((len(next(iter(columns.values()))), max(COLUMNS[name].values()) + 1))
    for column, values in columns.items():
        table[:, COLUMNS[name][column]] = values
    return table


def is_version_1(version: object, gen_width: int, branch_width: int) -> bool:
    """Version 1 has no angle limits, and keeps solved flows in their columns."""
    if version is not None:
        return str(version) in ("1", "1.0")
    return gen_width < 21 and branch_width in (15, 17)  # MATPOWER's own guess, where there are such flows


def note_unknown_columns(name: str, is_used: list[bool], notes: list[str]) -> None:
    """``is_used`` says of each column beyond the format's own whether it holds anything but zeros."""
    if any(is_used):
        numbers = np.flatnonzero(is_used) + FULL_WIDTH[name] + 1
        notes.append(f"{name} column {listed(numbers)} is not part of MATPOWER's format, and is not read")


def check_row_count(name: str, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{name} has {count:,} rows, and the limit is {MAX_ROWS:,}; reduce the network")


def real_numbers(value: object, name: str) -> Floats:
    """A float copy. pandapower's own dicts hold real numbers in complex arrays."""
    try:
        array = np.asarray(value)
        if np.iscomplexobj(array):
            if np.nan_to_num(array.imag).any():
                raise ValueError("it holds complex numbers")
            array = array.real
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers, in rows of equal length ({error})") from None


def is_empty(table: Any) -> bool:
    if isinstance(table, list | tuple | Mapping):
        return len(table) == 0
    return table is None or 0 in np.shape(table)


def _table(given: Any, name: str) -> Floats:
    given = [] if is_empty(given) else given
    if isinstance(given, list | tuple) or np.ndim(given) > 0:
        check_row_count(name, np.shape(given)[0] if hasattr(given, "shape") else len(given))
    table = np.atleast_2d(real_numbers(given, name))
    if table.size == 0:
        return np.zeros((0, LEAST_WIDTH[name]))
    if table.ndim != 2 or table.shape[1] < LEAST_WIDTH[name]:
        raise InputError(
            f"{name} must be a table of at least {LEAST_WIDTH[name]} columns, but its shape is {table.shape}"
        )
    return table


def _columns(table: Floats, name: str) -> CaseTable:
    columns = {
        column: table[:, index].copy() if index < table.shape[1] else np.zeros(len(table))
        for column, index in COLUMNS[name].items()
    }
    for column, values in columns.items():
        bad = np.isnan(values) if column in _MAY_BE_INFINITE else ~np.isfinite(values)
        if bad.any() and column not in _MAY_BE_UNSTATED:
            raise InputError(f"{rows(name, bad)}: {column} is {values[bad][0]}; put a number there")
    return columns


def check_fields(case: Mapping[str, Any], notes: list[str]) -> None:
    """Refuse or name every field that could change the dispatch, and is not read."""
    given = [key for key, value in case.items() if key not in _READ and not is_empty(value)]
    for key, (meaning, remedy) in _REFUSED.items():
        if key in given:
            raise InputError(
                f"the field {key} holds {meaning}, which are not read; remove it, and state them {remedy}"
            )
    notes.extend(
        f"the {_LEFT_OUT[key]} in the field {key!r} are not modelled" for key in given if key in _LEFT_OUT
    )
    unknown = [key for key in given if key not in (*_LEFT_OUT, *_WITHOUT_EFFECT) and not is_text(case[key])]
    if unknown:
        notes.append(f"the field {listed(map(repr, unknown), most=None)} is unknown, and is not read")


def is_text(value: object) -> bool:
    """Whether this holds nothing but labels."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "US" or (value.dtype.kind == "O" and all(map(is_text, value.flat)))
    return all(map(is_text, value)) if isinstance(value, list | tuple) else isinstance(value, str)
