"""Variables with one and the same column, such as a generator's cost segments, as one unknown of a step.

They act like conductances in parallel. With d their diagonal entries and r their right sides:

    1 / D = sum of 1 / d        R = D sum of r / d        dx = (r - R + D dX) / d

where dX, the sum of their steps, comes from the system with D and R in their place.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffopf.backends.native.compiled.jit import loop
from diffopf.grid.model import Floats

# Unsigned, which spares Numba a test for negative indices.
Positions = NDArray[np.uint32]


class Bundles(NamedTuple):
    """Bundle k has the variables from ``first[k]`` to before ``end[k]``, and is the unknown ``node[k]``."""

    first: Positions
    end: Positions
    node: Positions


@loop
def merge_diagonal(bundles: Bundles, diagonal: Floats, inverse: Floats, merged: Floats) -> None:
    """Also fills ``inverse``."""
    for i in range(len(diagonal) if len(bundles.node) else 0):
        inverse[i] = 1 / diagonal[i]
    for k in range(len(bundles.node)):
        total = 0.0
        for i in range(bundles.first[k], bundles.end[k]):
            total += inverse[i]
        merged[bundles.node[k]] = 1 / total


@loop
def merge_right_side(bundles: Bundles, inverse: Floats, diagonal: Floats, x: Floats, merged: Floats) -> None:
    for k in range(len(bundles.node)):
        total, node = 0.0, bundles.node[k]
        for i in range(bundles.first[k], bundles.end[k]):
            total += inverse[i] * x[i]
        merged[node] = total * diagonal[node] if diagonal[node] < math.inf else 0.0


@loop
def split_step(
    bundles: Bundles, inverse: Floats, diagonal: Floats, right_side: Floats, answer: Floats, x: Floats
) -> None:
    """``x`` comes with the variables' own right sides."""
    for k in range(len(bundles.node)):
        node = bundles.node[k]
        common, force = right_side[node], diagonal[node] * answer[node] if diagonal[node] < math.inf else 0.0
        for i in range(bundles.first[k], bundles.end[k]):
            x[i] = x[i] - common
        for i in range(bundles.first[k], bundles.end[k]):
            x[i] = (x[i] + force) * inverse[i]
