"""Sixth-order weights, by radial-basis finite differences on three rings.

The basis is r⁷ with all polynomials of degree 5 (Flyer, Fornberg, Bayona and Barnett, J. Comput.
Phys. 321, 2016), in stereographic coordinates on each node's tangent plane. The ten diamonds are
congruent, so the weights of the first hold for them all.

The filter is a node's value less that of the polynomial of degree 5 that best fits its neighbours.
The damping is a seven-point Laplacian of it. Two plainer dampings fail: a power of that Laplacian
lowers the order, being inexact on an irregular grid, and the basis's own ∇⁶ amplifies long waves.
"""

from typing import NamedTuple

import numpy as np

from ..._cache import cached
from ...linalg.host import ONE_THREAD
from ..mesh.grid import Grid, chunks
from ..mesh.rings import POINTS, RINGS, frames, in_frame, wide_neighbours

_POWER = 7
_DEGREE = 5
_EXPONENTS = np.array([(n - k, k) for n in range(_DEGREE + 1) for k in range(n + 1)])
#: Systems are solved this many at a time, so that they stay in the cache.
_BATCH = 256
#: Each neighbour has a weight for the derivative along either tangent, and one for the filter.
SETS = 3
#: A neighbour's tangents are not the node's, so the adjoint has a weight for the vertical too.
ADJOINT_SETS = 4


class Weights(NamedTuple):
    """For each point of a diamond."""

    #: They multiply differences from the node's own value, and are shaped (points, POINTS, SETS).
    stencil: np.ndarray
    #: The mean of a flux's divergence is the sum of its products with these, which are given in
    #: the frames. In flux form they would be zero.
    leak: np.ndarray


def point_of(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    """Each node's row of the weights. The poles take that of the other ten pentagons."""
    diamond, i, j = grid.lattice.locate(nodes)
    return np.where(diamond == 10, 0, i * grid.lattice.side + j)


def weights_of(grid: Grid) -> Weights:
    points = grid.lattice.side**2
    table = cached(
        f"weights-v1-level{grid.level}",
        "weights",
        lambda: _compute(Grid(grid.level, radius=1.0)),
        lambda found: found.shape == (points, SETS * POINTS + 3) and np.isfinite(found).all(),
    )
    stencil, leak = np.split(table, [SETS * POINTS], axis=1)
    scales = np.array([1 / grid.radius, 1 / grid.radius, 1])
    return Weights(stencil.reshape(points, POINTS, SETS) * scales, leak / grid.radius)


def adjoint_weights(grid: Grid) -> np.ndarray:
    """The weight that each neighbour j gives to a node i, times S_j / S_i for the areas S.

    For each point of a diamond they are shaped (POINTS + 1, ADJOINT_SETS): the neighbours and then
    the node itself, by the gradient's three components in the node's frame and then the filter.
    """
    stencil = weights_of(grid).stencil
    diamond = _first_diamond(grid)
    area = np.concatenate([grid.cells(nodes).area for nodes in chunks(diamond)])
    tables = []
    for nodes in chunks(diamond):
        others = wide_neighbours(grid, nodes)
        is_present = (others != nodes[:, None])[..., None]
        reached, which = np.unique(others, return_inverse=True)
        which = which.reshape(others.shape)
        place = (wide_neighbours(grid, reached)[which] == nodes[:, None, None]).argmax(axis=2)
        points = point_of(grid, reached)[which]
        own = point_of(grid, nodes)
        theirs = is_present * stencil[points, place] * (area[points] / area[own, None])[..., None]
        tangents = frames(grid, reached)[:2][..., which]
        gradient = np.einsum(
            "nka,acnk,bcn->nkb", theirs[..., :2], tangents, frames(grid, nodes), optimize=True
        )
        centre = -(is_present * stencil[own]).sum(axis=1, keepdims=True)
        around = np.concatenate([gradient, theirs[..., 2:]], axis=2)
        tables.append(np.concatenate([around, np.insert(centre, 2, 0.0, axis=2)], axis=1))
    return np.concatenate(tables)


def _first_diamond(grid: Grid) -> np.ndarray:
    side = grid.lattice.side
    return grid.lattice.number(np.zeros(side**2, int), *np.divmod(np.arange(side**2), side))


def _compute(grid: Grid) -> np.ndarray:
    nodes = _first_diamond(grid)
    with ONE_THREAD:
        batches = np.split(nodes, range(_BATCH, len(nodes), _BATCH))
        stencil = np.concatenate([_differentiate(grid, batch) for batch in batches])
    return np.hstack([stencil.reshape(len(nodes), -1), _leak(grid, nodes, stencil)])


def _differentiate(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    """Solve [[Φ, P], [Pᵀ, 0]] [w, μ] = [∇φ, ∇p] at each node, for the weights w."""
    others = wide_neighbours(grid, nodes)
    unit = RINGS * grid.spacing
    x, y, height = in_frame(grid, nodes, np.column_stack([nodes, others]))
    z = 2 * (x + 1j * y) / (1 + height) / unit
    present = np.column_stack([np.ones(len(nodes), bool), others != nodes[:, None]])
    radial = abs(z[:, :, None] - z[:, None]) ** _POWER * (present[:, :, None] & present[:, None])
    # A place that a short ring leaves empty gets the equation "its weight is zero".
    radial += np.eye(POINTS + 1) * ~present[:, :, None]
    powers = z.real[..., None] ** _EXPONENTS[:, 0] * z.imag[..., None] ** _EXPONENTS[:, 1]
    powers *= present[..., None]
    corner = np.zeros((len(nodes), len(_EXPONENTS), len(_EXPONENTS)))
    matrix = np.block([[radial, powers], [powers.mT, corner]])
    slopes = -_POWER * abs(z) ** (_POWER - 2) * z  # the basis's gradient at the centre
    wanted = np.hstack([np.stack([slopes.real, slopes.imag], axis=2), corner[:, :, :2]])
    wanted[:, POINTS + 2 : POINTS + 4] = np.eye(2)  # the slopes of x and y
    derivatives = np.linalg.solve(matrix, wanted)[:, 1 : POINTS + 1] / unit
    # Far neighbours count little in the fit, which keeps the filter off the resolved waves.
    around = powers[:, 1:]
    weighted = around * np.exp(-(abs(RINGS * z[:, 1:, None]) ** 2))
    fit = weighted @ np.linalg.solve(around.mT @ weighted, np.eye(len(_EXPONENTS), 1))
    return np.concatenate([derivatives, -fit], axis=2)


def _leak(grid: Grid, nodes: np.ndarray, stencil: np.ndarray) -> np.ndarray:
    """The area-weighted sums of the divergence's columns, over the rows within reach of each."""
    area = np.concatenate([grid.cells(part).area for part in chunks(nodes)]) / (4 * np.pi)
    rows = np.unique(np.concatenate([wide_neighbours(grid, part) for part in chunks(nodes)]))
    total = np.zeros((3, len(nodes)))
    for part in chunks(rows):
        own = area[point_of(grid, part), None, None] * stencil[point_of(grid, part)]
        weights = np.einsum("nka,acn->cnk", own[..., :2], frames(grid, part)[:2])
        weights = np.concatenate([-weights.sum(axis=2, keepdims=True), weights], axis=2)
        columns = np.column_stack([part, wide_neighbours(grid, part)])
        mine = columns < len(nodes)
        np.add.at(total.T, point_of(grid, columns[mine]), weights[:, mine].T)
    return np.einsum("acn,cn->na", frames(grid, nodes), total)
