"""The topology of the bisected icosahedron: ten diamonds of a hexagonal lattice, and two poles.

Diamonds 0, 2, ... touch the north pole and 1, 3, ... the south pole. A diamond of side n owns the
points (i, j) with 0 <= i, j < n, and its point (0, 0) is a vertex with five neighbours. Nodes are
numbered row by row within square blocks, the blocks follow a Hilbert curve, and the poles come
last. So any range of node numbers is a compact region.
"""

import numpy as np

#: The side of the blocks in which nodes are numbered. It is part of the file format, which stores
#: every field in this order, so it never changes.
NUMBERING_BLOCK = 64
#: (i, j) to the neighbours, anticlockwise. Direction d + 3 is the opposite of d.
DIRECTIONS = ((1, 0), (1, 1), (0, 1), (-1, 0), (-1, -1), (0, -1))
#: The direction in which a vertex of the icosahedron has no neighbour.
MISSING = 4


def _hilbert_order(side: int) -> np.ndarray:
    """The place of each cell of a square along a Hilbert curve."""
    order = np.zeros((1, 1), dtype=np.int32)
    while len(order) < side:
        cells = order.size
        order = np.block(
            [[order.T, 3 * cells + order[::-1, ::-1].T], [cells + order, 2 * cells + order]]
        )
    return order


class Lattice:
    """Node numbers and neighbours at one level."""

    def __init__(self, level: int) -> None:
        self.side = 2**level
        self.size = 10 * self.side**2 + 2
        self.block = min(self.side, NUMBERING_BLOCK)
        self._block_order = _hilbert_order(self.side // self.block)
        self._block_place = np.argsort(self._block_order.ravel())

    def number(self, diamond: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The node at a point that its diamond owns."""
        block = self._block_order[i // self.block, j // self.block]
        within = (block * self.block + i % self.block) * self.block + j % self.block
        return diamond % 10 * self.side**2 + within

    def locate(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The diamond and the point of each node. The poles fall in diamond 10."""
        diamond, within = np.divmod(nodes, self.side**2)
        block, within = np.divmod(within, self.block**2)
        down, across = np.divmod(self._block_place[block], len(self._block_order))
        i, j = np.divmod(within, self.block)
        return np.minimum(diamond, 10), down * self.block + i, across * self.block + j

    def neighbours(self, nodes: np.ndarray) -> np.ndarray:
        """Each node's neighbours, anticlockwise; the node itself where it has none."""
        diamond, i, j = self.locate(nodes)
        around = np.stack([self.at(diamond, i + di, j + dj) for di, dj in DIRECTIONS], axis=1)
        ring = 2 * np.array([0, 1, 2, 3, 3, 4])
        last = np.full(6, self.side - 1)
        around[nodes == self.size - 2] = self.number(ring, 0 * last, last)
        around[nodes == self.size - 1] = self.number(9 - ring, last, 0 * last)
        vertex = (diamond == 10) | ((i == 0) & (j == 0))
        around[vertex, MISSING] = nodes[vertex]
        return around

    def at(self, diamond: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The node at a point of a diamond, or one step outside it."""
        n = self.side
        nodes = self.number(diamond, i % n, j % n)
        outside = np.flatnonzero((np.minimum(i, j) < 0) | (np.maximum(i, j) == n))
        diamond = diamond[outside]
        i = i[outside]
        j = j[outside]
        # A southern diamond joins its neighbours as a northern one does, with i and j swapped.
        south = diamond % 2
        a = np.where(south, j, i)
        b = np.where(south, i, j)
        sides = [b == n, a == n, b < 0]
        step = np.select(sides, [2, 1, -1], -2)
        to_a = np.select(sides, [0, b, n - 1], n - 1 - b) % n
        to_b = np.select(sides, [n - a, 0, a], n - 1) % n
        swapped = (diamond + step) % 2
        found = self.number(
            diamond + step, np.where(swapped, to_b, to_a), np.where(swapped, to_a, to_b)
        )
        nodes[outside] = np.where((a == 0) & (b == n), self.size - 2 + south, found)
        return nodes

    def part(self, rank: int, ranks: int) -> tuple[int, int]:
        """The range of nodes that one of `ranks` processes owns: an equal part of the rows."""
        rows = (self.size - 2) // self.block
        stop = self.size if rank == ranks - 1 else rows * (rank + 1) // ranks * self.block
        return rows * rank // ranks * self.block, stop
