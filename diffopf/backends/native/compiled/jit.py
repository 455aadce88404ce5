"""How the loops are compiled, and how a batch's members are shared among threads."""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic

from diffopf.backends import progress
from diffopf.backends.native import threads
from diffopf.backends.native.compiled.cache import Cached

# Sums may be reordered, which lets them vectorize. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Below this many numbers, handing work to another thread costs more than it saves.
_LEAST_WORK_PER_THREAD = 20_000
# From about a tenth of a second, a kernel shows progress and can be interrupted.
SUPERVISED_WORK = 40_000_000
_GLANCE_SECONDS = 0.2
# The entries of a kernel's ``control``.
STOP, STEPS, CLAIMED = range(3)

# Loops only borrow their arrays, and make none. Counting references would take a third of a step's time.
_BORROWING = OPTIONS | {"_nrt": False}
_INNER = _BORROWING | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
loop: Any = numba.njit(**_INNER)
# Numba compiles a function again in each caller, all the way up. Inlining the middle ones saves those levels.
inlined: Any = numba.njit(inline="always")


def _larger(_: Any, left: Any, right: Any) -> Any:
    """``max`` of two floats that are not NaN. Unlike the built-in, a running one vectorizes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = arguments[0].type
        maximum = builder.module.declare_intrinsic(
            "llvm.maxnum", [number], ir.FunctionType(number, [number] * 2)
        )
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return numba.float64(numba.float64, numba.float64), generate


def _claim(_: Any, control: Any) -> Any:
    """The next member that no thread has taken. Past the last one, it keeps counting."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = context.make_array(control)(context, builder, arguments[0]).data
        place, one = (context.get_constant(numba.int64, value) for value in (CLAIMED, 1))
        return builder.atomic_rmw("add", builder.gep(entries, [place]), one, "monotonic")

    return numba.int64(control), generate


larger: Any = intrinsic(_larger)
claim: Any = intrinsic(_claim)


class Kernel:
    """A function ``(members, control, *arrays, *scratch)`` that handles the members it can ``claim``.

    It may count its steps in ``control[STEPS]``, and should end soon once ``control[STOP]`` is set.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = Cached(function, _BORROWING)

    def __call__(
        self, members: int, work_per_member: int, *arrays: Any, scratch: Callable[[], Iterable[Any]] = tuple
    ) -> None:
        """``scratch`` makes the arrays that threads cannot share."""
        control, work = np.zeros(3, np.int64), members * work_per_member
        team = min(torch.get_num_threads(), members, work // _LEAST_WORK_PER_THREAD)
        if team <= 1 and work < SUPERVISED_WORK:
            self._function(members, control, *arrays, *scratch())
            return
        compiled = self._function.compiled_for(members, control, *arrays, *scratch())

        def handle() -> None:
            if control[CLAIMED] < members:
                compiled(members, control, *arrays, *scratch())

        if work < SUPERVISED_WORK:
            threads.run(handle, team)
        else:
            _supervise(handle, max(team, 1), control)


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
            control[STOP], control[CLAIMED] = 1, sys.maxsize // 2
    for task in tasks:
        task.result()


def as_array(tensor: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu))
