"""The flows after a branch is lost."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.grid.model import Bools, Grid, Ints
from diffopf.grid.notices import listed
from diffopf.grid.power_flow import PowerFlow

# Outage factors are kept for as many outages as fit in this many numbers, and made anew for the others.
KEPT_FACTORS = 2**24
# Numbers in one block of the screening.
BLOCK_NUMBERS = 2**18


def choose_outages(grid: Grid, outages: str | ArrayLike) -> Bools:
    """The branches whose loss is to be survived, as a mask. One that carries nothing is never lost."""
    branches = grid.branches
    carries = branches.in_service & (branches.susceptance != 0)
    splits = _bridges(grid, carries)
    if isinstance(outages, str) and outages == "all":
        if splits.any():
            warn(
                f"outages='all' leaves out {_named(grid, splits)}, whose loss would split an island. "
                "The layer's attribute outages marks the branches that count."
            )
        return carries & ~splits
    try:
        mask = np.asarray(outages.detach().cpu() if isinstance(outages, Tensor) else outages)
    except ValueError:  # ragged, and refused below
        mask = np.zeros(0)
    if mask.dtype != bool or mask.shape != carries.shape:
        raise InputError(
            f"outages must be 'all' or a boolean mask of shape [{len(carries)} branches], but is "
            f"{outages!r:.60}. To name rows, set them to True in numpy.zeros({len(carries)}, bool)."
        )
    if (mask & splits).any():
        raise InputError(
            f"outages names {_named(grid, mask & splits)}, whose loss would split an island. "
            "No dispatch stays balanced through that: leave it out."
        )
    return mask & carries


def branch_label(grid: Grid, row: int) -> str:
    number, branches = grid.buses.number, grid.branches
    return f"{number[branches.from_bus[row]]}-{number[branches.to_bus[row]]} (branch row {row + 1})"


def _named(grid: Grid, mask: Bools) -> str:
    return listed(branch_label(grid, row) for row in np.flatnonzero(mask).tolist())


def _bridges(grid: Grid, carries: Bools) -> Bools:
    import networkx  # slow to import

    ends = list(zip(grid.branches.from_bus.tolist(), grid.branches.to_bus.tolist(), strict=True))
    graph = networkx.MultiGraph([pair for pair, on in zip(ends, carries, strict=True) if on])
    bridges = set(map(frozenset, networkx.bridges(graph)))
    return carries & np.array([frozenset(pair) in bridges for pair in ends], dtype=bool)


class OutageFactors:
    """After the loss of branch o, branch l carries its own flow plus ``factor[o, l]`` times o's."""

    def __init__(self, flow: PowerFlow, lost: Ints, device: torch.device) -> None:
        self._flow, self._lost, self._device = flow, lost, device
        self.lost = torch.from_numpy(lost.copy()).to(device)
        self._block = max(1, BLOCK_NUMBERS // len(flow.carries))
        kept = lost[: KEPT_FACTORS // len(flow.carries)]
        self._kept = torch.cat([self._made(part) for part in self._in_blocks(kept)])

    def _in_blocks(self, lost: Ints) -> list[Ints]:
        return np.split(lost, range(self._block, len(lost), self._block))

    def _made(self, lost: Ints) -> Tensor:
        return torch.from_numpy(self._flow.outage_factors(lost)).to(self._device)

    def of_pairs(self, outage: Tensor, branch: Tensor) -> Tensor:
        """The factors [n] of these outages, by their positions in ``lost``, on these branches."""
        if len(self._kept) == len(self._lost):
            return self._kept[outage, branch]
        distinct, position = outage.unique(return_inverse=True)
        factor = self._kept.new_zeros(len(outage))
        for index, lost in enumerate(self._in_blocks(self._lost[distinct.cpu().numpy()])):
            here = position // self._block == index
            factor[here] = self._made(lost)[position[here] % self._block, branch[here]]
        return factor

    def worst(self, flow: Tensor) -> tuple[Tensor, Tensor]:
        """For ``flow`` [n, branches], each branch's largest size after an outage, and that one's position."""
        largest, cause = torch.zeros_like(flow), torch.zeros_like(flow, dtype=torch.int64)
        for first, factor in self._blocks():
            moved = flow[:, self.lost[first : first + len(factor)]]
            step = max(1, BLOCK_NUMBERS // factor.numel())
            found = [
                torch.addcmul(own[:, None], lost[..., None], factor).abs_().max(1)
                for own, lost in zip(flow.split(step), moved.split(step), strict=True)
            ]
            size, position = (torch.cat(parts) for parts in zip(*found, strict=True))
            cause = torch.where(size > largest, position + first, cause)
            largest = largest.maximum(size)
        return largest, cause

    def _blocks(self) -> Iterator[tuple[int, Tensor]]:
        kept = len(self._kept)
        for first in range(0, kept, self._block):
            yield first, self._kept[first : first + self._block]
        for first in range(kept, len(self._lost), self._block):
            yield first, self._made(self._lost[first : first + self._block])
