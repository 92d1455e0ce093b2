"""The shallow-water passes on the CUDA kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array, Term
from xpexp.shallow_water.equations.stencil import PITCH, WIDTH, Flow, Stencil, Tiles, spread
from xpexp.shallow_water.mesh import tiles as layout

from ..launch import Words, blocks_for

if TYPE_CHECKING:
    from ..backend import CupyBackend

#: The constants that stencil.cu is compiled with.
LAYOUT = {
    name: getattr(layout, name)
    for name in "PITCH MARGIN WIDTH NORMAL POSITION WEIGHT INVERSE_AREA GEOMETRY".split()  # noqa: SIM905
}


class CudaStencil(Stencil):
    backend: CupyBackend
    takes_rates = True
    _advance = "advance"

    def prepare(self, tiles: Tiles) -> None:
        backend = self.backend
        self._kernels = backend.module("shallow_water/stencil", self.dtype, LAYOUT)
        sources = spread(np.arange(self.rows * PITCH))[:, 0]
        sources[tiles.ghosts] = sources[tiles.sources]
        self._remote = backend.asarray(spread(tiles.remote_ghosts).ravel(), np.int32)
        tables = (backend.asarray(x, np.int32) for x in (tiles.counts, sources))
        self._tiles = Words(*tables, self.rows, self.geometry)
        self.replayable = self.exchange is None

    def _over_nodes(self, kernel: str, *arguments: Any) -> None:
        self._kernels.launch(kernel, blocks_for(self.rows * WIDTH), *arguments, self._tiles)

    def _checked(self, x: Array) -> Array:
        return self._kernels.array(x, self.size)

    def _set_remote(self, x: Array, values: Array | None) -> Array:
        arguments = self._checked(x), self._remote, values, self._remote.size
        self._kernels.launch("set_entries", blocks_for(self._remote.size), *arguments)
        return x

    def receive(self, x: Array, values: Array) -> Array:
        return self._set_remote(x, self._kernels.array(values, self._remote.size))

    def clear_ghosts(self, x: Array) -> Array:
        return self._set_remote(x, None)

    def diffuse(self, x: Array) -> tuple[Array, Array]:
        self._over_nodes("diffuse", self._checked(x), self.scratch)
        return x, self.scratch

    def diagnose(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array, Array]:
        vorticity = self.backend.zeros(self.rows * PITCH, self.dtype)
        frequency = self.backend.empty(self.rows, self.dtype)
        inputs = self.wavenumber, self._checked(state), 2.0 * rotation, float(gravity)
        self._over_nodes("diagnose", *inputs, vorticity, frequency)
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
        self._over_nodes(
            self._advance,
            self._kernels.step(x, previous, self.size, term),
            self._checked(flow.state),
            self._kernels.array(flow.vorticity, self.rows * PITCH),
            laplacian,
            None if flow.rates is None else self._checked(flow.rates),
            *map(float, (flow.gravity, flow.viscosity, 0.5 if nonlinear else 0.0)),
        )
        return previous


class CudaAdjointStencil(CudaStencil):
    _advance = "advance_adjoint"
