"""Compare forecasters on rts-gmlc by their cost after redispatch, with and without a premium."""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import repeat
from pprint import pprint

import comparison
import pandas as pd
import torch
from methods import MSE, Fitter
from redispatch_methods import (
    FOCUSED,
    NEUTRAL,
    OF_TOTAL,
    PER_FARM,
    TUNED,
    WITH_HEADROOM,
    Options,
    fit_methods,
)
from yardstick import YARDSTICK, plan_times, share_of_gap, two_stage_costs

import diffopf
from diffopf import learn
from diffopf.learn.backtests.backtest import PERFECT
from diffopf.study.redispatch import Redispatch, TimesMarginalCost

CASES = {"no-premium": Redispatch(10), "premium": Redispatch(10, up_premium=TimesMarginalCost(2))}
# As --search finds them.
ON_SCORES = {
    MSE: {"learning_rate": 0.003, "weight_decay": 1.0},
    NEUTRAL: {"learning_rate": 0.01, "weight_decay": 1.0},
}
SETTINGS: dict[str, dict[str, Options]] = {
    "no-premium": {
        **ON_SCORES,
        PER_FARM: {"quantile": 0.7},
        OF_TOTAL: {"quantile": 0.8},
        TUNED: {"mu": 0.7, "beta": 0.1},
        FOCUSED: {"learning_rate": 0.003},
        WITH_HEADROOM: {"learning_rate": 0.01},
    },
    "premium": {
        **ON_SCORES,
        PER_FARM: {"quantile": 0.3},
        OF_TOTAL: {"quantile": 0.2},
        TUNED: {"mu": 1.0, "beta": 0.5},
        FOCUSED: {"learning_rate": 0.001, "start": PER_FARM},
        WITH_HEADROOM: {"learning_rate": 0.003},
    },
}
SeedResult = tuple[learn.Backtest, pd.Series, dict[str, float]]  # with the yardstick's regret and times


def in_case(fit: Fitter, case: str) -> Fitter:
    return replace(fit, study=replace(fit.study, redispatch=CASES[case]))


def run_seed(fit: Fitter, period: str) -> dict[str, SeedResult]:
    """Each seed's scenario model gives the yardstick every third day."""
    torch.set_num_threads(1)
    fitted = {case: fit_methods(in_case(fit, case), case, SETTINGS[case]) for case in CASES}
    outcomes = {}
    for case, policies in fitted.items():
        study = in_case(fit, case).study
        backtest = learn.evaluate(study, policies, period=period, hours=fit.hours, progress=False)
        day = pd.factorize(backtest.times.normalize())[0]
        times = backtest.times[day % len(comparison.SEEDS) == fit.seed]
        costs, seconds = two_stage_costs(study, policies[NEUTRAL], times)
        regret = costs - backtest.hourly["cost"].xs(PERFECT).xs(0).loc[times]
        quick = plan_times(study, policies[WITH_HEADROOM], times)
        outcomes[case] = backtest, regret, {YARDSTICK: seconds, **quick}
    return outcomes


def report(outcomes: list[SeedResult]) -> dict[str, pd.DataFrame]:
    backtests, regrets, seconds = zip(*outcomes, strict=True)
    runs = pd.concat([own.hourly.droplevel("run") for own in backtests], keys=comparison.SEEDS, names=["run"])
    backtest = replace(backtests[0], hourly=runs.swaplevel("run", "method"))
    table, ours = backtest.table, [FOCUSED, WITH_HEADROOM]
    # The rival is whichever did best on these very hours, which favours the baselines.
    rival = table["regret"].drop([*ours, PERFECT]).idxmin()
    milliseconds = 1000 * pd.DataFrame(seconds).mean()
    return {
        "backtest": table,
        f"change against {MSE} (%)": backtest.compare(MSE),
        f"change against {rival} (%)": backtest.compare(rival).loc[ours],
        "share of the gap closed (%)": share_of_gap(backtest, pd.concat(regrets).sort_index()),
        "CPU time of a plan": pd.DataFrame(
            {"ms": milliseconds, "ratio": milliseconds[YARDSTICK] / milliseconds}
        ),
    }


def main(arguments: argparse.Namespace) -> None:
    started, folder, study = time.monotonic(), arguments.out, diffopf.load_study("rts-gmlc")
    fits = [Fitter(study, "interleaved", arguments.hours, folder / f"seed{n}", n) for n in comparison.SEEDS]
    if arguments.search:
        torch.set_num_threads(1)
        found: dict[str, dict[str, Options]] = {case: {} for case in CASES}
        for case, settings in found.items():
            fit_methods(in_case(fits[0], case), case, settings)
        pprint(found, sort_dicts=False)
        return
    period = "validation" if arguments.validation_only else "test"
    with ProcessPoolExecutor(len(fits), multiprocessing.get_context("spawn")) as pool:
        outcomes = list(pool.map(run_seed, fits, repeat(period)))
    for case in CASES:
        for title, table in report([own[case] for own in outcomes]).items():
            print(f"\n{case}, {period}: {title}\n{table.round(2).to_string()}")
            table.to_csv(folder / f"{case}, {period}, {title}.csv")
    print(f"\nWrote {folder} in {time.monotonic() - started:.0f} s, {sum(os.times()[:4]):.0f} s of CPU.")


if __name__ == "__main__":
    main(comparison.parser(__doc__, "runs/redispatch").parse_args())
