"""The sparse gradient G, divergence D, curl V and Laplacian L, on the host.

At order 2, with N_ij the outward normal times length of the boundary between nodes i and j, and S_i
the area:

    G φ = (I − p pᵀ) Σ N_ij (φ_j − φ_i) / 2S_i        D u = Σ N_ij · (u_i + u_j) / 2S_i
    V u = Σ (p × N_ij) · (u_j − u_i) / 2S_i           L φ = Σ w_ij (φ_j − φ_i) / S_i
"""

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from ..mesh.grid import Cells, Grid, chunks, cross
from ..mesh.rings import RINGS, Halo, frames, wide_neighbours
from .weights import point_of, weights_of


class Operators:
    """Rows are the grid's nodes. Columns are those, then the `halo` that other ranks own.

    Each stencil has a node's own weight, and then its neighbours'.
    """

    #: For operators that are not in flux form, the weights of a mean over the sphere.
    mean: np.ndarray | None = None

    def __init__(self, grid: Grid) -> None:
        self.size = grid.size
        # L² reaches two rings out, so L is also needed on the first.
        reached = np.concatenate([grid.nodes, Halo(grid, 1).nodes])
        halo = Halo(grid, 2)
        parts = [grid.cells(nodes) for nodes in chunks(reached)]
        cells = Cells(*map(np.concatenate, zip(*parts, strict=True)))
        self.halo = halo.nodes
        self.width = self.size + len(halo.nodes)
        columns = halo.place_of(np.column_stack([reached, cells.neighbours]))
        self.columns = columns[: self.size]
        area = cells.area[:, None] * grid.radius**2
        normal = (np.moveaxis(cells.normal, 1, 0) * grid.radius / (2 * area))[:, : self.size]
        up = grid.xyz[:, :, None]
        self.gradient = _with_centre(normal - up * (up * normal).sum(axis=0), -1)
        self.divergence = _with_centre(normal, +1)
        self.curl = _with_centre(cross(up, normal), -1)
        laplacian = _with_centre(cells.weight / area, -1)
        self._wide_laplacian = _matrix(laplacian, columns[:, 0], columns, (self.width, self.width))

    def _blocks(self, weights: np.ndarray) -> list[csr_array]:
        rows = np.arange(self.size)
        shape = (self.size, self.width)
        return [_matrix(component, rows, self.columns, shape) for component in weights]

    def G(self) -> csr_array:
        return vstack(self._blocks(self.gradient), format="csr")

    def D(self) -> csr_array:
        return hstack(self._blocks(self.divergence), format="csr")

    def V(self) -> csr_array:
        return hstack(self._blocks(self.curl), format="csr")

    def L(self) -> csr_array:
        return self._wide_laplacian[: self.size]

    def L2(self) -> csr_array:
        return self.L() @ self._wide_laplacian

    def damping(self) -> csr_array:
        return self.L2()


class WideOperators(Operators):
    """Order 6. G has the weights of `weights`, and D and V are its dot and cross products."""

    def __init__(self, grid: Grid) -> None:
        # The damping reaches a ring further than the filter, which is also needed on the first.
        reached = np.concatenate([grid.nodes, Halo(grid, 1).nodes])
        halo = Halo(grid, RINGS + 1)
        stencil = weights_of(grid).stencil[point_of(grid, reached)]
        self.size = grid.size
        self.halo = halo.nodes
        self.width = grid.size + len(halo.nodes)
        columns = halo.place_of(np.column_stack([reached, wide_neighbours(grid, reached)]))
        self.columns = columns[: self.size]
        self._area = grid.area
        tangents = frames(grid, grid.nodes)[:2]
        slopes = np.einsum("nka,acn->cnk", stencil[: self.size, :, :2], tangents)
        self.gradient = self.divergence = _with_centre(slopes, -1)
        self.curl = cross(grid.xyz[:, :, None], self.gradient)
        residual = _with_centre(stencil[..., 2], -1)
        self._filter = _matrix(residual, columns[:, 0], columns, (self.width, self.width))
        self.mean = grid.area / (4 * np.pi * grid.radius**2)

    def damping(self) -> csr_array:
        weights = _with_centre(np.full((self.size, 6), -1) / self._area[:, None], -1)
        shape = self.size, self.width
        return _matrix(weights, np.arange(self.size), self.columns[:, :7], shape) @ self._filter


OPERATORS = {2: Operators, 6: WideOperators}


def _with_centre(weights: np.ndarray, sign: int) -> np.ndarray:
    """The neighbours' weights, after the node's own, which is `sign` times their sum."""
    return np.concatenate([sign * weights.sum(axis=-1, keepdims=True), weights], axis=-1)


def _matrix(
    weights: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> csr_array:
    row_indices = np.repeat(rows, columns.shape[1]).astype(np.int32)
    where = row_indices, columns.ravel().astype(np.int32)
    return csr_array((weights.ravel(), where), shape=shape)
