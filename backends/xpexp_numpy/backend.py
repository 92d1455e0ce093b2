"""The contract on NumPy arrays."""

from __future__ import annotations

import contextlib
import math
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xpexp.backend import Array, Backend, Block, SparseOperator, Term
from xpexp.backend.contract import portable_kernel, scalar
from xpexp.backend.factors import Factors
from xpexp.typing import Solve

from . import threads
from .calling import arguments, vector_kernels

#: Below this length, copying vectors into one matrix costs less than a call for each.
_STACKED_SIZE = 600


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()


class NumpyBackend(Backend):
    """NumPy on the CPU."""

    kernels = {  # noqa: RUF012
        "shallow_water.stencil": "xpexp_numpy.shallow_water.stencil:CompiledStencil",
        "shallow_water.wide_stencil": "xpexp_numpy.shallow_water.wide_stencil:CompiledWideStencil",
    }

    def __init__(self) -> None:
        super().__init__(np, "cpu", "numpy")
        self._has_own_dots = type(self).local_dots is not NumpyBackend.local_dots

    def describe(self) -> str:
        count = threads.count()
        return f"{_processor()}, {count} thread{'s' * (count != 1)}"

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        threads.share_machine(local_size)
        return self

    def working(self) -> contextlib.AbstractContextManager[Any]:
        threads.recount()
        return super().working()

    def native(self, dtype: Any) -> Any:
        return dtype

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return np.asarray(x, dtype=dtype, order="C")

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def sparse(self, matrix: Any, dtype: Any) -> SparseOperator:
        from .csr import CsrMatrix

        return CsrMatrix(self, matrix.tocsr(), dtype)

    def solver(self, factors: Factors) -> Solve:
        return factors.solve

    def copy(self, x: Array) -> Array:
        return np.array(x)

    def norm(self, x: Any) -> float:
        if x.size >= threads.COMPILED_SIZE or self.team is not Backend.team or self._has_own_dots:
            return super().norms([x])[0]
        square = float(x.dot(x) if x.dtype.kind == "f" and x.ndim == 1 else np.vdot(x, x).real)
        return math.sqrt(square) if 1e-28 < square < 1e37 else self._root(x, square)

    def norms(self, vectors: Sequence[Array]) -> list[float]:
        if self.team is not Backend.team or self._has_own_dots:
            return super().norms(vectors)
        return [*map(self.norm, vectors)]

    def block(self, count: int, size: int, dtype: Any) -> Block:
        return np.empty((count, size), dtype)

    def local_dots(self, pairs: Sequence[tuple[Any, Any]]) -> Array:
        dot = vector_kernels().dot if threads.repays(pairs[0][0].size) else np.vdot
        dtype = np.result_type(*(x for pair in pairs for x in pair))
        return np.array([dot(x, y) for x, y in pairs], dtype)

    def local_gram(self, block: Block, start: int, stop: int) -> Array:
        if threads.repays(block.shape[1]):
            return vector_kernels().gram(block[start:stop])
        # Two matrix-vector products beat one thin matrix product, which BLAS would first repack.
        rows = block[start:stop]
        return np.array([rows @ rows[-2].conj(), rows @ rows[-1].conj()]).T.conj()

    def local_projections(self, block: Block, count: int, x: Any) -> Array:
        if threads.repays(x.size):
            return vector_kernels().projections(block[:count], x)
        if x.dtype.kind == "c":
            return block[:count].dot(x.conj()).conj()
        return block[:count].dot(x)

    def product_sum(
        self, factors: Sequence[Array], vectors: Sequence[Array], places: Array | None = None
    ) -> Array:
        if threads.repays(vectors[0].size):
            total, pairs = np.empty_like(vectors[0]), [*zip(factors, vectors, strict=True)]
            for first in range(0, len(pairs), 4):
                group = pairs[first : first + 4]
                padded = zip(*(group * 4)[:4], strict=True)
                vector_kernels().products(total, *padded, len(group), first > 0, places)
            return total
        if places is not None:
            return super().product_sum(factors, vectors, places)
        total = factors[0] * vectors[0]
        for i in range(1, len(factors)):
            total += factors[i] * vectors[i]
        return total

    def sampled_products(
        self, rows: Any, columns: Any, left: Block, right: Block, count: int
    ) -> Array:
        if not threads.repays(left.shape[1]):
            return np.vecdot(right[:count].T[columns], left[:count].T[rows])
        from .sparse_kernels import sampled_products

        out = np.zeros(rows.size, left.dtype)
        places = (x.view(f"u{x.itemsize}") for x in (rows, columns))
        sampled_products(*places, left[:count], right[:count], out)
        return out

    def combine(
        self, weights: Sequence[complex], vectors: Sequence[Array], dtype: Any = None
    ) -> Array:
        if not threads.repays(vectors[0].size):
            return _combine_short(weights, vectors, vectors[0].dtype if dtype is None else dtype)
        out = np.empty(vectors[0].size, vectors[0].dtype if dtype is None else dtype)
        factors = [complex(w) if out.dtype.kind == "c" else float(w.real) for w in weights]
        kernels = vector_kernels()
        if len(vectors) == 1:
            kernels.scale(out, factors[0], vectors[0])
        else:
            kernels.add_two(out, factors[0], vectors[0], factors[1], vectors[1])
        for factor, vector in zip(factors[2:], vectors[2:], strict=True):
            kernels.add_one(out, factor, vector)
        return out

    def accumulate(
        self, block: Block, start: int, weights: Any, target: Array | None = None
    ) -> Array:
        rows = block[start : start + len(weights) - (target is not None)]
        if threads.repays(block.shape[1]):
            out = np.empty(block.shape[1], block.dtype) if target is None else target
            vector_kernels().accumulate(rows, weights, out)
            return out
        if target is None:
            return weights.dot(rows)
        target *= weights[-1]
        target += weights[:-1].dot(rows)
        return target

    def recurrence(self, product: Array, current: Array, previous: Array, term: Term) -> Array:
        if not threads.repays(current.size):
            return super().recurrence(product, current, previous, term)
        vector_kernels().recurrence(product, current, previous, *arguments(term, current.dtype))
        return previous

    def kernel(self, name: str) -> Callable[..., Any]:
        return super().kernel(name) if threads.usable() else portable_kernel(name)


def _combine_short(weights: Sequence[complex], vectors: Sequence[Array], dtype: Any) -> Array:
    """On short vectors each NumPy call costs more than its arithmetic, so this makes few."""
    if len(vectors) > 2 and vectors[0].size < _STACKED_SIZE:
        stacked = np.array(vectors)
        if stacked.dtype == dtype and stacked.dtype.char in "dD":
            return np.array(weights, dtype).dot(stacked)
    total: Any = None
    for weight, vector in zip(weights, vectors, strict=True):
        if total is None:
            total = vector if weight == 1 and len(vectors) > 1 else scalar(weight) * vector
        elif weight == -1:
            total = total - vector
        else:
            total = total + (vector if weight == 1 else scalar(weight) * vector)
    return total if total.dtype == dtype else total.astype(dtype)
