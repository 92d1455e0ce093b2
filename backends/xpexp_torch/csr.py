"""torch's CSR matrix."""

import functools
import warnings
from typing import Any

import torch

from xpexp.backend import Array, Backend
from xpexp.backend.sparse import LibraryCsr


def csr_tensor(starts: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Any:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that it is in beta
        return torch.sparse_csr_tensor(starts, columns, values, size=shape, check_invariants=False)


@functools.cache
def has_csr(device: Any) -> bool:
    """Apple's GPUs have none."""
    starts = torch.arange(2, device=device)
    one = torch.ones(1, dtype=torch.float32, device=device)
    try:
        csr_tensor(starts, starts[:1], one, (1, 1)) @ one
    except RuntimeError:  # NotImplementedError is one
        return False
    return True


class CsrMatrix(LibraryCsr):
    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._bind()

    def _bind(self) -> None:
        self.native = csr_tensor(self._starts, self._columns, self.values, self.shape)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.native @ x

    def apply_block(self, x: Array) -> Array:
        return self.native @ x

    def _sums_by(self, places: Any, values: Any, count: int) -> Array:
        return values.new_zeros(count).index_add_(0, places, values)
