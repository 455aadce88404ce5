"""Fitting mu, beta, prices, headroom and reserve requirements by gradient descent through the layer."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from tqdm import tqdm

from diffopf.checks.devices import HOST, Device, checked_device, host_by_default, seeded
from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.learn.arguments import require_choice, require_study, require_whole, require_within
from diffopf.learn.data.batches import CHUNK
from diffopf.learn.data.splits import GivenSplit
from diffopf.learn.dispatcher import Dispatcher, warn_of_skipped
from diffopf.learn.policies.headroom import new_holding
from diffopf.learn.policies.levels import Levels, context_of
from diffopf.learn.policies.parts import Gain, Parts
from diffopf.learn.policies.policy import Policy, history_for, parts_of
from diffopf.learn.policies.prices import Prices
from diffopf.learn.policies.risk_settings import RiskSettings
from diffopf.learn.policies.settlement import settlement_of
from diffopf.learn.scores import Objective
from diffopf.learn.tuning.cases import Cases, past_cases, sampled_cases
from diffopf.study import Study
from diffopf.study.setup import refuse_in_two_stages

# Smoothing biases the optimum, so it falls from this share of the mean farm's size to a tenth of that.
_SMOOTHING_SHARE, _LAST_SMOOTHING = 0.03, 0.1
_CHECKS = 5
_ROUNDING = 1e-10  # a gain below this share of the cost is the solver's rounding, and moves no setting
_RISK, _HOLDINGS = ("mu", "beta"), ("headroom", "requirements")
TUNABLE = (*_RISK, "price", *_HOLDINGS)
# A two-stage plan changes with beta in steps and cannot be smoothed, so these levels are tried in turn.
_TWO_STAGE_LEVELS = (0.0, 0.25, 0.5, 0.75, 0.9, 0.95)


def tune(
    study: Study,
    policy: Policy | None = None,
    *,
    parameters: str | Sequence[str] = _RISK,
    hourly: bool = False,
    tail_weight: float = 0.0,
    tail_level: float = 0.95,
    tail_of: str = "cost",
    options: Mapping[str, float] | None = None,
    scenario_count: int | None = None,
    smoothing: float | None = None,
    steps: int = 150,
    learning_rate: float = 0.2,
    batch_size: int = 64,
    period: str = "train",
    split: GivenSplit = None,
    days: bool = False,
    hours: int | None = None,
    seed: int = 0,
    progress: bool = True,
    device: Device = None,
    two_stage: bool = False,
) -> Policy:
    """Fit a policy's settings to the realized cost, and return a policy with the best ones.

    "Best" is judged with the exact dispatch on the validation days, and the start is a candidate. A study
    without history is fitted to outcomes drawn from its own sampler, and judged on further draws.

    Args:
        policy: gives the scenarios and the start; by default the study does. It is copied, not changed, and
            what is not among the parameters stays as it is, hourly offsets included.
        parameters: any of "mu", "beta", "price" (each farm's shortfall price in the plan), "headroom"
            (MW that each generator holds back for redispatch) and "requirements" (each zone's MW of reserve).
        hourly: also fit a small network that moves them with each hour's expected wind and load.
        tail_weight: the share of the cost taken as its CVaR at ``tail_level`` rather than its mean.
        tail_of: "cost", or "regret" to count each hour's cost from that of perfect foresight.
        options: other risk settings to start from, such as mu and beta.
        scenario_count: S drawn from the study; by default 100 for each hour, or the study's count without
            history.
        smoothing: the layer's at the first step, in MW; by default 3% of the mean farm's size.
        period: the days that give the gradient, "train" or "validation".
        split: the first day of validation and of the test period; by default after 60% and 80% of the days.
            "interleaved" deals out blocks of three days instead.
        days: dispatch whole days, with ramps and storage.
        hours: use at most this many hours each for fitting and for judging.
        device: where to compute; by default the policy's, or else the CPU. The result is on that default.
        two_stage: plan with a ``TwoStageLayer``, as a policy that was fitted so always does. Its parameters
            are "beta", the default, which is chosen among a few levels, and "requirements".
    """
    free = _checked_parameters(parameters)
    require_study(study)
    require_whole(1, steps=steps, batch_size=batch_size)
    require_whole(0, seed=seed)
    if not isinstance(policy, Policy | None):
        raise InputError(f"policy must be a Policy, but is {policy!r:.60}. Read one with Policy.load.")
    objective = Objective(tail_weight, tail_level, tail_of)
    require_within("(0, inf)", learning_rate=learning_rate)
    require_choice("period", period, ("train", "validation"))
    if smoothing is not None:
        require_within("(0, inf)", smoothing=smoothing)
    if scenario_count is not None:
        require_whole(1, scenario_count=scenario_count)
        if policy is not None:
            raise InputError("A policy brings its own scenarios. Leave the scenario count out.")
    if two_stage := two_stage or (policy is not None and parts_of(policy).origin.two_stage):
        free = ("beta",) if parameters is _RISK else free
        if "mu" in free:
            raise InputError(
                "A two-stage plan has no mu to tune, since it minimizes the risk of the whole cost."
            )
        refuse_in_two_stages([*free, *(options or ()), *["days"] * days, *["smoothing"] * bool(smoothing)])
        if hourly and "requirements" not in free:
            raise InputError("A two-stage plan has no gradient in beta, so only requirements can be hourly.")
    home = HOST if policy is None else parts_of(policy).device
    device = checked_device(device, home)

    if study.actual is None and not (policy or hourly or split or hours or days or tail_of == "regret"):
        parts, fitted, judged = sampled_cases(study, scenario_count, seed, device)
    else:
        history = history_for(study, policy, split, hours, days)
        parts, fitted, judged = past_cases(history, policy, scenario_count, period, tail_of, device)
    parts = parts.in_two_stages() if two_stage else parts
    risk = parts.risk.changed(options or {})
    if "mu" in free and "budget" in risk.fixed:
        warn(
            f"Tuning mu replaces the budget of {risk.fixed['budget']:,g} $/h, so the risk is no longer "
            "bounded. To keep the budget, leave mu out of the parameters."
        )
        risk = risk.changed({"mu": 1.0})
    parts, start = replace(parts, risk=risk).on(device), risk.constants()
    if "beta" in free and start["mean_weight"] == 1:
        raise InputError("beta has no effect at mean_weight = 1. Tune mu alone, or lower mean_weight.")
    if two_stage or (smoothing is None and set(free) <= set(_HOLDINGS)):
        smoothing = 0.0  # the dispatch follows its limits without any
    elif smoothing is None:
        size = fitted.scenarios.flatten(0, -2).amax(0).cpu().minimum(torch.from_numpy(study.farms.capacity))
        smoothing = _SMOOTHING_SHARE * (size.mean().item() or 1.0)

    exact, chunk = Dispatcher(study, two_stage=two_stage), judged.members_in(CHUNK)

    @torch.no_grad()
    def judge(candidate: Parts) -> float:
        costs = [judged[row : row + chunk].costs(exact, candidate) for row in range(0, len(judged), chunk)]
        return objective(torch.cat(costs)).item()

    levels = _TWO_STAGE_LEVELS if two_stage and "beta" in free else ()
    free = tuple(name for name in free if not (levels and name == "beta"))
    best, moving = parts, _learnable(study, parts, free, fitted, hourly, seed)
    start_cost = least = judge(best)
    for level in tqdm(levels, "Trying beta", unit="level", delay=2, disable=not progress):
        candidate = replace(parts, risk=parts.risk.changed({"beta": level}))
        if level != start["beta"] and (cost := judge(candidate)) < least - _ROUNDING * abs(least):
            best, least = candidate, cost
    parts = replace(best, **moving)  # type: ignore[arg-type]
    batches = _batches(len(fitted), fitted.members_in(batch_size), steps, seed)
    checks = {math.ceil(steps * number / _CHECKS) for number in range(1, _CHECKS + 1)}
    groups = [group for part in moving.values() for group in part.groups(learning_rate)]
    descent = _descend(parts, groups, study, fitted, batches, objective, smoothing) if moving else ()
    skipped = 0
    with tqdm(descent, "Tuning", steps, unit="step", delay=2, mininterval=1, disable=not progress) as bar:
        for step, unsolved in enumerate(bar, 1):
            skipped += unsolved
            if step in checks and (cost := judge(parts)) < least - _ROUNDING * abs(least):
                frozen = {name: copy.deepcopy(part).requires_grad_(False) for name, part in moving.items()}
                best, least = replace(parts, **frozen), cost  # type: ignore[arg-type]
            bar.set_postfix({name: parts.risk.constants()[name] for name in parts.risk.free}, refresh=False)
    warn_of_skipped(skipped)
    return Policy(
        replace(
            best,
            origin=replace(best.origin, settlement=settlement_of(study)),
            risk=best.risk.changed({}),
            gains=(Gain("tuning", objective.label, start_cost, least, start),),
        ).on(home)
    )


def _descend(
    parts: Parts,
    groups: list[dict],
    study: Study,
    cases: Cases,
    batches: np.ndarray,
    objective: Objective,
    smoothing: float,
) -> Iterator[int]:
    """Move ``groups`` by a step for each batch, and yield how many of its dispatches were not solved."""
    # The gradient shrinks by orders of magnitude on the way, so Adam's memory of its size must be short.
    optimizer = torch.optim.Adam(groups, betas=(0.8, 0.95), eps=1e-12)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    dispatcher = Dispatcher(study, smoothing, "status", parts.origin.two_stage)
    for step, rows in enumerate(batches):
        dispatcher.smoothing = smoothing * _LAST_SMOOTHING ** (step / len(batches))
        optimizer.zero_grad()
        with torch.enable_grad():
            if len(costs := cases[rows].costs(dispatcher, parts)):
                objective(costs).backward()
        optimizer.step()
        schedule.step()
        yield max(len(rows) - len(costs), 0)


def _checked_parameters(parameters: str | Sequence[str]) -> tuple[str, ...]:
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names or [""]:
        require_choice("Each of the parameters", name, TUNABLE)
    return tuple(dict.fromkeys(names))


def _learnable(
    study: Study, parts: Parts, free: tuple[str, ...], cases: Cases, hourly: bool, seed: int
) -> dict[str, Levels]:
    """New modules for the ``free`` parameters, by their names in ``Parts``. They start at its constants."""
    context = context_of(cases.scenarios, cases.batch) if hourly else None
    count = 0 if context is None else context.shape[1]
    moving: dict[str, Levels] = {}
    start = parts.risk.constants()
    with seeded(seed), host_by_default():  # so that every device gets the same start
        if risk := [name for name in free if name in _RISK]:
            moving["risk"] = RiskSettings(start, risk, count)
        if "price" in free:
            moving["prices"] = Prices(_starting_prices(study, parts, cases), count)
        for name in filter(free.__contains__, _HOLDINGS):
            moving[name] = holding = new_holding(name, study, cases.batch, getattr(parts, name), count)
            holding.is_on.fill_(True)
    for levels in moving.values():
        levels.to(cases.scenarios.device)
        if context is not None:
            levels.scaler.fit(context)
        levels.requires_grad_()
    if risk and (others := parts.risk.changed({name: start[name] for name in risk})).hourly:
        moving["risk"].earlier = others
    return moving


def _starting_prices(study: Study, parts: Parts, cases: Cases) -> torch.Tensor:
    if "scenario_price" in cases.batch.arguments:
        raise InputError(
            "The scenario table brings its own prices, so there are none to fit. Tune mu instead."
        )
    prices = torch.from_numpy(study.farms.price) if parts.prices is None else parts.prices().cpu()
    if (prices == 0).any():
        raise InputError("A fitted price is a multiple of the farm's own, so give every farm one above 0.")
    return prices


def _batches(count: int, size: int, steps: int, seed: int) -> np.ndarray:
    """Rows [steps, size] that pass through all the members, shuffled, again and again."""
    size, shuffler = min(size, count), np.random.default_rng(seed)
    passes = [shuffler.permutation(count) for _ in range(math.ceil(steps * size / count))]
    return np.concatenate(passes)[: steps * size].reshape(steps, size)
