"""A line on the terminal that shows a long solve to be alive."""

import sys
import time
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 3.0

_current: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """A context in which ``tick`` reports. Only a long solve on a terminal prints anything."""

    def __init__(self, members: int) -> None:
        self.members, self.solved, self.steps = members, 0, 0
        self._start, self._shown = time.monotonic(), ""

    def __enter__(self) -> "Progress":
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _current.reset(self._token)
        if self._shown:
            self._show("")

    def advance(self, steps: int) -> None:
        self.steps += steps
        seconds = time.monotonic() - self._start
        if seconds >= QUIET_SECONDS and sys.stderr is not None and sys.stderr.isatty():
            done = f", {self.solved:,} of {self.members:,} done" if self.solved else ""
            self._show(f"diffopf: solving for {seconds:.0f} s, {self.steps:,} steps{done}. Ctrl-C stops it.")

    def _show(self, text: str) -> None:
        print(f"\r{text:<{len(self._shown)}}\r", end="", file=sys.stderr, flush=True)
        self._shown = text


def tick(steps: int = 1) -> None:
    if (progress := _current.get()) is not None:
        progress.advance(steps)
