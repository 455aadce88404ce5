"""What the tests of the series reader share."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from diffopf import InputError, read_series


def write(folder, content, name="wind.csv"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def hours(start, count, zone=None):
    return pd.date_range(start, periods=count, freq="h", tz=zone)


def assert_series(frame, times, values):
    expected = pd.DatetimeIndex(times)
    assert str(frame.index.tz) == str(expected.tz)
    assert frame.index.tolist() == expected.tolist()
    assert frame.columns.tolist() == list(values)
    assert (frame.dtypes == np.float64).all()
    np.testing.assert_array_equal(frame.to_numpy().T, list(values.values()))


def read(folder, stamps, header="time", /, **options):
    """Read a file whose one series counts its rows in halves."""
    rows = [f"{stamp};{i / 2}" for i, stamp in enumerate(stamps)]
    return read_series(write(folder, "\n".join([f"{header};wind", *rows, ""])), **options)


def assert_times(frame, times):
    assert_series(frame, times, {"wind": np.arange(len(times)) / 2})


def advice(attempt, kind=InputError):
    """The first option that the attempt's error or warning advises, with the value that it shows."""
    with (pytest.raises if kind is InputError else pytest.warns)(kind) as caught:
        attempt()
    message = str(caught.value if kind is InputError else caught[0].message)
    name, value = re.search(r"""(\w+)=("[^"]*"|'[^']*'|\[.*?\]|\d+)""", message).groups()
    return {name: ast.literal_eval(value)}
