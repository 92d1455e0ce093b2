"""Lay a part of the grid out in the tiles on which the stencil kernels work.

A tile is a rectangle of the hexagonal lattice. A field with c components is stored as
``[row, component, PITCH]``, so the six neighbours of every node lie at the same offsets. Ghost
slots around each tile hold copies of the nodes beyond its edge. Outside the kernels, ghosts and
padding are zero, so that a packed vector has the norm of the nodes that it holds.

The layout is the kernels' own affair: no file and no node number depends on it.
"""

from dataclasses import dataclass

import numpy as np

from ...backend.team import Exchange, Team
from .grid import Grid, chunks
from .lattice import DIRECTIONS

#: Slots in a row. With MARGIN it starts each row's nodes on a 32-byte boundary in float32, which
#: is a vector register on the CPU and a memory sector on the GPU.
PITCH = 80
#: The first slot of a row that holds a node. The slot before it is a ghost.
MARGIN = 8
#: The most nodes in a row.
WIDTH = 64

# Components of the geometry. An edge is stored once, at the node from which it runs in direction
# 0, 1 or 2: its normal at NORMAL + 3 d and its Laplacian weight at WEIGHT + d. Ghosts have
# their positions too.
NORMAL = 0
POSITION = 9
WEIGHT = 12
INVERSE_AREA = 15
GEOMETRY = 16


@dataclass(frozen=True)
class Tiles:
    """One process's part of the grid, on the host. A slot is ``row * PITCH + column``."""

    #: Nodes in each row; zero in the rows of ghosts.
    counts: np.ndarray
    #: The slot of each node.
    slots: np.ndarray
    #: Ghost slots in increasing order, and the slots that they copy.
    ghosts: np.ndarray
    sources: np.ndarray
    #: Ghost slots that other processes fill, and for each its row of what `exchange` returns.
    remote_ghosts: np.ndarray
    remote_sources: np.ndarray
    exchange: Exchange | None
    #: Shaped (rows, GEOMETRY, PITCH).
    geometry: np.ndarray
    #: The greatest wavenumber that the differences can return at each node, shaped (rows, PITCH).
    wavenumber: np.ndarray


def spread(slots: np.ndarray) -> np.ndarray:
    """Where the four components of each slot lie in a packed vector, shaped (len(slots), 4)."""
    row, column = np.divmod(slots.astype(np.int64), PITCH)
    return (row * (4 * PITCH) + column)[:, None] + PITCH * np.arange(4)


_OFFSETS = np.array([rows * PITCH + slots for rows, slots in DIRECTIONS])
#: The greatest wavenumber of central differences on regular hexagons, times √area.
_WAVENUMBER = 1.092


def node_slots(grid: Grid) -> np.ndarray:
    """The slot of each node. A row of ghosts lies above and below each tile and each pole."""
    side = grid.lattice.block
    nodes = grid.nodes
    block, within = np.divmod(nodes, side * side)
    row, column = np.divmod(within, side)
    # A block of the numbering that is wider than the kernels' rows is cut into strips.
    strip, column = np.divmod(column, WIDTH)
    tile = block * side + strip
    poles = nodes >= grid.lattice.size - 2
    tile[poles] = side * nodes[poles]
    row[poles] = 0
    column[poles] = 0
    tiles_before = np.unique(tile, return_inverse=True)[1]
    rows_before = np.unique(tile * side + row, return_inverse=True)[1]
    return (rows_before + 2 * tiles_before + 1) * PITCH + MARGIN + column


def build_tiles(grid: Grid, team: Team) -> Tiles:
    slots = node_slots(grid)
    rows = int(slots.max()) // PITCH + 2
    geometry = np.zeros((rows, GEOMETRY, PITCH))
    wavenumber = np.zeros(rows * PITCH)
    occupant = np.full(rows * PITCH, -1)
    areas = []
    for nodes in chunks(grid.nodes):
        cells = grid.cells(nodes)
        own = slots[nodes - grid.first]
        areas.append(cells.area)
        row, column = np.divmod(own, PITCH)
        geometry[row, POSITION : POSITION + 3, column] = grid.xyz[:, nodes - grid.first].T
        geometry[row, INVERSE_AREA, column] = 1 / (cells.area * grid.radius**2)
        edges = (cells.neighbours != nodes[:, None]).sum(axis=1)
        wavenumber[own] = _WAVENUMBER / (np.sqrt(cells.area * 6 / edges) * grid.radius)
        for d, offset in enumerate(_OFFSETS):
            is_edge = cells.neighbours[:, d] != nodes
            occupant[own[is_edge] + offset] = cells.neighbours[is_edge, d]
            # An edge in direction 3, 4 or 5 is stored at its far end, and points the other way.
            row, column = np.divmod(own if d < 3 else own + offset, PITCH)
            first = NORMAL + 3 * (d % 3)
            normal = cells.normal[:, :, d] * (grid.radius if d < 3 else -grid.radius)
            geometry[row, first : first + 3, column] = normal
            geometry[row, WEIGHT + d % 3, column] = cells.weight[:, d]
    grid.remember_area(np.concatenate(areas))

    occupant[slots] = -1
    row, column = np.divmod(np.flatnonzero(occupant >= 0), PITCH)
    geometry[row, POSITION : POSITION + 3, column] = grid.positions(occupant[occupant >= 0]).T
    is_local = (grid.first <= occupant) & (occupant < grid.stop)
    ghosts = np.flatnonzero(is_local)
    remote_ghosts = np.flatnonzero((occupant >= 0) & ~is_local)
    wanted, remote_sources = np.unique(occupant[remote_ghosts], return_inverse=True)
    return Tiles(
        counts=np.bincount(slots // PITCH, minlength=rows),
        slots=slots,
        ghosts=ghosts,
        sources=slots[occupant[ghosts] - grid.first],
        remote_ghosts=remote_ghosts,
        remote_sources=remote_sources,
        exchange=team.exchange(grid.first, wanted),
        geometry=geometry,
        wavenumber=wavenumber.reshape(rows, PITCH),
    )
