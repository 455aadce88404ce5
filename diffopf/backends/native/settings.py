"""The constants that the torch and compiled kernels share.

Tolerances are relative to the network's typical power, its typical price, or their product.
"""

from typing import NamedTuple

# The dual of a fixed variable's bound: positive, so that ratios exist, and too small to count in any sum.
IDLE_DUAL = 1e-100
# The adjoint is refined up to this relative residual, or until a correction is this small against the step.
REFINEMENTS, REFINED, SETTLED = 6, 1e-12, 1e-5


class Settings(NamedTuple):
    # Far tighter than the dispatch needs, because the derivative is read off the last Newton matrix.
    gap_tolerance: float = 1e-15
    residual_tolerance: float = 1e-11
    # An iterate this many times off the tolerances is accepted once this many steps fail to halve its error.
    stall_allowance: float = 3e4
    stall_steps: int = 3
    max_steps: int = 120
    # Prices or a gap beyond this mean that the constraints cannot be met. The scenario equations are kept,
    # not re-measured, so this also bounds the rounding error that they collect.
    divergence: float = 1e6
    final_step: bool = True
    # A final step this small is taken whole: only rounding could put a boundary in its way.
    tiny_step: float = 1e-9
    # Caps on the Newton matrix's extreme entries. They bend steps, not the solution.
    least_curvature: float = 1e-12
    least_tail_ratio: float = 1e-9
    # The share, for each row, by which a diagonal is lifted so that rounding cannot make a pivot negative.
    pivot_lift: float = 5e-16
    # The sparse block's least pivot for a row that meets angles. A solve is refined at most this many times,
    # until its residual is this share of its right side.
    least_compliance: float = 1e-8
    refinements: int = 4
    refined: float = 1e-11
    # The compiled kernels start to refine at this multiple of the tolerances.
    refining_error: float = 1e8
    # A 2 x 2 pivot with a weaker link than this gets that much on its diagonal.
    least_link: float = 1e-6
    # The barrier weights of an average scenario's inequalities, where a bound's is 1. Found by trial.
    hinge_barrier: float = 0.3
    tail_barrier: float = 1.0
    least_barrier_share: float = 0.05
    starting_room: float = 0.1
    # Start at the largest power and price in the data, instead of the typical ones.
    wide_start: bool = False
    # Otherwise the starting price is still at least this share of the largest.
    least_price_share: float = 0.03
    # Near a guess: the share of the usual starting gap, the scenarios' share of that, and the least reduced
    # cost that a source is taken to have, in typical prices. Found by trial.
    guess_gap: float = 1e-3
    guess_scenario_share: float = 0.2
    least_pull: float = 0.3
    # A guess saves steps only if mu times the steepest hinge lies between these multiples of a typical price,
    # and the scenarios above its eta cost at most this much more than eta itself.
    flattest_for_guess: float = 1e-3
    steepest_for_guess: float = 4.0
    most_overflow: float = 3.0
    # Slacks and duals each go as far as they can, unless smoothing ties them together.
    two_lengths: bool = True
    # A step goes this share of the way to the boundary.
    boundary_fraction: float = 0.999


ACCURATE = Settings()
# A second try, for the rare problem that is far from its scales, or on which long steps jam.
CAUTIOUS = Settings(
    wide_start=True,
    divergence=1e8,
    two_lengths=False,
    max_steps=400,
    hinge_barrier=3.0,
    tail_barrier=10.0,
    boundary_fraction=0.9,
    least_tail_ratio=1e-11,
)


def rough(scenario_count: int) -> Settings:
    """Enough to see which scenarios and lines matter. More scenarios lie closer together."""
    return Settings(
        gap_tolerance=2e-3 / max(scenario_count, 50),
        residual_tolerance=1e-2,
        stall_allowance=1.0,
        final_step=False,
        refinements=0,
    )
