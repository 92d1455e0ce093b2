"""The solution between steps.

Within a step it is the scheme's own formula at a fraction of the step, φ functions included. That
holds for stiff problems, where a polynomial through the ends would not. To keep it, polynomials are
fitted to that formula, as many as the tolerance takes.
"""

import bisect
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Backend, get_backend
from ...backend.contract import precision
from ...errors import InputError
from ...phi.call import read_times
from ...typing import ArrayLike
from ..integrator import Integrator
from ..polynomials import (
    BATCH_POINTS,
    POINTS_A_PIECE,
    TO_CHEBYSHEV,
    Batch,
    Piece,
    SeriesPath,
    fit,
    lagrange,
)
from ..tolerance import Tolerance
from .rows import Rows, is_writable, weighted

#: The polynomials follow the formula to no less than this many units of rounding.
_ROUNDING = 100
#: A piece is worth trying for every so many times. With its checks it costs as much as they would.
_TIMES_A_PIECE = 1.5 * POINTS_A_PIECE
#: The formula is asked for this many entries at a time, or for this many states if that is more.
#: Each call expands the step anew.
_CALL_ENTRIES = 2**18
_CALL_STATES = 3 * POINTS_A_PIECE


class Segment:
    """The latest accepted step."""

    def __init__(self, integrator: Integrator) -> None:
        assert integrator.latest is not None
        step, result = integrator.latest
        self.backend = integrator.system.backend
        self.smooth = result.smooth
        self.start = step.point.t
        self.end = step.end
        self._ends = step.point.y, result.y
        self._path = step.path(result)
        self._step_tolerance = integrator.tolerance
        self._dtype = step.point.dtype
        # The step keeps the old solver, so that asking for output does not change later steps.
        if not (isinstance(self._path, SeriesPath) and self._path.is_summed):
            integrator.solver = integrator.solver.fork()

    def time(self, fraction: float) -> float:
        return self.end if fraction == 1 else self.start + fraction * (self.end - self.start)

    @property
    def _tolerance(self) -> Tolerance:
        return self._step_tolerance.loosened(_ROUNDING * precision(self._dtype))

    @cached_property
    def pieces(self) -> list[Piece]:
        return list(fit(self._path, *self._ends, self._tolerance))

    @property
    def _states_a_call(self) -> int:
        entries = self._step_tolerance.count // self.backend.team.size
        return max(_CALL_ENTRIES // max(entries, 1), _CALL_STATES)

    def batches(self, times: np.ndarray) -> Iterator[Batch]:
        """The system's own states at `times`, which are in order and lie within the step."""
        fractions = np.minimum((times - self.start) / (self.end - self.start), 1)
        budget = len(times) / _TIMES_A_PIECE
        if isinstance(self._path, SeriesPath):
            budget = min(budget, self._path.worth_in_pieces)
        if "pieces" in vars(self):
            return self._from_pieces(iter(self.pieces), fractions)
        if budget < 1:
            return self._from_path(fractions)
        batch = self._states_a_call // POINTS_A_PIECE
        pieces = fit(self._path, *self._ends, self._tolerance, budget=budget, batch=batch)
        return self._from_pieces(pieces, fractions)

    def _from_pieces(self, pieces: Iterator[Piece], fractions: np.ndarray) -> Iterator[Batch]:
        """From the first piece that misses the tolerance on, the formula itself serves."""
        done = 0
        for piece in pieces:
            if not piece.passes or done == len(fractions):
                break
            stop = int(fractions.searchsorted(piece.end, "right"))
            if stop > done:
                table = self.backend.xp.stack(piece.states)
                for first in range(done, stop, BATCH_POINTS):
                    inside = fractions[first : min(first + BATCH_POINTS, stop)]
                    yield Batch(lagrange((inside - piece.start) / (piece.end - piece.start)), table)
            done = stop
        if done < len(fractions):
            yield from self._from_path(fractions[done:])

    def _from_path(self, fractions: np.ndarray) -> Iterator[Batch]:
        own = self._path.batches(fractions) if isinstance(self._path, SeriesPath) else None
        return self._one_by_one(fractions) if own is None else own

    def _one_by_one(self, fractions: np.ndarray) -> Iterator[Batch]:
        count = self._states_a_call
        for first in range(0, len(fractions), count):
            # Two times may round to one fraction.
            distinct, places = np.unique(fractions[first : first + count], return_inverse=True)
            states = self._path(distinct.tolist())
            table = self.backend.xp.stack([states[i] for i in places.tolist()])
            del states
            yield Batch(None, table)


class DenseSolution:
    """``sol(t)`` is the state at a time, or the states at several with time as the last axis.

    It holds numbers alone: threads may share it, and it can be pickled, which moves it to the
    host. Beyond the ends it extrapolates.
    """

    def __init__(self, backend: Backend, t: float, state: Array) -> None:
        self._backend = backend
        self._first = state
        #: For each piece: the times of its ends, and its states at the nodes as flattened rows.
        self._starts: list[float] = []
        self._ends: list[float] = []
        self._tables: list[Array] = []
        #: The ends of the steps.
        self.ts = [t]

    @property
    def t_min(self) -> float:
        return min(self.ts[0], self.ts[-1])

    @property
    def t_max(self) -> float:
        return max(self.ts[0], self.ts[-1])

    def _append(self, segment: Segment, end: float, decode: Callable[[Array], Array]) -> None:
        xp = self._backend.xp
        for piece in segment.pieces:
            start = segment.time(piece.start)
            stop = segment.time(piece.end)
            if start != stop:
                self._starts.append(start)
                self._ends.append(stop)
                table = xp.stack([decode(state) for state in piece.states])
                self._tables.append(xp.reshape(table, (len(piece.states), -1)))
        self.ts.append(end)

    def __call__(self, t: ArrayLike | Array) -> Array:
        times = read_times(t)
        if times.dtype.kind == "c":
            raise InputError("t must be real")
        backend = self._backend
        xp = backend.xp
        wanted = times.reshape(-1)
        shape = (*self._first.shape, *times.shape)
        if not (self._tables and wanted.size):
            first = self._first[..., None] if times.ndim else self._first
            return backend.copy(xp.broadcast_to(first, shape))
        with backend.working():
            rows = self._one_row(wanted[0]) if len(wanted) == 1 else self._rows(wanted)
            return xp.reshape(rows.T, shape)

    @property
    def _direction(self) -> float:
        return 1.0 if self._ends[0] > self._starts[0] else -1.0

    def _one_row(self, t: float) -> Array:
        last = len(self._ends) - 1
        if self._direction > 0:
            home = bisect.bisect_left(self._ends, t, hi=last)
        else:
            home = bisect.bisect_left(self._ends, -t, hi=last, key=operator.neg)
        x = (t - self._starts[home]) / (self._ends[home] - self._starts[home])
        return self._in_piece(home, np.array([x]), is_far=not -1 <= x <= 2)

    def _rows(self, times: np.ndarray) -> Array:
        """The flattened states. The times in one piece take one matrix product."""
        backend = self._backend
        ascending = self._direction * times
        order = None
        if (ascending[1:] < ascending[:-1]).any():
            order = np.argsort(ascending)
            ascending = ascending[order]
        batches = self._in_order(ascending)
        like = self._tables[0]
        if order is not None and is_writable(backend):
            whole = backend.xp.empty((len(times), like.shape[1]), dtype=like.dtype)
            done = 0
            for batch in batches:
                whole[backend.asarray(order[done : done + batch.shape[0]]), :] = batch
                done += batch.shape[0]
            return whole
        rows = Rows(backend, like, len(times))
        for batch in batches:
            rows.append(batch)
        if order is None:
            return rows.array()
        return backend.xp.take(rows.array(), backend.asarray(np.argsort(order)), axis=0)

    def _in_order(self, ascending: np.ndarray) -> Iterator[Array]:
        """Batches of rows, for times that have the sign with which the solution's ascend."""
        direction = self._direction
        last = len(self._ends) - 1
        # A time is far if it lies further outside than the nearest piece is long.
        earliest = direction * (2 * self._starts[0] - self._ends[0])
        latest = direction * (2 * self._ends[-1] - self._starts[-1])
        signed = operator.pos if direction > 0 else operator.neg
        done = 0
        while done < len(ascending):
            t = float(ascending[done])
            home = bisect.bisect_left(self._ends, t, hi=last, key=signed)
            start = direction * self._starts[home]
            end = direction * self._ends[home]
            if t < earliest:
                stop = int(ascending.searchsorted(earliest))
            elif t > latest:
                stop = len(ascending)
            else:
                stop = int(ascending.searchsorted(end if home < last else latest, "right"))
            stop = min(stop, done + BATCH_POINTS)
            x = (ascending[done:stop] - start) / (end - start)
            yield self._in_piece(home, x, is_far=not earliest <= t <= latest)
            done = stop

    def _in_piece(self, home: int, x: np.ndarray, is_far: bool) -> Array:
        """Far outside, a high degree would blow rounding up, so a cubic's terms above it serve."""
        backend = self._backend
        xp = backend.xp
        table = self._tables[home]
        if not is_far:
            return weighted(backend, lagrange(x), table)
        terms = weighted(backend, TO_CHEBYSHEV[:4], table)
        noise = _ROUNDING * precision(backend.dtype_of(table)) * xp.max(xp.abs(table), axis=0)
        terms = xp.where(xp.abs(terms) > noise, terms, xp.zeros_like(terms))
        return weighted(backend, np.polynomial.chebyshev.chebvander(2 * x - 1, 3), terms)

    def _reshape(self, shaped: Callable[[Array], Array]) -> None:
        """Give its states another shape. `shaped` takes the last axis of an array apart."""
        xp = self._backend.xp
        self._first = shaped(self._first)
        self._tables = [xp.reshape(shaped(table), table.shape) for table in self._tables]

    def __getstate__(self) -> dict[str, Any]:
        return self._moved(None, self._backend.to_host)

    def _moved(self, backend: Backend | None, move: Callable[[Array], Array]) -> dict[str, Any]:
        arrays = {"_first": move(self._first), "_tables": [*map(move, self._tables)]}
        return vars(self) | arrays | {"_backend": backend}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _backend=get_backend("numpy"))


def columns(backend: Backend, states: list[Array], like: Array) -> Array:
    """States along a new last axis. `like` gives the shape of none."""
    if states:
        return backend.xp.moveaxis(backend.xp.stack(states), 0, -1)
    return like[..., None][..., :0]
