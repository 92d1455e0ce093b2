"""Lay a part of the grid out in the tiles on which the stencil kernels work."""

import numpy as np

from ..backend.stencil import (
    DIRECTIONS,
    GEOMETRY,
    INVERSE_AREA,
    MARGIN,
    NORMAL,
    PITCH,
    POSITION,
    WEIGHT,
    Tiles,
)
from ..backend.team import Team
from .grid import Grid, chunks

_OFFSETS = np.array([rows * PITCH + slots for rows, slots in DIRECTIONS])
#: The greatest wavenumber of central differences on regular hexagons, times √area.
_WAVENUMBER = 1.092


def node_slots(grid: Grid) -> np.ndarray:
    """The slot of each node. A row of ghosts lies above and below each tile and each pole."""
    lattice, nodes = grid.lattice, grid.nodes
    pole = np.maximum(nodes - (lattice.size - 3), 0)
    regular = np.minimum(nodes, lattice.size - 3)
    row = regular // lattice.tile + pole
    tile = regular // lattice.tile**2 + pole
    column = np.where(pole, 0, nodes % lattice.tile)
    return (row - row[0] + 2 * (tile - tile[0]) + 1) * PITCH + MARGIN + column


def build_tiles(grid: Grid, team: Team) -> Tiles:
    slots = node_slots(grid)
    rows = int(slots[-1]) // PITCH + 2
    geometry = np.zeros((rows, GEOMETRY, PITCH))
    wavenumber = np.zeros(rows * PITCH)
    occupant = np.full(rows * PITCH, -1)
    areas = []
    for nodes in chunks(grid.nodes):
        cells, own = grid.cells(nodes), slots[nodes - grid.first]
        areas.append(cells.area)
        row, column = np.divmod(own, PITCH)
        geometry[row, POSITION : POSITION + 3, column] = grid.xyz[:, nodes - grid.first].T
        geometry[row, INVERSE_AREA, column] = 1 / (cells.area * grid.radius**2)
        edges = (cells.neighbours != nodes[:, None]).sum(axis=1)
        wavenumber[own] = _WAVENUMBER / (np.sqrt(cells.area * 6 / edges) * grid.radius)
        for d, offset in enumerate(_OFFSETS):
            is_edge = cells.neighbours[:, d] != nodes
            occupant[own[is_edge] + offset] = cells.neighbours[is_edge, d]
            row, column = np.divmod(own if d < 3 else own + offset, PITCH)
            first = NORMAL + 3 * (d % 3)
            normal = cells.normal[:, :, d] * (grid.radius if d < 3 else -grid.radius)
            geometry[row, first : first + 3, column] = normal
            geometry[row, WEIGHT + d % 3, column] = cells.weight[:, d]
    grid.remember_area(np.concatenate(areas))

    occupant[slots] = -1
    is_local = (grid.first <= occupant) & (occupant < grid.stop)
    ghosts, remote_ghosts = np.flatnonzero(is_local), np.flatnonzero((occupant >= 0) & ~is_local)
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
