"""The fused operations of the contract, as launches of the vector kernels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xpexp.backend import Array, Backend, Block, Term

from .launch import BATCH, THREADS, VECTORS, Module, Words, blocks_for

#: The most blocks in a reduction's first stage: enough to fill a device, few enough to add at once.
_REDUCTION_BLOCKS = 512
#: Rows are given room for this many more entries, so that one allocation serves the Krylov bases
#: of a step, whose lengths differ by a few.
_SPARE_ENTRIES = 64
#: With None for y, a pair stands for the entry of x that is largest.
_Pairs = Sequence[tuple[Any, Any]]


class FusedVectors(Backend):
    cupy: Any

    def module(self, name: str, dtype: Any, constants: Mapping[str, int] | None = None) -> Module:
        raise NotImplementedError

    def empty(self, shape: int | tuple[int, ...], dtype: Any) -> Any:
        with self.cupy.cuda.Device(self.device.id):
            return self.cupy.empty(shape, dtype)

    def block(self, count: int, size: int, dtype: Any) -> Block:
        room = self.empty(count * (size // _SPARE_ENTRIES + 1) * _SPARE_ENTRIES, dtype)
        return room[: count * size].reshape(count, size)

    def _plain(self, kernels: Module, x: Any, size: int) -> Array:
        return kernels.array(x.astype(kernels.dtype, order="C", copy=False), size)

    def _vector(self, kernels: Module, x: Any, size: int) -> Words:
        """The kernels read real vectors in either precision, so that mixing them costs no copy."""
        if x is None:
            return Words(None, 0)
        dtype = x.dtype if {x.dtype.char, kernels.dtype.char} <= {"f", "d"} else kernels.dtype
        x = x.astype(dtype, order="C", copy=False)
        return Words(kernels.array(x, size, dtype), int(dtype == np.float64))

    # Reductions

    def _dot_partials(self, pairs: _Pairs) -> tuple[Module, Any]:
        dtypes = (x.dtype for pair in pairs for x in pair if x is not None)
        kernels = self.module(VECTORS, np.result_type(np.float32, *dtypes))
        blocks = _reduction_blocks(max(x.size for x, _ in pairs))
        partial = self.empty((len(pairs), blocks), kernels.dtype)
        packed = [
            Words(*(self._vector(kernels, v, x.size) for v in (x, y)), x.size) for x, y in pairs
        ]
        for first in range(0, len(pairs), BATCH):
            batch = packed[first : first + BATCH]
            kernels.launch("dot_partials", blocks, partial[first:], len(batch), *batch)
        return kernels, partial

    def _gram_partials(self, block: Block, start: int, stop: int) -> tuple[Module, Any]:
        kernels = self.module(VECTORS, block.dtype)
        count = stop - start
        size = block.shape[1]
        partial = self.empty((2 * count, _reduction_blocks(size)), kernels.dtype)
        rows = kernels.array(block[start:stop], count * size)
        kernels.launch("gram_partials", (partial.shape[1], count), rows, size, partial)
        return kernels, partial

    def _add_partials(self, kernels: Module, partial: Any) -> Any:
        totals = self.empty(len(partial), kernels.dtype)
        kernels.launch("add_partials", len(partial), partial, partial.shape[1], totals)
        return totals

    def local_dots(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        return self._add_partials(*self._dot_partials(pairs))

    def local_gram(self, block: Block, start: int, stop: int) -> Array:
        return self._add_partials(*self._gram_partials(block, start, stop)).reshape(-1, 2)

    def dots(self, pairs: Sequence[tuple[Array, Array]]) -> np.ndarray:
        """The host has to wait anyway, so it adds up the parts."""
        if self.team is not Backend.team:
            return super().dots(pairs)
        return self.to_host(self._dot_partials(pairs)[1]).sum(axis=1)

    def largest(self, x: Any) -> float:
        if x.dtype.char not in "fdFD":
            return super().largest(x)
        parts = x.astype(x.dtype, order="C", copy=False).reshape(-1).view(np.finfo(x.dtype).dtype)
        local = abs(self.to_host(self._dot_partials([(parts, None)])[1])).max()
        if x.dtype.kind == "c" and local > np.sqrt(np.finfo(x.dtype).tiny):
            local = self.to_host(self.xp.max(abs(x)))  # which would flush a smaller one to zero
        return float(np.max(self.team.everyone(local)))

    def norms_and_largest(self, vectors: Sequence[Array], x: Any) -> tuple[list[float], float]:
        if self.team is not Backend.team or any(v.dtype.kind == "c" for v in (x, *vectors)):
            return super().norms_and_largest(vectors, x)
        *squares, peaks = self.to_host(
            self._dot_partials([*zip(vectors, vectors, strict=True), (x, None)])[1]
        )
        norms = [
            self._root(v, float(parts.sum())) for v, parts in zip(vectors, squares, strict=True)
        ]
        return norms, float(abs(peaks).max())

    def gram_schmidt(self, dots: Any, inverse: Array, out: Array) -> tuple[Array, Array]:
        if len(dots) > THREADS:
            return super().gram_schmidt(dots, inverse, out)
        return self._gram_schmidt(
            self.module(VECTORS, dots.dtype), dots.reshape(-1, 1), inverse, out
        )

    def _gram_schmidt(
        self, kernels: Module, partial: Any, old: Any, out: Array
    ) -> tuple[Array, Array]:
        width = len(partial) // 2 - 1
        limits = np.finfo(kernels.dtype)
        inverse = self.empty((width, width), kernels.dtype)
        kernels.launch(
            "gram_schmidt",
            1,
            *(kernels.array(partial, partial.size), partial.shape[1], width),
            *(kernels.array(old, len(old) ** 2), len(old), inverse),
            *(kernels.array(out, len(partial)), float(limits.eps), float(limits.tiny)),
        )
        return inverse, out

    def orthogonalise(
        self, block: Block, start: int, stop: int, inverse: Array, out: Array
    ) -> tuple[Array, Array]:
        if self.team is not Backend.team or stop - start > THREADS:
            return super().orthogonalise(block, start, stop, inverse, out)
        found = self._gram_schmidt(*self._gram_partials(block, start, stop), inverse, out)
        self.accumulate(block, start, out[: stop - start], block[stop - 1])
        return found

    # Linear combinations

    def combine(
        self, weights: Sequence[complex], vectors: Sequence[Array], dtype: Any = None
    ) -> Array:
        return self._combine(weights, vectors, vectors[0].dtype if dtype is None else dtype)

    def _combine(
        self, weights: Sequence[complex], vectors: Sequence[Any], dtype: Any, factor: Any = None
    ) -> Array:
        kernels = self.module(VECTORS, np.result_type(dtype, *(x.dtype for x in vectors)))
        size = vectors[0].size
        pairs = zip(weights, vectors, strict=True)
        terms = [Words(complex(weight), self._vector(kernels, x, size)) for weight, x in pairs]
        while True:
            batch = terms[:BATCH]
            terms = terms[BATCH:]
            narrow = not terms and kernels.dtype.kind == "f" and np.dtype(dtype) == np.float32
            out = self.empty(vectors[0].shape, np.float32 if narrow else kernels.dtype)
            last = None if terms or factor is None else self._plain(kernels, factor, 1)
            kernels.launch(
                "combine", blocks_for(size), out, int(narrow), size, len(batch), last, *batch
            )
            if not terms:
                return out.astype(dtype, copy=False)
            terms.insert(0, Words(1 + 0j, self._vector(kernels, out, size)))

    def add_deflated(
        self, base: Array, increments: Sequence[Array], dual: Array, direction: Array
    ) -> Array:
        kernels, partial = self._dot_partials([(dual, x) for x in increments])
        along = self.team.sum(self._add_partials(kernels, partial.reshape(1, -1)))
        weights = [1.0, *[1.0] * len(increments), -1.0]
        return self._combine(weights, [base, *increments, direction], base.dtype, along)

    def product_sum(
        self, factors: Sequence[Array], vectors: Sequence[Array], places: Any = None
    ) -> Array:
        kernels = self.module(VECTORS, vectors[0].dtype)
        size = vectors[0].size
        out = self.empty(vectors[0].shape, kernels.dtype)
        distinct = size
        if places is not None:
            places = kernels.array(places.astype(np.int64, order="C", copy=False), size, np.int64)
            distinct = factors[0].size
        pairs = [
            Words(self._plain(kernels, factor, distinct), self._plain(kernels, x, size))
            for factor, x in zip(factors, vectors, strict=True)
        ]
        for first in range(0, len(pairs), BATCH):
            batch = pairs[first : first + BATCH]
            kernels.launch(
                "product_sum", blocks_for(size), out, first, size, len(batch), places, *batch
            )
        return out

    def multiples(self, weights: Array, x: Array) -> Block:
        kernels = self.module(VECTORS, x.dtype)
        count = weights.size
        size = x.size
        rows = self.empty((count, size), x.dtype)
        inputs = self._plain(kernels, weights, count), count, size, self._plain(kernels, x, size)
        kernels.launch("multiples", blocks_for(size), rows, *inputs)
        return rows

    def accumulate(
        self, block: Block, start: int, weights: Array, target: Array | None = None
    ) -> Array:
        kernels = self.module(VECTORS, block.dtype)
        size = block.shape[1]
        keep = target is not None
        count = weights.shape[0] - 1 if keep else weights.shape[0]
        out = self.empty(size, block.dtype) if target is None else target
        rows = kernels.array(block[start : start + count], count * size)
        weights = self._plain(kernels, weights, weights.shape[0])
        kernels.launch(
            "accumulate",
            blocks_for(size),
            rows,
            weights,
            count,
            size,
            kernels.array(out, size),
            keep,
        )
        return out

    def augment(
        self, product: Array, x: Array, forcing: Block, rate: complex, out: Array | None = None
    ) -> Array:
        kernels = self.module(VECTORS, x.dtype)
        size = product.size
        whole = x.size
        out = self.empty(whole, x.dtype) if out is None else out
        kernels.launch(
            "augment",
            blocks_for(whole),
            *(self._plain(kernels, product, size), kernels.array(x, whole)),
            *(kernels.array(forcing, len(forcing) * size), len(forcing), size, whole),
            *(complex(rate), kernels.array(out, whole)),
        )
        return out

    def recurrence(self, product: Array, current: Array, previous: Array, term: Term) -> Array:
        kernels = self.module(VECTORS, current.dtype)
        size = current.size
        step = kernels.step(current, previous, size, term)
        kernels.launch("recurrence", blocks_for(size), step, self._plain(kernels, product, size))
        return previous


def _reduction_blocks(size: int) -> int:
    return min(max(blocks_for(size), 1), _REDUCTION_BLOCKS)
