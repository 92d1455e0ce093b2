"""The contract on NumPy arrays."""

from __future__ import annotations

import contextlib
import functools
import math
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xpexp.backend import Array, Backend, Block, Operator, SparseOperator, Term, Terms
from xpexp.backend.contract import Magnitudes, portable_kernel
from xpexp.backend.factors import Factors
from xpexp.errors import warn
from xpexp.typing import DTypeLike, Solve

from . import compiled, threads

#: The compiled kernels have the names and the arguments of their portable defaults.
_fused: Any = compiled.kernels or Backend(np)
_empty = np.empty if compiled.kernels is None else compiled.kernels.empty
#: From this many unknowns on, the want of compiled kernels is worth a warning.
_LARGE = 16_384
_CACHED_BYTES = 2**19
_HOST_KERNELS = (
    "phi_table",
    "graded_expm",
    "doubling_table",
    "table_action",
    "table_actions",
    "linear_remainder",
    "hessenberg_modes",
    "one_norm",
    "scaled_norm",
    "ritz_modes",
    "in_modes",
    "worst_errors",
    "shifted_bands",
    "arnoldi_vectors",
    "band_lu",
    "band_sweeps",
    "wide_product",
    "indices_in_bounds",
)


class _Working:
    """`Backend.working`. Within it the library's freed buffers are kept for their next use."""

    def __enter__(self) -> None:
        self._errors = np.errstate(all="ignore")
        self._errors.__enter__()
        _fused.enter_solver()

    def __exit__(self, *exception: object) -> None:
        _fused.leave_solver()
        self._errors.__exit__(None, None, None)


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()


@functools.cache
def _warn_of_slowness() -> None:
    warn(
        f"xpexp's CPU kernels are not built, so this runs several times slower: "
        f"{compiled.why_missing}",
        RuntimeWarning,
    )


