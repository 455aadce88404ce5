"""The loops over a batch's members, which are what Numba compiles and caches."""

import math
from typing import Any

from diffopf.backends.native.compiled import interior_point, ranking
from diffopf.backends.native.compiled.jit import Kernel, sources_digest
from diffopf.backends.native.compiled.member import (
    Member,
    Point,
    allocate,
    allocate_sparse,
    gather_rows,
    gather_scenarios,
    losses_of,
    table,
    vector,
)
from diffopf.backends.native.settings import Settings


def _compile(digest: str) -> tuple[Kernel, Kernel]:
    def solve_members(
        first: int,
        last: int,
        control: Any,
        shared: Any,
        frame: Any,
        stated: Any,
        choice: Any,
        settings: Settings,
        results: Any,
    ) -> str:
        """Scouting is the same kernel, so that the interior-point method is compiled once."""
        matrix, compressed, entries, pattern, state_count, has_budget, power_scale, price_scale = shared
        row_on, lower, upper, linear, curvature, rhs = frame
        batch_losses, eta_cost, weight, excess_cost, mean_cost, softness = stated
        members, kept, stride, guessing, scouting = choice
        x, y, mu, slack, dual, converged, steps, sizes, excess = results
        all_rows, variables, is_sparse = rhs.shape[1], lower.shape[1], len(pattern.node) > 0
        _, all_count, farms = batch_losses[0].shape
        hinges, count = (batch_losses[3].shape[1] + 1) * farms, (kept.shape[1] + stride - 1) // stride
        inequalities = 2 * (variables + count + hinges * count)

        work = allocate(variables, all_rows, farms, hinges, count, is_sparse)
        sparse = allocate_sparse(compressed, entries, pattern)
        own_matrix, own_rhs, own_y = table(len(matrix), variables), vector(all_rows), vector(all_rows + 1)
        threshold, slope, by_scenario = table(hinges, count), table(hinges, count), table(4, count)
        step = Point(vector(variables), vector(all_rows + 1), vector(inequalities), vector(inequalities))
        score, pool = vector(all_count), vector(all_count * scouting)
        for n in range(first, last):
            at, rows = members[n], 0
            losses, wind = losses_of(batch_losses, at), x[n, variables - farms - 1 : variables - 1]
            if guessing:
                ranking.guess_wind(losses, wind)
                ranking.score_scenarios(losses, wind, score)
                ranking.choose_largest(score, kept[n], pool)
            for row in range(all_rows):
                rows += row_on[n, row]
            member = Member(
                matrix=own_matrix[:rows],
                rhs=own_rhs[:rows],
                linear=linear[n],
                curvature=curvature[n],
                lower=lower[n],
                upper=upper[n],
                threshold=threshold,
                slope=slope,
                excess_cost=by_scenario[0],
                mean_cost=by_scenario[1],
                softness=by_scenario[2],
                soft_c=by_scenario[3],
                eta_cost=eta_cost[at],
                mu_or_budget=weight[at],
                has_budget=has_budget,
                is_sparse=is_sparse,
                state_count=state_count,
                farms=farms,
                power_scale=power_scale,
                price_scale=price_scale,
            )
            gather_rows(member, matrix, rhs[n], row_on[n])
            gather_scenarios(member, losses, (excess_cost[at], mean_cost[at], softness[at]), kept[n], stride)
            point = Point(x[n], own_y[: rows + 1], slack[n], dual[n])
            converged[n], steps[n] = interior_point.solve(
                member, sparse, point, step, work, settings, sizes[n], control
            )
            mu[n] = own_y[rows]
            for row in range(all_rows - 1, -1, -1):
                rows -= row_on[n, row]
                y[n, row] = own_y[rows] if row_on[n, row] else 0.0

            excess[n] = -math.inf
            if kept.shape[1] < all_count:
                ranking.score_scenarios(losses, wind, score)
                if scouting:
                    ranking.choose_largest(score, kept[n], pool)
                else:
                    excess[n] = ranking.largest_outside(score, kept[n]) - x[n, -1]
        return digest

    def rank_members(first: int, last: int, _: Any, batch_losses: Any, choice: Any, chosen: Any) -> str:
        members, wind, kept = choice
        score, pool = vector(batch_losses[0].shape[1]), vector(batch_losses[0].shape[1])
        for n in range(first, last):
            ranking.score_scenarios(losses_of(batch_losses, members[n]), wind[n], score)
            for i in range(kept.shape[1]):
                chosen[n, i] = kept[n, i]
                score[kept[n, i]] = -math.inf
            ranking.choose_largest(score, chosen[n, kept.shape[1] :], pool)
        return digest

    return Kernel(solve_members), Kernel(rank_members)


solve_members, rank_members = _compile(sources_digest())
