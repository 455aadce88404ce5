"""Fitting the risk settings."""
