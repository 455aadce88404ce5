"""Tune mu and beta on rts-gmlc by gradient, and by a 20 x 20 grid search on the same hours and scenarios."""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

import diffopf
from diffopf import learn

MUS, BETAS = np.geomspace(0.5, 2, 20), np.linspace(0, 0.95, 20)
SEEDS = (0, 1, 2)


@contextmanager
def counted() -> Iterator[dict[str, float]]:
    """The problems that any dispatch layer solves meanwhile, and the CPU time."""
    effort, started = {"solves": 0.0}, time.process_time()

    def count(module: torch.nn.Module, _: Any, out: Any) -> None:
        if isinstance(module, diffopf.DispatchLayer):
            effort["solves"] += out.status.numel()

    with torch.nn.modules.module.register_module_forward_hook(count):
        yield effort
    effort["cpu_seconds"] = time.process_time() - started


def grid_search(study: diffopf.Study, source: learn.Policy, times: pd.DatetimeIndex) -> learn.Policy:
    assert study.actual is not None
    layer = diffopf.DispatchLayer(study.grid, study.farms)
    scenarios, load, actual = source.scenarios(study, times), study.load_at(times), study.actual.loc[times]
    costs = {
        (mu, beta): layer(scenarios, mu=mu, beta=beta, load=load).realized_cost(actual).mean().item()
        for mu in tqdm(MUS, "Grid search")
        for beta in BETAS
    }
    mu, beta = min(costs, key=costs.__getitem__)
    return source.with_options(mu=mu, beta=beta)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=512, help="validation hours to fit (default 512)")
    parser.add_argument("--validation-only", action="store_true", help="leave the test period untouched")
    arguments = parser.parse_args()
    started, study, hours = time.monotonic(), diffopf.load_study("rts-gmlc"), arguments.hours
    times = learn.evaluate(study, period="validation", hours=hours, progress=False).times

    policies, efforts = {}, {}
    for seed in SEEDS:
        name = f"gradient, seed {seed}"
        with counted() as efforts[name]:
            policies[name] = learn.tune(study, period="validation", hours=hours, seed=seed)
    with counted() as efforts["grid search"]:
        policies["grid search"] = grid_search(study, policies[name], times)
    policies["start"] = policies[name].with_options(**study.options)

    table = pd.DataFrame({name: policy.options for name, policy in policies.items()}).T[["mu", "beta"]]
    table = table.join(pd.DataFrame(efforts).T)
    backtests = {"fitted": learn.evaluate(study, policies, period="validation", hours=hours)}
    if not arguments.validation_only:
        backtests["test"] = learn.evaluate(study, policies)
    for name, backtest in backtests.items():
        table[f"{name}_regret"] = backtest.table["regret"]
        table[f"{name}_%_above_grid"] = backtest.compare("grid search")["regret"]
    print(table.round(3).to_string())
    print(f"\nTook {time.monotonic() - started:.0f} s, {time.process_time():.0f} s of CPU.")


if __name__ == "__main__":
    main()
