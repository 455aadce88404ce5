"""What becomes of a MATPOWER case's fields besides the tables that are read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.columns import COLUMNS, is_empty
from diffopf.grid.notices import listed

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
    "reserves": "reserve requirements",
    "if": "interface limits",
    "softlims": "soft limits",
    "ne_branch": "candidate branches",
    "user_constraints": "nonlinear constraints",
    "userfcn": "callbacks",
}
_READ = (*TABLES, "baseMVA", "version", "genfuel")
# What MATPOWER itself does not use, and what its solvers add to a case.
_WITHOUT_EFFECT = (
    *("areas", "order", "success", "et", "iterations", "f", "x", "mu", "om", "raw"),
    *("var", "lin", "nle", "nli", "nln", "qdc", "nlc", "cost", "g", "dg", "df", "d2f"),
)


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
