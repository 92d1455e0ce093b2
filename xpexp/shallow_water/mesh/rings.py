"""Rings of nodes: round each node for a wide stencil, and round a rank's part for its halo."""

import numpy as np

from .grid import Grid, cross
from .lattice import DIRECTIONS
from .relaxation import unit

#: A wide stencil has this many rings, and so this many nodes besides its centre.
RINGS = 3
POINTS = 36
#: A ring is numbered anticlockwise from this angle, at which no node lies, in radians.
_CUT = -0.17


def frames(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    """Two tangents and the vertical at each node, shaped (3, 3, n).

    The first points at the first neighbour, so that the diamonds' frames are congruent too.
    """
    up = grid.positions(nodes)
    ahead = grid.positions(grid.lattice.neighbours(nodes)[:, 0])
    second = unit(cross(up, ahead - up))
    return np.stack([cross(second, up), second, up])


def in_frame(grid: Grid, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Where each node's `others` lie in its frame, shaped (3, n, k)."""
    return np.einsum("acn,cnk->ank", frames(grid, nodes), grid.positions(others))


def _offsets() -> np.ndarray:
    """(i, j) to each node of a wide stencil, where the lattice is regular."""
    corners = np.array(DIRECTIONS)
    return np.array(
        [
            (ring - k) * corners[d] + k * corners[(d + 1) % 6]
            for ring in range(1, RINGS + 1)
            for d in range(6)
            for k in range(ring)
        ]
    )


def wide_neighbours(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    """Each node's rings, shaped (n, POINTS), with the node itself where a ring is short.

    The first six are its neighbours. Nodes at one point of two diamonds list theirs in one order.
    """
    lattice = grid.lattice
    di, dj = _offsets().T
    diamond, i, j = lattice.locate(nodes)
    inside = (np.minimum(i, j) >= RINGS) & (np.maximum(i, j) < lattice.side - RINGS)
    found = np.empty((len(nodes), POINTS), np.int64)
    diamond, i, j = (x[inside, None] for x in (diamond, i, j))
    found[inside] = lattice.number(diamond, i + di, j + dj)
    if not inside.all():
        found[~inside] = _walk(grid, nodes[~inside])
    return found


def _walk(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    centre = nodes[:, None]
    found = grid.lattice.neighbours(nodes)
    for ring in range(2, RINGS + 1):
        last = found[:, -6 * (ring - 1) :]
        beyond = np.sort(grid.lattice.neighbours(last.ravel()).reshape(len(nodes), -1), axis=1)
        is_new = (np.diff(beyond, prepend=-1) > 0) & (beyond != centre)
        is_new &= ~(beyond[:, :, None] == found[:, None]).any(axis=2)
        x, y, _ = in_frame(grid, nodes, beyond)
        angles = np.where(is_new, (np.arctan2(y, x) - _CUT) % (2 * np.pi), np.inf)
        order = np.argsort(angles, axis=1)[:, : 6 * ring]
        found = np.hstack([found, np.take_along_axis(np.where(is_new, beyond, centre), order, 1)])
    return found


class Halo:
    """The other ranks' nodes within `depth` rings of a part. They take the places after its own."""

    def __init__(self, grid: Grid, depth: int) -> None:
        self._grid = grid
        self.nodes = grid.nodes[:0]
        last = grid.nodes
        for _ in range(depth if grid.size < grid.lattice.size else 0):
            around = np.unique(grid.lattice.neighbours(last))
            last = np.setdiff1d(around[(around < grid.first) | (around >= grid.stop)], self.nodes)
            self.nodes = np.union1d(self.nodes, last)

    def place_of(self, nodes: np.ndarray) -> np.ndarray:
        places = nodes - self._grid.first
        remote = (places < 0) | (places >= self._grid.size)
        places[remote] = self._grid.size + np.searchsorted(self.nodes, nodes[remote])
        return places
