"""The range of a number. Nothing here loads torch, so flags and study files can use it."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    open_low: bool
    open_high: bool

    @classmethod
    def parse(cls, text: str) -> "Interval":
        """From the usual notation, such as "[0, 1)". Infinity is allowed only behind a square bracket."""
        low, high = map(float, text[1:-1].split(","))
        return cls(low, high, text[0] == "(", text[-1] == ")")

    def holds(self, number: Any) -> Any:
        """Works on a number, an array or a tensor. No interval holds NaN."""
        above = number > self.low if self.open_low else number >= self.low
        return above & (number < self.high if self.open_high else number <= self.high)

    def __str__(self) -> str:
        """In words that follow "must be"."""
        if self.high < math.inf:
            return f"in {'[('[self.open_low]}{self.low:g}, {self.high:g}{'])'[self.open_high]}"
        if self.low == -math.inf and self.open_low != self.open_high:
            return f"finite or {'-inf' if self.open_high else 'inf'}"
        finite = ["finite"] if self.open_high else []
        bounded = [f"{'>' if self.open_low else '>='} {self.low:g}"] if self.low > -math.inf else []
        return " and ".join(finite + bounded) or "a number"


FINITE = Interval.parse("(-inf, inf)")
NOT_NEGATIVE = Interval.parse("[0, inf)")
POSITIVE = Interval.parse("(0, inf)")
NOT_NEGATIVE_OR_INFINITE = Interval.parse("[0, inf]")
EFFICIENCY, LOSS = Interval.parse("(0, 1]"), Interval.parse("[0, 1)")
# Of a value-at-risk.
LEVEL, LEVEL_REMEDY = Interval.parse("[0, 1)"), "It is a probability level such as 0.95."
