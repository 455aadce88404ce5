"""Small study files on a two-bus grid whose dispatch can be worked out by hand."""

import numpy as np
import pandas as pd

import diffopf

# A generator at 10 $/MWh on bus 1 reaches the 100 MW load on bus 2 through a 60 MW line; there it costs 30.
TWO_BUSES = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 135 1 1.1 0.9;
2 1 100 0 0 0 1 1 0 135 1 1.1 0.9;
];
mpc.gen = [
1 0 0 0 0 1 100 1 200 0;
2 0 0 0 0 1 100 1 50 0;
];
mpc.branch = [
1 2 0 0.1 0 60 0 0 0 0 1 -360 360;
];
mpc.gencost = [
2 0 0 2 10 0;
2 0 0 2 30 0;
];
"""
HEAD = 'version = 1\n[grid]\nfile = "two.m"\n'
FARM = '[[farm]]\nname = "north"\nbus = 2\nprice = 50\ncapacity = 35\n'
TABLE = '[scenarios]\nfile = "wind.csv"\n'
WIND = "north\n10\n20\n30\n34\n"

PAIR = """version = 1
farm = [{ name = "a", bus = 7, price = 5, capacity = 20 }, { name = "b", bus = 15, price = 5, capacity = 40 }]
[grid]
file = "ieee30"
"""
SERIES = '[forecast]\nfile = "forecast.csv"\n[actual]\nfile = "actual.csv"\n'


def write(folder, study, **tables):
    """Write study.toml, two.m and each table as NAME.csv, and return the study's path."""
    (folder / "two.m").write_text(TWO_BUSES)
    for name, table in tables.items():
        (folder / f"{name}.csv").write_text(table if isinstance(table, str) else table.to_csv(), "utf-8")
    (folder / "study.toml").write_text(study, "utf-8")
    return folder / "study.toml"


def load(folder, study, **tables):
    return diffopf.load_study(write(folder, study, **tables))


def hours(count, freq="h", start="2024-03-01", tz=None, **columns):
    index = pd.date_range(start, periods=count, freq=freq, tz=tz, name="time")
    return pd.DataFrame(
        {name: np.broadcast_to(values, count) for name, values in columns.items()}, index, dtype=float
    )


def with_second_line(folder, rate_c=0):
    """Write pair.m: two.m with an 80 MW line beside the first, whose emergency rating is ``rate_c``."""
    line = "1 2 0 0.1 0 {} 0 {} 0 0 1 -360 360;\n"
    text = TWO_BUSES.replace(line.format(60, 0), line.format(60, rate_c) + line.format(80, 0))
    (folder / "pair.m").write_text(text)
    return folder / "pair.m"
