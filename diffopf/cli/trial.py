"""What a dispatch costs once the wind is known: at the farms' shortfall prices, or after a redispatch."""

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffopf.checks.warning import warn
from diffopf.cli.request import Request
from diffopf.errors import InfeasibleError, SolverError
from diffopf.layer.results.dispatch import Dispatch
from diffopf.layer.results.export import money_unit
from diffopf.layer.results.labelled import used
from diffopf.layer.transforms import moved
from diffopf.layer.two_stage.result import TwoStageDispatch
from diffopf.report import measures
from diffopf.report.findings import Hindsight, Tail, Trial
from diffopf.study import Study
from diffopf.study.model import sample_of, sources_of
from diffopf.study.settling import settle
from diffopf.study.setup import Setup

FRESH_SCENARIOS, _LEAST_FRESH = 10_000, 100
# A redispatch is a solve for each scenario and period, where a shortfall cost is a sum.
FRESH_REDISPATCHES, _PERIODS_REDISPATCHED = 1_000, 4_800
_NUMBERS_SAMPLED, _NUMBERS_AT_ONCE = 2**24, 2**21
# The fresh CVaR may be this share above the fitted one, and a cent, before a warning says so.
_OPTIMISM = 0.1
_FEW_IN_TAIL = 30
_LEAST_SPENT = 0.01  # MW


def try_out(request: Request, dispatch: Dispatch, beta: ArrayLike) -> Trial:
    """On fresh scenarios where there are any. ``beta`` is one level, or one for each member."""
    study, call = request.study, request.call
    assert study is not None
    own, probability, price = call["scenarios"], call.get("probability"), call.get("scenario_price")
    if is_fresh := "seed" in request.settings:
        scenarios = sample_of(study, request.span, _fresh_count(request), request.settings["seed"] + 1)
        words = f"{len(scenarios):,} fresh scenarios"
    else:
        scenarios, words = own, f"the table's own {len(own):,} scenarios"
    real_time, tail = dict[str, Tensor](), None
    if request.setup.redispatch is not None:
        costs, real_time = _redispatched(request, dispatch, scenarios)
        if dispatch.status.ndim == 0:
            tail = _tail(request, dispatch, scenarios, measures.tail_weights(costs, beta, probability))
    if request.two_stage:  # its risk is that of the whole cost
        assert isinstance(dispatch, TwoStageDispatch)
        fitted = dispatch.scenario_cost
        risked = costs if dispatch.reserve_cost is None else costs - dispatch.reserve_cost[..., None]
    else:
        risked = measures.shortfall_costs(dispatch, scenarios, price)
        fitted = measures.shortfall_costs(dispatch, own, price) if is_fresh else risked
        costs = costs if real_time else measures.planned_cost(dispatch)[..., None] + risked
    fitted_mean = measures.mean_of(fitted, probability)
    fresh_cvar = measures.spread_of(risked, beta, probability).cvar
    trial = Trial(words, is_fresh, beta, probability, costs, fitted_mean, fresh_cvar, real_time, tail)
    if request.two_stage:
        warn_of_spent_reserve(dispatch, own)
        _warn_of_optimism(dispatch, trial, len(own))
    elif request.span.is_joined and "fixed_wind" not in call and call.get("mean_weight") != 1:
        _warn_of_optimism(dispatch, trial, len(own))
        # A trial on a table, or on the same past days drawn again, cannot reveal that optimism.
        if (method := sources_of(study).scenarios.method) == "table":
            warn_of_few_paths(own, float(np.max(beta)), "Give more paths in [scenarios]")
        elif method == "errors":
            first_day = torch.cat([own, scenarios])[:, request.span.days()[0]]
            remedy = 'Give a longer history, use method = "gaussian" in [scenarios]'
            warn_of_few_paths(first_day, float(np.max(beta)), remedy)
    return trial


def hindsight(
    study: Study, setup: Setup, plan: Dispatch, times: pd.DatetimeIndex | None, backend: str = "auto"
) -> Hindsight | None:
    """The plan against the actual wind, if the study has that for all ``times``."""
    if study.actual is None or times is None or (rows := study.actual.reindex(times)).isna().any(axis=None):
        return None
    actual = torch.tensor(rows.to_numpy()).reshape(plan.wind.shape)
    layer = None if setup.redispatch is None else setup.redispatch_layer(backend=backend)
    parts = settle(plan, actual, layer, study.farms.price).parts
    if plan.status.ndim:  # single hours, in $/h each
        parts = parts.sum(0) * study.period_hours
    return Hindsight(actual.numpy(), parts.numpy(), layer is not None)


