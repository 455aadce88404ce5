"""The settings of one run of the optimizer."""

from dataclasses import dataclass

from diffopf.learn.scores import Objective


@dataclass(frozen=True)
class Stage:
    """The loss is (1 - cost_weight) score + cost_weight cost."""

    name: str
    epochs: int
    score: str
    quantile: float
    cost_weight: float
    objective: Objective
    smoothing: float
    learning_rate: float
    weight_decay: float
    batch_size: int
    patience: int
    seed: int
