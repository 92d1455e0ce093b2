"""Node positions: bisect, relax a network of springs, and keep the result on disk.

The grid has the icosahedron's symmetry, so one diamond is relaxed and nine are its rotations.
"""

import numpy as np

from ..._cache import cached
from .lattice import Lattice

_ITERATIONS = 240
#: The springs are relaxed by gradient descent with momentum.
_STEP = 0.3
_MOMENTUM = 0.92


def unit(vectors: np.ndarray) -> np.ndarray:
    """Normalise vectors whose three components lie along the first axis."""
    return vectors / np.sqrt(np.einsum("k...,k...->...", vectors, vectors))


def _corners(diamond: int) -> np.ndarray:
    """The points (0, 0), (n, 0) and (n, n) of a diamond, as columns."""

    def vertex(k: int) -> list[float]:
        longitude = np.pi * k / 5
        return [2 * np.cos(longitude), 2 * np.sin(longitude), (-1) ** k]

    middle = [0, 0, -1] if diamond % 2 else vertex(diamond + 1)
    return unit(np.array([vertex(diamond), middle, vertex(diamond + 2)], dtype=float).T)


_ROTATIONS = np.array([_corners(d) @ np.linalg.inv(_corners(0)) for d in range(10)])


def place(lattice: Lattice, diamond: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Unit vectors of `nodes`, shaped (3, len(nodes)), given the first diamond's."""
    which, i, j = lattice.locate(nodes)
    points = np.einsum("nab,bn->an", _ROTATIONS[which % 10], diamond[:, i, j])
    poles = which == 10
    points[:, poles] = np.outer([0, 0, 1], np.where(nodes[poles] == lattice.size - 2, 1, -1))
    return points


class _Frame:
    """Surrounds the first diamond with the ring of points that its neighbours own."""

    def __init__(self, level: int) -> None:
        self.lattice = Lattice(level)
        n = self.lattice.side
        ring = np.ones((n + 2, n + 2), dtype=bool)
        ring[1:-1, 1:-1] = False
        self.i, self.j = np.nonzero(ring)
        self.nodes = self.lattice.at(np.zeros_like(self.i), self.i - 1, self.j - 1)

    def around(self, diamond: np.ndarray) -> np.ndarray:
        framed = np.pad(diamond, ((0, 0), (1, 1), (1, 1)))
        framed[:, self.i, self.j] = place(self.lattice, diamond, self.nodes)
        return framed


def _bisect(diamond: np.ndarray, level: int) -> np.ndarray:
    closed = _Frame(level).around(diamond)[:, 1:, 1:]
    finer = np.empty((3, 2 ** (level + 1), 2 ** (level + 1)))
    finer[:, ::2, ::2] = diamond
    finer[:, 1::2, ::2] = diamond + closed[:, 1:, :-1]
    finer[:, ::2, 1::2] = diamond + closed[:, :-1, 1:]
    finer[:, 1::2, 1::2] = diamond + closed[:, 1:, 1:]
    return unit(finer)


def _spring_force(springs: np.ndarray, rest: float) -> np.ndarray:
    """Hooke's law, for springs whose length at rest is `rest`."""
    length = np.sqrt(np.einsum("kij,kij->ij", springs, springs))
    return springs * (1 - rest / np.maximum(length, 1e-30))


def _relax(diamond: np.ndarray, level: int) -> np.ndarray:
    frame = _Frame(level)
    rest = 1.1 * 2 * np.pi / (10 * 2 ** (level - 1))
    velocity = np.zeros_like(diamond)
    for _ in range(_ITERATIONS):
        p = frame.around(diamond)
        down = _spring_force(p[:, 1:, 1:-1] - p[:, :-1, 1:-1], rest)
        across = _spring_force(p[:, 1:-1, 1:] - p[:, 1:-1, :-1], rest)
        slant = _spring_force(p[:, 1:, 1:] - p[:, :-1, :-1], rest)
        force = np.diff(down, axis=1) + np.diff(across, axis=2)
        force += slant[:, 1:, 1:] - slant[:, :-1, :-1]
        force[:, 0, 0] = 0  # the icosahedron's vertices stay put
        moved = unit(diamond + _MOMENTUM * velocity + _STEP * force)
        velocity = moved - diamond
        diamond = moved
    return diamond


def relaxed_diamond(level: int) -> np.ndarray:
    """Unit vectors of the first diamond's nodes, shaped (3, n, n)."""
    if level == 0:
        return _corners(0)[:, :1, None]
    return cached(
        f"grid-v1-level{level}",
        "diamond",
        lambda: _relax(_bisect(relaxed_diamond(level - 1), level - 1), level),
        lambda found: found.shape == (3, 2**level, 2**level) and np.allclose(unit(found), found),
    )
