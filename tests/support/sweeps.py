"""Sweeps of which the default run takes the first case, and `.ci/run` all."""

import pytest


def first_by_default(values):
    first, *others = values
    return [first, *(pytest.param(value, marks=pytest.mark.slow) for value in others)]
