"""The sixth-order passes on the CUDA kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array, Term
from xpexp.shallow_water.equations.stencil import Flow
from xpexp.shallow_water.equations.wide_stencil import CARRIED, LAYOUT, Rings, WideStencil

from ..launch import blocks_for

if TYPE_CHECKING:
    from ..backend import CupyBackend


class CudaWideStencil(WideStencil):
    backend: CupyBackend
    in_place = True

    def prepare(self, rings: Rings) -> None:
        backend = self.backend
        self._kernels = backend.module("shallow_water/wide_stencil", self.dtype, LAYOUT)

        def transposed(table: np.ndarray, dtype: Any) -> Array:
            return backend.asarray(np.ascontiguousarray(table.reshape(len(table), -1).T), dtype)

        others, weights = transposed(rings.others, np.int32), transposed(rings.weights, self.dtype)
        counts = np.int64(self.nodes), np.int64(len(rings.weights))
        self._tables = others, weights, self.points, *counts, self.tangents

    def _launch(self, kernel: str, count: int, *arguments: Any) -> None:
        self._kernels.launch(kernel, blocks_for(count), *arguments)

    def _checked(self, x: Array) -> Array:
        return self._kernels.array(x, self.size)

    def carry(self, flow: Flow, x: Array, midway: float) -> Array:
        count, constants = self.size // 4, map(self.dtype.type, (flow.gravity, midway))
        out = self.backend.cupy.empty(count * CARRIED, dtype=self.dtype)
        fields = self._checked(flow.state), self._checked(x)
        self._launch("carry", count, *fields, *constants, np.int64(count), out)
        return out

    def survey(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array]:
        vorticity, frequency = (
            self.backend.zeros(n, self.dtype) for n in (self.size // 4, self.nodes)
        )
        tables = *self._tables, self.wavenumber
        constants = map(self.dtype.type, (2 * rotation, gravity))
        self._launch(
            "survey", self.nodes, *tables, self._checked(state), *constants, vorticity, frequency
        )
        return vorticity, frequency

    def differentiate(
        self, flow: Flow, x: Array, carried: Array, mean: Array, midway: float
    ) -> tuple[Array, Array]:
        loss, filtered = self.backend.block(2, self.size, self.dtype)
        fields = flow.state, self._kernels.array(flow.vorticity, self.size // 4), x, carried
        constants = self._kernels.array(mean, 1), self.dtype.type(midway)
        self._launch(
            "differentiate", self.nodes, *self._tables, *fields, *constants, loss, filtered
        )
        return loss, filtered

    def advance(
        self, loss: Array, filtered: Array, viscosity: float, x: Array, previous: Array, term: Term
    ) -> Array:
        tables = (
            self._tables[0],
            np.int64(self.nodes),
            self.inverse_area,
            self.dtype.type(viscosity),
        )
        step = self._kernels.step(previous, self.size, term)
        self._launch("advance", 4 * self.nodes, *tables, loss, filtered, x, *step)
        return previous
