"""A small study with history, for the tests of learning."""

import numpy as np
import pandas as pd

import diffopf

CAPACITY = 30.0
STUDY = f"""
version = 1
farm = [
    {{ name = "north", bus = 7, price = 12.0, capacity = {CAPACITY} }},
    {{ name = "south", bus = 15, price = 9.0, capacity = {CAPACITY} }},
]
grid.file = "ieee30"
forecast.file = "forecast.csv"
actual.file = "actual.csv"
load.file = "load.csv"
"""
# Generators that can move 1 MW each, one with changing availability and one with changing costs.
REDISPATCH = """
grid.ramp_up = 6.0
grid.ramp_down = 6.0
p_max = { file = "offers.csv", generators = { available = [2] } }
linear_cost = { file = "offers.csv", generators = { fuel = [1] } }
redispatch = { minutes = 10, up_premium = 2.0, shed_price = 100.0 }
"""
QUICK = {"score_epochs": 2, "cost_epochs": 1, "progress": False}


def write_study(folder, days=20, more=""):
    """The forecast is too high, and the farms miss it together. Days 12 to 15 of 20 validate."""
    rng = np.random.default_rng(0)
    time = pd.date_range("2021-03-01", periods=24 * days, freq="h", name="time")
    forecast = rng.uniform(8, 28, (len(time), 2))
    error = 3 * rng.standard_normal((len(time), 1)) + rng.standard_normal((len(time), 2))
    for name, wind in (("forecast", forecast), ("actual", (0.8 * forecast + error).clip(0, CAPACITY))):
        pd.DataFrame(wind.round(2), time, ["north", "south"]).to_csv(folder / f"{name}.csv")
    pd.DataFrame({"total": rng.uniform(150, 190, len(time)).round(1)}, time).to_csv(folder / "load.csv")
    offers = {"available": rng.uniform(30, 40, len(time)), "fuel": rng.uniform(0.5, 2, len(time))}
    pd.DataFrame(offers, time).round(2).to_csv(folder / "offers.csv")
    (folder / "study.toml").write_text(STUDY + more)
    return folder / "study.toml"


def small_study(folder, days=20, more=""):
    return diffopf.load_study(write_study(folder, days, more))


def weights(policy):
    return np.concatenate([value.double().numpy().ravel() for value in policy.state_dict().values()])
