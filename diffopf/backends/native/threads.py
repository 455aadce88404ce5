"""Running a function on several threads at once, without competing with torch for cores.

torch's OpenMP threads spin for milliseconds after each of its operations, so threads of our own would share
cores with them. Where possible, the work goes to those same threads. Numba's pools are no option: they break
under fork or under concurrent calls.
"""

import ctypes
import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTING_PROCESS = os.getpid()


def in_slices(handle: Callable[[int, int], None], count: int, step: int) -> Callable[[], None]:
    """Work for ``run``: whichever thread is free handles the next ``step`` of ``count`` items."""
    starts, lock = iter(range(0, count, step)), threading.Lock()

    def work() -> None:
        while True:
            with lock:
                first = next(starts, None)
            if first is None:
                return
            handle(first, min(first + step, count))

    return work


def run(work: Callable[[], None], threads: int) -> None:
    """Call ``work`` on up to ``threads`` threads. Each call must go on until nothing is left to do."""
    # GNU OpenMP hangs in a forked child whose parent has used it.
    maybe_forked = os.getpid() != _IMPORTING_PROCESS or multiprocessing.parent_process() is not None
    if threads <= 1:
        work()
    elif maybe_forked or _start_team() is None:
        _on_own_threads(work, threads)
    else:
        _on_torchs_threads(work, threads)


@cache
def _start_team() -> Any:
    """The entry point of the GNU OpenMP library that torch is linked with, or None."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return start


def _on_torchs_threads(work: Callable[[], None], threads: int) -> None:
    raised: list[BaseException] = []

    def task(_: Any) -> None:
        try:
            work()
        except BaseException as error:  # ctypes would print it and carry on
            raised.append(error)

    _start_team()(_Task(task), None, threads, 0)
    if raised:
        raise raised[0]
    work()  # in case an interrupt struck before a task's try block


def _on_own_threads(work: Callable[[], None], threads: int) -> None:
    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="diffopf")
