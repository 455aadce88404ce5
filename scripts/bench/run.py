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


def best_and_worst(title: str, ratios: list[Ratio]) -> list[Ratio]:
    ordered = sorted(ratios, key=lambda ratio: ratio.lead)
    ends = [("best", ordered[-1]), ("worst", ordered[0])] if ordered else []
    return [ratio._replace(work=f"{title}, {word} of {len(ratios)}: {ratio.work}") for word, ratio in ends]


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
    # The paper's case by batch, S and backend. A later table repeats a time that is here.
    paper_seconds: dict[tuple[int, int, str], float] = field(default_factory=dict)
    paper_peer_seconds: float | None = None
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
