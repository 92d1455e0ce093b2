"""The sixth-order passes on the compiled kernels."""

from typing import Any

from xpexp.backend import Array, Term
from xpexp.shallow_water.equations.adjoint import WideAdjointStencil
from xpexp.shallow_water.equations.stencil import Flow
from xpexp.shallow_water.equations.wide_stencil import WideStencil

from ..compiled import kernels


class CompiledWideStencil(WideStencil):
    in_place = True
    replayable = True
    takes_rates = True

    @property
    def _tables(self) -> tuple[Any, ...]:
        return self.others, self.weights, self.points, self.tangents

    def carry(self, flow: Flow, x: Array, midway: float) -> Array:
        return kernels.wide_carry(flow, x, midway)

    def diagnose(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array]:
        vorticity = kernels.zeros(self.size // 4, self.dtype)
        frequency = kernels.empty(self.nodes, self.dtype)
        kernels.wide_diagnose(
            self._tables, self.wavenumber, state, 2 * rotation, gravity, vorticity, frequency
        )
        return vorticity, frequency

    def differentiate(
        self, flow: Flow, x: Array, carried: Array, mean: Array, midway: float
    ) -> tuple[Array, Array]:
        loss, filtered = kernels.empty((2, self.size), self.dtype)
        kernels.wide_differentiate(self._tables, flow, x, carried, mean, midway, loss, filtered)
        return loss, filtered

    def advance(
        self, loss: Array, filtered: Array, viscosity: float, x: Array, previous: Array, term: Term
    ) -> Array:
        return kernels.wide_advance(
            self._tables, self.inverse_area, loss, filtered, viscosity, x, previous, term
        )


class CompiledWideAdjointStencil(WideAdjointStencil, CompiledWideStencil):
    def turn(self, flow: Flow, x: Array) -> tuple[Array, Array]:
        swirl, spread = kernels.empty((2, self.size), self.dtype)
        kernels.wide_turn(self._tables, self.inverse_area, flow, x, swirl, spread)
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
        tables = self._tables, self.adjoint_weights, self.leak_density
        return kernels.wide_gather(*tables, flow, x, swirl, spread, total, previous, term)
