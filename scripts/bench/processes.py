"""Measurements that need a process of their own: peak memory and start-up time."""

import multiprocessing
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from bench import workloads
from bench.timing import time_layer


def time_and_memory(batch: int, count: int, device: str, backend: str = "auto") -> tuple[float, float]:
    """Seconds for each problem of the paper's case, forward and backward, and the peak memory in GiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, batch, count, device, backend).result()


def _measure(batch: int, count: int, device: str, backend: str) -> tuple[float, float]:
    seconds = time_layer(workloads.paper(batch, count), device, backend)
    return seconds, (
        _peak_resident_bytes() if device == "cpu" else torch.cuda.max_memory_allocated(device)
    ) / 2**30


def _peak_resident_bytes() -> float:
    """NaN except on Linux. getrusage would report the parent's peak, which a child inherits."""
    status = Path("/proc/self/status")
    return 1024 * float(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else float("nan")


def command_seconds(*arguments: str) -> float:
    """The median of three runs of a diffopf command."""
    runs = []
    for _ in range(3):
        begin = time.perf_counter()
        subprocess.run([sys.executable, "-m", "diffopf", *arguments], check=True, capture_output=True)
        runs.append(time.perf_counter() - begin)
    return statistics.median(runs)
