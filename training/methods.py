"""The methods that compare.py compares. Each is fitted on the training days and chosen on validation."""

import copy
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from diffopf import Study, learn
from diffopf.learn.policies.headroom import Requirements
from diffopf.learn.policies.policy import parts_of

QUANTILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
SHIFTS = (-0.2, -0.15, -0.1, -0.05, -0.025, 0.0, 0.05, 0.1, 0.15, 0.2)  # shares of each farm's capacity
FIRST_REQUIREMENTS = (0.08, 0.16, 0.32, 0.64)  # shares of all farms' capacity
TRAINING: dict[str, Any] = {"learning_rate": 0.005, "weight_decay": 1.0, "patience": 3, "progress": False}
SCORE_EPOCHS = 15
TUNING_STEPS = {"headroom": 150, "requirements": 40}
# 640 training hours in all, because each is a two-stage program.
IN_TWO_STAGES: dict[str, Any] = {
    "cost_epochs": 1,
    "batch_size": 16,
    "learning_rate": 0.003,
    "trainer_options": {"limit_train_batches": 40},
}

SHIFT, QUANTILE = "shifted forecast", "quantile"
SHIFT_RESERVE, QUANTILE_RESERVE = f"{SHIFT}, requirement", f"{QUANTILE}, requirement"
QUANTILE_HEADROOM = f"{QUANTILE}, constant headroom"
WITH_HEADROOM, WITH_RESERVE = "trained with headroom", "trained with requirements"
FEW, MANY, LEARNED = "8 calibrated scenarios", "64 calibrated scenarios", "8 learned scenarios"
OURS = (WITH_HEADROOM, WITH_RESERVE, LEARNED)

Forecasts = dict[float, learn.Policy]  # by their quantile or shift


class Shifted(nn.Module):
    """A point forecast plus a constant share of each farm's capacity."""

    share: Tensor

    def __init__(self, point: Any, share: float = 0.0) -> None:
        super().__init__()
        self.point = copy.deepcopy(point)
        self.register_buffer("share", torch.tensor(share))

    def forward(self, features: Tensor) -> Tensor:
        return (self.point(features) + self.share * self.point.top).relu().minimum(self.point.top)


def shifted(policy: learn.Policy, share: float) -> learn.Policy:
    parts = parts_of(policy)
    origin = replace(parts.origin, kind="custom")
    return learn.Policy(replace(parts, origin=origin, forecaster=Shifted(parts.forecaster, share)))


def holding(policy: learn.Policy, **held: Any) -> learn.Policy:
    return learn.Policy(replace(parts_of(policy), **held))


def requiring(policy: learn.Policy, megawatts: float) -> learn.Policy:
    requirements = Requirements(torch.full((2,), megawatts))
    requirements.is_on.fill_(True)
    return holding(policy, requirements=requirements)


def kept(path: Path, fit: Callable[[], learn.Policy], model: nn.Module | None = None) -> learn.Policy:
    """The policy at ``path``, which is fitted first if it is not there."""
    if not path.exists():
        started = time.process_time()
        path.parent.mkdir(parents=True, exist_ok=True)
        fit().save(path)
        print(f"{path}: {time.process_time() - started:.0f} CPU s", flush=True)
    return learn.Policy.load(path, model)


def best_of(study: Study, candidates: Forecasts) -> float:
    """The key of the candidate with the least regret on the validation days."""
    named = {str(key): policy for key, policy in candidates.items()}
    regret = learn.evaluate(study, named, period="validation", progress=False).table["regret"][list(named)]
    print("  validation regret:", regret.round().to_dict(), flush=True)
    return list(candidates)[regret.argmin()]


def with_constant(study: Study, forecasts: Forecasts, start: learn.Policy, name: str) -> learn.Policy:
    """Tune constant "headroom" or "requirements". Take the best of any ``forecasts``, and tune again."""
    tuned = learn.tune(study, start, parameters=name, steps=TUNING_STEPS[name], progress=False)
    if not forecasts:
        return tuned
    held = parts_of(tuned).holdings
    candidates = {key: holding(policy, **held) for key, policy in forecasts.items()}
    chosen = candidates[best_of(study, candidates)]
    return learn.tune(study, chosen, parameters=name, steps=TUNING_STEPS[name], seed=1, progress=False)


