"""The relaxed icosahedral grid and the geometry of its control volumes."""

import copy
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...errors import InputError, OutOfMemoryError, check_count, check_number
from .lattice import MISSING, Lattice
from .relaxation import place, relaxed_diamond, unit

EARTH_RADIUS = 6.37122e6
MAX_LEVEL = 10
_CHUNK = 4096  # nodes at a time, so that temporaries stay in the cache


class Cells(NamedTuple):
    """Control volumes on the unit sphere. An edge that a node lacks has zero weights."""

    neighbours: np.ndarray  # (n, 6)
    area: np.ndarray  # (n,)
    normal: np.ndarray  # (n, 3, 6): outward normal times length
    weight: np.ndarray  # (n, 6): for the Laplacian


def available_memory() -> float:
    """Bytes that this process can have, within its container's limit if it has one."""
    try:
        limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return np.inf
    import resource

    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space > 0:
        limit = min(limit, address_space)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, float(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def check_memory(level: int, needed: float) -> None:
    available = available_memory()
    if needed > available:
        raise OutOfMemoryError(
            f"level {level} needs about {needed / 1e9:.1f} GB of memory and {available / 1e9:.1f} "
            "GB is available; use a lower level, or spread the run over machines with MPI"
        )


def check_level(level: int) -> int:
    level = check_count("level", level, least=0)
    if level > MAX_LEVEL:
        raise InputError(f"level must be at most {MAX_LEVEL}, not {level}")
    return level


class Grid:
    """The icosahedron bisected `level` times: 10·4^level + 2 nodes.

    Parameters
    ----------
    level : int
        From 0 to 10.
    radius : float
        In metres; by default the Earth's.

    Attributes
    ----------
    lon, lat : ndarray
        Radians, with longitude in (−π, π]. The order of the nodes is not promised.
    area : ndarray
        Control volumes in m².
    xyz : ndarray
        Unit vectors, shaped (3, size).
    size : int
        The nodes held. In a model spread over MPI ranks, this rank's.

    Raises
    ------
    InputError
        For a level or a radius out of range.

    Examples
    --------
    >>> sw.Grid(3).size
    642
    """

    def __init__(self, level: int = 6, radius: float = EARTH_RADIUS) -> None:
        self.level = check_level(level)
        self.radius = check_number("radius", radius)
        self.lattice = Lattice(self.level)
        self.first = 0
        self.stop = self.lattice.size
        self._unit_area: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Grid(level={self.level}, size={self.size})"

    @property
    def size(self) -> int:
        return self.stop - self.first

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(self.first, self.stop)

    @property
    def spacing(self) -> float:
        """The square root of the mean cell's area, in metres."""
        return self.radius * float(np.sqrt(4 * np.pi / self.lattice.size))

    def part(self, rank: int, ranks: int) -> "Grid":
        """The nodes that one of `ranks` processes owns."""
        most = (self.lattice.size - 2) // self.lattice.block
        if ranks > most:
            raise InputError(
                f"level {self.level} splits over at most {most} ranks, not {ranks}; "
                "use fewer ranks or a higher level"
            )
        bounds = self.lattice.part(rank, ranks)
        if bounds == (self.first, self.stop):
            return self
        part = Grid(self.level, self.radius)
        part.first, part.stop = bounds
        return part

    def with_radius(self, radius: float) -> "Grid":
        other = copy.copy(self)
        other.radius = check_number("radius", radius)
        return other

    @cached_property
    def _diamond(self) -> np.ndarray:
        return relaxed_diamond(self.level)

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        """Unit vectors of any nodes of the whole grid, with a leading axis of three."""
        return place(self.lattice, self._diamond, nodes.ravel()).reshape(3, *nodes.shape)

    @cached_property
    def xyz(self) -> np.ndarray:
        return _frozen(np.concatenate([self.positions(n) for n in chunks(self.nodes)], axis=1))

    @cached_property
    def lon(self) -> np.ndarray:
        return _frozen(np.arctan2(self.xyz[1], self.xyz[0]))

    @cached_property
    def lat(self) -> np.ndarray:
        return _frozen(np.arctan2(self.xyz[2], np.hypot(self.xyz[0], self.xyz[1])))

    @property
    def area(self) -> np.ndarray:
        if self._unit_area is None:
            self._unit_area = np.concatenate([self.cells(n).area for n in chunks(self.nodes)])
        return self._unit_area * self.radius**2

    def remember_area(self, unit_area: np.ndarray) -> None:
        """Keep the areas from a pass over `cells`, to save another."""
        self._unit_area = unit_area

    def east_and_north(self) -> tuple[np.ndarray, np.ndarray]:
        """Local unit vectors, each shaped (3, size)."""
        east = np.stack([-np.sin(self.lon), np.cos(self.lon), np.zeros(self.size)])
        return east, cross(self.xyz, east)

    def triangles(self) -> np.ndarray:
        """The triangles whose lowest node is held here, anticlockwise, shaped (count, 3)."""
        found = []
        for nodes in chunks(self.nodes):
            around = self.lattice.neighbours(nodes)
            corners = np.broadcast_arrays(nodes[:, None], around, _following(nodes, around))
            found.append(np.stack(corners, axis=-1)[np.minimum(*corners[1:]) > corners[0]])
        return np.concatenate(found)

    def corners(self) -> np.ndarray:
        """The barycentres round each node, anticlockwise, shaped (3, size, 6).

        A pentagon repeats one.
        """
        found = []
        for nodes in chunks(self.nodes):
            around = self.lattice.neighbours(nodes)
            ring = np.where(around == nodes[:, None], np.roll(around, -1, axis=1), around)
            after = np.where(
                around == nodes[:, None], np.roll(around, -2, axis=1), _following(nodes, around)
            )
            here, there, beyond = map(self.positions, (nodes[:, None], ring, after))
            found.append(unit(here + there + beyond))
        return np.concatenate(found, axis=1)

    def cells(self, nodes: np.ndarray) -> Cells:
        """The control volumes of any nodes of the whole grid.

        Each is bounded by arcs through the triangles' barycentres and the edges' midpoints.
        """
        around = self.lattice.neighbours(nodes)
        is_edge = around != nodes[:, None]
        ring = np.where(is_edge, around, around[:, MISSING + 1, None])
        here = self.positions(nodes)[:, :, None]
        there = self.positions(ring)
        after = np.roll(there, -1, axis=2)
        before = np.roll(there, 1, axis=2)
        # Round a pentagon, the neighbours on either side of the missing one follow each other.
        pentagon = ~is_edge[:, MISSING]
        before[:, pentagon, MISSING + 1] = there[:, pentagon, MISSING - 1]
        after[:, ~is_edge] = after[:, :, MISSING + 1][:, pentagon]
        middle = unit(here + there)
        start = unit(here + there + before)
        end = unit(here + there + after)
        normal = _arc_normal(start, middle) + _arc_normal(middle, end)
        area = _triangle_area(here, start, middle) + _triangle_area(here, middle, end)
        # The Laplacian's weight is the distance between the circumcentres over the edge's length.
        centre_before = unit(cross(before - here, there - here))
        centre_after = unit(cross(there - here, after - here))
        weight = _angle(centre_before, centre_after) / _angle(here, there)
        normal = np.moveaxis(normal * is_edge, 0, 1)
        return Cells(around, (area * is_edge).sum(axis=1), normal, weight * is_edge)


def chunks(nodes: np.ndarray) -> list[np.ndarray]:
    return [nodes[start : start + _CHUNK] for start in range(0, len(nodes), _CHUNK)]


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _following(nodes: np.ndarray, around: np.ndarray) -> np.ndarray:
    """The next neighbour anticlockwise, passing over a missing one."""
    turned = np.roll(around, -1, axis=1)
    return np.where(turned == nodes[:, None], np.roll(around, -2, axis=1), turned)


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _angle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.sqrt(_inner(a - b, a - b)) / 2)


def _arc_normal(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return unit(cross(end - start, start + end)) * _angle(start, end)


def _triangle_area(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The spherical excess E, from tan(E/2) = a·(b × c) / (1 + a·b + b·c + c·a)."""
    volume = _inner(a, cross(b - a, c - a))
    return 2 * np.arctan2(volume, 1 + _inner(a, b) + _inner(b, c) + _inner(c, a))
