"""Compiling, caching and threading the loops."""

import hashlib
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from diffopf.backends import progress
from diffopf.backends.native import threads
from diffopf.errors import DiffopfWarning

# Sums may be reordered, which lets them vectorize. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Below this many numbers, handing work to another thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 20_000
_SLICES_PER_THREAD = 8
# From about a tenth of a second, a kernel shows progress and can be interrupted.
SUPERVISED_WORK = 40_000_000
_GLANCE_SECONDS = 0.2
STOP, STEPS = 0, 1

_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
allocating: Any = numba.njit(**_INNER)
# Loops only borrow their arrays. Counting references to them would take a third of a step's time.
# So a loop may return an array to another loop only: any other caller would release it once too often.
loop: Any = numba.njit(**(_INNER | {"_nrt": False}))
# Numba compiles a function again in each caller, all the way up. Inlining the middle ones saves those levels.
inlined: Any = numba.njit(**_INNER, inline="always")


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


@cache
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


class Cached:
    """A function that runs without the GIL, and is compiled on its first call unless it is in the cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._prepared: set[tuple[bool, ...]] = set()
        try:
            self._compiled = numba.njit(**_OPTIONS, nogil=True, cache=True)(function)
        except RuntimeError:  # no writable folder for the cache
            self._compiled = numba.njit(**_OPTIONS, nogil=True)(function)

    def prepare(self, *arguments: Any) -> None:
        if (kinds := tuple(argument is None for argument in arguments)) in self._prepared:
            return
        types = tuple(map(numba.typeof, arguments))
        try:
            with event.install_listener("numba:compile", _Announcement()):
                self._compiled.compile(types)
        except OSError as error:
            warnings.warn(
                f"The compiled solver could not be cached ({error.strerror or error}), so the next run will "
                "compile it again. Free some space, or name another folder in NUMBA_CACHE_DIR.",
                DiffopfWarning,
                stacklevel=2,
            )
            if types not in self._compiled.overloads:
                self._compiled = numba.njit(**_OPTIONS, nogil=True)(self._compiled.py_func)
        self._prepared.add(kinds)

    def __call__(self, *arguments: Any) -> Any:
        self.prepare(*arguments)
        return self._compiled(*arguments)


class Kernel:
    """A function ``(first, last, control, *arrays)`` that handles the members in that range.

    It may count its steps in ``control[STEPS]``, and should end soon once ``control[STOP]`` is set.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = Cached(function)

    def __call__(self, members: int, work_per_member: int, *arguments: Any) -> None:
        control, work = np.zeros(2, np.int64), members * work_per_member
        team = min(torch.get_num_threads(), members, work // _LEAST_WORK_PER_THREAD)
        if team <= 1 and work < SUPERVISED_WORK:
            self._function(0, members, control, *arguments)
            return
        self._function.prepare(0, 0, control, *arguments)
        step = max(1, members // (max(team, 1) * _SLICES_PER_THREAD))

        def handle(first: int, last: int) -> None:
            if not control[STOP]:
                self._function(first, last, control, *arguments)

        if work < SUPERVISED_WORK:
            threads.run(threads.in_slices(handle, members, step), team)
        else:
            _supervise(threads.in_slices(handle, members, step), max(team, 1), control)


def _supervise(work: Callable[[], None], team: int, control: np.ndarray) -> None:
    """Python takes no signal inside a kernel. So others work, while this thread waits for Ctrl-C."""
    with ThreadPoolExecutor(team, thread_name_prefix="diffopf") as pool:
        try:
            tasks, shown = [pool.submit(work) for _ in range(team)], 0
            while wait(tasks, _GLANCE_SECONDS).not_done:
                steps = int(control[STEPS])
                progress.tick(steps - shown)
                shown = steps
        finally:
            control[STOP] = 1
    for task in tasks:
        task.result()


def as_array(tensor: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu))
