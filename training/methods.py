"""The methods that are compared, and how each is fitted."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from diffopf import Study, learn
from diffopf.learn.data.batches import hours_of
from diffopf.learn.fingerprint import fingerprint
from diffopf.study.setup import Setup

LEVELS = (0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65)
MSE = "MSE forecast"
FOCUSED = ("decision-focused point", "decision-focused scenarios")
FOCUSED_ON_TAIL = "decision-focused for the tail"
ON_SCORE: dict[str, Any] = {"cost_epochs": 0}
ON_COST: dict[str, Any] = {"cost_epochs": 15, "patience": 4, "weight_decay": 1.0}
TAIL: dict[str, Any] = {"tail_weight": 1.0, "tail_of": "regret"}


@dataclass(frozen=True)
class Settings:
    """The optimizer settings of the fits, as ``--search`` finds them."""

    point: dict[str, float]
    scenarios: dict[str, float]
    hourly_for_tail: dict[str, float]
    focused_point: dict[str, float]
    focused_scenarios: dict[str, float]
    focused_on_tail: dict[str, float]


@dataclass(frozen=True)
class Fitter:
    """Finished fits are kept in ``folder``, so the same command resumes. No other reuses them."""

    study: Study
    split: tuple[str, str] | str
    hours: int | None
    folder: Path
    seed: int = 0

    def train(self, name: str, model: Any, **options: Any) -> learn.Policy:
        return learn.train(self.study, model, folder=self.folder / name, **self._begin(name), **options)

    def tune(self, name: str, start: learn.Policy, **options: Any) -> learn.Policy:
        common = self._begin(name)
        hours = hours_of(self.study, learn.features(self.study))
        key = fingerprint([Setup.of(self.study), hours, start, start.options, common, options])
        if not (path := self.folder / f"{name}-{key}.pt").exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            learn.tune(self.study, start, **common, **options).save(path)
        return learn.Policy.load(path)

    def _begin(self, name: str) -> dict[str, Any]:
        print(f"seed {self.seed}: {name}", flush=True)
        return {"split": self.split, "hours": self.hours, "seed": self.seed, "progress": False}


def tune_for_tail(fit: Fitter, start: learn.Policy) -> learn.Policy:
    return fit.tune("tuned-tail", start, period="validation", batch_size=256, **TAIL)


def fit_methods(fit: Fitter, settings: Settings) -> dict[str, learn.Policy]:
    mse = fit.train("mse", "point", **ON_SCORE, **settings.point)
    quantiles = {
        f"quantile {level}": fit.train(
            f"quantile-{level}", "point", quantile=level, **ON_SCORE, **settings.point
        )
        for level in LEVELS
    }
    paper = fit.train("crps", "scenarios", **ON_SCORE, **settings.scenarios).with_options(mu=1, beta=0.95)
    neutral = paper.with_options(beta=0)
    tuned = fit.tune("tuned", paper, period="validation")
    careful = tune_for_tail(fit, paper)
    return {
        MSE: mse,
        **quantiles,
        "scenarios, mu 1, beta 0.95": paper,
        "scenarios, risk-neutral": neutral,
        "scenarios, tuned": tuned,
        "scenarios, tuned hourly": fit.tune("hourly", tuned, hourly=True),
        "scenarios, tuned for the tail": careful,
        "scenarios, tuned hourly for the tail": fit.tune(
            "hourly-tail", careful, hourly=True, **TAIL, **settings.hourly_for_tail
        ),
        FOCUSED[0]: fit.train("focused-point", mse, **ON_COST, **settings.focused_point),
        FOCUSED[1]: fit.train("focused-scenarios", neutral, **ON_COST, **settings.focused_scenarios),
        FOCUSED_ON_TAIL: fit.train("focused-tail", mse, **ON_COST, **TAIL, **settings.focused_on_tail),
    }
