"""The contract on NumPy arrays."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array, Backend, Block, SparseOperator, Term

from . import threads

if TYPE_CHECKING:
    from xpexp.backend.stencil import Stencil, Tiles


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()


class NumpyBackend(Backend):
    """NumPy on the CPU."""

    def __init__(self) -> None:
        super().__init__(np, "cpu", "numpy")

    def describe(self) -> str:
        count = threads.count()
        return f"{_processor()}, {count} thread{'s' * (count != 1)}"

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        threads.share_machine(local_size)
        return self

    def native(self, dtype: Any) -> Any:
        return dtype

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return np.asarray(x, dtype=dtype, order="C")

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def sparse(self, matrix: Any, dtype: Any) -> SparseOperator:
        from .csr import CsrMatrix

        return CsrMatrix(self, matrix.tocsr(), dtype)

    def block(self, count: int, size: int, dtype: Any) -> Block:
        return np.empty((count, size), dtype)

    def local_dots(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        dot = threads.kernels().dot if threads.repays(pairs[0][0].size) else np.vdot
        dtype = np.result_type(*(x for pair in pairs for x in pair))
        return np.array([dot(x, y) for x, y in pairs], dtype)

    def local_gram(self, block: Block, start: int, stop: int) -> Array:
        if threads.repays(block.shape[1]):
            return threads.kernels().gram(block[start:stop])
        # Two matrix-vector products beat one thin matrix product, which BLAS would first repack.
        rows = block[start:stop]
        return np.array([rows @ rows[-2].conj(), rows @ rows[-1].conj()]).T.conj()

    def combine(
        self, weights: Sequence[complex], vectors: Sequence[Array], dtype: Any = None
    ) -> Array:
        if not threads.repays(vectors[0].size):
            return super().combine(weights, vectors, dtype)
        out = np.empty(vectors[0].size, vectors[0].dtype if dtype is None else dtype)
        factors = [complex(w) if out.dtype.kind == "c" else float(w.real) for w in weights]
        kernels = threads.kernels()
        if len(vectors) == 1:
            kernels.scale(out, factors[0], vectors[0])
        else:
            kernels.add_two(out, factors[0], vectors[0], factors[1], vectors[1])
        for factor, vector in zip(factors[2:], vectors[2:], strict=True):
            kernels.add_one(out, factor, vector)
        return out

    def accumulate(
        self, block: Block, start: int, weights: Array, target: Array | None = None
    ) -> Array:
        rows = block[start : start + len(weights) - (target is not None)]
        if threads.repays(block.shape[1]):
            out = np.empty(block.shape[1], block.dtype) if target is None else target
            threads.kernels().accumulate(rows, weights, out)
            return out
        if target is None:
            return weights @ rows
        target *= weights[-1]
        target += weights[:-1] @ rows
        return target

    def recurrence(self, product: Array, current: Array, previous: Array, term: Term) -> Array:
        if not threads.repays(current.size):
            return super().recurrence(product, current, previous, term)
        threads.kernels().recurrence(product, current, previous, *arguments(term, current.dtype))
        return previous

    def stencil(self, tiles: Tiles, dtype: Any) -> Stencil:
        if not threads.usable():
            return super().stencil(tiles, dtype)
        threads.kernels()
        from .stencil import CompiledStencil

        return CompiledStencil(self, tiles, dtype)


def arguments(term: Term, dtype: np.dtype) -> tuple[Any, ...]:
    """A term as the kernels take it, with its scalars in the precision of the vectors."""
    factors = np.array(term[:3], dtype)
    return factors, term.sums[term.first :], term.weights[term.first :]
