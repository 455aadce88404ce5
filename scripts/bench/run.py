"""What the parts of one run share: its options, its ratios and its way of printing."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple


class Ratio(NamedTuple):
    work: str
    seconds: float
    peer: str
    peer_seconds: float

    @property
    def lead(self) -> float:
        return self.peer_seconds / self.seconds


@dataclass
class Run:
    device: str = "cpu"
    small: bool = False
    match: str = ""
    min_buses: int = 1000
    max_buses: float = float("inf")
    scigrid: Path | None = None
    ratios: list[Ratio] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    by_batch: dict[str, dict[int, float]] = field(default_factory=dict)
    by_count: dict[str, dict[int, float]] = field(default_factory=dict)

    def fault(self, text: str) -> None:
        """The run goes on, and ends as a failure."""
        self.faults.append(text)
        print(text, file=sys.stderr, flush=True)


def milliseconds(seconds: float) -> str:
    return _three_digits(1e3 * seconds)


def times(ratio: float) -> str:
    return f"{_three_digits(ratio)}x"


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def print_table(title: str, header: list[str], rows: Iterable[list[str]], method: str = "") -> None:
    """Each row is printed as it comes."""
    print(f"\n## {title}\n" + (f"\n{method}\n" if method else ""))
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
