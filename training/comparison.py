"""The comparison that rts_gmlc.py and gefcom2012.py run: every baseline, and decision-focused training.

Everything is fitted and chosen before the test period is dispatched.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import repeat
from pathlib import Path

import torch
from methods import FOCUSED, FOCUSED_ON_TAIL, MSE, Fitter, Settings, fit_methods
from settings_search import search

from diffopf import Study, learn

SEEDS = (0, 1, 2)
AIMS = ["regret", "cvar_regret"]


def parser(description: str, folder: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--out", type=Path, default=Path(folder), help=f"the output folder (default {folder})")
    made.add_argument("--hours", type=int, help="use only this many hours of each period, for a trial")
    made.add_argument("--validation-only", action="store_true", help="leave the test period untouched")
    made.add_argument("--search", action="store_true", help="only find the settings, on the validation days")
    return made


def run(study: Study, split: tuple[str, str], settings: Settings, arguments: argparse.Namespace) -> None:
    started, folder, hours = time.monotonic(), arguments.out, arguments.hours
    fit = Fitter(study, split, hours, folder / "search")
    if arguments.search:
        torch.set_num_threads(1)
        print(search(fit))
        return
    fits = [replace(fit, folder=folder / f"seed{seed}", seed=seed) for seed in SEEDS]
    with ProcessPoolExecutor(len(fits), multiprocessing.get_context("spawn")) as pool:
        saved = list(pool.map(fit_and_save, fits, repeat(settings)))
    methods = {name: [learn.Policy.load(paths[name]) for paths in saved] for name in saved[0]}
    for name in ("scenarios, tuned", "scenarios, tuned for the tail"):
        print(f"{name}:", *(policy.options for policy in methods[name]), sep="\n  ")

    validation = learn.evaluate(study, methods, period="validation", hours=hours)
    validation.save(folder / "validation.json", MSE)
    quantiles = validation.table.filter(like="quantile", axis=0)
    worse_levels = quantiles.index.difference(quantiles[AIMS].idxmin())
    print(f"{validation}\n\nChosen on validation: {validation.table['regret'][list(FOCUSED)].idxmin()}")

    if not arguments.validation_only:
        kept = {name: runs for name, runs in methods.items() if name not in worse_levels}
        report(learn.evaluate(study, kept, hours=hours), folder)
    print(f"\nWrote {folder} in {time.monotonic() - started:.0f} s.")


def fit_and_save(fit: Fitter, settings: Settings) -> dict[str, Path]:
    torch.set_num_threads(1)  # the seeds share the cores, and the sums keep one order on any number of them
    paths = {}
    for name, policy in fit_methods(fit, settings).items():
        paths[name] = fit.folder / f"{name}.pt"
        policy.save(paths[name])
    return paths


def report(test: learn.Backtest, folder: Path) -> None:
    for name in ("test.json", "test.html"):
        test.save(folder / name, MSE)
    print(f"\n{test}\n\nChange against {MSE} (%)\n{test.compare(MSE).round(1).to_string()}")
    # The rival is whichever did best on the test period itself, which favours the baselines.
    rivals = test.table.filter(regex="^(quantile|scenarios)", axis=0)
    for rival in dict.fromkeys(rivals[AIMS].idxmin()):
        change = test.compare(rival).loc[[*FOCUSED, FOCUSED_ON_TAIL]]
        print(f"\nChange against {rival} (%)\n{change.round(1).to_string()}")
