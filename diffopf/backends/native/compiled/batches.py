"""The loops over a batch's members, which are what Numba compiles and caches.

Each is compiled on its first call, and apart for dense rows (``sparse`` is None) and for sparse ones.
"""

import math
from typing import Any

from diffopf.backends.native.compiled import interior_point, ranking
from diffopf.backends.native.compiled.jit import Kernel, claim
from diffopf.backends.native.compiled.member import (
    Batch,
    Scratch,
    SparseBlock,
    gather_duals,
    member_of,
    point_of,
    scatter_duals,
)
from diffopf.backends.native.compiled.reference import by_reference
from diffopf.backends.native.settings import Settings
from diffopf.grid.model import Floats, Ints


@Kernel
def solve_members(
    members: int,
    control: Ints,
    batch: Batch,
    settings: Settings,
    points: Any,
    outcome: Any,
    scratch: Scratch,
    sparse: SparseBlock | None,
) -> None:
    (y, mu), (converged, steps, sizes) = points[1:3], outcome
    work, tuning = by_reference(scratch), by_reference(settings)
    for _ in range(members):
        n = claim(control)
        if n >= members:
            break
        member = member_of(batch, n, work)
        point = point_of(points, n, member, work.y[0])
        converged[n], steps[n] = interior_point.solve(member, sparse, point, work, tuning, sizes[n], control)
        mu[n] = scatter_duals(point.y, batch.row_on[n], y[n])


@Kernel
def differentiate_members(
    members: int,
    control: Ints,
    batch: Batch,
    points: Any,
    steps: Any,
    done: Any,
    scratch: Scratch,
    sparse: SparseBlock | None,
) -> None:
    (y, mu), (d_y, d_mu) = points[1:3], steps[1:3]
    work = by_reference(scratch)
    for _ in range(members):
        n = claim(control)
        if n >= members:
            break
        member = member_of(batch, n, work)
        point = point_of(points, n, member, work.y[0])
        total = point_of(steps, n, member, work.y[1])
        gather_duals(y[n], mu[n], batch.row_on[n], point.y)
        done[n] = interior_point.adjoint(member, sparse, point, total, work)
        d_mu[n] = scatter_duals(total.y, batch.row_on[n], d_y[n])


@Kernel
def rank_members(
    members: int, control: Ints, losses: Any, choice: Any, results: Any, score: Floats, pool: Floats
) -> None:
    (rows, wind, kept), (chosen, worst) = choice, results
    for _ in range(members):
        n = claim(control)
        if n >= members:
            break
        ranking.score_scenarios(losses, rows[n], wind[n], score)
        for i in range(kept.shape[1]):
            chosen[n, i] = kept[n, i]
            score[kept[n, i]] = -math.inf
        worst[n] = ranking.choose_largest(score, chosen[n, kept.shape[1] :], pool)
