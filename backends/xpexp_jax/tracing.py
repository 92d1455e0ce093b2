"""JAX's loops and primitives, for the plans that run inside its transforms."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xpexp.backend.autodiff import Entries, Lifted, Program, Tensor, Tracing, is_inside_jax_trace
from xpexp.errors import DerivativeError, InputError

from . import batch, closures, opaque, switches
from .exponential import frechet

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class LibraryTracing(Tracing):
    def is_staged(self, arrays: Sequence[Tensor]) -> bool:
        tracers = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.core.Tracer)]
        # That of a first derivative holds its value as `primal`.
        if any(isinstance(getattr(x, "primal", x), jax.core.Tracer) for x in tracers):
            return True
        return bool(tracers) and isinstance(jax.lax.neg(0), jax.core.Tracer)

    def may_track(self) -> bool:
        return is_inside_jax_trace()

    def has_values(self, x: Tensor) -> bool:
        return not isinstance(x, jax.core.Tracer)

    def constant(self, x: np.ndarray) -> Tensor:
        return jnp.asarray(x.astype(self.library.native(x.dtype)))

    def detached(self, x: Tensor) -> Tensor:
        return jax.lax.stop_gradient(x)

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        return batch.products(left, right)

    def exponentials(self, matrices: Tensor, portable: Callable[..., Tensor]) -> Tensor:
        return frechet.bind(matrices, portable=portable)

    def loop(self, step: Callable[[Any], Any], state: Any, count: Tensor) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), state)

    def scan(
        self, step: Callable[[Any, Any], tuple[Any, Tensor]], state: Any, rows: Sequence[Any]
    ) -> tuple[Any, Tensor]:
        return jax.lax.scan(step, state, rows)

    def checkpointed(self, f: Callable[..., Any], calls_back: bool) -> Callable[..., Any]:
        return jax.checkpoint(f, prevent_cse=False)

    def unless(self, is_needless: Tensor, check: Callable[[], Tensor], passed: Tensor) -> Tensor:
        return jax.lax.cond(is_needless, lambda: passed, check)

    def timed(self, f: Callable[..., Any], dtype: np.dtype) -> Callable[..., Any]:
        def timed(t: Tensor, *arguments: Any) -> Any:
            try:
                return f(t.astype(dtype), *arguments)
            except _NEEDS_VALUES as error:
                raise DerivativeError(
                    "under jit, vmap, scan or a second derivative, t and y are traced; write the "
                    "function with jax.numpy, and with jnp.where in place of an if on them"
                ) from error

        return timed

    def each(self, f: Callable[[Any], Tensor], rows: Any) -> Tensor:
        return jax.vmap(f)(jnp.asarray(rows))

    def entries(self, matrix: Any) -> Entries:
        from jax.experimental import sparse

        known = isinstance(matrix, sparse.BCOO | sparse.BCSR)
        if not known or matrix.ndim != 2 or matrix.n_sparse != 2:
            raise InputError("a sparse matrix must be a BCOO or a BCSR with two sparse axes")
        if isinstance(matrix, sparse.BCOO):
            rows, columns = jnp.asarray(matrix.indices).T
        else:
            columns = jnp.asarray(matrix.indices)
            rows = jnp.searchsorted(matrix.indptr, jnp.arange(len(columns)), "right") - 1
            rows = rows.astype(columns.dtype)
        # JAX pads a matrix with entries that lie outside it.
        inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
        values, rows, columns = (jnp.where(inside, x, 0) for x in (matrix.data, rows, columns))
        return Entries(values, rows, columns, matrix.shape)

    def dense(self, entries: Entries) -> Tensor:
        zeros = jnp.zeros(entries.shape, entries.values.dtype)
        return zeros.at[entries.rows, entries.columns].add(entries.values)

    def opaque(self, program: Program, operands: Sequence[Tensor]) -> Tensor:
        return opaque.value.bind(*operands, program=program)[0]

    def refuse_switches(self, f: Callable[..., Any], t: np.ndarray, *state: Tensor) -> None:
        switches.refuse(self.timed(f, t.dtype), t, *state)

    def lifted(self, f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> Lifted:
        return closures.lifted(f, examples[0])
