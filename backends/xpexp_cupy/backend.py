"""The contract on CuPy arrays."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from xpexp.backend import Array, Backend, Operator, SparseOperator, Terms
from xpexp.backend.costs import DEVICE
from xpexp.backend.factors import Factors
from xpexp.backend.summation import Summation
from xpexp.typing import Solve

from .availability import check_compiler, working_cupy
from .csr import CsrMatrix, OnColumns
from .graphs import Graphs, paired
from .launch import Module, source
from .streams import using_stream
from .summation import GraphSummation
from .vectors import FusedVectors
from .working import Working


class CupyBackend(FusedVectors):
    """CuPy on one GPU, by default the current one. Without `graphs`, every kernel is launched."""

    queues_work = True
    costs = DEVICE
    kernels = {  # noqa: RUF012
        "phi.table": "xpexp_cupy.functions:phi_table",
        "shallow_water.stencil": "xpexp_cupy.shallow_water.stencil:CudaStencil",
        "shallow_water.wide_stencil": "xpexp_cupy.shallow_water.wide_stencil:CudaWideStencil",
        "batch.flow": "xpexp_cupy.batch.kernels:flow",
        "batch.resolvent": "xpexp_cupy.batch.kernels:CudaResolvent",
        "shallow_water.adjoint_stencil": ("xpexp_cupy.shallow_water.stencil:CudaAdjointStencil"),
        "shallow_water.wide_adjoint_stencil": (
            "xpexp_cupy.shallow_water.wide_stencil:CudaWideAdjointStencil"
        ),
    }

    def __init__(self, device: int | None = None, graphs: bool = True) -> None:
        self.cupy, xp, self.cupy_sparse = self.libraries()
        super().__init__(xp, self.cupy.cuda.Device(device), "cupy")
        self.graphs = Graphs(self.cupy, graphs)
        self._modules: dict[tuple[str, np.dtype], Module] = {}
        #: One backend for each device, shared among them all.
        self._family: dict[int, CupyBackend] = {self.device.id: self}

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
        if device.id not in self._family:
            other = type(self)(device.id, not self.graphs.refusal)
            other._family = self._family
            self._family.setdefault(device.id, other)
        return self._family[device.id]

    def current(self) -> Backend:
        return self.on_device(self.cupy.cuda.Device())

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        device = self.cupy.cuda.Device(local_rank % self.cupy.cuda.runtime.getDeviceCount())
        device.use()
        return self.on_device(device)

    def free_bytes(self) -> int:
        with self.working():
            pool = self.cupy.get_default_memory_pool()
            free = self.device.mem_info[0]
            if limit := pool.get_limit():
                free = min(free, limit - pool.total_bytes())
            return free + pool.free_bytes()

    def synchronize(self) -> None:
        with self.working():
            self.cupy.cuda.get_current_stream().synchronize()

    def working(self) -> Working:
        return Working(self.cupy, self.device.id)

    @contextlib.contextmanager
    def on_stream(self, handle: int) -> Iterator[None]:
        """`working`, on the CUDA stream of another library."""
        with self.working(), using_stream(self.cupy, handle):
            yield

    def module(self, name: str, dtype: Any, constants: Mapping[str, int] | None = None) -> Module:
        key = name, np.dtype(dtype)
        if key not in self._modules:
            with self.working():
                self._modules[key] = Module(self.cupy, self.device, source(*key, constants), key[1])
        return self._modules[key]

    def native(self, dtype: Any) -> Any:
        return np.dtype(dtype)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, self.cupy.ndarray):
            if x.data.device_id != self.device.id:
                x = x.get()  # the devices need not reach each other
            elif dtype is None and type(x) is self.cupy.ndarray and x.flags.c_contiguous:
                return x
        with self.working():
            return self.cupy.asarray(x, dtype=dtype, order="C")

    def copy(self, x: Array) -> Array:
        with self.working():
            return self.cupy.array(x, order="C")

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
        if self.device.id not in factors.on_devices:
            # It loads cuBLAS, which nothing else here needs.
            linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
            with self.working():
                uploaded = linalg.SuperLU(factors.superlu)
            self.synchronize()  # another stream may be the next to use them
            factors.on_devices[self.device.id] = uploaded.solve
        return factors.on_devices[self.device.id]

    def recur_through(
        self, operator: Operator, current: Array, previous: Array, terms: Terms
    ) -> tuple[Array, Array]:
        single = operator.single
        if type(single) is CsrMatrix and single.size:
            operator = OnColumns(single, operator.size // single.size)
        if not operator.replayable:
            return super().recur_through(operator, current, previous, terms)
        if self.graphs.replay(operator, current, previous, terms):
            return (previous, current) if len(terms.gammas) % 2 else (current, previous)
        term: Any
        for term in paired(terms):
            current, previous = operator.recur(current, previous, term), current
        return current, previous

    def summation(self, operator: Operator, first: Array, terms: Terms) -> Summation:
        if not operator.replayable or self.team is not Backend.team:
            return super().summation(operator, first, terms)
        return GraphSummation(operator, first, terms)
