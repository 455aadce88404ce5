"""Finding one member's scenarios with the largest losses."""

import math
from typing import Any

from diffopf.backends.native.compiled.jit import larger, loop
from diffopf.grid.model import Floats, Ints


@loop
def score_scenarios(losses: Any, member: int, wind: Floats, score: Floats) -> None:
    """``losses`` holds a problem's scenarios, price, surcharge and depth. A batch axis of 1 serves all."""
    scenarios, price = losses[0][member % len(losses[0])], losses[1][member % len(losses[1])]
    surcharge, depth = losses[2][member % len(losses[2])], losses[3][0]
    count, farms = scenarios.shape
    for s in range(count):
        priced = s if len(price) > 1 else 0
        loss, nearest_miss = 0.0, -math.inf
        for farm in range(farms):
            gap = wind[farm] - scenarios[s, farm]
            loss += price[priced, farm] * larger(gap, 0.0)
            nearest_miss = larger(nearest_miss, gap)
        score[s] = loss - larger(-nearest_miss, 0.0)
    for tier in range(len(depth)):
        for s in range(count):
            for farm in range(farms):
                score[s] += surcharge[tier, farm] * max(
                    wind[farm] - depth[tier, farm] - scenarios[s, farm], 0.0
                )


@loop
def choose_largest(score: Floats, chosen: Ints, pool: Floats) -> float:
    """Fill ``chosen`` with the largest scores' positions, and return the largest. ``pool`` is scratch."""
    most = -math.inf
    for s in range(len(score)):
        pool[s], most = score[s], larger(most, score[s])
    if len(chosen) == 0:
        return most
    least = _nth_largest(pool, len(chosen))
    ties = len(chosen)
    for s in range(len(score)):
        ties -= score[s] > least
    filled = 0
    for s in range(len(score)):
        if score[s] > least or (score[s] == least and ties > 0):
            ties -= score[s] == least
            chosen[filled] = s
            filled += 1
    return most


@loop
def _nth_largest(pool: Floats, rank: int) -> float:
    """Quickselect that keeps one side of the pivot in place, without a branch for the processor to guess."""
    size, seed = len(pool), 1
    while True:
        seed = (seed * 1103515245 + 12345) % 2147483648
        pivot = pool[(seed >> 3) % size]
        above = below = 0
        for i in range(size):
            above += pool[i] > pivot
            below += pool[i] < pivot
        if above < rank <= size - below:
            return pivot
        side = 1.0 if rank <= above else -1.0
        if rank > above:
            rank -= size - below
        count, size = size, 0
        for i in range(count):
            value = pool[i]
            pool[size] = value
            size += side * value > side * pivot
