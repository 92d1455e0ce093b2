"""Sparse matrices on the GPU.

Products use kernels of this package. cuSPARSE would build descriptors and a workspace for each,
and could not fuse the recurrence.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xpexp._lazy import cached_property
from xpexp.backend import Array, Operator, SparseOperator, Term
from xpexp.backend.operator import Box
from xpexp.errors import InputError

from .launch import Words, blocks_for, unrecorded
from .streams import Milestone
from .survey import Layout, Pattern, Survey

if TYPE_CHECKING:
    from .backend import CupyBackend

SPARSE = "kernels/sparse"
_WARP = 32
#: The largest entry is this many units, so that the sum of 2³¹ entries fits in 64 bits.
_QUANTA = 2.0**32


class _Diagonals(NamedTuple):
    """The end of the kernels' struct `ByDiagonals`, and the point at which it has been filled."""

    words: Words
    packed: Milestone


class _Form(NamedTuple):
    """How one product is launched."""

    name: str
    blocks: int
    words: Words


class CsrMatrix(SparseOperator):
    backend: CupyBackend
    replayable = True
    multiplies_blocks = True
    takes_real_values = True

    def __init__(self, backend: CupyBackend, matrix: Any, dtype: Any) -> None:
        if max(matrix.data.shape[0], *matrix.shape) >= 2**31:
            raise InputError(
                "this sparse matrix needs 64-bit indices, which the GPU product does not take; "
                "pass it as a function v -> A v, or split it over MPI ranks"
            )
        super().__init__(backend, matrix, dtype)
        self._pattern = Pattern(backend, matrix)
        self._kernels = backend.module(SPARSE, self.dtype)
        self._bind()

    def _bind(self) -> None:
        self._is_real = self.values.dtype.kind != "c"
        dtype = np.finfo(self.dtype).dtype if self._is_real else self.dtype
        self._kernels.array(self.values, self._pattern.columns.size, dtype)
        for name in "_survey", "_diagonals", "_on_host":
            vars(self).pop(name, None)

    @property
    def native(self) -> Any:  # type: ignore[override]
        arrays = self.values, self._pattern.columns, self._pattern.starts
        with self.backend.working():
            return self.backend.cupy_sparse.csr_matrix(arrays, shape=self.shape)

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        to_host = self.backend.to_host
        return to_host(self._pattern.columns), to_host(self._pattern.starts)

    @cached_property
    def _on_host(self) -> Any:
        return self.host_matrix()

    def pencil(self) -> tuple[Any, None]:
        """Each step of a run may ask for it."""
        return self._on_host, None

    # Facts, all from one survey

    @cached_property
    def _survey(self) -> Survey:
        return self._pattern.survey(self.values)

    @property
    def _layout(self) -> Layout:
        if self._pattern.layout is None:
            self._survey  # noqa: B018 (the first survey chooses it)
        assert self._pattern.layout is not None
        return self._pattern.layout

    def magnitude(self) -> float:
        return self._survey.largest + self._survey.total / self.size if self.values.size else 0.0

    def disc_box(self) -> Box | None:
        """A long row's disc would be far larger than the spectrum."""
        return None if self._layout.pieces else self._survey.box

    def diagonal(self) -> Array | None:
        if self.values.size > self.size or self._layout.pieces or self._survey.radius != 0:
            return None
        with self.backend.working():
            return self.apply(self.backend.xp.ones(self.size, dtype=self.dtype))

    def absolute_sums(self) -> tuple[float, float]:
        """A column's entries are rounded up to integers, whose sum does not depend on its order."""
        backend = self.backend
        cupy = backend.cupy
        largest = self._survey.largest
        if not 0 < largest < math.inf:
            return largest, largest
        with backend.working():
            sizes = abs(self.values)
            ones = cupy.ones(self.shape[1], self.dtype)
            of_rows = backend.largest(self.with_values(sizes).apply(ones))
            quanta = cupy.ceil(sizes.astype(float) / largest * _QUANTA).astype(np.uint64)
            of_columns = cupy.zeros(self.shape[1], np.uint64)
            cupy.add.at(of_columns, self._pattern.columns, quanta)
            return int(of_columns.max()) / _QUANTA * largest, of_rows

    # Products

    def apply(self, x: Array, out: Array | None = None) -> Array:
        out = self.backend.empty(self.size, self.dtype) if out is None else out
        return self._multiply(x, out, 1)

    def apply_block(self, x: Array) -> Array:
        width = x.shape[1]
        out = self.backend.empty((self.size, width), self.dtype)
        return self._multiply(self.backend.asarray(x, self.dtype), out, width)

    def _multiply(self, x: Array, out: Array, width: int) -> Array:
        kernels = self._kernels
        vectors = kernels.array(x, self.shape[1] * width), kernels.array(out, self.size * width)
        form = self._form(x, width)
        kernels.launch(f"{form.name}_product", form.blocks, *vectors, form.words)
        return out

    def recur(self, current: Array, previous: Array, term: Term, width: int = 1) -> Array:
        step = self._kernels.step(current, previous, self.size * width, term)
        form = self._form(current, width)
        self._kernels.launch(f"{form.name}_recurrence", form.blocks, step, form.words)
        return previous

    def _form(self, x: Array, width: int) -> _Form:
        """For the product with x. That with any long rows is made here."""
        layout = self._layout
        places = self.size * width
        if layout.offsets is not None:
            diagonals = self._diagonals
            diagonals.packed.precede_current_stream()
            return _Form("diagonals", blocks_for(places), Words(self.size, width, diagonals.words))
        pattern = self._pattern
        totals = None
        if layout.pieces:
            totals = self.backend.empty((layout.totals(self.size), width), self.dtype)
        entries = pattern.starts, pattern.columns, self.values, self._is_real
        words = Words(self.size, width, *entries, pattern.shift, pattern.limit, totals)
        for level, pieces in enumerate(layout.pieces):
            count = pieces.shape[0]
            blocks = blocks_for(_WARP * count * width)
            self._kernels.launch("sum_pieces", blocks, pieces, count, None if level else x, words)
        return _Form("csr", blocks_for(places << pattern.shift), words)

    @cached_property
    def _diagonals(self) -> _Diagonals:
        backend = self.backend
        offsets: Any = self._layout.offsets
        count = offsets.size
        runs = -(-self.size // _WARP), count
        masks = backend.empty(runs, np.uint32)
        constants = backend.empty(runs, self.values.dtype)
        diagonals = backend.empty((count, self.size), self.values.dtype)
        matrix = self._pattern.with_values(self.values)
        arguments = matrix, count, offsets, masks, constants, diagonals
        with unrecorded():
            kernels = self._pattern.kernels(self.values)
            kernels.launch("pack_diagonals", blocks_for(self.size), *arguments)
        words = Words(count, offsets, masks, constants, self._is_real, diagonals, self._is_real)
        return _Diagonals(words, Milestone(backend.cupy, backend.device))


class OnColumns(Operator):
    """The recurrence of a matrix on a flattened block of columns, with one pass for each term."""

    replayable = True

    def __init__(self, matrix: CsrMatrix, width: int) -> None:
        super().__init__(matrix.backend, matrix.size * width, matrix.dtype)
        self._matrix = matrix
        self._width = width

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        return self._matrix.recur(current, previous, term, self._width)
