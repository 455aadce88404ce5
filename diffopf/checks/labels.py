"""Reading pandas input by its labels, so that another order cannot swap farms or buses in silence."""

from collections.abc import Collection
from typing import Any, Protocol

from diffopf.errors import InputError


class Named(Protocol):
    """What labels need of the farms."""

    name: tuple[str, ...]
    bus: Any


def in_farm_order(name: str, value: Any, farms: Named, axis: int = -1) -> Any:
    """``value`` with its ``axis`` in the farms' order, if that is labelled by their names or their buses."""
    return in_order(name, value, axis, "farm", farms.name, farms.bus)


def in_order(name: str, value: Any, axis: int, kind: str, *namings: Collection[Any]) -> Any:
    """The same for elements of any ``kind``, whose labels may be those of any one of the ``namings``."""
    if not hasattr(value, "iloc") or value.ndim < -axis:
        return value
    index = value.axes[axis]
    if type(index).__name__ == "RangeIndex" and index.start == 0:  # what pandas gives an unlabelled table
        return value
    for naming in namings:
        for key in (str, _plain):
            position = {key(label): at for at, label in enumerate(index)}
            if len(position) == len(index) == len(naming) and position.keys() == set(map(key, naming)):
                return value.take([position[key(label)] for label in naming], axis=value.ndim + axis)

    expected = [_plain(label) for label in namings[0]]
    known = set(expected)
    for label, own, shown in zip(index, expected, namings[0], strict=False):
        if len(index) == len(expected) and _plain(label) in known and _plain(label) != own:
            raise InputError(
                f"{name} has the label {str(label)!r} in the place of {kind} {str(shown)!r}, and its labels "
                f"do not name each {kind} once. Correct them, or pass .to_numpy() to go by position."
            )
    return value


def _plain(label: Any) -> str:
    return str(label).strip().casefold().removesuffix(".0")
