"""Checks of the plain arguments that tuning, training and backtests take."""

from collections.abc import Collection
from numbers import Integral, Real

from diffopf.checks.intervals import Interval
from diffopf.errors import InputError
from diffopf.study import Study


def require_study(study: object) -> None:
    if not isinstance(study, Study):
        raise InputError(f"study must be a Study, but is {study!r:.60}. Make one with diffopf.load_study.")


def require_whole(least: int, **values: object) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**31:
            raise InputError(f"{name} must be a whole number from {least} to 2^31 - 1, but is {value!r}.")


def require_within(interval: Interval | str, remedy: str = "", /, **values: object) -> None:
    """Refuse numbers outside ``interval``, which may be written as in mathematics: "[0, 1)"."""
    interval = Interval.parse(interval) if isinstance(interval, str) else interval
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{name} must be a number, but is {value!r:.60}.")
        if not interval.holds(float(value)):
            raise InputError(f"{name} must be {interval}, but is {value!r}. {remedy}".rstrip())


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
