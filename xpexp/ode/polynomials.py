"""Piecewise polynomials that follow a step's own solution, however long the step."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..errors import ConvergenceError
from .schemes.base import Path
from .tolerance import Tolerance

DEGREE = 8
#: Chebyshev's extreme points, and two irrational ones at which the fit is checked.
NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
_CHECKS = np.array([math.sqrt(3) / 20, math.sqrt(0.36543)])
_INNER = np.concatenate([NODES[1:-1], _CHECKS])
POINTS_A_PIECE = len(_INNER)
#: Pieces are evaluated together, up to this many entries, since each call expands the step anew.
_BATCH_ENTRIES = 2**24
#: A miss up to this size that halving improves in neither half is rounding, not a feature.
_NOISE = 20.0
#: The shortest piece, as a fraction of the step, and the most pieces.
_SHORTEST = 2.0**-44
_MOST_PIECES = 10**6
#: Up to this many points, NumPy's calls cost more than the products that the plain formula repeats.
_FEW_POINTS = 16
#: A point whose distances from the nodes have a smaller product than this is one of them.
_AT_A_NODE = 1e-200
#: The most points in a `Batch`, so that its weights stay in the cache.
BATCH_POINTS = 4096

#: Turns values at the nodes into Chebyshev coefficients.
TO_CHEBYSHEV = np.linalg.inv(np.cos(np.outer(np.arccos(2 * NODES - 1), np.arange(DEGREE + 1))))
_OTHERS = np.array([np.delete(NODES, i) for i in range(len(NODES))])
_DENOMINATORS = np.prod(NODES[:, None] - _OTHERS, axis=1)


def lagrange(x: np.ndarray) -> np.ndarray:
    """The weights of the nodes at each x, as rows. At a node they are exactly 0 and 1."""
    if len(x) <= _FEW_POINTS:
        return np.prod(x[:, None, None] - _OTHERS, axis=2) / _DENOMINATORS
    # The barycentric form: Π_j (x − x_j) / ((x − x_i) Π_{j≠i} (x_i − x_j)).
    gaps = x - NODES[:, None]
    product = gaps.prod(axis=0)
    gaps *= _DENOMINATORS[:, None]
    at_node = np.flatnonzero(abs(product) < _AT_A_NODE)
    gaps[:, at_node] = 1
    weights = np.divide(product, gaps, out=gaps).T
    weights[at_node] = abs(x[at_node, None] - NODES) < _AT_A_NODE**0.5
    return weights


_AT_CHECKS = lagrange(_CHECKS).tolist()


class Piece(NamedTuple):
    """A part of a step, by its fractions, and the states at its nodes."""

    start: float
    end: float
    states: Sequence[Array]
    #: False if it misses the tolerance, and the budget did not allow halving it.
    passes: bool = True

    def at(self, backend: Backend, x: np.ndarray) -> list[Array]:
        """The states at fractions `x` of the piece."""
        table = backend.xp.stack(self.states)
        values = backend.asarray(lagrange(x), backend.dtype_of(table)) @ table
        return [values[i, :] for i in range(len(x))]


class Batch(NamedTuple):
    """Successive states, as the rows of ``weights @ table``. With no weights they are its own."""

    weights: np.ndarray | None
    table: Array


class SeriesPath:
    """A `Path` that has polynomials of its own, and so needs none fitted for many times."""

    #: To fit more pieces than this would cost more than those polynomials do.
    worth_in_pieces = 0.0
    #: Whether they have been summed already, so that it calls no solver.
    is_summed = False

    def batches(self, fractions: np.ndarray) -> Iterator[Batch] | None:
        """At ascending fractions of the step. None if so few are cheaper one by one."""
        raise NotImplementedError

    def __call__(self, fractions: Sequence[float]) -> list[Array]:
        raise NotImplementedError


class _Pending(NamedTuple):
    """A piece of which only the ends are known."""

    piece: Piece
    #: The miss of the one that it is a half of.
    last_miss: float = math.inf


class _Fitted(NamedTuple):
    piece: Piece
    #: The error at the check points, over the tolerance.
    miss: float


def fit(
    path: Path,
    first: Array,
    last: Array,
    tolerance: Tolerance,
    parts: int = 1,
    budget: float = math.inf,
    shortest: float = _SHORTEST,
    batch: int | None = None,
) -> Iterator[Piece]:
    """Start from equal `parts`, and halve those that miss the tolerance. Yields them in order.

    No more than `budget` pieces are tried, `batch` at a time. A caller that names a batch drops
    each piece as it comes. For any other the budget is cut to what memory can hold.
    """
    if batch is None:
        entries = POINTS_A_PIECE * tolerance.count // tolerance.backend.team.size
        batch = max(_BATCH_ENTRIES // max(entries, 1), 2)
        if budget < math.inf:
            budget = min(budget, 8 * batch)
            parts = min(parts, 4 * batch)
    elif budget < math.inf:
        budget = min(budget, _MOST_PIECES)
    cuts = np.linspace(0, 1, parts + 1).tolist()
    ends = [first, *(path(cuts[1:-1]) if parts > 1 else ()), last]
    queue: list[Piece | _Pending] = [
        _Pending(Piece(cuts[i], cuts[i + 1], ends[i : i + 2])) for i in range(parts)
    ]
    #: Those that have been tried, or are waiting to be.
    count = parts
    while queue:
        if count > _MOST_PIECES:
            raise ConvergenceError(
                "the solution oscillates too often within one step to be stored; use t_eval in "
                "place of dense_output and events, or set max_step"
            )
        waiting = [(i, entry) for i, entry in enumerate(queue) if isinstance(entry, _Pending)]
        places, due = zip(*waiting[:batch], strict=True)
        fitted = _fit_each(path, [pending.piece for pending in due], tolerance)
        is_noise = _noisy(due, fitted)
        for k in reversed(range(len(due))):
            piece, miss = fitted[k]
            passes = not miss > 1 or is_noise[k] or piece.end - piece.start <= shortest
            if passes or count + 2 > budget:
                queue[places[k]] = piece._replace(passes=passes)
            else:
                queue[places[k] : places[k] + 1] = _halves(piece, miss)
                count += 2
        finished = list(itertools.takewhile(lambda entry: isinstance(entry, Piece), queue))
        del queue[: len(finished)]
        del fitted, piece  # or their states would live through the next round
        while finished:
            yield finished.pop(0)  # type: ignore[misc]


def _halves(piece: Piece, miss: float) -> list[_Pending]:
    middle = (piece.start + piece.end) / 2
    state = piece.states[DEGREE // 2]
    return [
        _Pending(Piece(piece.start, middle, [piece.states[0], state]), miss),
        _Pending(Piece(middle, piece.end, [state, piece.states[-1]]), miss),
    ]


def _noisy(due: Sequence[_Pending], fitted: Sequence[_Fitted]) -> list[bool]:
    """Whether halving has done nothing for each piece, nor for a neighbour."""
    stalled = [
        1 < miss < _NOISE and 2 * miss > pending.last_miss
        for pending, (_, miss) in zip(due, fitted, strict=True)
    ]
    return [stalled[k] and sum(stalled[max(k - 1, 0) : k + 2]) > 1 for k in range(len(stalled))]


def _fit_each(path: Path, pieces: list[Piece], tolerance: Tolerance) -> list[_Fitted]:
    """The pieces with all their nodes."""
    wanted = np.concatenate([piece.start + (piece.end - piece.start) * _INNER for piece in pieces])
    fractions, places = np.unique(wanted, return_inverse=True)
    values = path(fractions.tolist())
    fitted = []
    for piece, row in zip(pieces, places.reshape(len(pieces), -1).tolist(), strict=True):
        inner = [values[i] for i in row]
        states = [piece.states[0], *inner[: DEGREE - 1], piece.states[-1]]
        norm = tolerance.about(states[0], states[DEGREE // 2], states[-1])
        misses = [
            norm(tolerance.backend.combine([*weights, -1], [*states, true]))
            for weights, true in zip(_AT_CHECKS, inner[DEGREE - 1 :], strict=True)
        ]
        fitted.append(_Fitted(piece._replace(states=states), max(misses)))
    return fitted