class NumpyBackend(Backend):
    """NumPy on the CPU."""

    kernels = {  # noqa: RUF012
        "shallow_water.stencil": "xpexp_numpy.shallow_water.stencil:CompiledStencil",
        "shallow_water.wide_stencil": "xpexp_numpy.shallow_water.wide_stencil:CompiledWideStencil",
        "blocks.sampled": "xpexp_numpy.blocks:sampled",
        "batch.flow": "xpexp_numpy.batch.kernels:flow",
        "batch.resolvent": "xpexp_numpy.batch.kernels:CompiledResolvent",
        "shallow_water.adjoint_stencil": (
            "xpexp_numpy.shallow_water.stencil:CompiledAdjointStencil"
        ),
        "shallow_water.wide_adjoint_stencil": (
            "xpexp_numpy.shallow_water.wide_stencil:CompiledWideAdjointStencil"
        ),
        **{f"host.{name}": getattr(_fused, name) for name in _HOST_KERNELS if compiled.kernels},
    }

    def __init__(self) -> None:
        super().__init__(np, "cpu", "numpy")
        self._has_own_dots = type(self).local_dots is not NumpyBackend.local_dots

    def describe(self) -> str:
        if compiled.kernels is None:
            return f"{_processor()}, without compiled kernels ({compiled.why_missing})"
        count = threads.count()
        return f"{_processor()}, {count} {'thread' if count == 1 else 'threads'}"

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        threads.share_machine(local_size)
        return self

    def working(self) -> contextlib.AbstractContextManager[Any]:
        return super().working() if compiled.kernels is None else _Working()

    def native(self, dtype: Any) -> Any:
        return dtype

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        return np.asarray(x, dtype=dtype, order="C")

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def sparse(self, matrix: Any, dtype: Any) -> SparseOperator:
        from .csr import CsrMatrix

        if compiled.kernels is None and matrix.shape[0] >= _LARGE:
            _warn_of_slowness()
        return CsrMatrix(self, matrix.tocsr(), dtype)

    def dense_product(self, matrix: Any) -> Callable[[Array], Array]:
        # A smaller matrix stays in the second cache, where the traffic does not count.
        is_large = matrix.dtype.char in "fd" and matrix.nbytes > _CACHED_BYTES
        has_kernel = compiled.kernels is not None and matrix.flags.c_contiguous
        if is_large and has_kernel and _fused.is_symmetric(matrix):
            return functools.partial(_fused.symmetric_product, matrix)
        return super().dense_product(matrix)

    def solver(self, factors: Factors) -> Solve:
        return factors.solve

    def kernel(self, name: str) -> Callable[..., Any]:
        if compiled.kernels is None and name in NumpyBackend.kernels:
            _warn_of_slowness()
            return portable_kernel(name)
        return super().kernel(name)

    def copy(self, x: Array) -> Array:
        return np.array(x, order="C") if compiled.kernels is None else _fused.copy(x)

    def zeros(self, size: int, dtype: DTypeLike) -> Array:
        return _fused.zeros(size, dtype)

    def norm(self, x: Any) -> float:
        if self.team is not Backend.team or self._has_own_dots or compiled.kernels is None:
            return super().norms([x])[0]
        square = _fused.square(x)
        if 1e-22 < square < 1e37:  # which is safe in either precision
            return math.sqrt(square)
        return self._root(x, square)

    def norms(self, vectors: Sequence[Array]) -> list[float]:
        if self.team is not Backend.team or self._has_own_dots:
            return super().norms(vectors)
        return [*map(self.norm, vectors)]

    def largest(self, x: Any) -> float:
        if self.team is not Backend.team or compiled.kernels is None or x.dtype.char not in "fd":
            return super().largest(x)
        return _fused.magnitudes(x)[0]

    def magnitudes(self, x: Array) -> Magnitudes:
        if compiled.kernels is None or x.dtype.char not in "fd":
            return super().magnitudes(x)
        return Magnitudes(*_fused.magnitudes(x))

    def block(self, count: int, size: int, dtype: DTypeLike) -> Block:
        return _empty((count, size), dtype)

    def local_dots(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        return _fused.local_dots(pairs)

    def local_gram(self, block: Block, start: int, stop: int) -> Array:
        return _fused.local_gram(block, start, stop)

    def local_projections(self, block: Block, count: int, x: Array) -> Array:
        return _fused.local_projections(block, count, x)

    def gram_schmidt(self, dots: Array, inverse: Array, out: Array) -> tuple[Array, Array]:
        return _fused.gram_schmidt(dots, inverse, out)

    def combine(
        self, weights: Sequence[complex], vectors: Sequence[Array], dtype: Any = None
    ) -> Array:
        return _fused.combine(weights, vectors, dtype)

    def multiples(self, weights: Array, x: Array) -> Block:
        return _fused.multiples(weights, x)

    def mix(self, weights: Array, block: Block, sums: Block | None = None) -> Block:
        return _fused.mix(weights, block, sums)

    def accumulate(
        self, block: Block, start: int, weights: Array, target: Array | None = None
    ) -> Array:
        return _fused.accumulate(block, start, weights, target)

    def augment(
        self, product: Array, x: Array, forcing: Block, rate: complex, out: Array | None = None
    ) -> Array:
        return _fused.augment(product, x, forcing, rate, out)

    def recurrence(self, product: Array, current: Array, previous: Array, term: Term) -> Array:
        return _fused.recurrence(product, current, previous, term)

    def project_out(self, block: Block, count: int, x: Array) -> tuple[np.ndarray, float]:
        is_plain = self.team is Backend.team and not self._has_own_dots
        found = is_plain and _fused.project_out(block, count, x)
        return found or super().project_out(block, count, x)

    def recur_through(
        self, operator: Operator, current: Array, previous: Array, terms: Terms
    ) -> tuple[Array, Array]:
        """Every other step feeds the sums for two, which halves the passes over them."""
        if not operator.replayable:
            return super().recur_through(operator, current, previous, terms)
        if operator.recurs_in_one_call:
            return operator.recur_through(current, previous, terms)
        alpha, beta, gammas, sums, weights, firsts = terms
        last = len(gammas) - 1
        for k, gamma in enumerate(gammas):
            # The kernels take a `Term`, and after its fields the weights that are owed.
            term: Any
            if k % 2:
                term = alpha, beta, gamma, sums, weights[k], firsts[k - 1], weights[k - 1]
            elif k == last:
                term = alpha, beta, gamma, sums, weights[k], firsts[k]
            else:
                term = alpha, beta, gamma, sums, weights[k], len(sums)
            current, previous = operator.recur(current, previous, term), current
        return current, previous

    def product_sum(
        self, factors: Sequence[Array], vectors: Sequence[Array], places: Array | None = None
    ) -> Array:
        return _fused.product_sum(factors, vectors, places)

    def sampled_products(
        self, rows: Array, columns: Array, left: Sequence[Array], right: Sequence[Array]
    ) -> Array:
        return _fused.sampled_products(rows, columns, left, right)
