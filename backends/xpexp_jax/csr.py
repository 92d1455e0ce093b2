"""A CSR matrix in JAX's arrays. Its own product would find each entry's row anew every time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCSR

from xpexp.backend import Array, Backend
from xpexp.backend.sparse import LibraryCsr


@functools.partial(jax.jit, static_argnames="size")
def _product(values: Any, rows: Any, columns: Any, x: Any, size: int) -> Any:
    terms = (values if x.ndim == 1 else values[:, None]) * x[columns]
    return jax.ops.segment_sum(terms, rows, size, indices_are_sorted=True)


@jax.jit
def arrays_of(matrix: Any) -> tuple[Any, Any, Any]:
    """The values, columns and row starts of a BCOO or a BCSR.

    JAX pads one with entries that lie outside it. Here those are zeros at the end of the diagonal.
    """
    height, width = matrix.shape
    if isinstance(matrix, BCSR):
        columns = matrix.indices
        rows = jnp.searchsorted(matrix.indptr[1:], jnp.arange(len(columns)), side="right")
    else:
        rows, columns = matrix.indices.T
    inside = (rows < height) & (columns < width)
    rows = jnp.where(inside, rows, height - 1)
    order = jnp.argsort(rows)
    starts = jnp.searchsorted(rows[order], jnp.arange(height + 1))
    values = jnp.where(inside, matrix.data, jnp.zeros_like(matrix.data))
    return values[order], jnp.where(inside, columns, width - 1)[order], starts


class CsrMatrix(LibraryCsr):
    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._row_numbers = self._rows()

    def _bind(self) -> None:
        """A product reads `values` as it is."""

    @property
    def native(self) -> Any:  # type: ignore[override]
        arrays: Any = self.values, self._columns, self._starts
        return BCSR(arrays, shape=self.shape)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return _product(self.values, self._row_numbers, self._columns, x, size=self.size)

    def apply_block(self, x: Array) -> Array:
        return self.apply(x)

    def _sums_by(self, places: Array, values: Array, count: int) -> Array:
        return jax.ops.segment_sum(values, places, count)
