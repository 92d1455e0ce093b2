"""Piecewise polynomials that follow a step's own solution, however long the step."""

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
#: The shortest piece, as a share of the step, and the most pieces.
_SHORTEST, _MOST_PIECES = 2.0**-44, 10**6

#: Turns values at the nodes into Chebyshev coefficients.
TO_CHEBYSHEV = np.linalg.inv(np.cos(np.outer(np.arccos(2 * NODES - 1), np.arange(DEGREE + 1))))
_OTHERS = np.array([np.delete(NODES, i) for i in range(len(NODES))])
_DENOMINATORS = np.prod(NODES[:, None] - _OTHERS, axis=1)


def lagrange(x: np.ndarray) -> np.ndarray:
    """The weights of the nodes at each x, as rows. At a node they are exactly 0 and 1."""
    return np.prod(x[:, None, None] - _OTHERS, axis=2) / _DENOMINATORS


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


def fit(
    path: Path,
    first: Array,
    last: Array,
    tolerance: Tolerance,
    parts: int = 1,
    budget: float = math.inf,
    shortest: float = _SHORTEST,
) -> Iterator[Piece]:
    """Halve the pieces that miss the tolerance, until `budget` have been tried. Yields in order."""
    backend = tolerance.backend
    batch = max(_BATCH_ENTRIES * backend.team.size // (POINTS_A_PIECE * tolerance.count), 2)
    if budget < math.inf:
        budget, parts = min(budget, 8 * batch), min(parts, 4 * batch)
    cuts = np.linspace(0, 1, parts + 1).tolist()
    ends = [first, *(path(cuts[1:-1]) if parts > 1 else ()), last]
    # Each entry is a piece, and the miss of the one that it was cut from, or None once it passes.
    queue: list[tuple[Piece, float | None]] = [
        (Piece(cuts[i], cuts[i + 1], ends[i : i + 2]), math.inf) for i in range(parts)
    ]
    tried = 0
    while queue:
        due = [i for i, (_, miss) in enumerate(queue) if miss is not None][:batch]
        tried += len(due)
        if tried > _MOST_PIECES:
            raise ConvergenceError(
                "the solution oscillates too often within one step to be stored; use t_eval in "
                "place of dense_output and events, or set max_step"
            )
        fitted = _fit_each(path, [queue[i][0] for i in due], tolerance)
        stalled = [
            1 < miss < _NOISE and 2 * miss > (queue[i][1] or 0)
            for i, (_, miss) in zip(due, fitted, strict=True)
        ]
        room = budget - tried - sum(miss is not None for _, miss in queue) + len(due)
        for k in reversed(range(len(due))):
            piece, miss = fitted[k]
            is_noise = stalled[k] and sum(stalled[max(k - 1, 0) : k + 2]) > 1
            passes = not miss > 1 or is_noise or piece.end - piece.start <= shortest
            halves: list[tuple[Piece, float | None]] = [(piece._replace(passes=passes), None)]
            if not passes and room >= 2:
                middle, states = (piece.start + piece.end) / 2, piece.states
                halves = [
                    (Piece(piece.start, middle, [states[0], states[DEGREE // 2]]), miss),
                    (Piece(middle, piece.end, [states[DEGREE // 2], states[-1]]), miss),
                ]
                room -= 2
            queue[due[k] : due[k] + 1] = halves
        done = next((i for i, (_, miss) in enumerate(queue) if miss is not None), len(queue))
        yield from (piece for piece, _ in queue[:done])
        del queue[:done]


def _fit_each(path: Path, pieces: list[Piece], tolerance: Tolerance) -> list[tuple[Piece, float]]:
    """The pieces with all their nodes, and how far each misses at the check points."""
    wanted = np.concatenate([p.start + (p.end - p.start) * _INNER for p in pieces])
    fractions, places = np.unique(wanted, return_inverse=True)
    values, fitted = path(fractions.tolist()), []
    for piece, row in zip(pieces, places.reshape(len(pieces), -1).tolist(), strict=True):
        inner = [values[i] for i in row]
        states = [piece.states[0], *inner[: DEGREE - 1], piece.states[-1]]
        norm = tolerance.about(states[0], states[DEGREE // 2], states[-1])
        misses = [
            norm(tolerance.backend.combine([*weights, -1], [*states, true]))
            for weights, true in zip(_AT_CHECKS, inner[DEGREE - 1 :], strict=True)
        ]
        fitted.append((piece._replace(states=states), max(misses)))
    return fitted
