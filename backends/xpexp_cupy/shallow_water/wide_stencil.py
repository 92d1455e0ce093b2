"""The sixth-order passes on the CUDA kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array, Backend, Term
from xpexp.shallow_water.equations.adjoint import WideAdjointStencil
from xpexp.shallow_water.equations.stencil import Flow
from xpexp.shallow_water.equations.wide_stencil import CARRIED, LAYOUT, Rings, WideStencil

from ..launch import Words, blocks_for

if TYPE_CHECKING:
    from ..backend import CupyBackend


class CudaWideStencil(WideStencil):
    backend: CupyBackend
    in_place = True
    takes_rates = True

    def prepare(self, rings: Rings) -> None:
        backend = self.backend
        self._kernels = backend.module("shallow_water/wide_stencil", self.dtype, LAYOUT)
        others = self._transposed(rings.others, np.int32)
        weights = self._transposed(rings.weights, self.dtype)
        self._rings = Words(
            others, weights, self.points, self.nodes, len(rings.weights), self.tangents
        )
        self.replayable = backend.team is Backend.team

    def _transposed(self, table: np.ndarray, dtype: Any) -> Array:
        return self.backend.asarray(np.ascontiguousarray(table.reshape(len(table), -1).T), dtype)

    def _launch(self, kernel: str, count: int, *arguments: Any) -> None:
        self._kernels.launch(kernel, blocks_for(count), *arguments, self._rings)

    def _checked(self, x: Array) -> Array:
        return self._kernels.array(x, self.size)

    def _aligned(self, x: Array) -> Array:
        """For loads of 16 bytes. A row of a Krylov basis with a forcing may start anywhere."""
        checked: Any = self._checked(x)
        return self.backend.combine([1], [x]) if checked.data.ptr % 16 else x

    def carry(self, flow: Flow, x: Array, midway: float) -> Array:
        count = self.size // 4
        fields = (self._aligned(flow.state), self._aligned(x))
        out = self.backend.empty(count * CARRIED, self.dtype)
        self._launch("carry", count, *fields, float(flow.gravity), midway, count, out)
        return out

    def diagnose(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array]:
        vorticity = self.backend.zeros(self.size // 4, self.dtype)
        frequency = self.backend.empty(self.nodes, self.dtype)
        inputs = self.wavenumber, self._aligned(state), 2.0 * rotation, float(gravity)
        self._launch("diagnose", self.nodes, *inputs, vorticity, frequency)
        return vorticity, frequency

    def differentiate(
        self, flow: Flow, x: Array, carried: Array, mean: Array, midway: float
    ) -> tuple[Array, Array]:
        loss, filtered = self.backend.empty((2, self.size), self.dtype)
        vorticity = self._kernels.array(flow.vorticity, self.size // 4)
        fields = self._aligned(flow.state), vorticity, carried
        mean = self._kernels.array(mean, 1)
        rates = None if flow.rates is None else self._checked(flow.rates)
        self._launch("differentiate", self.nodes, *fields, mean, rates, midway, loss, filtered)
        return loss, filtered

    def advance(
        self, loss: Array, filtered: Array, viscosity: float, x: Array, previous: Array, term: Term
    ) -> Array:
        step = self._kernels.step(x, previous, self.size, term)
        fields = self.inverse_area, loss, filtered
        self._launch("advance", 4 * self.nodes, step, *fields, float(viscosity))
        return previous


class CudaWideAdjointStencil(WideAdjointStencil, CudaWideStencil):
    def prepare_adjoint(self, weights: np.ndarray) -> None:
        self.adjoint_weights = self._transposed(weights, self.dtype)

    def turn(self, flow: Flow, x: Array) -> tuple[Array, Array]:
        swirl, spread = self.backend.empty((2, self.size), self.dtype)
        inputs = self.inverse_area, self._aligned(flow.state), self._aligned(x)
        self._launch("turn", self.nodes, *inputs, float(flow.viscosity), swirl, spread)
        return swirl, spread

    def gather(
        self,
        flow: Flow,
        x: Array,
        swirl: Array,
        spread: Array,
        total: Array,
        previous: Array,
        term: Term,
    ) -> Array:
        self._launch(
            "gather",
            self.nodes,
            self._kernels.step(x, previous, self.size, term),
            self._aligned(x),
            self.adjoint_weights,
            self.leak_density,
            self._checked(flow.state),
            self._kernels.array(flow.vorticity, self.size // 4),
            None if flow.rates is None else self._checked(flow.rates),
            self._aligned(swirl),
            self._aligned(spread),
            self._kernels.array(total, 1),
            float(flow.gravity),
        )
        return previous
