"""The contract on JAX's arrays."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from xpexp.backend import Array, Backend, SparseOperator, get_backend
from xpexp.backend.autodiff import Differentiable, Entries, Pure, Rule, hidden_parameter
from xpexp.errors import InputError, require_extra

jax: Any = require_extra("jax", "jax")

from . import derivatives  # noqa: E402 (it needs JAX)
from .compiler import Compiled  # noqa: E402


class JaxBackend(Differentiable):
    """JAX on one device, by default its first.

    With `native`, arrays on the CPU are worked on by JAX, as those on a GPU always are.
    """

    kernels = {  # noqa: RUF012
        "batch.compile": "xpexp_jax.batch:compiled",
        "batch.products": "xpexp_jax.batch:products",
        "batch.repeat": "xpexp_jax.batch:repeat",
    }

    def __init__(self, device: Any = None, native: bool = False) -> None:
        super().__init__(jax.numpy, device or jax.devices()[0], "jax")
        self.engine = self if native or self.device.platform != "cpu" else get_backend("numpy")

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

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Inside a caller's trace, operations on plain arrays must still give plain arrays."""
        inner = super().working() if self.engine is self else self.engine.working()
        try:
            with jax.core.eval_context(), inner:
                yield
        except jax.errors.UnexpectedTracerError as error:
            raise hidden_parameter() from error

    def is_tracked(self, x: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))

    def double_precision(self) -> contextlib.AbstractContextManager[Any]:
        home = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
        return home.enable_x64(True)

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

    def copy(self, x: Array) -> Array:
        return x

    def is_sparse(self, matrix: Any) -> bool:
        sparse = sys.modules.get("jax.experimental.sparse")
        return super().is_sparse(matrix) or (
            sparse is not None and isinstance(matrix, sparse.JAXSparse)
        )

    def sparse(self, matrix: Any, dtype: Any) -> SparseOperator:
        from .csr import CsrMatrix

        return CsrMatrix(self, self.host_sparse(matrix), dtype)

    def host_sparse(self, matrix: Any) -> Any:
        if super().is_sparse(matrix):
            return matrix.tocsr()
        values, rows, columns, shape = self.entries(matrix)
        return scipy.sparse.csr_array((self.to_host(values), (rows, columns)), shape)

    def entries(self, matrix: Any) -> Entries:
        from jax.experimental import sparse

        known = isinstance(matrix, sparse.BCOO | sparse.BCSR)
        if not known or matrix.ndim != 2 or matrix.n_sparse != 2:
            raise InputError("a sparse matrix must be a BCOO or a BCSR with two sparse axes")
        if isinstance(matrix.indices, jax.core.Tracer):
            raise derivatives.traced()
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
            value = compiled(t, moving, fixed)
            return self.inward(value) if isinstance(value, jax.Array) else value

        return prepared

    def derivative(self, f: Pure, adjoint: bool) -> Callable[..., Callable[..., Any]]:
        compiled = Compiled(functools.partial(derivatives.vjp if adjoint else derivatives.jvp, f))

        def at(t: float, moving: tuple[Any, ...], fixed: tuple[Any, ...]) -> Callable[..., Any]:
            point = tuple(map(self.outward, moving))
            return lambda x: jax.tree.map(self.inward, compiled(t, point, fixed, x))

        return at


@functools.cache
def _on(device: Any) -> JaxBackend:
    return JaxBackend(device)
