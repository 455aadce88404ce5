"""Compiling, caching and threading the loops."""

import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from diffopf.backends.native import threads

# Sums may be reordered, which lets them vectorize. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Below this many numbers, handing work to another thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 20_000
_SLICES_PER_THREAD = 8

_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
allocating: Any = numba.njit(**_INNER)
# Loops only borrow their arrays. Counting references to them would take a third of a step's time.
# So a loop may return an array to another loop only: any other caller would release it once too often.
loop: Any = numba.njit(**(_INNER | {"_nrt": False}))


def _larger(_: Any, left: Any, right: Any) -> Any:
    """``max`` of two floats that are not NaN. Unlike the built-in, a running one vectorizes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = arguments[0].type
        maximum = builder.module.declare_intrinsic(
            "llvm.maxnum", [number], ir.FunctionType(number, [number] * 2)
        )
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return numba.float64(numba.float64, numba.float64), generate


larger: Any = intrinsic(_larger)


def sources_digest() -> str:
    """Numba's cache misses changes to a called function's file, but not to a value that a closure holds."""
    folder = Path(__file__).parent
    sources = [*sorted(folder.glob("*.py")), folder.parent / "settings.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.exists())).hexdigest()


class _Announcement(event.Listener):
    made = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcement.made:
            _Announcement.made = True
            print("diffopf: compiling the solver for this machine. This happens once.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


class Kernel:
    """A cached function ``(first, last, *arrays)`` that handles the members in that range without the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            self._compiled = numba.njit(**_OPTIONS, nogil=True, cache=True)(function)
        except RuntimeError:  # no writable folder for the cache
            self._compiled = numba.njit(**_OPTIONS, nogil=True)(function)

    def __call__(self, members: int, work_per_member: int, *arguments: Any) -> None:
        if not self._compiled.overloads:
            with event.install_listener("numba:compile", _Announcement()):
                self._compiled(0, 0, *arguments)
        team = min(torch.get_num_threads(), members, members * work_per_member // _LEAST_WORK_PER_THREAD)
        if team <= 1:
            self._compiled(0, members, *arguments)
            return
        step = max(1, members // (team * _SLICES_PER_THREAD))
        starts, lock = iter(range(0, members, step)), threading.Lock()

        def work() -> None:
            while True:
                with lock:
                    first = next(starts, None)
                if first is None:
                    return
                self._compiled(first, min(first + step, members), *arguments)

        threads.run(work, team)
