"""A constant matrix that acts on a batch: dense on the batch's device, or sparse on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse
from torch import Tensor

from diffopf.grid.host_map import apply_on_host
from diffopf.grid.model import Floats

Matrix: TypeAlias = Floats | sparse.sparray


@dataclass(frozen=True, eq=False)
class Dense:
    entries: Tensor

    def times(self, values: Tensor) -> Tensor:
        return values.mm(self.entries.T)

    def transposed_times(self, values: Tensor) -> Tensor:
        return values.mm(self.entries)


@dataclass(frozen=True, eq=False)
class Sparse:
    entries: sparse.csr_array

    def times(self, values: Tensor) -> Tensor:
        return apply_on_host(values, self._forward, self._backward)

    def transposed_times(self, values: Tensor) -> Tensor:
        return apply_on_host(values, self._backward, self._forward)

    def _forward(self, values: Floats) -> Floats:
        return (self.entries @ values.T).T

    def _backward(self, values: Floats) -> Floats:
        return values @ self.entries


def joined_blocks(
    shape: tuple[int, int],
    blocks: Sequence[tuple[int, int, Matrix | None]],
    placed: Callable[[Floats], Tensor] | None,
) -> Dense | Sparse:
    """Each block at its top row and left column. Given ``placed``, the whole is dense and on a device."""
    given = [(top, left, block) for top, left, block in blocks if block is not None]
    if placed is not None:
        whole = np.zeros(shape)
        for top, left, block in given:
            height, width = block.shape
            whole[top : top + height, left : left + width] = (
                block if isinstance(block, np.ndarray) else block.toarray()
            )
        return Dense(placed(whole))
    parts = [(top, left, sparse.coo_array(block)) for top, left, block in given]
    entries = [(part.data, part.row + top, part.col + left) for top, left, part in parts]
    value, row, column = map(np.concatenate, zip(*entries, strict=True)) if entries else ([], [], [])
    matrix = sparse.csr_array((value, (row, column)), shape=shape, dtype=np.float64)
    matrix.eliminate_zeros()
    return Sparse(matrix)
