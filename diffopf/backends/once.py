"""Deriving something from an unchanging object once, without keeping that object alive."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Owner = TypeVar("Owner")
Derived = TypeVar("Derived")


def once(derive: Callable[[Owner], Derived]) -> Callable[[Owner], Derived]:
    known: WeakKeyDictionary[Owner, Derived] = WeakKeyDictionary()

    @wraps(derive)
    def remembered(owner: Owner) -> Derived:
        if (derived := known.get(owner)) is None:
            derived = known[owner] = derive(owner)
        return derived

    return remembered
