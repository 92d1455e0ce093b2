"""y' = d y + N(t, y) with fixed steps, by any `SemilinearTableau`.

With a diagonal d, each stage is a sum of its sources u, N(u), D_2, D_3, ..., each times an array of
weights. These are made once for each length of step. The sum for the solution, taken to a fraction
of the step, gives the states between the steps.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...backend import Backend, get_backend
from ...backend.autodiff import Tensor
from ...errors import InputError, InputTypeError
from ...linalg.convert import read_array, with_args, working_dtype
from ...linalg.operators import Diagonal
from ...linalg.phi_scalar import phis
from ...ode.assemble import on_one_column
from ...ode.call import IvpCall
from ...ode.control.fixed import SNAP
from ...ode.run import OdeResult
from ...ode.schedule import BREAK_MARGIN
from ...ode.schemes import SemilinearTableau, find_scheme
from ..bridge import Tape
from .backend import Traced, Untraceable
from .outcome import outcome
from .steps import SHORT_RUN, Kept, Stretches, check_is_fixed, edges_of, march, nearest

#: The weights for a known d of up to this many entries are made on the host, and compiled in as
#: constants. It is for the time that compiling takes, and moves benchmarks/traced.py.
_HOST_ENTRIES = 2**14
#: Where the library has no checkpoints for it, a long run keeps at most this many entries of its
#: stages. Beyond that the adjoint takes its place, if it can.
_MOST_KEPT_ENTRIES = 2**24


def take_step(
    weighted_sum: Callable[[Tensor, Sequence[Tensor]], Tensor],
    fun: Callable[[Any, Tensor], Tensor],
    tables: Sequence[Tensor],
    times: Any,
    y: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """The state after the step, and its sources. `times` are those of its start and its stages."""
    first = fun(times[0], y)
    sources = [y, first]
    for i, table in enumerate(tables[:-1]):
        sources.append(fun(times[i + 1], weighted_sum(table, sources)) - first)
    return weighted_sum(tables[-1], sources), sources


class _Term(NamedTuple):
    """φ_k(c h d) times a number for each source, and times h unless k is 0."""

    k: int
    c: float
    row: np.ndarray


def _sums_of(scheme: SemilinearTableau) -> list[list[_Term]]:
    """The terms of each stage, and last those of the solution."""
    sums = []
    stages = zip([*scheme.nodes, 1.0], scheme.terms_by_stage(scheme.weights), strict=True)
    for i, (node, terms) in enumerate(stages):
        unit = np.eye(i + 2)
        own = [_Term(k, c, np.pad(row, (2, i - len(row)))) for k, c, row in terms]
        sums.append([_Term(0, node, unit[0]), _Term(1, node, node * unit[1]), *own])
    return sums


def _tables(
    backend: Backend, sums: list[list[_Term]], d: Tensor, h: Tensor, fractions: Tensor
) -> list[Tensor]:
    """For each sum, the weights with the axes: entry of `h`, source, and those of `d`.

    They take it to a fraction s of its step, where φ_k(z) becomes s^k φ_k(s z).
    """
    xp = backend.xp
    real = backend.dtype_of(h)
    ones = (1,) * d.ndim
    h = xp.reshape(h, (-1, 1, *ones))
    s = xp.reshape(fractions, (-1, 1, *ones))

    def along_axis(values: Any) -> Tensor:
        return backend.asarray(np.reshape(values, (-1, *ones)), real)

    nodes = sorted({term.c for terms in sums for term in terms})
    order = max(term.k for terms in sums for term in terms)
    values = phis(s * h * along_axis(nodes) * d, order, xp)
    values[1:] = [h * s**k * values[k] for k in range(1, order + 1)]
    return [
        sum(along_axis(row) * values[k][:, nodes.index(c), None, ...] for k, c, row in terms)
        for terms in sums
    ]


class Semilinear:
    """One call. Making it reads the call, and `result` runs it."""

    def __init__(self, backend: Traced, call: IvpCall, is_staged: bool) -> None:
        self._backend = backend
        self._call = call
        self._tape = tape = Tape(backend.library)
        if call.form == "general" or not isinstance(call.linear, Diagonal):
            raise Untraceable("it has no linear=Diagonal(d), for which d may be zero")
        if call.dt is None:
            raise Untraceable("it has no dt, so that its steps depend on the values")
        check_is_fixed(tape, call, () if is_staged else ["t_eval"])
        scheme = find_scheme(call.method, "semilinear")
        if not isinstance(scheme, SemilinearTableau):
            raise Untraceable(f"{scheme.name} is no SemilinearTableau")
        self._nodes: np.ndarray = np.array([0, *scheme.nodes], float)
        self._sums: list[list[_Term]] = _sums_of(scheme)
        self._dt: float = call.step_lengths.fixed or 0.0
        self._read_operands(call.linear)

        self._edges: np.ndarray = edges_of(call, call.break_times)
        self.steps: int = len(self._edges) - 1
        self._stretches: Stretches = Stretches.of(call, self.steps)
        entries = self.steps * len(self._nodes) * math.prod(self.y0.shape)
        if not is_staged and self.steps > SHORT_RUN and entries > _MOST_KEPT_ENTRIES:
            raise Untraceable("its stages would fill the memory")
        self._padded: np.ndarray = self._stretches.padded(self._edges)
        self._read_outputs()
        #: The last step is kept as well, since it shows whether the run has failed.
        self.wanted: np.ndarray = np.append(self._output_steps, self.steps - 1)

    def _read_operands(self, linear: Diagonal) -> None:
        backend = self._backend
        tape = self._tape
        tape.warn_if_narrowed("y0", self._call.y0)
        tape.warn_if_narrowed("linear", linear)
        y0 = read_array(backend, tape.gathered(self._call.y0), "y0")
        if y0.ndim == 0:
            raise InputError("y0 must be an array, not a number; pass one unknown as [y0]")
        given = tape.gathered(linear.d)
        on_host = not tape.is_tracked(given) and (
            not tape.owns(given) or backend.tracing.has_values(given)
        )
        d = read_array(get_backend("numpy") if on_host else backend, given, "linear")
        shape = tuple(y0.shape)
        if tuple(d.shape) == (math.prod(shape),):
            d = d.reshape(shape)  # type: ignore[attr-defined]
        padded = (1,) * (len(shape) - d.ndim) + tuple(d.shape)
        if d.ndim > len(shape) or any(m not in (1, n) for m, n in zip(padded, shape, strict=False)):
            raise InputError(
                f"the diagonal of linear has the shape {tuple(d.shape)}, which does not broadcast "
                f"to the state's, {shape}"
            )
        self._d: Any = d.reshape(padded)  # type: ignore[attr-defined]
        dtype = working_dtype(backend.dtype_of(y0))
        self._is_complex = backend.dtype_of(d).kind == "c"
        if self._is_complex:
            dtype = np.promote_types(dtype, np.complex64)
        self.y0 = backend.asarray(y0, dtype)
        self._dtype = backend.dtype_of(self.y0)
        self.real = np.finfo(self._dtype).dtype

    def _read_outputs(self) -> None:
        """For each, a step and the fraction of it."""
        call = self._call
        edges = self._edges
        self._times: Any = self._tape.gathered(call.t_eval)
        #: Whether any lies within a step, so that the sources are kept in place of the states.
        self.keeps_sources = self._tape.is_tracked(self._times)
        if self.keeps_sources:
            if self._times.ndim != 1:
                raise InputError("t_eval must be a one-dimensional sequence of real times")
            self._output_steps: np.ndarray = np.arange(self.steps)
            return
        self._times = call.output_times
        if self._times is None:
            self._times = edges if call.span.length else edges[:1]
        self._places = nearest(edges, self._times)
        gaps = abs(edges[self._places] - self._times)
        self.keeps_sources = bool(np.any(gaps > SNAP * self._dt))
        if self.keeps_sources:
            direction = call.span.direction
            self._output_steps = np.searchsorted(direction * edges[1:-1], direction * self._times)
        else:
            self._output_steps = np.maximum(self._places - 1, 0)

    def _weights(self, sums: list[list[_Term]], h: Any, fractions: Any) -> list[Tensor]:
        backend = self._backend
        dtype = self._dtype if self._is_complex else self.real
        is_known = all(isinstance(x, np.ndarray) for x in (self._d, h, fractions))
        if is_known and self._d.size * len(h) <= _HOST_ENTRIES:
            host = get_backend("numpy")
            with host.working():
                return [
                    backend.asarray(x, dtype) for x in _tables(host, sums, self._d, h, fractions)
                ]
        h, fractions = (backend.asarray(x, self.real) for x in (h, fractions))
        return _tables(backend, sums, backend.asarray(self._d, dtype), h, fractions)

    @cached_property
    def _lengths(self) -> np.ndarray:
        """Those that differ from dt by rounding alone are dt, so that they share their weights."""
        h = self._call.span.direction * self._dt
        lengths = np.diff(self._padded)
        is_whole = abs(lengths - h) <= SNAP * abs(h) + 2 * np.spacing(abs(self._padded).max())
        return np.where(is_whole, h, lengths)

    def tables(self) -> tuple[list[Tensor], np.ndarray]:
        """The weights for each length of step, and for each step the index of its length."""
        lengths, kinds = np.unique(self._lengths, return_inverse=True)
        return self._weights(self._sums, lengths, np.ones(len(lengths))), kinds

    def stage_times(self) -> np.ndarray:
        """For each step. They lie within the span, and on the step's own side of any break."""
        call = self._call
        starts = self._padded[:-1]
        times = starts[:, None] + self._lengths[:, None] * self._nodes
        breaks = np.array(call.break_times)
        margins = BREAK_MARGIN * np.spacing(abs(breaks).astype(self.real))
        earliest = np.maximum(np.append(-np.inf, breaks + margins), min(call.span))
        latest = np.minimum(np.append(breaks - margins, np.inf), max(call.span))
        following = np.searchsorted(breaks, starts + self._lengths / 2)[:, None]
        return np.clip(times, earliest[following], latest[following])

    def _fun(self) -> Callable[[Any, Tensor], Tensor]:
        call = self._call
        backend = self._backend
        given: Any = call.fun
        if call.vectorized:
            given = functools.partial(on_one_column, given)
        given = with_args(given, call.args)
        backend.tracing.refuse_switches(given, np.array(call.span.start, self.real), self.y0)
        # It may overwrite its argument, and fill one array again and again.
        timed = backend.tracing.timed(lambda t, y: given(t, backend.copy(y)), self.real)
        return lambda t, y: backend.copy(self.checked(timed(t, y)))

    def checked(self, result: Any) -> Tensor:
        """What `fun` has returned, like the state."""
        y0 = self.y0
        if type(result) is type(y0) and result.shape == y0.shape and result.dtype == y0.dtype:
            return result
        backend = self._backend
        value = read_array(backend, self._tape.gathered(result), "the result of fun")
        if value.shape != y0.shape and not (value.ndim == 0 and math.prod(y0.shape) == 1):
            raise InputError(
                f"fun returned shape {tuple(value.shape)} for a state of shape {tuple(y0.shape)}"
            )
        if backend.dtype_of(value).kind == "c" and self._dtype.kind != "c":
            raise InputTypeError("fun returned complex values for a real y0; pass a complex y0")
        return backend.xp.reshape(backend.asarray(value, self._dtype), y0.shape)

    def result(self) -> OdeResult:
        backend = self._backend
        tracing = backend.tracing
        fun = self._fun()
        tables, kinds = self.tables()
        is_uniform = not kinds.any()
        if is_uniform:
            tables = [table[0] for table in tables]

        def step(y: Tensor, row: Sequence[Any]) -> tuple[Tensor, Tensor]:
            times, kind = row
            own = tables if is_uniform else [table[kind] for table in tables]
            y, sources = take_step(tracing.weighted_sum, fun, own, times, y)
            return y, backend.xp.stack(sources) if self.keeps_sources else y

        rows = self.stage_times(), None if is_uniform else kinds
        kept = Kept.of(self._stretches, self.wanted)
        advance = functools.partial(tracing.scan, step)
        return self.finished(march(backend, advance, self.y0, rows, kept, calls_back=True))

    def finished(self, values: Tensor) -> OdeResult:
        """From the states after the `wanted` steps, or from their sources."""
        backend = self._backend
        xp = backend.xp
        if self.keeps_sources:
            states = self._between(values[:-1])
        else:
            at_start = int(np.sum(self._places == 0))
            states = xp.concat([*[self.y0[None, ...]] * at_start, values[at_start:-1]])
        evaluations = self.steps * len(self._nodes)
        return outcome(
            backend, self._call, self._times, states, values[-1:], self.y0, self.steps, evaluations
        )

    def _between(self, sources: Tensor) -> Tensor:
        backend = self._backend
        xp = backend.xp
        span = self._call.span
        times: Any = self._times
        steps = self._output_steps
        starts: Any = self._padded
        lengths: Any = np.where(self._lengths == 0, np.finfo(self.real).tiny, self._lengths)
        if self._tape.owns(times):
            times = xp.astype(times, backend.native(self.real))
            starts, lengths = (backend.asarray(x, self.real) for x in (starts, lengths))
            inner_edges = span.direction * starts[1 : self.steps]
            steps = xp.searchsorted(inner_edges, span.direction * backend.tracing.detached(times))
            is_inside = (times >= min(span)) & (times <= max(span))
            sources = backend.nan_unless(is_inside, sources[steps])
        h = lengths[steps]
        [weights] = self._weights(self._sums[-1:], h, (times - starts[steps]) / h)
        return xp.sum(weights * sources, axis=1)
