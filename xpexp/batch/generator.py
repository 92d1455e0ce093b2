"""A(t) = Σ f_j(t) A_j for a sweep. A function A(t) is one term, whose values are the matrices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..backend.contract import is_scipy_sparse
from ..backend.registry import move
from ..errors import InputError, InputTypeError
from ..linalg.convert import is_function, read_array, with_args
from ..ode.call import IvpCall
from ..ode.sampled import Sampled
from ..ode.systems.linear import terms_of

#: A is looked at this often over the span: coefficients, and a function that gives matrices.
_COEFFICIENT_SCAN = 10_000
_MATRIX_SCAN = 2000
_NUMBERS = float, int, complex


class SweptTerm(NamedTuple):
    #: Of the shape (B, n, n) or (1, n, n). None if the function gives the matrices.
    matrices: Array | None
    #: None for 1.
    function: Callable[[float], Any] | None


def exponents(
    backend: Backend,
    weights: Array,
    matrices: Sequence[Array | None],
    values: Sequence[Array | None],
) -> list[Array]:
    """Σ_m weights[i, m] A(t_m) for each i, from each term's matrices and its values at the t_m."""
    xp = backend.xp
    totals: list[Any] = [0] * weights.shape[0]
    for own, samples in zip(matrices, values, strict=True):
        factors = xp.sum(weights, axis=1) if samples is None else mixed(backend, weights, samples)
        for i, total in enumerate(totals):
            totals[i] = total + (factors[i, ...] if own is None else factors[i, ...] * own)
    return totals


def mixed(backend: Backend, weights: Array, samples: Array) -> Array:
    """Each row of weights applied along the first axis."""
    xp = backend.xp
    rows = backend.kernel("batch.products")(weights, xp.reshape(samples, (samples.shape[0], -1)))
    return xp.reshape(rows, (weights.shape[0], *samples.shape[1:]))


class Generator:
    def __init__(self, backend: Backend, call: IvpCall, y0: Array) -> None:
        self._backend = backend
        self._members = y0.shape[0]
        self._size = y0.shape[1]
        self.nfev = 0
        if is_function(call.A):
            self.scan = _MATRIX_SCAN
            terms = [SweptTerm(None, with_args(call.A, call.args))]
        else:
            self.scan = _COEFFICIENT_SCAN
            terms = [
                SweptTerm(
                    self._stored(A, f"term {j} of A"),
                    f if isinstance(f, Sampled | None) else with_args(f, call.args),
                )
                for j, (A, f) in enumerate(terms_of(call.A))
            ]
        start, end = call.span
        #: A few times at which to find out what A is like.
        self.probes = [start + fraction * (end - start) for fraction in (0.01, 0.382, 0.9)]
        seen = [term.matrices for term in terms if term.matrices is not None]
        seen += [self._values(term, self.probes) for term in terms if term.function is not None]
        self.dtype = backend.dtype_of(y0)
        if any(backend.dtype_of(x).kind == "c" for x in seen):
            self.dtype = np.promote_types(self.dtype, np.complex64)
        self.terms = [SweptTerm(self._own(term.matrices), term.function) for term in terms]

    def _own(self, matrices: Array | None) -> Array | None:
        if matrices is None:
            return None
        return self._backend.copy(self._backend.asarray(matrices, self.dtype))

    def _matrices(self, given: Any, name: str) -> Array:
        matrices = read_array(
            self._backend, given.toarray() if is_scipy_sparse(given) else given, name
        )
        square = (self._size, self._size)
        if tuple(matrices.shape) not in (square, (1, *square), (self._members, *square)):
            raise InputError(
                f"{name} must have the shape {square} or {(self._members, *square)}, since y0 has "
                f"{self._members} members of {self._size} unknowns, not {tuple(matrices.shape)}"
            )
        return self._backend.xp.reshape(matrices, (-1, *square))

    def _stored(self, given: Any, name: str) -> Array:
        matrices = self._matrices(given, name)
        xp = self._backend.xp
        if not self._backend.to_host(xp.all(xp.isfinite(matrices))):
            raise InputError(f"{name} contains NaN or Inf; its entries must be finite")
        return matrices

    def _coefficient(self, given: Any) -> Array:
        values = move(self._backend, given, "a coefficient's value")
        if tuple(values.shape) not in ((), (1,), (self._members,)):
            raise InputError(
                f"a coefficient must return a number, or one for each of the {self._members} "
                f"members, not shape {tuple(values.shape)}"
            )
        return self._backend.xp.reshape(values, (-1, 1, 1))

    def _values(self, term: SweptTerm, times: Sequence[float]) -> Array:
        backend = self._backend
        xp = backend.xp
        assert term.function is not None
        if isinstance(term.function, Sampled) and isinstance(term.function.values, np.ndarray):
            rows = term.function(np.array(times)).reshape(-1, len(times))
            self._coefficient(rows[:, 0])  # which checks that there is a row for each member
            return backend.asarray(rows.T[:, :, None, None])
        found: list[Any] = []
        is_plain = True
        for value in map(term.function, times):
            if term.matrices is None:
                value = backend.copy(self._matrices(value, "A(t)"))
                is_plain = False
            elif not isinstance(value, _NUMBERS):
                value = backend.copy(self._coefficient(value))
                is_plain = False
            found.append(value)
        if is_plain:
            return backend.asarray(np.array(found)[:, None, None, None])
        arrays = [x if getattr(x, "ndim", 0) else self._coefficient(x) for x in found]
        dtype = np.result_type(np.float32, *map(backend.dtype_of, arrays))
        return xp.stack(xp.broadcast_arrays(*(backend.asarray(x, dtype) for x in arrays)))

    def term_values(self, j: int, times: Sequence[float]) -> Array:
        """Term j's function at these times, in four axes: time, member, row and column."""
        values = self._values(self.terms[j], times)
        if self._backend.dtype_of(values).kind == "c" and self.dtype.kind != "c":
            raise InputTypeError("A turned complex for a real y0; pass a complex y0")
        return self._backend.asarray(values, self.dtype)

    def values(self, times: Sequence[float]) -> list[Array | None]:
        self.nfev += len(times)
        return [
            None if term.function is None else self.term_values(j, times)
            for j, term in enumerate(self.terms)
        ]

    @property
    def matrices(self) -> list[Array | None]:
        return [term.matrices for term in self.terms]
