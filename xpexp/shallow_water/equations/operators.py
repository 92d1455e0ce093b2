"""The sparse gradient G, divergence D, curl V and Laplacian L, on the host.

With N_ij the outward normal times length of the boundary between nodes i and j, and S_i the area:

    G φ = (I − p pᵀ) Σ N_ij (φ_j − φ_i) / 2S_i        D u = Σ N_ij · (u_i + u_j) / 2S_i
    V u = Σ (p × N_ij) · (u_j − u_i) / 2S_i           L φ = Σ w_ij (φ_j − φ_i) / S_i
"""

from typing import Any

import numpy as np
import scipy.sparse

from ..mesh.grid import Cells, Grid, chunks, cross


class Operators:
    """Rows are the grid's nodes. Columns are those, then the `halo` that other ranks own.

    Each stencil has seven weights a node: its own, then its neighbours'.
    """

    def __init__(self, grid: Grid) -> None:
        self.size = grid.size
        near = np.setdiff1d(grid.lattice.neighbours(grid.nodes), grid.nodes)
        # L² reaches two rings out, so L is also needed on the first.
        reached = np.concatenate([grid.nodes, near])
        parts = [grid.cells(nodes) for nodes in chunks(reached)]
        cells = Cells(*map(np.concatenate, zip(*parts, strict=True)))
        self.halo = np.setdiff1d(cells.neighbours, grid.nodes)
        self.width = self.size + len(self.halo)

        def column(nodes: np.ndarray) -> np.ndarray:
            owned = (grid.first <= nodes) & (nodes < grid.stop)
            return np.where(
                owned, nodes - grid.first, self.size + np.searchsorted(self.halo, nodes)
            )

        columns = column(np.column_stack([reached, cells.neighbours]))
        self.columns = columns[: self.size]
        area = cells.area[:, None] * grid.radius**2
        normal = (np.moveaxis(cells.normal, 1, 0) * grid.radius / (2 * area))[:, : self.size]
        up = grid.xyz[:, :, None]
        self.gradient = _with_centre(normal - up * (up * normal).sum(axis=0), -1)
        self.divergence = _with_centre(normal, +1)
        self.curl = _with_centre(cross(up, normal), -1)
        laplacian = _with_centre(cells.weight / area, -1)
        self._wide_laplacian = _matrix(laplacian, columns[:, 0], columns, (self.width, self.width))

    def _blocks(self, weights: np.ndarray) -> list[Any]:
        rows, shape = np.arange(self.size), (self.size, self.width)
        return [_matrix(component, rows, self.columns, shape) for component in weights]

    def G(self) -> Any:
        return scipy.sparse.vstack(self._blocks(self.gradient), format="csr")

    def D(self) -> Any:
        return scipy.sparse.hstack(self._blocks(self.divergence), format="csr")

    def V(self) -> Any:
        return scipy.sparse.hstack(self._blocks(self.curl), format="csr")

    def L(self) -> Any:
        return self._wide_laplacian[: self.size]

    def L2(self) -> Any:
        return self.L() @ self._wide_laplacian


def _with_centre(weights: np.ndarray, sign: int) -> np.ndarray:
    return np.concatenate([sign * weights.sum(axis=-1, keepdims=True), weights], axis=-1)


def _matrix(weights: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: Any) -> Any:
    where = np.repeat(rows, 7).astype(np.int32), columns.ravel().astype(np.int32)
    return scipy.sparse.csr_array((weights.ravel(), where), shape=shape)
