"""The comparison that rts_gmlc.py and gefcom2012.py run: every baseline, and decision-focused training.

Everything is fitted and chosen before the test period is dispatched. Finished fits are kept in the output
folder, so the same command resumes.
"""

import argparse
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from diffopf import Study, learn

SEEDS = (0, 1, 2)
LEVELS = (0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6)
MSE = "MSE forecast"
FOCUSED = ("decision-focused point", "decision-focused scenarios")


@dataclass(frozen=True)
class Settings:
    """For each of the four trainings, the best of four settings tried on the validation days with seed 0.

    On a score, (learning_rate, weight_decay) was (0.001, 0.1), (0.003, 0.1), (0.003, 1) or (0.01, 1).
    On cost, (learning_rate, cost_weight) was (0.001, 1), (0.003, 1), (0.01, 1) or (0.003, 0.5).
    """

    split: tuple[str, str]
    point: dict[str, float]
    scenarios: dict[str, float]
    focused_point: dict[str, float]
    focused_scenarios: dict[str, float]


def parser(description: str, folder: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--out", type=Path, default=Path(folder), help=f"the output folder (default {folder})")
    made.add_argument("--hours", type=int, help="use only this many hours of each period, for a trial")
    made.add_argument("--validation-only", action="store_true", help="leave the test period untouched")
    return made


def fit_methods(
    study: Study, settings: Settings, seed: int, folder: Path, hours: int | None
) -> dict[str, learn.Policy]:
    common: dict[str, Any] = {"split": settings.split, "hours": hours, "seed": seed, "progress": False}

    def train(name: str, model: Any, **options: Any) -> learn.Policy:
        print(f"seed {seed}: {name}", flush=True)
        return learn.train(study, model, folder=folder / name, weight_decay=1.0, **common, **options)

    def tune(name: str, start: learn.Policy, **options: Any) -> learn.Policy:
        print(f"seed {seed}: {name}", flush=True)
        if not (path := folder / f"{name}.pt").exists():
            learn.tune(study, start, **common, **options).save(path)
        return learn.Policy.load(path)

    def point(name: str, **options: Any) -> learn.Policy:
        return train(name, "point", cost_epochs=0, **settings.point, **options)

    focus = partial(train, cost_epochs=15, patience=4)
    mse = point("mse")
    quantiles = {f"quantile {level}": point(f"quantile-{level}", quantile=level) for level in LEVELS}
    paper = train("crps", "scenarios", cost_epochs=0, **settings.scenarios).with_options(mu=1, beta=0.95)
    neutral = paper.with_options(beta=0)
    tuned = tune("tuned", paper, period="validation")
    return {
        MSE: mse,
        **quantiles,
        "scenarios, mu 1, beta 0.95": paper,
        "scenarios, risk-neutral": neutral,
        "scenarios, tuned": tuned,
        "scenarios, tuned hourly": tune("hourly", tuned, hourly=True),
        FOCUSED[0]: focus("focused-point", mse, **settings.focused_point),
        FOCUSED[1]: focus("focused-scenarios", neutral, **settings.focused_scenarios),
    }


def run(study: Study, settings: Settings, arguments: argparse.Namespace) -> None:
    started, folder, hours = time.monotonic(), arguments.out, arguments.hours
    fitted = [fit_methods(study, settings, seed, folder / f"seed{seed}", hours) for seed in SEEDS]
    methods = {name: [policies[name] for policies in fitted] for name in fitted[0]}
    print("tuned:", *(policy.options for policy in methods["scenarios, tuned"]), sep="\n  ")

    validation = learn.evaluate(study, methods, period="validation", hours=hours)
    validation.save(folder / "validation.json", MSE)
    regret = validation.table["regret"]
    worse_levels = regret.filter(like="quantile").sort_values().index[1:]
    chosen = regret[list(FOCUSED)].idxmin()
    print(f"{validation}\n\nChosen on validation: {chosen}")

    if not arguments.validation_only:
        test = learn.evaluate(
            study, {name: runs for name, runs in methods.items() if name not in worse_levels}, hours=hours
        )
        for name in ("test.json", "test.html"):
            test.save(folder / name, MSE)
        print(f"\n{test}\n\nChange against {MSE} (%)\n{test.compare(MSE).round(1).to_string()}")
        # The rival is whichever did best on the test period itself, which favours the baselines.
        rivals = test.table.filter(regex="^(quantile|scenarios)", axis=0)
        for rival in dict.fromkeys(rivals[["regret", "cvar_regret"]].idxmin()):
            print(
                f"\nChange against {rival} (%)\n{test.compare(rival).loc[list(FOCUSED)].round(1).to_string()}"
            )
    print(f"\nWrote {folder} in {time.monotonic() - started:.0f} s, with {time.process_time():.0f} s of CPU.")
