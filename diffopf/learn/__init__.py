"""Learning through the dispatch layer: tune its risk settings, train forecasters, and backtest both."""

from diffopf.learn.backtests.backtest import Backtest, evaluate
from diffopf.learn.data.inputs import features
from diffopf.learn.policies.policy import Policy
from diffopf.learn.training.plan import train
from diffopf.learn.tuning.descent import tune

__all__ = ["Backtest", "Policy", "evaluate", "features", "train", "tune"]
