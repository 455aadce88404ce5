"""The interior-point method's constants, shared by its torch and compiled forms.

Tolerances are relative to the network's typical power, its typical price, or their product.
"""

from typing import NamedTuple

# The dual of a fixed variable's bound: positive, so that ratios exist, and too small to count in any sum.
IDLE_DUAL = 1e-100


class Settings(NamedTuple):
    # Far tighter than the dispatch needs, because the derivative is read off the last Newton matrix.
    gap_tolerance: float = 1e-12
    residual_tolerance: float = 1e-9
    # An iterate this many times off the tolerances is accepted once steps stop improving it.
    stall_allowance: float = 1e3
    max_steps: int = 200
    # Prices beyond this mean that the constraints cannot be met.
    divergence: float = 1e10
    # Caps on the Newton matrix's extreme entries. They bend steps, not the solution.
    regularization: float = 1e-9
    pivot_lift: float = 1e-14
    # The barrier weight of a scenario, per unit of its weight in the risk.
    scenario_barrier: float = 1.0
    boundary_fraction: float = 0.995
    start_gap: float = 1.0


ACCURATE = Settings()
# Enough to see which scenarios and lines matter.
ROUGH = Settings(gap_tolerance=1e-3, residual_tolerance=1e-2, stall_allowance=1.0)
