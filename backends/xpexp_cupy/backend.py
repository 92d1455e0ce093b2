"""The contract on CuPy arrays."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xpexp.backend import Array, Backend, Block, OutOfMemoryError, SparseOperator, Term
from xpexp.backend.contract import scalar
from xpexp.backend.factors import Factors
from xpexp.typing import Solve

from .availability import check_compiler, working_cupy
from .csr import CsrMatrix
from .launch import VECTORS, Module, blocks_for, source

#: The most blocks in a reduction's first stage: enough to fill a device, few enough to add at once.
_REDUCTION_BLOCKS = 512


class CupyBackend(Backend):
    """CuPy on one GPU, by default the current one."""

    kernels = {  # noqa: RUF012
        "shallow_water.stencil": "xpexp_cupy.shallow_water.stencil:CudaStencil",
        "shallow_water.wide_stencil": "xpexp_cupy.shallow_water.wide_stencil:CudaWideStencil",
    }

    def __init__(self, device: int | None = None) -> None:
        self.cupy, xp, self.cupy_sparse = self.libraries()
        super().__init__(xp, self.cupy.cuda.Device(device), "cupy")
        self._modules: dict[tuple[str, np.dtype], Module] = {}
        self._others: dict[int, CupyBackend] = {}

    @staticmethod
    def libraries() -> tuple[Any, Any, Any]:
        """CuPy, its array-API namespace and its sparse matrices."""
        cupy = working_cupy()
        check_compiler(cupy)
        import array_api_compat.cupy
        import cupyx.scipy.sparse

        return cupy, array_api_compat.cupy, cupyx.scipy.sparse

    def describe(self) -> str:
        about = self.cupy.cuda.runtime.getDeviceProperties(self.device.id)
        memory = about["totalGlobalMem"] / 1e9
        return f"{about['name'].decode()}, {memory:.0f} GB, GPU {self.device.id}"

    def device_of(self, x: Any) -> Any:
        x = x.data if self.cupy_sparse.issparse(x) else x
        return x.device if isinstance(x, self.cupy.ndarray) else None

    def on_device(self, device: Any) -> Backend:
        if device.id != self.device.id and device.id not in self._others:
            self._others[device.id] = type(self)(device.id)
        return self._others.get(device.id, self)

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        device = self.cupy.cuda.Device(local_rank % self.cupy.cuda.runtime.getDeviceCount())
        device.use()
        return self.on_device(device)

    def synchronize(self) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        try:
            with super().working(), self.cupy.cuda.Device(self.device.id):
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise OutOfMemoryError(
                f"the GPU is out of memory ({error}); use a smaller problem or a smaller "
                "max_basis_bytes, more GPUs with MPI, or the numpy backend"
            ) from error

    def module(self, name: str, dtype: Any, constants: Mapping[str, int] | None = None) -> Module:
        key = name, np.dtype(dtype)
        if key not in self._modules:
            self._modules[key] = Module(self.cupy, source(*key, constants), key[1])
        return self._modules[key]

    def native(self, dtype: Any) -> Any:
        return np.dtype(dtype)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        with self.working():
            return self.cupy.asarray(x, dtype=dtype, order="C")

    def to_host(self, x: Array) -> np.ndarray:
        return self.cupy.asnumpy(x)

    def is_sparse(self, matrix: Any) -> bool:
        return super().is_sparse(matrix) or self.cupy_sparse.issparse(matrix)

    def sparse(self, matrix: Any, dtype: Any) -> SparseOperator:
        return CsrMatrix(self, matrix.tocsr(), dtype)

    def solver(self, factors: Factors) -> Solve:
        # A band's recurrence is serial, so the host is the place for it.
        if factors.superlu is None:
            return super().solver(factors)
        # It loads cuBLAS, which nothing else here needs.
        linalg = getattr(self.cupy_sparse, "linalg", None)
        linalg = linalg or importlib.import_module("cupyx.scipy.sparse.linalg")
        return linalg.SuperLU(factors.superlu).solve

    def block(self, count: int, size: int, dtype: Any) -> Block:
        return self.cupy.empty((count, size), dtype=dtype)

    def local_dots(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        kernels = self.module(VECTORS, np.result_type(*(x.dtype for pair in pairs for x in pair)))
        size = pairs[0][0].size
        blocks = min(max(blocks_for(size), 1), _REDUCTION_BLOCKS)
        partial = self.block(len(pairs), blocks, kernels.dtype)
        for slot, pair in enumerate(pairs):
            x, y = (kernels.array(self._as(v, kernels.dtype), size) for v in pair)
            kernels.launch("dot_partials", blocks, x, y, np.int64(size), partial, np.int32(slot))
        return self._add_partials(kernels, partial)

    def local_gram(self, block: Block, start: int, stop: int) -> Array:
        kernels, count, size = self.module(VECTORS, block.dtype), stop - start, block.shape[1]
        blocks = min(max(blocks_for(size), 1), _REDUCTION_BLOCKS)
        partial = self.block(2 * count, blocks, kernels.dtype)
        rows = kernels.array(block[start:stop], count * size)
        kernels.launch("gram_partials", (blocks, count), rows, np.int64(size), partial)
        return self._add_partials(kernels, partial).reshape(count, 2)

    def _add_partials(self, kernels: Module, partial: Array) -> Any:
        count, blocks = partial.shape
        totals = self.cupy.empty(count, dtype=kernels.dtype)
        kernels.launch("add_partials", count, partial, np.int32(blocks), totals)
        return totals

    def _as(self, x: Any, dtype: np.dtype) -> Array:
        return x.astype(dtype, order="C", copy=False)

    def combine(
        self, weights: Sequence[complex], vectors: Sequence[Array], dtype: Any = None
    ) -> Array:
        dtype = np.dtype(vectors[0].dtype if dtype is None else dtype)
        kernels = self.module(VECTORS, np.result_type(dtype, *(x.dtype for x in vectors)))
        size, is_real = vectors[0].size, kernels.dtype.kind == "f"
        out = self.cupy.empty(size, dtype=dtype if is_real else kernels.dtype)
        # The kernel reads real vectors in either precision, so that mixing them costs no copy.
        terms = [
            (kernels.dtype.type(scalar(weight)), self._as(x, x.dtype if is_real else kernels.dtype))
            for weight, x in zip(weights, vectors, strict=True)
        ]
        while terms:
            batch, terms = terms[:3], terms[3:]
            doubles = sum((x.dtype == np.float64) << k for k, (_, x) in enumerate(batch))
            padded = (batch * 3)[:3]
            operands = [v for w, x in padded for v in (w, kernels.array(x, size, x.dtype))]
            flags = np.int32(out.dtype == np.float32), np.int64(size), np.int32(len(batch))
            kernels.launch("combine", blocks_for(size), out, *flags, np.int32(doubles), *operands)
            if terms:
                terms.insert(0, (kernels.dtype.type(1), out))
        return self._as(out, dtype)

    def accumulate(
        self, block: Block, start: int, weights: Array, target: Array | None = None
    ) -> Array:
        kernels = self.module(VECTORS, block.dtype)
        size, keep = block.shape[1], target is not None
        count = weights.shape[0] - keep
        out = self.cupy.empty(size, dtype=block.dtype) if target is None else target
        kernels.launch(
            "accumulate",
            blocks_for(size),
            kernels.array(block[start : start + count], count * size),
            kernels.array(weights, count + keep),
            np.int32(count),
            np.int32(keep),
            np.int64(size),
            kernels.array(out, size),
        )
        return out

    def recurrence(self, product: Array, current: Array, previous: Array, term: Term) -> Array:
        kernels, size = self.module(VECTORS, current.dtype), current.size
        inputs = kernels.array(product, size), kernels.array(current, size)
        kernels.launch("recurrence", blocks_for(size), *inputs, *kernels.step(previous, size, term))
        return previous
