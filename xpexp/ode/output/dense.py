"""The solution between steps.

Within a step it is the scheme's own formula at a fraction of the step, φ functions included. That
holds for stiff problems, where a polynomial through the ends would not. To keep it, polynomials are
fitted to that formula, as many as the tolerance takes.
"""

import bisect
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Backend, get_backend
from ...backend.contract import precision
from ...errors import InputError
from ...phi.call import read_times
from ...typing import ArrayLike
from ..integrator import Integrator
from ..polynomials import POINTS_A_PIECE, TO_CHEBYSHEV, Piece, fit, lagrange

#: The polynomials follow the formula to no less than this many units of rounding.
_ROUNDING = 100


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
        self._tolerance = integrator.tolerance.loosened(_ROUNDING * precision(step.point.dtype))
        # The step keeps the old solver, so that asking for output does not change later steps.
        integrator.solver = integrator.solver.fork()

    def time(self, fraction: float) -> float:
        return self.end if fraction == 1 else self.start + fraction * (self.end - self.start)

    @cached_property
    def pieces(self) -> list[Piece]:
        return list(fit(self._path, *self._ends, self._tolerance))

    def states(self, times: Sequence[float]) -> list[Array]:
        """The system's own states at `times`, which are in order and lie within the step."""
        found = {self.start: self._ends[0], self.end: self._ends[1]}
        inner = [t for t in times if t not in found]
        wanted = np.minimum((np.array(inner) - self.start) / (self.end - self.start), 1)
        values: list[Array] = []
        if inner and "pieces" not in vars(self) and len(inner) > 4 * POINTS_A_PIECE:
            # Many times are cheaper from polynomials, unless those need more points still.
            budget = len(inner) / POINTS_A_PIECE
            pieces = list(fit(self._path, *self._ends, self._tolerance, budget=budget))
            if all(piece.passes for piece in pieces):
                self.pieces = pieces
        if inner and "pieces" in vars(self):
            homes = np.searchsorted([piece.end for piece in self.pieces], wanted)
            for home in np.unique(homes):
                piece = self.pieces[home]
                x = (wanted[homes == home] - piece.start) / (piece.end - piece.start)
                values += piece.at(self.backend, x)
        elif inner:
            fractions, places = np.unique(wanted, return_inverse=True)
            states = self._path(fractions.tolist())
            values = [states[i] for i in places]
        found.update(zip(inner, values, strict=True))
        return [found[t] for t in times]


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
            is_far = self._is_far(wanted)
            if not is_far.any():
                return xp.reshape(self._interpolate(wanted).T, shape)
            rows = [
                self._extrapolate(wanted[i]) if far else self._interpolate(wanted[i : i + 1])
                for i, far in enumerate(is_far)
            ]
            return xp.reshape(xp.concat(rows).T, shape)

    def _interpolate(self, times: np.ndarray) -> Array:
        """The flattened states as rows. The times in one piece take one matrix product."""
        backend = self._backend
        dtype = backend.dtype_of(self._first)
        if len(times) == 1:
            [home], weights = self._locate(times)
            return backend.asarray(weights, dtype) @ self._tables[home]
        order = np.argsort(times * (self._ends[0] - self._starts[0]), kind="stable")
        homes, weights = self._locate(times[order])
        on_device = backend.asarray(weights, dtype)
        cuts = [0, *(np.flatnonzero(np.diff(homes)) + 1).tolist(), len(homes)]
        rows = [on_device[a:b, :] @ self._tables[homes[a]] for a, b in itertools.pairwise(cuts)]
        return backend.xp.take(backend.xp.concat(rows), backend.asarray(np.argsort(order)), axis=0)

    def _is_far(self, times: np.ndarray) -> np.ndarray:
        """Whether each time lies further outside than the nearest piece is long."""
        edges = 2 * self._starts[0] - self._ends[0], 2 * self._ends[-1] - self._starts[-1]
        return (times < min(edges)) | (times > max(edges))

    def _extrapolate(self, t: float) -> Array:
        """One row. A high degree would blow rounding up, so this keeps a cubic's terms above it."""
        backend = self._backend
        xp = backend.xp
        dtype = backend.dtype_of(self._first)
        [home], _ = self._locate(np.array([t]))
        table = self._tables[home]
        x = 2 * (t - self._starts[home]) / (self._ends[home] - self._starts[home]) - 1
        terms = backend.asarray(TO_CHEBYSHEV[:4], dtype) @ table
        noise = _ROUNDING * precision(dtype) * xp.max(xp.abs(table), axis=0)
        terms = xp.where(xp.abs(terms) > noise, terms, xp.zeros_like(terms))
        return backend.asarray(np.polynomial.chebyshev.chebvander(x, 3), dtype) @ terms

    def _locate(self, times: np.ndarray) -> tuple[list[int], np.ndarray]:
        """The piece of each time, and the weights of its nodes."""
        starts = self._starts
        ends = self._ends
        last = len(ends) - 1
        wanted = times.tolist()
        if ends[0] > starts[0]:
            homes = [bisect.bisect_left(ends, t, hi=last) for t in wanted]
        else:
            homes = [bisect.bisect_left(ends, -t, hi=last, key=operator.neg) for t in wanted]
        x = [(t - starts[i]) / (ends[i] - starts[i]) for t, i in zip(wanted, homes, strict=True)]
        return homes, lagrange(np.array(x))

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
