"""What a dispatch costs once the wind is known: at the farms' shortfall prices, or after a redispatch."""

import warnings

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffopf.cli.problem import Problem
from diffopf.errors import DiffopfWarning, InfeasibleError, SolverError
from diffopf.layer.redispatch import RedispatchLayer
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.transforms import moved
from diffopf.report.measures import mean_of, shortfall_costs, spread_of
from diffopf.report.outcome import RealTime, Trial
from diffopf.study.model import horizon_of, sources_of

FRESH_SCENARIOS, _LEAST_FRESH = 10_000, 100
# A redispatch is a solve for each scenario and period, where a shortfall cost is a sum.
FRESH_REDISPATCHES, _PERIODS_REDISPATCHED = 1_000, 4_800
_NUMBERS_SAMPLED, _NUMBERS_AT_ONCE = 2**24, 2**21
# The fresh CVaR may be this share above the fitted one, and a cent, before a warning says so.
_OPTIMISM = 0.1
_FEW_IN_TAIL = 30


def try_out(problem: Problem, dispatch: Dispatch, beta: ArrayLike) -> Trial:
    """On fresh scenarios where there are any. ``beta`` is one level, or one for each member."""
    study, call = problem.study, problem.call
    assert study is not None
    own, probability, price = call["scenarios"], call.get("probability"), call.get("scenario_price")
    if is_fresh := "seed" in problem.settings:
        scenarios = study.sample(_fresh_count(problem), problem.settings["seed"] + 1, **problem.when)
        words = f"{len(scenarios):,} fresh scenarios"
    else:
        scenarios, words = own, f"the table's own {len(own):,} scenarios"
    shortfall, real_time = shortfall_costs(dispatch, scenarios, price), None
    costs = (dispatch.generation_cost + dispatch.shed_cost)[..., None] + shortfall
    if study.redispatch is not None:
        costs, real_time = _redispatched(problem, dispatch, scenarios)
    fitted_mean = mean_of(shortfall_costs(dispatch, own, price) if is_fresh else shortfall, probability)
    fresh_cvar = spread_of(shortfall, beta, probability).cvar
    trial = Trial(words, is_fresh, beta, probability, costs, fitted_mean, fresh_cvar, real_time)
    if problem.span is not None and "fixed_wind" not in call and call.get("mean_weight") != 1:
        _warn_of_optimism(dispatch, trial, len(own))
        _warn_of_few_days(problem, [own, scenarios], float(np.max(beta)))
    return trial


def _fresh_count(problem: Problem) -> int:
    assert problem.study is not None
    periods = 1 if problem.span is None else len(problem.span.times)
    count = min(FRESH_SCENARIOS, _NUMBERS_SAMPLED // (periods * len(problem.study.farms)))
    if problem.study.redispatch is not None:
        count = min(count, FRESH_REDISPATCHES, _PERIODS_REDISPATCHED // periods)
    return max(count, _LEAST_FRESH)


def _redispatched(problem: Problem, plan: Dispatch, scenarios: Tensor) -> tuple[Tensor, RealTime]:
    study = problem.study
    assert study is not None and study.redispatch is not None
    layer = RedispatchLayer(
        study.grid, study.farms, problem.call["backend"], **study.redispatch.options(study.grid)
    )
    actual = scenarios.reshape(-1, *[1] * plan.status.ndim, *scenarios.shape[1:])
    step = max(1, _NUMBERS_AT_ONCE // (plan.generation.numel() + plan.flow.numel() + plan.lmp.numel()))
    plan, parts = moved(plan, problem.device), []
    for piece in actual.split(step):
        try:
            real = moved(layer(plan, piece.to(problem.device)))
        except (InfeasibleError, SolverError) as error:
            raise type(error)(f"A scenario has no redispatch: {error.cause}") from None
        amounts = [power.sum(-1) for power in (real.up, real.down, real.shed, real.surplus)]
        if plan.period_hours is not None:
            amounts = [power @ power.new_tensor(plan.period_hours) for power in amounts]
        parts.append(torch.stack([real.objective, *amounts]))
    costs, *amounts = torch.cat(parts, 1).movedim(1, -1)
    return costs, RealTime(*amounts)


def _warn_of_optimism(dispatch: Dispatch, trial: Trial, count: int) -> None:
    """A day has far more commitments to fit than an hour, and no more scenarios in its tail."""
    fitted, fresh, beta = (
        part.ravel() for part in np.broadcast_arrays(dispatch.cvar.numpy(), trial.fresh_cvar, trial.beta)
    )
    excess = fresh - (1 + _OPTIMISM) * fitted - 0.01
    if excess[worst := excess.argmax()] > 0:
        warnings.warn(
            f"The CVaR of the shortfall cost is {fresh[worst]:,.2f} $ on {trial.words}, but "
            f"{fitted[worst]:,.2f} $ on the {count:,} that the dispatch was made for, of which "
            f"{(1 - beta[worst]) * count:,.4g} are in the tail. Go by the former, or raise --count.",
            DiffopfWarning,
            stacklevel=2,
        )


def _warn_of_few_days(problem: Problem, samples: list[Tensor], beta: float) -> None:
    """A trial on a table, or on the same past days drawn again, cannot reveal that optimism."""
    assert problem.study is not None
    source = sources_of(problem.study).scenarios
    if source.table is None and source.method != "errors":
        return
    first_day = horizon_of(problem.study, **problem.when).days()[0]
    count = len(torch.cat([sample[:, first_day].cpu() for sample in samples]).unique(dim=0))
    if (tail := (1 - beta) * count) < _FEW_IN_TAIL:
        remedy = (
            'Give a longer history, use method = "gaussian"' if source.table is None else "Give more paths"
        )
        warnings.warn(
            f"The scenarios of this dispatch and of its total cost come from only {count:,} distinct paths, "
            f"of which {tail:.3g} are in the tail. The dispatch is fitted to those, so expect a CVaR well "
            f"above these figures on new days. {remedy} in [scenarios], or lower beta.",
            DiffopfWarning,
            stacklevel=2,
        )
