"""y' = A(t) y as a product of exponentials whose times are known beforehand.

Where every coefficient is constant between known times, one exponential for each piece is exact.
Otherwise `dt` gives the steps of a Magnus scheme. The exponentials of a stretch of steps are made
all at once, and only their products with the state are a loop.

An exponent of small norm is accurate to rounding. Any other is taken again in three pieces, as in a
stack, and the state is NaN from the first step at which the two disagree.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backend.autodiff import Entries, Tensor
from ...batch.exponential import move_axis
from ...batch.stacks import PIECES, compared, needs_no_check
from ...errors import InputError
from ...linalg.convert import is_function, read_array, with_args, working_dtype
from ...ode.call import IvpCall
from ...ode.run import OdeResult
from ...ode.sampled import Sampled
from ...ode.schemes import find_scheme
from ...ode.schemes.magnus import CF4, Magnus
from ...ode.systems.driven import DISSIPATIVE
from ...ode.systems.linear import terms_of
from ...phi.call import PhiCall
from ..bridge import Tape
from .backend import Traced, Untraceable
from .matrices import read_matrix, values_of
from .opaque import Options, opaque_sums
from .outcome import outcome
from .steps import SHORT_RUN, Kept, Stretches, check_is_fixed, edges_of, march, nearest, with_stops

#: With more unknowns than this, a dense exponential costs more than an action. It is for speed,
#: and moves benchmarks/traced.py.
_MOST_DENSE = 64
#: A stretch may hold this many entries of exponentials, if that is more steps than its usual share.
_STRETCH_ENTRIES = 2**18


class _Tolerance(NamedTuple):
    rtol: float
    atol: float


class _Operands(NamedTuple):
    """With the axes: step, sample within it, member, row, column. The last three may be 1."""

    #: For each term, its matrices, which are None if its samples are matrices.
    matrices: list[Any]
    #: For each term, the samples of its coefficient, which are None for 1.
    samples: list[Tensor | None]
    lengths: Tensor
    #: For each exponent of a step, its weights on the samples.
    weights: Tensor
    y0: Tensor
    kept: Kept


class Driven:
    """One call. Making it reads the call, and `result` runs it."""

    def __init__(self, backend: Traced, call: IvpCall, batch: bool, is_staged: bool) -> None:
        self._backend = backend
        self._call = call
        self._batch = batch
        self._tape = tape = Tape(backend.library)
        terms: list[Any] = [(None, call.A)] if is_function(call.A) else terms_of(call.A)
        self.coefficients = [f for _, f in terms]
        self._is_piecewise = all(
            f is None or (isinstance(f, Sampled) and not f.order) for f in self.coefficients
        )
        if call.dt is None and not self._is_piecewise:
            raise Untraceable("it has no dt, so that its steps depend on the values")
        check_is_fixed(tape, call, ["t_eval"])
        self._read_state()
        self._size = self._y0.shape[1]
        if not is_staged and self._size > _MOST_DENSE and not batch:
            raise Untraceable("the adjoint is faster")
        if not is_staged and call.dt is None and call.step_lengths.longest < math.inf:
            raise Untraceable("max_step asks for more steps than pieces")
        self._matrices = [
            None if A is None else self._read_term(A, f"term {j} of A")
            for j, (A, _) in enumerate(terms)
        ]
        self._read_schemes()
        self._read_steps()

    def _read_state(self) -> None:
        backend = self._backend
        self._tape.warn_if_narrowed("y0", self._call.y0)
        y0 = read_array(backend, self._tape.gathered(self._call.y0), "y0")
        self._shape = tuple(y0.shape)
        if y0.ndim - int(self._batch) not in (1, 2):
            wanted = "(B, n) or (B, n, k) for a batch" if self._batch else "(n,) or (n, k)"
            raise InputError(f"y0 must have shape {wanted}, not {self._shape}")
        y0 = backend.asarray(y0, working_dtype(backend.dtype_of(y0)))
        y0 = y0 if self._batch else y0[None, ...]
        self._y0 = y0 if y0.ndim == 3 else y0[..., None]
        if 0 in self._shape:
            raise Untraceable("y0 is empty")

    def _read_term(self, A: Any, name: str, is_dense: bool = False) -> Entries | Tensor:
        matrix = read_matrix(self._backend, A, self._size, name)
        if isinstance(matrix, Entries):
            if self._size > _MOST_DENSE and not self._batch and not is_dense:
                return matrix
            matrix = self._backend.tracing.dense(matrix)
        members = self._y0.shape[0]
        if tuple(matrix.shape[:-2]) not in ((), (1,), (members,)):
            raise InputError(
                f"{name} must be one matrix, or with batch=True one for each of the {members} "
                f"members, not of shape {tuple(matrix.shape)}"
            )
        return self._backend.xp.reshape(matrix, (-1, self._size, self._size))

    def _read_schemes(self) -> None:
        """With no method, cf4 is at hand as well, for a system that turns out to be dissipative."""
        scheme = find_scheme(self._call.method, "linear")
        if not isinstance(scheme, Magnus):
            raise Untraceable(f"{scheme.name} is no Magnus scheme")
        self._other_weights: np.ndarray | None = None
        if self._is_piecewise:
            self._nodes = np.array([0.5])
            self._weights = np.ones((1, 1))
            return
        self._nodes, self._weights = scheme._quadrature
        if self._call.method is None:
            nodes, rows = CF4._quadrature
            before = (0, len(self._weights) - len(rows)), (len(self._nodes), 0)
            self._other_weights = np.pad(rows, before)
            self._weights = np.pad(self._weights, ((0, 0), (0, len(nodes))))
            self._nodes = np.append(self._nodes, nodes)

    def _read_steps(self) -> None:
        call = self._call
        samples = [f for f in self.coefficients if isinstance(f, Sampled) and len(f.times) > 1]
        stops = [*call.break_times, *(t for f in samples for t in f.times.tolist())]
        edges = edges_of(call, () if self._batch else stops)
        times = call.output_times
        if times is None:
            is_short = self._batch or not call.span.length
            times = np.array([*dict.fromkeys(call.span)]) if is_short else edges
        if self._is_piecewise:
            edges = edges[[0, -1]]
        edges = with_stops(call, edges, [*stops, *times.tolist()])
        self._times = times
        self.steps = len(edges) - 1
        self._places = nearest(edges, times)
        entries = len(self._weights) * self._y0.shape[0] * self._size**2
        least = max(_STRETCH_ENTRIES // entries, min(SHORT_RUN, math.isqrt(self.steps)))
        self._stretches = Stretches.of(call, self.steps, least)
        self._edges = self._stretches.padded(edges)

    def sample_times(self) -> np.ndarray:
        """Those of all the steps, one after another."""
        return (self._edges[:-1, None] + np.diff(self._edges)[:, None] * self._nodes).ravel()

    def _sampled(self, f: Callable[..., Any], gives_matrices: bool) -> Tensor:
        """With time as the first axis."""
        backend = self._backend
        times = self.sample_times()
        if isinstance(f, Sampled):
            if f.values.ndim > 1 and not self._batch:
                raise InputError(
                    "a Sampled with several rows of values is for batch=True; pass one row"
                )
            return move_axis(backend.xp, backend.asarray(f(times)), -1, 0)
        f = with_args(f, self._call.args)
        backend.tracing.refuse_switches(f, np.array(times[0], self.real))
        timed = backend.tracing.timed(f, self.real)

        def value(t: Any) -> Tensor:
            found: Any
            if gives_matrices:
                found = self._read_term(timed(t), "A(t)", is_dense=True)
            else:
                found = read_array(backend, self._tape.gathered(timed(t)), "a coefficient's value")
            return backend.copy(found)

        return backend.tracing.each(value, times)

    @property
    def real(self) -> np.dtype:
        return np.finfo(self._backend.dtype_of(self._y0)).dtype

    def _by_step(self, samples: Tensor, gives_matrices: bool) -> Tensor:
        members = self._y0.shape[0]
        own = (self._size, self._size) if gives_matrices else ()
        if tuple(samples.shape[1:]) not in (own, (1, *own), (members, *own)):
            raise InputError(
                f"{'A(t) must return a matrix' if own else 'a coefficient must return a number'}, "
                f"or with batch=True one for each member, not shape {tuple(samples.shape[1:])}"
            )
        steps = len(self._edges) - 1
        return self._backend.xp.reshape(samples, (steps, len(self._nodes), -1, *(own or (1, 1))))

    def result(self, known: Sequence[Tensor | None] = ()) -> OdeResult:
        """`known` may hold each coefficient's values at `sample_times`."""
        backend = self._backend
        xp = backend.xp
        samples: list[Any] = list(known or [None] * len(self.coefficients))
        for j, (f, matrix) in enumerate(zip(self.coefficients, self._matrices, strict=True)):
            if f is not None:
                values = self._sampled(f, matrix is None) if samples[j] is None else samples[j]
                samples[j] = self._by_step(values, matrix is None)

        given = [values_of(x) for x in (*self._matrices, *samples) if x is not None]
        dtype = backend.dtype_of(self._y0)
        if any(backend.dtype_of(x).kind == "c" for x in given):
            dtype = np.promote_types(dtype, np.complex64)
        is_sparse = all(isinstance(matrix, Entries) for matrix in self._matrices)
        matrices = [self._converted(matrix, dtype, is_sparse) for matrix in self._matrices]
        samples = [x if x is None else backend.asarray(x, dtype) for x in samples]
        operands = _Operands(
            matrices,
            samples,
            backend.asarray(np.diff(self._edges), self.real),
            self._chosen_weights(matrices, samples),
            backend.asarray(self._y0, dtype),
            Kept.of(self._stretches, np.append(np.maximum(self._places - 1, 0), self.steps - 1)),
        )
        run = _states if is_sparse else backend.compiled(_states, ("backend", "tolerance"))
        at_start = int(np.sum(self._places == 0))
        values = run(backend, self._tolerance(dtype), operands)
        states = xp.concat([*[operands.y0[None, ...]] * at_start, values[at_start:-1]])
        states = xp.reshape(states, (len(self._times), *self._shape))
        end = xp.reshape(values[-1:], (1, *self._shape))
        y0 = xp.reshape(operands.y0, self._shape)
        evaluations = self.steps * len(self._nodes)
        return outcome(
            backend, self._call, self._times, states, end, y0, self.steps, evaluations, self._batch
        )

    def _converted(self, matrix: Any, dtype: np.dtype, stays_sparse: bool) -> Any:
        backend = self._backend
        if not isinstance(matrix, Entries):
            return None if matrix is None else backend.asarray(matrix, dtype)
        matrix = matrix._replace(values=backend.asarray(matrix.values, dtype))
        return matrix if stays_sparse else backend.tracing.dense(matrix)[None, ...]

    def _chosen_weights(self, matrices: list[Any], samples: list[Any]) -> Tensor:
        """cf6 goes back in time for a part of each step, which a fast decay does not survive."""
        backend = self._backend
        xp = backend.xp
        weights = backend.asarray(self._weights, self.real)
        if self._other_weights is None:
            return weights
        traces: Any = 0
        for matrix, values in zip(matrices, samples, strict=True):
            if matrix is None:
                traces = traces + xp.linalg.trace(values)
                continue
            if isinstance(matrix, Entries):
                zeros = xp.zeros_like(matrix.values)
                trace = xp.sum(xp.where(matrix.rows == matrix.columns, matrix.values, zeros))
            else:
                trace = xp.linalg.trace(matrix)
            traces = traces + (trace if values is None else trace * values[..., 0, 0])
        span = self._call.span
        means = xp.real(traces) * ((span.end - span.start) / self._size)
        other = backend.asarray(self._other_weights, self.real)
        return xp.where(xp.any(means < -DISSIPATIVE), other, weights)

    def _tolerance(self, dtype: np.dtype) -> _Tolerance:
        """That of each exponential, as for `phiv`."""
        options: Any = {"rtol": self._call.rtol, "atol": self._call.atol}
        action = PhiCall.read(self._call.A, [], **options)
        return _Tolerance(action.rtol_in(dtype), action.atol)


