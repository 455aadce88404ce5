"""The compiled kernels' entry points: tensors in, tensors out."""

import math
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from diffopf.backends.native.compiled import interior_point, ranking
from diffopf.backends.native.compiled.jit import Kernel, sources_digest
from diffopf.backends.native.compiled.member import Member, Point, allocate, table, vector
from diffopf.backends.native.iterate import Iterate, Outcome
from diffopf.backends.native.settings import Settings
from diffopf.backends.native.subproblem import Subproblem
from diffopf.backends.problem import Problem


def _compile(digest: str) -> tuple[Kernel, Kernel]:
    def solve_members(first: int, last: int, shared: Any, data: Any, settings: Settings, results: Any) -> str:
        matrix, linear, curvature, has_budget, farms, power_scale, price_scale = shared
        row_on, lower, upper, rhs, threshold, slope, eta_cost, excess_cost, mean_cost, softness, weight = data
        x, y, mu, slack, dual, converged, steps, sizes = results
        all_rows, variables = matrix.shape
        _, hinges, count = threshold.shape
        work = allocate(variables, all_rows, farms, hinges, count)
        own_matrix, own_rhs = table(all_rows, variables), vector(all_rows)
        own_slope, soft_c, own_y = table(hinges, count), vector(count), vector(all_rows + 1)
        step = Point(vector(variables), vector(all_rows + 1), vector(slack.shape[1]), vector(slack.shape[1]))
        for n in range(first, last):
            rows = 0
            for row in range(all_rows):
                if row_on[n, row]:
                    for i in range(variables):
                        own_matrix[rows, i] = matrix[row, i]
                    own_rhs[rows] = rhs[n, row]
                    rows += 1
            for index in range(hinges):
                for s in range(count):
                    own_slope[index, s] = slope[n, index, s if slope.shape[2] > 1 else 0]
                    soft_c[s] = (soft_c[s] if index else 0.0) + softness[n, s] * own_slope[index, s] / farms
            member = Member(
                matrix=own_matrix[:rows],
                rhs=own_rhs[:rows],
                linear=linear,
                curvature=curvature,
                lower=lower[n],
                upper=upper[n],
                threshold=threshold[n],
                slope=own_slope,
                excess_cost=excess_cost[n],
                mean_cost=mean_cost[n],
                softness=softness[n],
                soft_c=soft_c,
                eta_cost=eta_cost[n],
                mu_or_budget=weight[n],
                has_budget=has_budget,
                farms=farms,
                power_scale=power_scale,
                price_scale=price_scale,
            )
            point = Point(x[n], own_y[: rows + 1], slack[n], dual[n])
            converged[n], steps[n] = interior_point.solve(member, point, step, work, settings, sizes[n])
            mu[n] = own_y[rows]
            for row in range(all_rows - 1, -1, -1):
                rows -= row_on[n, row]
                y[n, row] = own_y[rows] if row_on[n, row] else 0.0
        return digest

    def rank_members(
        first: int, last: int, data: Any, members: Any, wind: Any, kept: Any, results: Any
    ) -> str:
        scenarios, price, surcharge, depth = data
        chosen, worst = results
        score, pool = vector(scenarios.shape[1]), vector(scenarios.shape[1])
        for n in range(first, last):
            member = members[n]
            ranking.score_scenarios(
                scenarios[member % len(scenarios)],
                price[member % len(price)],
                surcharge[member % len(surcharge)],
                depth[0],
                wind[n],
                score,
            )
            for i in range(kept.shape[1]):
                chosen[n, i] = kept[n, i]
                score[kept[n, i]] = -math.inf
            worst[n] = ranking.largest(score)
            if chosen.shape[1] > kept.shape[1]:
                ranking.choose_largest(score, chosen[n, kept.shape[1] :], pool)
        return digest

    return Kernel(solve_members), Kernel(rank_members)


_solve_members, _rank_members = _compile(sources_digest())


def solve(problem: Subproblem, settings: Settings) -> tuple[Iterate, Outcome]:
    shared = problem.shared
    batch, tiers, farms, count = problem.threshold.shape
    rows, variables = shared.matrix.shape
    inequalities = 2 * (variables + count + tiers * farms * count)
    shapes = [(variables,), (rows,), (), (inequalities,), (inequalities,)]
    point = [np.empty((batch, *shape)) for shape in shapes]
    outcome = [np.empty(batch, np.bool_), np.empty(batch, np.int64), np.empty((batch, 3))]
    _solve_members(
        batch,
        10 * inequalities,
        (
            *_arrays_of(shared, lambda: map(_array, (shared.matrix, shared.linear, shared.curvature))),
            *(shared.has_budget, farms, shared.power_scale, shared.price_scale),
        ),
        (
            *map(_array, (problem.row_on, problem.lower, problem.upper, problem.rhs)),
            *(
                _array(hinges).reshape(batch, tiers * farms, -1)
                for hinges in (problem.threshold, problem.slope)
            ),
            *map(_array, (problem.eta_cost, problem.excess_cost, problem.mean_cost)),
            np.zeros((batch, count)) if problem.softness is None else _array(problem.softness),
            _array(problem.mu_or_budget),
        ),
        settings,
        (*point, *outcome),
    )
    return Iterate(*map(torch.from_numpy, point)), Outcome(*map(torch.from_numpy, outcome))


def rank_scenarios(
    problem: Problem, members: Tensor, wind: Tensor, kept: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    count = wind.shape[0]
    results = np.empty((count, size), np.int64), np.empty(count)
    # What all members share is passed once, not expanded.
    data = (problem.scenarios, problem.price, problem.surcharge, problem.depth)
    arrays = _arrays_of(problem, lambda: (_array(part[:1] if part.stride(0) == 0 else part) for part in data))
    _rank_members(count, arrays[0][0].size // 8, arrays, *map(_array, (members, wind, kept)), results)
    return torch.from_numpy(results[0]), torch.from_numpy(results[1])


_converted: WeakKeyDictionary[object, tuple[np.ndarray, ...]] = WeakKeyDictionary()


def _arrays_of(owner: object, convert: Callable[[], Iterable[np.ndarray]]) -> tuple[np.ndarray, ...]:
    """Convert once for all the calls on one frozen ``owner``."""
    if (arrays := _converted.get(owner)) is None:
        arrays = _converted[owner] = tuple(convert())
    return arrays


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
