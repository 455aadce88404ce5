"""Plots for notebooks, and the pages that the commands write."""
