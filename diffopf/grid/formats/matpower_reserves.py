"""MATPOWER's field ``reserves``, with the meaning that toggle_reserves gives it."""

from collections.abc import Mapping

import numpy as np

from diffopf.errors import InputError
from diffopf.grid.columns import is_empty, real_numbers
from diffopf.grid.model import Floats
from diffopf.grid.reserves import Reserves


def read_reserves(field: object, ramp_10: Floats, notes: list[str]) -> Reserves | None:
    """A field that cannot be read is left out, because a dispatch without reserves can do without it."""
    if is_empty(field):
        return None
    try:
        return _reserves(field, ramp_10)
    except InputError as error:
        notes.append(f"the reserve requirements in the field 'reserves' are left out: {error}")
        return None


def _reserves(field: object, ramp_10: Floats) -> Reserves:
    if not isinstance(field, Mapping) or any(is_empty(field.get(key)) for key in ("zones", "req", "cost")):
        raise InputError("it needs zones, req and cost, each set once and to plain numbers")
    count, required = len(ramp_10), real_numbers(field["req"], "req").ravel()
    zones = real_numbers(field["zones"], "zones")
    if zones.ndim < 2 and zones.size == len(required) * count:  # a .mat file's axes of length 1 are gone
        zones = zones.reshape(len(required), count)
    if zones.shape != (len(required), count):
        raise InputError(
            f"zones has the shape {zones.shape}, but needs a row for each of the {len(required)} entries of "
            f"req, and a column for each of the {count} generators"
        )
    is_in_zone = zones.any(axis=0)

    def for_each_generator(key: str) -> Floats:
        given, values = real_numbers(field[key], key).ravel(), np.zeros(count)
        if len(given) not in (count, is_in_zone.sum()):
            raise InputError(
                f"{key} has {len(given)} entries, but needs one for each of the {count} generators, or for "
                f"each of the {is_in_zone.sum()} in a zone"
            )
        values[is_in_zone] = given[is_in_zone] if len(given) == count else given
        return values

    limit = np.where(ramp_10 > 0, ramp_10, np.inf)
    if not is_empty(field.get("qty")):
        limit = np.minimum(limit, for_each_generator("qty"))
    return Reserves(zones, up_requirement=required, up_cost=for_each_generator("cost"), up_limit=limit)
