"""diffopf against itself: by risk model, batch size, scenarios, periods and buses."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import diffopf
from bench import workloads
from bench.processes import in_fresh_process, peak_gib, reset_peak
from bench.run import Run, milliseconds, print_table, times
from bench.timing import cpu_seconds, least_cpu_seconds, one_thread, side_by_side, timer

_GROWING_GRIDS = ("case2869_pegase__api", "case8387_pegase", "case30000_goc__api", "case78484_epigrids__api")
# A first call that takes this long is not repeated, since its set-up hardly counts.
_LONG_SECONDS = 2.0


def models(run: Run) -> None:
    work = workloads.paper(4, 50) if run.small else workloads.paper(256)
    assert work.farms is not None
    tiers = [diffopf.Tiers([0, 1, 2], [price, 1.5 * price, 2 * price]) for price in work.farms.price]
    rng = torch.Generator().manual_seed(0)
    factor = 0.5 + torch.rand(work.scenarios.shape, generator=rng, dtype=torch.float64)
    timed = partial(timer, work, run.device)
    variants = {
        "`smoothing=0.3`": timed(smoothing=0.3),
        "`budget=120`": timed(budget=120.0),
        "`probability`": timed(probability=factor[..., 0] / factor[..., 0].sum(1, keepdim=True)),
        "`scenario_price`": timed(scenario_price=factor * work.price),
        "Three price tiers": timer(replace(work, farms=diffopf.WindFarms(work.farms.bus, tiers)), run.device),
        "`beta=0`": timed(beta=0.0),
        "`mean_weight=0.5`": timed(mean_weight=0.5),
    }
    plain, *others = side_by_side(timed(), *variants.values())
    rows = [[name, times(seconds / plain)] for name, seconds in zip(variants, others, strict=True)]
    print_table("Risk models", ["Model", "Against plain AP1"], rows)


def small_batch(run: Run) -> None:
    work = workloads.paper(4, 50) if run.small else workloads.paper(64)
    layer, batch = work.layer(), len(work.load)
    alone = [work.members(member, member + 1) for member in range(batch)]

    def rows() -> Iterator[list[str]]:
        for passes, backward in (("Forward", False), ("Forward and backward", True)):
            ways = (partial(_solve_each, parts, layer, backward) for parts in (alone, [work]))
            apart, together = side_by_side(*(partial(cpu_seconds, way) for way in ways))
            yield [passes, times(apart / together)]

    with one_thread():
        method = (
            f"The paper's case: the same {batch} problems one by one and together, in CPU time on one thread."
        )
        print_table("One problem", ["Work", f"Against its share of a batch of {batch}"], rows(), method)


def _solve_each(parts: list[workloads.Workload], layer: torch.nn.Module, backward: bool) -> None:
    for part in parts:
        part.solve(layer, backward=backward)


def batches(run: Run) -> None:
    def row(batch: int) -> list[str]:
        cells = [f"{batch:,}"]
        for backend in ("auto", "torch"):
            seconds, memory = _time_and_memory(run, batch, 1000, backend)
            run.by_batch.setdefault(f'"{backend}"', {})[batch] = seconds
            cells += [milliseconds(seconds), f"{memory:.2f}"]
        return cells

    header = ["Batch", '`"auto"`, ms a problem', "GiB", '`"torch"`, ms a problem', "GiB"]
    print_table("Batch size", header, map(row, (1,) if run.small else (1, 4, 16, 64, 256, 1024, 4096)))


def scenarios(run: Run) -> None:
    def rows() -> Iterator[list[str]]:
        for batch, most in ((1, 4),) if run.small else ((1, 6), (8, 5)):
            found = run.by_count[f"batch {batch}"] = {}
            for count in (10**power for power in range(3, most + 1)):
                found[count], memory = _time_and_memory(run, batch, count, "auto")
                step = times(found[count] / found[count // 10]) if count // 10 in found else ""
                yield [f"{batch}", f"{count:,}", milliseconds(found[count]), step, f"{memory:.2f}"]

    print_table("Scenarios", ["Batch", "S", "ms a problem", "Against a tenth of S", "GiB"], rows())


def _time_and_memory(run: Run, batch: int, count: int, backend: str) -> tuple[float, float]:
    seconds, memory = in_fresh_process(_measure_paper, batch, count, run.device, backend)
    return run.paper_seconds.setdefault((batch, count, backend), seconds), memory


def _measure_paper(batch: int, count: int, device: str, backend: str) -> tuple[float, float]:
    seconds = timer(workloads.paper(batch, count), device, backend)()
    return seconds, peak_gib() if device == "cpu" else torch.cuda.max_memory_allocated(device) / 2**30


def periods(run: Run) -> None:
    sizes = (2, 20) if run.small else (24, 240)
    pairs = {
        day: [workloads.rts_gmlc_days((day,), count) for count in sizes]
        for day in workloads.DAYS[: 1 if run.small else None]
    }
    print_growth("From {} to {} periods".format(*sizes), pairs)


def print_growth(title: str, pairs: dict[str, list[workloads.Workload]]) -> None:
    """How much more the second of each pair takes than the first."""

    def row(name: str) -> list[str]:
        small, large = map(_time_and_added_memory, pairs[name])
        ratios = [times(after / before) for before, after in zip(small, large, strict=True)]
        return [name, *ratios, milliseconds(large[0]), f"{1024 * large[2]:,.0f}"]

    header = ["Work", "Forward", "Forward and backward", "Memory", "The larger: ms forward", "MiB"]
    method = (
        "CPU time on one thread. Memory is what a new layer and its call add to the process at their peak."
    )
    with one_thread():
        for work, _ in pairs.values():  # loads the compiled kernels
            work.solve(work.layer(), backward=True)
        print_table(title, header, map(row, pairs), method)


def _time_and_added_memory(work: workloads.Workload) -> tuple[float, float, float]:
    before, layer = reset_peak(), work.layer()
    forward, both = (partial(work.solve, layer, backward=back) for back in (False, True))
    first = cpu_seconds(both)
    memory = peak_gib() - before
    both_seconds = first if first > _LONG_SECONDS else least_cpu_seconds(both)
    return least_cpu_seconds(forward), both_seconds, memory


def buses(run: Run) -> None:
    def row(case: str) -> list[str]:
        count, memory = in_fresh_process(_measure_grid, case)
        return [case, f"{1024 * memory:,.0f}", f"{2**20 * memory / count:.1f}"]

    method = "What a new layer and its call add to the process at their peak, on congested grids."
    rows = map(row, _GROWING_GRIDS[: 1 if run.small else None])
    print_table("Memory and the size of the grid", ["Case", "MiB", "KiB a bus"], rows, method)


def _measure_grid(case: str) -> tuple[int, float]:
    work, warm_up = workloads.pglib(case), workloads.pglib(_GROWING_GRIDS[0])
    warm_up.solve(warm_up.layer())
    before = reset_peak()
    work.solve(work.layer())
    return len(work.grid.load), peak_gib() - before


def plot(run: Run, path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, curves, label in (
        (left, run.by_batch, "Batch size (S = 1,000)"),
        (right, run.by_count, "Scenarios S"),
    ):
        for name, curve in curves.items():
            axes.loglog(list(curve), [1e3 * seconds for seconds in curve.values()], "o-", label=name)
        axes.set(xlabel=label, ylabel="ms a problem, forward and backward")
        axes.grid(alpha=0.3)
    if run.paper_peer_seconds is not None:
        label = "Fastest cvxpylayers solver"
        left.axhline(1e3 * run.paper_peer_seconds, color="0.3", linestyle="--", label=label)
    left.legend(loc="upper right", bbox_to_anchor=(1, 0.93))
    right.legend()
    figure.savefig(path, dpi=110)
