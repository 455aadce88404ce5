"""Plots for notebooks. Each draws on ``ax``, or on a new figure, and returns the axes."""

from diffopf.report.plots import plot_costs, plot_frontier, plot_loading, plot_prices, plot_wind

__all__ = ["plot_costs", "plot_frontier", "plot_loading", "plot_prices", "plot_wind"]