def with_requirement(study: Study, forecasts: Forecasts, start: learn.Policy) -> learn.Policy:
    """A requirement that never binds has no gradient, so a coarse search finds where to start."""
    starts = {share: requiring(start, share * study.farms.capacity.sum()) for share in FIRST_REQUIREMENTS}
    return with_constant(study, forecasts, starts[best_of(study, starts)], "requirements")


@dataclass(frozen=True)
class Scored:
    """The forecasters that were trained on a score alone, which all costs share."""

    shifts: Forecasts
    quantiles: Forecasts
    few: learn.Policy
    many: learn.Policy

    @classmethod
    def fit(cls, study: Study, split: Iterable[str], folder: Path) -> "Scored":
        def trained(name: str, model: str, **options: Any) -> learn.Policy:
            options |= TRAINING | {"score_epochs": SCORE_EPOCHS, "cost_epochs": 0, "split": tuple(split)}
            policy = kept(folder / f"{name}.pt", lambda: learn.train(study, model, **options))
            return policy.with_options(beta=0)

        mse = trained("mse", "point")
        few, many = (trained(f"{count} scenarios", "scenarios", scenario_count=count) for count in (8, 64))
        return cls(
            {share: shifted(mse, share) for share in SHIFTS},
            {level: trained(f"quantile {level}", "point", quantile=level) for level in QUANTILES},
            *(learn.Policy(parts_of(policy).in_two_stages()) for policy in (few, many)),
        )

    def quantile_in(self, policy: learn.Policy) -> learn.Policy:
        """The quantile forecast that ``policy`` was made from."""
        score = parts_of(policy).origin.score
        return next(own for own in self.quantiles.values() if parts_of(own).origin.score == score)


def one_stage(
    study: Study, reserved: Study, scored: Scored, epochs: int, folder: Path
) -> dict[str, learn.Policy]:
    """``reserved`` is the study with reserves on offer. If it is ``study``, no plan can do without them."""
    policies: dict[str, learn.Policy] = {}
    shifts, quantiles = scored.shifts, scored.quantiles

    def add(name: str, fit: Callable[[], learn.Policy]) -> learn.Policy:
        model = copy.deepcopy(shifts[0.0].forecaster) if name.startswith(SHIFT) else None
        policies[name] = kept(folder / f"{name}.pt", fit, model)
        return policies[name]

    options = TRAINING | {"cost_epochs": epochs}
    if study is reserved:
        add(SHIFT_RESERVE, lambda: with_requirement(study, shifts, shifts[0.0]))
        required = add(QUANTILE_RESERVE, lambda: with_requirement(study, quantiles, quantiles[0.5]))
        add(WITH_RESERVE, lambda: learn.train(study, required, requirements=True, **options))
        return policies
    shift = add(SHIFT, lambda: shifts[best_of(study, shifts)])
    quantile = add(QUANTILE, lambda: quantiles[best_of(study, quantiles)])
    add(SHIFT_RESERVE, lambda: with_requirement(reserved, {}, shift))
    add(QUANTILE_RESERVE, lambda: with_requirement(reserved, {}, quantile))
    held = add(QUANTILE_HEADROOM, lambda: with_constant(study, quantiles, quantile, "headroom"))
    add(WITH_HEADROOM, lambda: learn.train(study, scored.quantile_in(held), headroom=True, **options))
    return policies


def two_stage(study: Study, scored: Scored, folder: Path) -> dict[str, learn.Policy]:
    options = TRAINING | IN_TWO_STAGES
    learned = kept(folder / f"{LEARNED}.pt", lambda: learn.train(study, scored.few, **options))
    return {FEW: scored.few, MANY: scored.many, LEARNED: learned}
