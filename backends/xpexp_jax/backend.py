"""The contract on JAX's arrays."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from xpexp.backend import Array, Backend, SparseOperator
from xpexp.backend.autodiff import Entries, Pure, Rule, hidden_parameter
from xpexp.backend.library import Library
from xpexp.backend.sparse import DeviceCsr
from xpexp.errors import InputError, require_extra

jax: Any = require_extra("jax", "jax")

from . import derivatives  # noqa: E402 (it needs JAX)
from .compiler import Compiled  # noqa: E402
from .vectors import CompiledVectors  # noqa: E402


class JaxBackend(CompiledVectors, Library):
    """JAX on one device, by default its first.

    With `native`, JAX's own operations do the work, and neither NumPy's kernels nor CuPy's.
    """

    kernels = {  # noqa: RUF012
        "batch.compile": "xpexp_jax.batch:compiled",
        "batch.products": "xpexp_jax.batch:products",
        "batch.repeat": "xpexp_jax.batch:repeat",
    }

    def __init__(self, device: Any = None, native: bool = False) -> None:
        super().__init__(jax.numpy, device or jax.devices()[0], "jax")
        is_nvidia = "cuda" in self.device.client.platform_version
        cuda_index = self.device.local_hardware_id if is_nvidia else None
        self.choose_engine(native, self.device.platform == "cpu", cuda_index)

    def describe(self) -> str:
        return f"{self.device.device_kind}, {64 if jax.config.x64_enabled else 32} bits"

    def device_of(self, x: Any) -> Any:
        x = x.data if self.is_sparse(x) else x
        if isinstance(x, jax.core.Tracer):
            return self.device
        if not isinstance(x, jax.Array):
            return None
        if len(x.devices()) > 1:
            raise InputError(
                "an array is sharded over several devices; put it on one with device_put"
            )
        return next(iter(x.devices()))

    def on_device(self, device: Any) -> Backend:
        return self if device == self.device else _on(device)

    def for_rank(self, local_rank: int, local_size: int) -> Backend:
        if self.device.platform == "cpu":
            return self
        devices = jax.local_devices(backend=self.device.platform)
        return self.on_device(devices[local_rank % len(devices)])

    def free_bytes(self) -> int | None:
        memory = self.device.memory_stats() or {}
        return memory["bytes_limit"] - memory["bytes_in_use"] if "bytes_limit" in memory else None

    def synchronize(self) -> None:
        """A device runs its programs in order."""
        with jax.core.eval_context():
            (self.asarray(np.zeros(1, np.float32)) + 1).block_until_ready()

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Inside a caller's trace, operations on plain arrays must still give plain arrays."""
        inner = super().working() if self.engine is self else self.engine.working()
        # By default a GPU or a TPU rounds the factors of a float32 product to 10 bits or fewer.
        precision = (
            contextlib.nullcontext() if self.on_numpy else jax.default_matmul_precision("highest")
        )
        try:
            with jax.core.eval_context(), precision, inner:
                yield
        except jax.errors.UnexpectedTracerError as error:
            raise hidden_parameter() from error

    def is_tracked(self, x: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))

    def double_precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(True)

    def held_dtype(self, dtype: np.dtype) -> np.dtype:
        return self.native(dtype) if dtype.kind in "fc" else dtype

    def native(self, dtype: Any) -> Any:
        return jax.dtypes.canonicalize_dtype(dtype)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if isinstance(x, jax.core.Tracer):
            raise hidden_parameter()
        if not isinstance(x, jax.Array):
            x = np.array(x, dtype)  # a copy, since JAX may go on using the memory
        return jax.device_put(x if dtype is None else x.astype(self.native(dtype)), self.device)

    def to_host(self, x: Any) -> np.ndarray:
        if isinstance(x, jax.core.Tracer):
            raise hidden_parameter()
        return np.array(x)

    def inward(self, x: Any) -> Array:
        """JAX's rule holds: without its 64-bit mode, double precision becomes single."""
        found = super().inward(x)
        return self.engine.asarray(found, self.held_dtype(self.dtype_of(found)))

    # JAX runs on a stream that CuPy cannot use, and reuses freed memory in that stream's order. So
    # each library gets a copy in its own memory, and the original is held until that is made.

    def to_cupy(self, x: Any) -> Array:
        engine: Any = self.engine
        with engine.working():
            borrowed = engine.cupy.from_dlpack(x)
            own = engine.copy(borrowed)
            engine.synchronize()
        return own

    def from_cupy(self, x: Array) -> Any:
        engine = self.engine
        with engine.working(), jax.core.eval_context():
            # A row of a block need not be aligned as JAX requires.
            borrowed = jax.dlpack.from_dlpack(engine.copy(x))
            own = jax.numpy.array(borrowed, copy=True).block_until_ready()
        return self.asarray(own)

    def copy(self, x: Array) -> Array:
        return x

    def is_sparse(self, matrix: Any) -> bool:
        sparse = sys.modules.get("jax.experimental.sparse")
        return super().is_sparse(matrix) or (
            sparse is not None and isinstance(matrix, sparse.JAXSparse)
        )

    def sparse(self, matrix: Any, dtype: Any) -> SparseOperator:
        from .csr import CsrMatrix

        return CsrMatrix(self, self.own_csr(matrix), dtype)

    def csr_arrays(self, matrix: Any) -> tuple[Any, Any, Any]:
        from .csr import arrays_of

        _check_form(matrix)
        return arrays_of(matrix)

    def host_sparse(self, matrix: Any) -> Any:
        if isinstance(matrix, DeviceCsr):
            return matrix.on_host()
        if super().is_sparse(matrix):
            return matrix.tocsr()
        values, rows, columns, shape = self.entries(matrix)
        return scipy.sparse.csr_array((self.to_host(values), (rows, columns)), shape)

    def entries(self, matrix: Any) -> Entries:
        from jax.experimental import sparse

        _check_form(matrix)
        if isinstance(matrix, sparse.BCOO):
            rows, columns = np.array(matrix.indices).T.copy()
        else:
            columns = np.array(matrix.indices)
            starts = np.array(matrix.indptr)
            rows = np.searchsorted(starts, np.arange(len(columns)), "right") - 1
            rows = rows.astype(columns.dtype)
        # JAX pads a matrix with entries that lie outside it.
        inside = np.flatnonzero((rows < matrix.shape[0]) & (columns < matrix.shape[1]))
        values = matrix.data if len(inside) == len(rows) else matrix.data[inside]
        return Entries(values, rows[inside], columns[inside], matrix.shape)

    def flatten(self, tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        leaves, layout = jax.tree.flatten(tree)
        return leaves, layout.unflatten

    def stack(self, entries: Sequence[Any]) -> Any:
        return jax.numpy.asarray(entries)

    def attach(self, solve: Callable[[Sequence[Any]], Rule], inputs: Sequence[Any]) -> Any:
        return derivatives.attach(solve, inputs)

    def prepare(self, f: Pure) -> Pure:
        compiled = Compiled(f)

        def prepared(t: float, moving: tuple[Any, ...], fixed: tuple[Any, ...]) -> Any:
            value = compiled(t, self._readable(moving), fixed)
            return self.inward(value) if isinstance(value, jax.Array) else value

        return prepared

    def derivative(self, f: Pure, adjoint: bool) -> Callable[..., Callable[..., Any]]:
        compiled = Compiled(functools.partial(derivatives.vjp if adjoint else derivatives.jvp, f))

        def at(t: float, moving: tuple[Any, ...], fixed: tuple[Any, ...]) -> Callable[..., Any]:
            point = tuple(map(self.outward, moving))
            return lambda x: jax.tree.map(self.inward, compiled(t, point, fixed, self._readable(x)))

        return at

    def _readable(self, tree: Any) -> Any:
        """The engine's arrays as a compiled function takes them, which it does NumPy's."""
        return jax.tree.map(self.outward, tree) if self.on_cupy else tree


def _check_form(matrix: Any) -> None:
    from jax.experimental import sparse

    known = isinstance(matrix, sparse.BCOO | sparse.BCSR)
    if not known or matrix.ndim != 2 or matrix.n_sparse != 2:
        raise InputError("a sparse matrix must be a BCOO or a BCSR with two sparse axes")
    if isinstance(matrix.indices, jax.core.Tracer):
        raise derivatives.traced()


@functools.cache
def _on(device: Any) -> JaxBackend:
    return JaxBackend(device)
