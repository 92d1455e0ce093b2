"""The second-order passes on the compiled kernels."""

import numpy as np

from xpexp.backend import Array, Term
from xpexp.shallow_water.equations.stencil import PITCH, Flow, Stencil, Tiles, spread

from ..compiled import kernels


class CompiledStencil(Stencil):
    replayable = True
    takes_rates = True
    is_adjoint = False

    def prepare(self, tiles: Tiles) -> None:
        ghosts = np.stack([spread(tiles.ghosts)[:, 0], spread(tiles.sources)[:, 0]], axis=1)
        first_ghosts = np.searchsorted(tiles.ghosts, PITCH * np.arange(self.rows + 1))
        indices = (x.astype(np.int32) for x in (tiles.counts, first_ghosts, ghosts))
        self.geometry = self.backend.copy(self.geometry)  # which aligns it to a cache line
        self._tables = *indices, self.geometry
        self._remote = spread(tiles.remote_ghosts).ravel()

    def receive(self, x: Array, values: Array) -> Array:
        x[self._remote] = values
        return x

    def clear_ghosts(self, x: Array) -> Array:
        if self.exchange is not None:
            x[self._remote] = 0
        return kernels.stencil_clear_ghosts(self._tables, x)

    def diffuse(self, x: Array) -> tuple[Array, Array]:
        return x, kernels.stencil_diffuse(self._tables, x, self.scratch)

    def diagnose(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array, Array]:
        vorticity, frequencies = kernels.stencil_diagnose(
            self._tables, self.wavenumber, state, 2 * rotation, gravity
        )
        return state, vorticity, frequencies

    def advance(
        self,
        flow: Flow,
        x: Array,
        laplacian: Array | None,
        previous: Array,
        term: Term,
        nonlinear: bool,
    ) -> Array:
        # Without viscosity the first pass is skipped, and x stands in to have its ghosts filled.
        laplacian = x if laplacian is None else laplacian
        midway = 0.5 if nonlinear else 0.0
        return kernels.stencil_advance(
            self._tables, flow, x, laplacian, previous, term, midway, self.is_adjoint
        )


class CompiledAdjointStencil(CompiledStencil):
    is_adjoint = True
