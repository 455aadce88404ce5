"""Comparing the results of equal calls, whose last bits depend on where their arrays lie in memory."""

import numpy as np


def same(first, second, tolerance=1e-7):
    first, second = np.asarray(first), np.asarray(second)
    return first.shape == second.shape and np.allclose(first, second, rtol=tolerance, atol=tolerance)


def same_weights(first, second):
    """They are float32, and the optimizer carries a difference in rounding from step to step."""
    return same(first, second, 1e-5)
