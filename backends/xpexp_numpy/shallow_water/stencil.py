"""The shallow-water passes on the compiled kernels."""

import numpy as np

from xpexp.backend import Array, Term
from xpexp.shallow_water.equations.stencil import PITCH, Flow, Stencil, Tiles, spread

from . import kernels


class CompiledStencil(Stencil):
    def prepare(self, tiles: Tiles) -> None:
        self._counts = tiles.counts.astype(np.int64)
        pairs = np.stack([spread(tiles.ghosts)[:, 0], spread(tiles.sources)[:, 0]], axis=1)
        self._ghosts = pairs.astype(np.uint32)
        self._row_starts = np.searchsorted(tiles.ghosts, PITCH * np.arange(self.rows + 1))
        self._remote = spread(tiles.remote_ghosts).ravel()
        self._tables = self._counts, self._row_starts, self._ghosts, self.geometry

    def receive(self, x: Array, values: Array) -> Array:
        x[self._remote] = values
        return x

    def clear_ghosts(self, x: Array) -> Array:
        kernels.clear_ghosts(self._ghosts, x)
        if self.exchange is not None:
            x[self._remote] = 0
        return x

    def diffuse(self, x: Array) -> tuple[Array, Array]:
        kernels.diffuse(*self._tables, x, self.scratch)
        return x, self.scratch

    def survey(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array, Array]:
        vorticity = np.zeros(self.rows * PITCH, self.dtype)
        frequency = np.zeros(self.rows, self.dtype)
        constants = np.array([2 * rotation, gravity], self.dtype)
        kernels.survey(*self._tables, self.wavenumber, state, constants, vorticity, frequency)
        return state, vorticity, frequency

    def advance(
        self,
        flow: Flow,
        x: Array,
        laplacian: Array | None,
        previous: Array,
        term: Term,
        nonlinear: bool,
    ) -> Array:
        constants = np.array([*term[:3], flow.gravity, flow.viscosity, 0.5 * nonlinear], self.dtype)
        # Without viscosity the first pass is skipped, and x stands in to have its ghosts filled.
        kernels.advance(
            *self._tables,
            flow.state,
            flow.vorticity,
            x,
            x if laplacian is None else laplacian,
            previous,
            constants,
            term.sums[term.first :],
            term.weights[term.first :],
        )
        return previous
