"""Compare forecasters on the built-in study rts-gmlc."""

from dataclasses import replace

import comparison
import pandas as pd
from methods import Settings
from recent_wind import recent_mean

import diffopf

SPLIT = ("2020-08-07", "2020-10-19")
SETTINGS = Settings(
    point={"learning_rate": 0.003, "weight_decay": 1.0},
    scenarios={"learning_rate": 0.01, "weight_decay": 1.0},
    hourly_for_tail={"learning_rate": 0.2, "batch_size": 1024},
    focused_point={"learning_rate": 0.003, "cost_weight": 0.5},
    focused_scenarios={"learning_rate": 0.003, "cost_weight": 0.5},
    focused_on_tail={"learning_rate": 0.01, "batch_size": 1024},
)


def with_recent_wind(study: diffopf.Study) -> diffopf.Study:
    """Add each farm's output in the last hour before the decision, and what had been forecast for it."""
    assert study.forecast is not None
    series = {"last output": study.actual, "last forecast": study.forecast}
    parts = [
        recent_mean(frame, "1h", study.forecast.index).add_suffix(f" {name}")
        for name, frame in series.items()
    ]
    return replace(study, features=pd.concat(parts, axis=1))


if __name__ == "__main__":
    arguments = comparison.parser(__doc__, "runs/rts-gmlc").parse_args()
    comparison.run(with_recent_wind(diffopf.load_study("rts-gmlc")), SPLIT, SETTINGS, arguments)
