"""Measurements that need processes of their own: memory, start-up and a busy machine."""

import ctypes
import gc
import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")
_STATUS = Path("/proc/self/status")
# It ends by itself if the benchmark is killed.
_SPIN = "import os, sys\nprint(flush=True)\nwhile os.getppid() == int(sys.argv[1]): sum(range(10**6))"


def in_fresh_process(function: Callable[..., _Result], *arguments: object) -> _Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib() -> float:
    """NaN except on Linux. getrusage would report the parent's peak, which a child inherits."""
    if not _STATUS.exists():
        return float("nan")
    return float(_STATUS.read_text().split("VmHWM:")[1].split()[0]) / 2**20


def reset_peak() -> float:
    """Start the peak again from the GiB in use, and return those."""
    if _STATUS.exists():
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed would hide what comes next
        _STATUS.with_name("clear_refs").write_text("5")
    return peak_gib()


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(count):
            command = [sys.executable, "-c", _SPIN, str(os.getpid())]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            assert process.stdout is not None
            process.stdout.readline()
        yield


def python_seconds(*arguments: str, **environment: str) -> tuple[float, float]:
    """The wall and the CPU seconds of a new Python."""
    before, begin = os.times(), time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment
    )
    seconds, after = time.perf_counter() - begin, os.times()
    return (
        seconds,
        after.children_user + after.children_system - before.children_user - before.children_system,
    )