def _states(backend: Traced, tolerance: _Tolerance, operands: _Operands) -> Tensor:
    """Those after the kept steps."""
    xp = backend.xp
    weights = operands.weights[:, :, None, None, None]
    is_sparse = isinstance(operands.matrices[0], Entries)
    along = functools.partial(_by_actions if is_sparse else _by_exponentials, backend, tolerance)

    def advance(y: Tensor, rows: Sequence[Any]) -> tuple[Tensor, Tensor]:
        lengths, *samples = rows
        factors = []
        for values in samples:
            mixed = xp.sum(weights if values is None else weights * values[:, None, ...], axis=-4)
            factor = lengths[:, None, None, None, None] * mixed
            factors.append(xp.reshape(factor, (-1, *factor.shape[2:])))
        states = along(operands.matrices, factors, y)
        count = weights.shape[0]
        return states[-1], states[count - 1 :: count]

    rows = [operands.lengths, *operands.samples]
    return march(backend, advance, operands.y0, rows, operands.kept, calls_back=False)


def _by_exponentials(
    backend: Traced, tolerance: _Tolerance, matrices: list[Any], factors: list[Tensor], y: Tensor
) -> Tensor:
    """The state after each exponent, Σ factors[j][i] matrices[j]."""
    xp = backend.xp
    tracing = backend.tracing
    terms = [f if A is None else f * A for A, f in zip(matrices, factors, strict=True)]
    exponents = sum(terms[1:], terms[0])

    def exponentials(x: Tensor) -> Tensor:
        stack = xp.reshape(x, (-1, *x.shape[2:]))
        return xp.reshape(backend.kernel("batch.exponentials")(backend, stack), x.shape)

    def step(state: Tensor, row: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        state = tracing.products(row[0], state)
        return state, state

    states = tracing.scan(step, y, [exponentials(exponents)])[1]
    plain, found, start = map(tracing.detached, (exponents, states, y))

    def check() -> Tensor:
        again = xp.concat([start[None, ...], found[:-1]])
        parts = exponentials(plain * (1 / PIECES))
        for _ in range(PIECES):
            again = tracing.products(parts, again)
        first, second = (xp.reshape(x, (*x.shape[:2], -1)) for x in (found, again))
        misses = xp.logical_not(compared(backend, first, second, *tolerance).agree)
        return xp.cumulative_sum(xp.astype(misses, xp.int32), axis=0) == 0

    is_safe = needs_no_check(backend, plain, tolerance.rtol)
    passed = xp.ones_like(found[:, :, 0, 0], dtype=xp.bool)
    return backend.nan_unless(tracing.unless(is_safe, check, passed), states)


def _by_actions(
    backend: Traced, tolerance: _Tolerance, matrices: list[Any], factors: list[Tensor], y: Tensor
) -> Tensor:
    """The same for large sparse matrices, by `expmv` on the host, which adds repeated entries."""
    xp = backend.xp
    rows = xp.concat([A.rows for A in matrices])
    columns = xp.concat([A.columns for A in matrices])
    one = backend.asarray(np.ones((), np.finfo(backend.dtype_of(y)).dtype))
    options = Options(*tolerance)

    def step(state: Tensor, row: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        values = xp.concat([f[0, 0, 0] * A.values for A, f in zip(matrices, row, strict=True)])
        exponent = Entries(values, rows, columns, matrices[0].shape)
        state = opaque_sums(backend, exponent, [state[0]], one, options)[None, ...]
        return state, state

    return backend.tracing.scan(step, y, factors)[1]
