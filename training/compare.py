"""Compare training on the cost with its strongest rivals, on one system under three costs of real time.

Policies are kept in the output folder, and a second run takes them from there. Empty it after any change.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import gefcom2012
import methods
import numpy as np
import pandas as pd

import diffopf
from diffopf import Study, learn
from diffopf.learn.backtests.backtest import PERFECT
from diffopf.learn.data.splits import parse_split, subset_of
from diffopf.study.redispatch import Redispatch, TimesMarginalCost, in_dollars

COSTS = {
    "no-premium": Redispatch(10),
    "premium": Redispatch(10, TimesMarginalCost(0.5), TimesMarginalCost(0.25)),
    "reserves": Redispatch(None),
}
RESERVE_COSTS = {"up_cost": TimesMarginalCost(0.2), "down_cost": TimesMarginalCost(0.1)}
SPLITS = {"rts-gmlc": ("2020-08-07", "2020-10-19"), "gefcom2012": ("2011-01-01", "2011-07-01")}
COST_EPOCHS = {"rts-gmlc": 4, "gefcom2012": 2}
# The hours drawn from the validation and from the test days. A two-stage plan takes far longer.
ONE_STAGE_HOURS, TWO_STAGE_HOURS = (600, 1776), (100, 200)


def thinned(study: Study, counts: tuple[int, int]) -> Study:
    """With all training hours, but a seeded draw of the others. A smaller draw is part of a larger one."""
    assert study.actual is not None
    times = pd.DatetimeIndex(learn.features(study).index.intersection(study.actual.index))
    subset = subset_of(parse_split(SPLITS[study.name]), times)
    drawn = [np.random.default_rng(0).permutation(np.flatnonzero(subset == number)) for number in (1, 2)]
    rows = np.concatenate([np.flatnonzero(subset == 0), drawn[0][: counts[0]], drawn[1][: counts[1]]])
    return replace(study, actual=study.actual.loc[times[np.sort(rows)]])


def under(cost: str, study: Study) -> tuple[Study, Study]:
    """The study under this cost, and the same with reserves on offer. Only the cost "reserves" pays them."""
    reach, is_paid = Redispatch(10).options(study.grid)["reach"], cost == "reserves"
    prices: dict[str, Any] = {
        name: is_paid * in_dollars(rule, study.grid.generators) for name, rule in RESERVE_COSTS.items()
    }
    plain = replace(study, redispatch=COSTS[cost])
    reserved = replace(plain, reserves=diffopf.Reserves(up_limit=reach, down_limit=reach, **prices))
    return reserved if is_paid else plain, reserved


def backtest(plain: Study, reserved: Study, policies: dict[str, learn.Policy], period: str) -> learn.Backtest:
    """One backtest of all the policies, in which only those with a requirement are offered reserves."""
    requiring = {name: policy for name, policy in policies.items() if "requirement" in name}
    others = {name: policy for name, policy in policies.items() if name not in requiring}
    parts = [
        (learn.evaluate(study, group, period=period, progress=False), list(group))
        for study, group in ((plain, others), (reserved, requiring))
        if group
    ]
    hourly = [own.hourly.loc[names] for own, names in parts] + [parts[0][0].hourly.loc[[PERFECT]]]
    return replace(parts[0][0], hourly=pd.concat(hourly))


def against_best_rival(result: learn.Backtest) -> pd.DataFrame:
    """The rival is whichever did best on these very hours, which favours the rivals."""
    table = result.table.drop(PERFECT)
    rival = table["regret"].drop(list(methods.OURS), errors="ignore").idxmin()
    change = result.compare(rival)[["regret", "regret_low", "regret_high"]]
    return table[["regret", "shed_regret", "rmse"]].join(change.set_axis(["change", "low", "high"], axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gefcom", type=Path, metavar="DATA", help="its wind track, instead of rts-gmlc")
    parser.add_argument("--costs", nargs="+", choices=COSTS, default=list(COSTS))
    parser.add_argument("--test", action="store_true", help="after fitting, dispatch the test days")
    parser.add_argument("--out", type=Path, default=Path("runs/compare"), help="default runs/compare")
    args = parser.parse_args()
    source = "rts-gmlc" if args.gefcom is None else gefcom2012.prepare(args.gefcom, args.out / "gefcom2012")
    study = diffopf.load_study(source)
    scored = methods.Scored.fit(study, SPLITS[study.name], args.out / study.name)
    for cost in args.costs:
        folder = args.out / study.name / cost
        many, few = (under(cost, thinned(study, hours)) for hours in (ONE_STAGE_HOURS, TWO_STAGE_HOURS))
        simple = methods.one_stage(*many, scored, COST_EPOCHS[study.name], folder)
        staged = methods.two_stage(few[0], scored, folder)
        if not args.test:
            continue
        for name, studies, policies in (("one stage", many, simple), ("two stages", few, simple | staged)):
            result = backtest(*studies, policies, "test")
            result.save_hourly(folder / f"{name}.csv")
            table = against_best_rival(result).round(1).to_string()
            print(f"\n{study.name}, {cost}, {len(result.times):,} test hours\n{table}", flush=True)
        change = result.compare(methods.MANY).filter(regex="^regret").loc[[methods.FEW, methods.LEARNED]]
        print(f"\nChange against {methods.MANY}, %\n{change.round(1).to_string()}", flush=True)


if __name__ == "__main__":
    main()
