"""Learning through the dispatch layer: tune its risk settings, train forecasters, and backtest both."""

import sys

from diffopf.learn.backtests.backtest import Backtest
from diffopf.learn.backtests.evaluation import evaluate
from diffopf.learn.data.inputs import features
from diffopf.learn.policies.policy import Policy
from diffopf.learn.training.plan import train
from diffopf.learn.tuning.descent import tune

__all__ = ["Backtest", "Policy", "evaluate", "features", "train", "tune"]

# Policies and backtests that 0.1.0 pickled whole name these modules without their rooms.
for _name in (
    "backtests.backtest",
    "data.columns",
    "policies.forecasters",
    "policies.policy",
    "policies.risk_settings",
):
    sys.modules[f"{__name__}.{_name.partition('.')[2]}"] = sys.modules[f"{__name__}.{_name}"]
