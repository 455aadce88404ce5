"""Wind farms, scenario sampling and time series."""
