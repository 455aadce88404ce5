"""Judging policies on days that they have not seen."""
