"""Measuring policies against the two-stage program: on the same hours, in regret and in CPU time."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from methods import MSE
from two_stage import TwoStage

from diffopf import Study, learn
from diffopf.learn.backtests import bootstrap
from diffopf.learn.backtests.backtest import PERFECT, by_run
from diffopf.learn.data.batches import hours_of
from diffopf.learn.dispatcher import Dispatcher
from diffopf.learn.policies.policy import parts_of

YARDSTICK = "two-stage program"


def two_stage_costs(study: Study, source: learn.Policy, times: pd.DatetimeIndex) -> tuple[pd.Series, float]:
    """The realized cost of its plans on the scenarios of ``source``, and the CPU seconds of one plan."""
    assert study.redispatch is not None and study.actual is not None
    options, scenarios = study.redispatch.options(study.grid), source.scenarios(study, times).numpy()
    program, loads = TwoStage(study.grid, study.farms, scenarios.shape[1], **options), study.load_at(times)
    started = time.process_time()
    generation = [program.solve(*hour).generation for hour in zip(scenarios, loads, strict=True)]
    seconds = (time.process_time() - started) / len(times)
    # Real time reads a plan's generation and the hour's load, so any dispatch of these hours can carry them.
    plan = replace(source.dispatch(study, times), generation=torch.from_numpy(np.array(generation)))
    real = study.redispatch_layer()(plan, study.actual.loc[times])
    return pd.Series(real.objective.numpy(), times), seconds


@torch.no_grad()
def plan_times(study: Study, policy: learn.Policy, times: pd.DatetimeIndex) -> dict[str, float]:
    """The CPU seconds of one plan, from the forecast on. As for the yardstick, set-up is not counted."""
    hours = hours_of(study, learn.features(study).loc[times])
    parts, dispatcher = parts_of(policy), Dispatcher(study)

    def seconds(size: int) -> float:
        batches = [(batch, parts.fixed_scenarios(study, batch)) for batch in hours.chunks(size)]
        started = time.process_time()
        for batch, forecast in batches:
            dispatcher.plan(batch, forecast, parts.settings(study, batch, forecast))
        return (time.process_time() - started) / len(times)

    seconds(len(times))  # makes the layer
    return {"headroom, one hour a call": seconds(1), "headroom, in one batch": seconds(len(times))}


def share_of_gap(backtest: learn.Backtest, yardstick: pd.Series) -> pd.DataFrame:
    """On the hours of the ``yardstick``'s regret: each method's, and the percentage that it closes of the gap
    from the MSE forecast to the yardstick, with a 95% interval."""
    times = pd.DatetimeIndex(yardstick.index)
    rows, weights = backtest.times.get_indexer(times), bootstrap.weights(times)
    methods = backtest.table.index.drop(PERFECT)
    regrets = {name: by_run(backtest, name, "regret").mean(0)[rows] for name in methods}
    means = weights @ pd.DataFrame(regrets | {YARDSTICK: yardstick.to_numpy()})
    closed = 100 * means.rsub(means[MSE], axis=0).div(means[MSE] - means[YARDSTICK], axis=0)
    low, high = (closed.iloc[1:].quantile(level) for level in (0.025, 0.975))
    return pd.DataFrame({"regret": means.iloc[0], "closed": closed.iloc[0], "low": low, "high": high})
