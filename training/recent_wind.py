"""What the farms have lately delivered, as an input that is known a day ahead."""

import pandas as pd

# A day's dispatch is decided at noon of the day before.
NOTICE = pd.Timedelta(hours=12)


def recent_mean(series: pd.DataFrame, window: str, times: pd.DatetimeIndex) -> pd.DataFrame:
    """For each of ``times``, the mean of the hourly ``series`` over the ``window`` up to its decision."""
    last_whole_hour = times.normalize() - NOTICE - pd.Timedelta(hours=1)
    return series.rolling(window).mean().reindex(last_whole_hour).set_axis(times)
