"""The shallow-water passes on the CUDA kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array, Term
from xpexp.shallow_water.equations.stencil import PITCH, WIDTH, Flow, Stencil, Tiles, spread
from xpexp.shallow_water.mesh import tiles as layout

from ..launch import blocks_for

if TYPE_CHECKING:
    from ..backend import CupyBackend

#: The constants that stencil.cu is compiled with.
LAYOUT = {
    name: getattr(layout, name)
    for name in "PITCH MARGIN WIDTH NORMAL POSITION WEIGHT INVERSE_AREA GEOMETRY".split()  # noqa: SIM905
}


class CudaStencil(Stencil):
    backend: CupyBackend

    def prepare(self, tiles: Tiles) -> None:
        backend = self.backend
        self._kernels = backend.module("shallow_water/stencil", self.dtype, LAYOUT)

        def entries(slots: np.ndarray) -> Array:
            return backend.asarray(spread(slots).ravel(), np.int32)

        self._ghosts, self._sources = entries(tiles.ghosts), entries(tiles.sources)
        self._remote = entries(tiles.remote_ghosts)
        self._in_order = backend.asarray(np.arange(self._remote.size), np.int32)
        self._all_ghosts = entries(np.append(tiles.ghosts, tiles.remote_ghosts))
        self._tables = backend.asarray(tiles.counts, np.int32), np.int32(self.rows), self.geometry

    def _over_nodes(self, kernel: str, *arguments: Any) -> None:
        self._kernels.launch(kernel, blocks_for(self.rows * WIDTH), *self._tables, *arguments)

    def _copy(self, x: Array, places: Array, values: Array, origins: Array) -> Array:
        arguments = (
            self._kernels.array(x, self.size),
            places,
            values,
            origins,
            np.int64(places.size),
        )
        self._kernels.launch("copy_entries", blocks_for(places.size), *arguments)
        return x

    def _filled(self, x: Array) -> Array:
        return self._copy(x, self._ghosts, x, self._sources)

    def receive(self, x: Array, values: Array) -> Array:
        values = self._kernels.array(values, self._remote.size)
        return self._copy(x, self._remote, values, self._in_order)

    def clear_ghosts(self, x: Array) -> Array:
        places = self._all_ghosts
        arguments = self._kernels.array(x, self.size), places, np.int64(places.size)
        self._kernels.launch("clear_entries", blocks_for(places.size), *arguments)
        return x

    def diffuse(self, x: Array) -> tuple[Array, Array]:
        self._over_nodes("diffuse", self._filled(x), self.scratch)
        return x, self.scratch

    def survey(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array, Array]:
        vorticity, frequency = (self.backend.zeros(self.rows * PITCH, self.dtype) for _ in range(2))
        constants = map(self.dtype.type, (2 * rotation, gravity))
        self._over_nodes(
            "survey", self.wavenumber, self._filled(state), *constants, vorticity, frequency
        )
        xp = self.backend.xp
        return state, vorticity, xp.max(xp.reshape(frequency, (self.rows, PITCH)), axis=1)

    def advance(
        self,
        flow: Flow,
        x: Array,
        laplacian: Array | None,
        previous: Array,
        term: Term,
        nonlinear: bool,
    ) -> Array:
        kernels = self._kernels
        self._over_nodes(
            "advance",
            kernels.array(flow.state, self.size),
            kernels.array(flow.vorticity, self.rows * PITCH),
            kernels.array(x, self.size),
            self._filled(x if laplacian is None else laplacian),
            *map(self.dtype.type, (flow.gravity, flow.viscosity, 0.5 * nonlinear)),
            *kernels.step(previous, self.size, term),
        )
        return previous
