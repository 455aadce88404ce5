"""Checks of the plain arguments that tuning, training and backtests take."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from diffopf.errors import InputError
from diffopf.study import Study


def require_study(study: Any) -> None:
    if not isinstance(study, Study):
        raise InputError(f"study must be a Study, but is {study!r:.60}. Make one with diffopf.load_study.")


def require_whole(least: int, **values: Any) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**31:
            raise InputError(f"{name} must be a whole number from {least} to 2^31 - 1, but is {value!r}.")


def require_within(interval: str, **values: Any) -> None:
    """Refuse numbers outside ``interval``, which is written as in mathematics: "[0, 1)"."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    for name, value in values.items():
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
        above = number >= low if interval[0] == "[" else number > low
        below = number <= high if interval[-1] == "]" else number < high
        if not (above and below):
            raise InputError(f"{name} must be a number in {interval}, but is {value!r}.")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
