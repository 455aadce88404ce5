"""Learning through the dispatch layer: tune its risk settings, train forecasters, and backtest both."""

from diffopf.learn.backtest import Backtest, evaluate
from diffopf.learn.inputs import features
from diffopf.learn.policy import Policy
from diffopf.learn.training import train
from diffopf.learn.tuning import tune

__all__ = ["Backtest", "Policy", "evaluate", "features", "train", "tune"]
