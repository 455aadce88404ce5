"""Compare forecasters on the built-in study rts-gmlc."""

import comparison

import diffopf

SETTINGS = comparison.Settings(
    split=("2020-08-07", "2020-10-19"),
    point={"learning_rate": 0.01},
    scenarios={"learning_rate": 0.01},
    focused_point={"learning_rate": 0.003, "cost_weight": 0.5},
    focused_scenarios={"learning_rate": 0.01, "cost_weight": 1.0},
)

if __name__ == "__main__":
    arguments = comparison.parser(__doc__, "runs/rts-gmlc").parse_args()
    comparison.run(diffopf.load_study("rts-gmlc"), SETTINGS, arguments)
