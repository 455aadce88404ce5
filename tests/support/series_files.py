"""What the tests of the series reader share."""

import numpy as np
import pandas as pd


def write(folder, content):
    path = folder / "wind.csv"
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
