"""Small cases and comparisons for the grid tests."""

import dataclasses
from pathlib import Path

import numpy as np

from diffopf.grid.storage import Storage
from support.cases import pypower_case

FILES = Path(__file__).parents[1] / "fixtures" / "grids"


def linear(price):
    return [2, 0, 0, 2, price, 0]


def triangle(limit=60):
    """150 MW at bus 30, power at 10 $/MWh from bus 10 and at 30 from bus 30, and three equal lines.

    Two thirds of a transfer take the direct line, so its limit of 60 MW lets 90 MW through.
    """
    branches = [(10, 20, 0.1, 0), (20, 30, 0.1, 0), (10, 30, 0.1, limit)]
    case = pypower_case([0, 0, 150], [(10, 0, 200), (30, 0, 200)], branches, [linear(10), linear(30)])
    return case | {"gencost": [linear(10), linear(30)]}


def dc_line(start, end, p_min, p_max, loss_fixed=0.0, loss_fraction=0.0, status=1):
    return [start, end, status, 0, 0, 0, 0, 1, 1, p_min, p_max, 0, 0, 0, 0, loss_fixed, loss_fraction]


def assert_same_grid(grid, expected):
    for field in dataclasses.fields(expected):
        got, wanted = getattr(grid, field.name), getattr(expected, field.name)
        if dataclasses.is_dataclass(wanted):
            assert_same_grid(got, wanted)
        elif isinstance(wanted, dict | Storage):
            np.testing.assert_equal(*(getattr(side, "__dict__", side) for side in (got, wanted)), field.name)
        elif wanted is None:
            assert got is None, field.name
        elif isinstance(wanted, tuple):
            assert got == wanted, field.name
        elif field.name != "name":
            np.testing.assert_allclose(got, wanted, rtol=1e-9, atol=1e-9, err_msg=field.name)