def _fresh_count(request: Request) -> int:
    periods = request.span.length
    count = min(FRESH_SCENARIOS, _NUMBERS_SAMPLED // request.call["scenarios"][0].numel())
    if request.setup.redispatch is not None:
        count = min(count, FRESH_REDISPATCHES, _PERIODS_REDISPATCHED // periods)
    return max(count, _LEAST_FRESH)


def _redispatched(request: Request, plan: Dispatch, scenarios: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    layer = request.setup.redispatch_layer(backend=request.backend)
    actual = scenarios.reshape(-1, *[1] * plan.status.ndim, *scenarios.shape[1:])
    step = max(1, _NUMBERS_AT_ONCE // (plan.generation.numel() + plan.flow.numel() + plan.lmp.numel()))
    plan, parts = moved(plan, request.device), []
    for piece in actual.split(step):
        try:
            real = moved(layer(plan, piece.to(request.device)))
        except (InfeasibleError, SolverError) as error:
            raise type(error)(f"A scenario has no redispatch: {error.cause}") from None
        amounts = [measures.energy(plan, power) for power in (real.up, real.down, real.shed, real.surplus)]
        parts.append(torch.stack([real.objective, *amounts]))
    costs, *amounts = torch.cat(parts, 1).movedim(1, -1)
    return costs, dict(zip(("moved_up", "moved_down", "shed", "surplus"), amounts, strict=True))


def _tail(request: Request, plan: Dispatch, scenarios: Tensor, weights: np.ndarray) -> Tail:
    """Only the scenarios with a weight are redispatched again."""
    rows, hours = np.flatnonzero(weights), np.array(plan.period_hours or [1.0])
    real = request.setup.redispatch_layer(backend=request.backend)(plan, scenarios[rows])
    up, down, price = (
        part.numpy().reshape(len(rows), len(hours), -1) for part in (real.up, real.down, real.line_price)
    )
    totals = hours @ up, hours @ down, (price > measures.PRICE_NOISE).any(1), hours @ price / hours.sum()
    return Tail(*(weights[rows] @ total for total in totals))


def _warn_of_optimism(dispatch: Dispatch, trial: Trial, count: int) -> None:
    """A day or a two-stage plan has far more to fit than an hour, and no more scenarios in its tail."""
    fitted, fresh, beta = (
        part.ravel() for part in np.broadcast_arrays(dispatch.cvar.numpy(), trial.fresh_cvar, trial.beta)
    )
    excess = fresh - (1 + _OPTIMISM) * fitted - 0.01
    if excess[worst := excess.argmax()] > 0:
        unit, risked = money_unit(dispatch), measures.at_risk(dispatch)
        if isinstance(dispatch, TwoStageDispatch) and dispatch.reserve_cost is not None:
            risked += ", without reserves,"
        warn(
            f"The CVaR of the {risked} is {fresh[worst]:,.2f} {unit} on {trial.words}, but "
            f"{fitted[worst]:,.2f} {unit} on the {count:,} that the dispatch was made for, of which "
            f"{(1 - beta[worst]) * count:,.4g} are in the tail. Go by the former, or raise --count."
        )


def warn_of_spent_reserve(plan: Dispatch, scenarios: Tensor) -> None:
    """A two-stage plan can meet a requirement with reserve that every one of its scenarios calls on."""
    if plan.reserves is None:
        return
    is_required = used(plan, "up_requirement").any(-1)
    gap = (plan.wind.sum(-1) - scenarios.sum(-1).amax(-1)).numpy()
    if (most := np.max(gap * is_required)) >= _LEAST_SPENT:
        warn(
            f"The two-stage plan commits up to {most:,.2f} MW more wind than its windiest scenario has, and "
            "makes that up from the required upward reserve. That much of the reserve is spent in every "
            "scenario, and cannot cover an error of the forecast. Plan for more scenarios that differ widely."
        )


def warn_of_few_paths(paths: Tensor, beta: float, remedy: str) -> None:
    count = len(paths.unique(dim=0))
    if (tail := (1 - beta) * count) < _FEW_IN_TAIL:
        warn(
            f"The scenarios behind this dispatch's figures come from only {count:,} distinct paths, "
            f"of which {tail:.3g} are in the tail. The dispatch is fitted to those, so expect a CVaR well "
            f"above these figures on new days. {remedy}, or lower beta."
        )
