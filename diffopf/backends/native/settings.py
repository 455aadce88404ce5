"""The settings and constants that the torch and compiled kernels share.

All are relative to the network's typical power, its typical price, or their product or ratio.
"""

from typing import NamedTuple

# A solve ends once this many steps in a row have not halved its error: the first within the tolerances, and
# the second within the allowance. Crossing a long tie takes several such steps.
STALL_STEPS, PATIENCE = 4, 12
# Floors under the Newton matrix's extreme entries. They bend steps, not the solution.
LEAST_CURVATURE, LEAST_TAIL_RATIO = 1e-12, 1e-9
# The share, for each row, by which a diagonal is lifted so that rounding cannot make a pivot negative.
PIVOT_LIFT = 5e-16
# A linear solve is refined at most this many times: up to this relative residual, or, for a derivative,
# until a correction is this small against it.
REFINEMENTS, REFINED, NEGLIGIBLE = 6, 1e-12, 1e-5
# A point is settled once a step is this small.
SETTLED = 1e-7
# A step stops short of the boundary by this share at least.
LEAST_MARGIN = 1e-6

# The dual of a fixed variable's bound: positive, so that ratios exist, and too small to count in any sum.
IDLE_DUAL = 1e-100
# The barrier weight of a hinge's inequalities, as a share of its scenario's. Found by trial, like the next.
HINGE_BARRIER = 0.3
# The scenarios' starting slacks, and the least starting price as a share of the largest in the data.
STARTING_ROOM, LEAST_PRICE_SHARE = 0.1, 0.03
# Near a guess: the share of the usual starting gap, and the scenarios' share of that.
GUESS_GAP, GUESS_SCENARIO_SHARE = 1e-3, 0.2
# The first share grows by this much for each typical power by which the guess breaks rows. Past the second
# number, a fresh start is as quick.
GAP_FOR_EXCESS, WIDEST_GUESS_GAP = 0.05, 0.5
# Where mu times a hinge's slope exceeds this many typical prices, a guess can cost more steps than it saves.
STEEPEST_FOR_GUESS = 4.0


class Settings(NamedTuple):
    """What differs between the accurate solve, its second try and a rough solve."""

    # Far tighter than the dispatch needs, because the derivative is read off the last Newton matrix.
    gap_tolerance: float = 1e-15
    residual_tolerance: float = 1e-11
    # The faint tie-breaks decide last. So a solve goes on to this share of that gap, and to the next share
    # while x is not settled.
    gap_aim: float = 1e-3
    last_gap_aim: float = 1e-7
    # A solve that stops short is accepted up to this multiple of the tolerances.
    allowance: float = 3e4
    # Sparse steps are refined below this multiple of them. Later steps correct an early one's error.
    refine_below: float = 1e8
    max_steps: int = 120
    # Prices or a gap beyond this mean that the constraints cannot be met. The scenario equations are kept,
    # not re-measured, so this also bounds the rounding error that they collect.
    divergence: float = 1e6
    # The barrier weight of an average scenario's tail inequalities, where a bound's is 1.
    scenario_barrier: float = 1.0
    # Start at the largest power and price in the data, instead of the typical ones.
    wide_start: bool = False
    # Slacks and duals each go as far as they can, unless smoothing ties them together.
    two_lengths: bool = True
    # A step stops short of the boundary by this share, or by the share of the gap that its predictor leaves.
    margin: float = 1e-3


ACCURATE = Settings()
# A second try, for the rare problem that is far from its scales, or on which long steps jam.
CAUTIOUS = Settings(
    max_steps=400,
    divergence=1e8,
    scenario_barrier=10.0,
    wide_start=True,
    two_lengths=False,
    margin=0.1,
)


def rough(scenario_count: int, is_folded: bool) -> Settings:
    """Enough to see which scenarios and lines matter. More scenarios lie closer together.

    The window of a folded mean is placed by the duals, which takes more accuracy.
    """
    return Settings(
        gap_tolerance=(2e-3 if is_folded else 6e-3) / max(scenario_count, 50),
        residual_tolerance=1e-2,
        gap_aim=1.0,
        last_gap_aim=1.0,
        allowance=1.0,
        refine_below=0.0,
    )
