"""The sixth-order passes on the compiled kernels."""

from typing import Any

import numpy as np

from xpexp.backend import Array, Term
from xpexp.shallow_water.equations.stencil import Flow
from xpexp.shallow_water.equations.wide_stencil import CARRIED, WideStencil

from . import wide_kernels as kernels


class CompiledWideStencil(WideStencil):
    in_place = True

    @property
    def _tables(self) -> tuple[Any, ...]:
        return self.others, self.weights, self.points, self.tangents

    def carry(self, flow: Flow, x: Array, midway: float) -> Array:
        out = np.empty(self.size // 4 * CARRIED, self.dtype)
        kernels.carry(flow.state, x, np.array([flow.gravity, midway], self.dtype), out)
        return out

    def survey(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array]:
        vorticity, frequency = (np.zeros(n, self.dtype) for n in (self.size // 4, self.nodes))
        constants = np.array([2 * rotation, gravity], self.dtype)
        kernels.survey(*self._tables, self.wavenumber, state, constants, vorticity, frequency)
        return vorticity, frequency

    def differentiate(
        self, flow: Flow, x: Array, carried: Array, mean: Array, midway: float
    ) -> tuple[Array, Array]:
        loss, filtered = np.empty((2, self.size), self.dtype)
        fields, constants = (flow.state, flow.vorticity, x, carried), [2 * midway, mean[0]]
        kernels.differentiate(
            *self._tables, *fields, np.array(constants, self.dtype), loss, filtered
        )
        return loss, filtered

    def advance(
        self, loss: Array, filtered: Array, viscosity: float, x: Array, previous: Array, term: Term
    ) -> Array:
        constants = np.array([*term[:3], viscosity], self.dtype)
        sums = term.sums[term.first :], term.weights[term.first :]
        kernels.advance(
            self.others, self.inverse_area, loss, filtered, x, previous, constants, *sums
        )
        return previous
