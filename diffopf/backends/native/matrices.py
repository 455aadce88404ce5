"""A constant matrix that acts on a batch: dense on the batch's device, or sparse on the host."""

from dataclasses import dataclass

from scipy import sparse
from torch import Tensor

from diffopf.grid.host_map import apply_on_host
from diffopf.grid.model import Floats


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
