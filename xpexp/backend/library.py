"""What PyTorch's and JAX's backends share: which backend does their arithmetic, and where."""

from typing import Any

import numpy as np

from ..errors import BackendUnavailableError
from ..typing import Array, SparseMatrix
from .autodiff import Differentiable, Tensor
from .contract import Backend, is_scipy_sparse
from .costs import UNFUSED_DEVICE
from .registry import get_backend
from .sparse import DeviceCsr


def cuda_engine(index: int) -> Backend | None:
    """CuPy's backend on that GPU, if it works."""
    try:
        backend: Any = get_backend("cupy")
    except BackendUnavailableError:
        return None
    return backend.on_device(backend.cupy.cuda.Device(index))


class Library(Differentiable):
    """Its engine is NumPy's backend on the CPU, CuPy's on a CUDA device, and otherwise itself."""

    def choose_engine(self, native: bool, on_cpu: bool, cuda_index: int | None) -> None:
        #: Whether the engine is NumPy's.
        self.on_numpy = on_cpu and not native
        engine = get_backend("numpy") if self.on_numpy else None
        if cuda_index is not None and not native:
            engine = cuda_engine(cuda_index)
        self.engine = engine or self
        #: Whether it is CuPy's, to which arrays pass by DLPack.
        self.on_cupy = engine is not None and not self.on_numpy
        if not self.on_numpy:
            self.queues_work = True
            self.costs = UNFUSED_DEVICE

    def to_cupy(self, x: Tensor) -> Array:
        raise NotImplementedError

    def from_cupy(self, x: Array) -> Tensor:
        raise NotImplementedError

    def csr_arrays(self, matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The values, columns and row starts of the library's sparse matrix, on the device."""
        raise NotImplementedError

    def inward(self, x: Any) -> Array:
        if not self.on_cupy:
            return super().inward(x)
        if isinstance(x, np.ndarray | np.generic):
            return self.engine.asarray(x)
        return self.to_cupy(self.asarray(x))

    def outward(self, x: Array) -> Tensor:
        if self.on_cupy and self.engine.device_of(x) is not None:
            return self.from_cupy(x)
        return super().outward(x)

    def readable_sparse(self, matrix: Any) -> SparseMatrix:
        if self.on_numpy or is_scipy_sparse(matrix):
            return self.host_sparse(matrix)
        return self._csr(matrix, self.engine)

    def _csr(self, matrix: Any, backend: Backend) -> DeviceCsr:
        """In the arrays of this backend, or of its engine."""
        if isinstance(matrix, DeviceCsr):
            return matrix
        move = self.asarray if backend is self else self.inward
        values, columns, starts = map(move, self.csr_arrays(matrix))
        return DeviceCsr(backend, values, columns, starts, tuple(matrix.shape))

    def own_csr(self, matrix: Any) -> SparseMatrix:
        """What `sparse` is given, as SciPy's CSR matrix or as a `DeviceCsr` of this backend."""
        return matrix.tocsr() if is_scipy_sparse(matrix) else self._csr(matrix, self)
