"""The loops over a batch's members, which are what Numba compiles and caches.

Each is compiled on its first call, and apart for dense rows (``sparse`` is None) and for sparse ones.
"""

import math
from typing import Any

from diffopf.backends.native.compiled import interior_point, ranking
from diffopf.backends.native.compiled.jit import Kernel, sources_digest
from diffopf.backends.native.compiled.member import (
    Batch,
    Point,
    allocate,
    allocate_sparse,
    gather_duals,
    member_of,
    scatter_duals,
    vector,
)
from diffopf.backends.native.settings import Settings


def _compile(digest: str) -> tuple[Kernel, Kernel, Kernel]:
    def solve_members(
        first: int,
        last: int,
        control: Any,
        batch: Batch,
        rows: Any,
        settings: Settings,
        points: Any,
        outcome: Any,
    ) -> str:
        (x, y, mu, slack, dual), (converged, steps, sizes) = points, outcome
        work, sparse = allocate(batch), allocate_sparse(rows)
        for n in range(first, last):
            member = member_of(batch, n, work)
            point = Point(x[n], work.y[0, : len(member.rhs) + 1], slack[n], dual[n])
            converged[n], steps[n] = interior_point.solve(
                member, sparse, point, work, settings, sizes[n], control
            )
            mu[n] = scatter_duals(point.y, batch.row_on[n], y[n])
        return digest

    def differentiate_members(
        first: int,
        last: int,
        _: Any,
        batch: Batch,
        rows: Any,
        settings: Settings,
        points: Any,
        steps: Any,
        done: Any,
    ) -> str:
        (x, y, mu, slack, dual), (d_x, d_y, d_mu, d_slack, d_dual) = points, steps
        work, sparse = allocate(batch), allocate_sparse(rows)
        for n in range(first, last):
            member = member_of(batch, n, work)
            point = Point(x[n], work.y[0, : len(member.rhs) + 1], slack[n], dual[n])
            total = Point(d_x[n], work.y[1, : len(member.rhs) + 1], d_slack[n], d_dual[n])
            gather_duals(y[n], mu[n], batch.row_on[n], point.y)
            done[n] = interior_point.adjoint(member, sparse, point, total, work, settings)
            d_mu[n] = scatter_duals(total.y, batch.row_on[n], d_y[n])
        return digest

    def rank_members(first: int, last: int, _: Any, losses: Any, choice: Any, results: Any) -> str:
        (members, wind, kept), (chosen, worst) = choice, results
        score, pool = vector(losses[0].shape[1]), vector(losses[0].shape[1])
        for n in range(first, last):
            ranking.score_scenarios(losses, members[n], wind[n], score)
            for i in range(kept.shape[1]):
                chosen[n, i] = kept[n, i]
                score[kept[n, i]] = -math.inf
            worst[n] = ranking.choose_largest(score, chosen[n, kept.shape[1] :], pool)
        return digest

    return Kernel(solve_members), Kernel(differentiate_members), Kernel(rank_members)


solve_members, differentiate_members, rank_members = _compile(sources_digest())
