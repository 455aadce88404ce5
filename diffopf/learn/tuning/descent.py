"""Fitting mu and beta by gradient descent through the layer."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from diffopf.errors import InputError
from diffopf.learn.arguments import require_choice, require_study, require_whole, require_within
from diffopf.learn.data.batches import CHUNK
from diffopf.learn.dispatcher import Dispatcher, warn_of_skipped
from diffopf.learn.policies.policy import Policy
from diffopf.learn.policies.risk_settings import TUNABLE, Gain, RiskSettings, merged
from diffopf.learn.scores import Objective
from diffopf.learn.tuning.cases import Cases, past_cases, sampled_cases
from diffopf.study import Study
from diffopf.study.times import Time

# Smoothing biases the optimum, so it falls from this share of the mean farm's size to a tenth of that.
_SMOOTHING_SHARE, _LAST_SMOOTHING = 0.03, 0.1
_CHECKS = 5
# The network's weights all push one way at once, so they take smaller steps than the constants.
_NETWORK_RATE = 0.1


def tune(
    study: Study,
    policy: Policy | None = None,
    *,
    parameters: str | Sequence[str] = ("mu", "beta"),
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
    split: Sequence[Time] | None = None,
    hours: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Policy:
    """Fit the risk settings to the realized cost, and return a policy with the best ones in its ``options``.

    "Best" is judged with the exact dispatch on the validation days, and the start is a candidate. A study
    without history is fitted to outcomes drawn from its own sampler, and judged on further draws.

    Args:
        policy: gives the scenarios and the start; by default the study does. It is copied, not changed.
        parameters: "mu", "beta" or both.
        hourly: also fit a small network that moves them with each hour's expected wind and load.
        tail_weight: the share of the cost taken as its CVaR at ``tail_level`` rather than its mean.
        tail_of: "cost", or "regret" to count each hour's cost from that of perfect foresight.
        options: other risk settings to start from, such as mu and beta.
        scenario_count: S drawn from the study; by default 100 for each hour, or the study's count without
            history.
        smoothing: the layer's at the first step, in MW; by default 3% of the mean farm's size.
        period: the days that give the gradient, "train" or "validation".
        split: the first day of validation and of the test period; by default after 60% and 80% of the days.
        hours: use at most this many hours each for fitting and for judging.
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

    if study.actual is None and not (policy or hourly or split or hours or tail_of == "regret"):
        parts, fitted, judged = sampled_cases(study, scenario_count, seed)
    else:
        parts, fitted, judged = past_cases(study, policy, scenario_count, period, split, hours, tail_of)
    start = merged(parts.risk.constants(), options or {})
    if "mu" in free and "mu" not in start:
        start = merged(start, {"mu": 1.0})
    if "beta" in free and start["mean_weight"] == 1:
        raise InputError("beta has no effect at mean_weight = 1. Tune mu alone, or lower mean_weight.")
    if smoothing is None:
        size = fitted.scenarios.flatten(0, -2).amax(0).minimum(torch.from_numpy(study.farms.capacity))
        smoothing = _SMOOTHING_SHARE * (size.mean().item() or 1.0)

    exact = Dispatcher(study)

    @torch.no_grad()
    def judge(risk: RiskSettings) -> float:
        costs = [judged[row : row + CHUNK].costs(exact, risk) for row in range(0, len(judged), CHUNK)]
        return objective(torch.cat(costs)).item()

    best = RiskSettings(start)
    start_cost = least = judge(best)
    risk = _learnable(start, free, fitted.context if hourly else None, seed)
    batches = _batches(len(fitted), batch_size, steps, seed)
    checks = {math.ceil(steps * number / _CHECKS) for number in range(1, _CHECKS + 1)}
    descent = _descend(risk, study, fitted, batches, objective, smoothing, learning_rate)
    skipped = 0
    with tqdm(descent, "Tuning", steps, unit="step", delay=2, mininterval=1, disable=not progress) as bar:
        for step, unsolved in enumerate(bar, 1):
            skipped += unsolved
            if step in checks and (cost := judge(risk)) < least:
                best, least = copy.deepcopy(risk), cost
            bar.set_postfix({name: risk.constants()[name] for name in free}, refresh=False)
    warn_of_skipped(skipped)
    best = best.requires_grad_(False) if best.context_count else RiskSettings(best.constants())
    best.gain = Gain(start, start_cost, least)
    return Policy(replace(parts, risk=best))


def _descend(
    risk: RiskSettings,
    study: Study,
    cases: Cases,
    batches: np.ndarray,
    objective: Objective,
    smoothing: float,
    learning_rate: float,
) -> Iterator[int]:
    """Move ``risk`` by a step for each batch, and yield the number of its dispatches that were not solved."""
    groups = [{"params": [risk.level], "lr": learning_rate}]
    if risk.offset is not None:
        groups.append({"params": list(risk.offset.parameters()), "lr": learning_rate * _NETWORK_RATE})
    # The gradient shrinks by orders of magnitude on the way, so Adam's memory of its size must be short.
    optimizer = torch.optim.Adam(groups, betas=(0.8, 0.95), eps=1e-12)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    dispatcher = Dispatcher(study, smoothing, "status")
    for step, rows in enumerate(batches):
        dispatcher.layer.smoothing = smoothing * _LAST_SMOOTHING ** (step / len(batches))
        optimizer.zero_grad()
        with torch.enable_grad():
            if len(costs := cases[rows].costs(dispatcher, risk)):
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
    start: dict[str, float], free: tuple[str, ...], context: Tensor | None, seed: int
) -> RiskSettings:
    if context is None:
        return RiskSettings(start, free).requires_grad_()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        risk = RiskSettings(start, free, context.shape[1])
    risk.scaler.fit(context)
    return risk.requires_grad_()


def _batches(count: int, size: int, steps: int, seed: int) -> np.ndarray:
    """Rows [steps, size] that pass through all the hours, shuffled, again and again."""
    size, shuffler = min(size, count), np.random.default_rng(seed)
    passes = [shuffler.permutation(count) for _ in range(math.ceil(steps * size / count))]
    return np.concatenate(passes)[: steps * size].reshape(steps, size)
