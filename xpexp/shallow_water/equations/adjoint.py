"""The adjoint of the Jacobian, as stencils on packed vectors: their portable defaults.

It is taken in the inner product that weighs each node by its area S, so J* = S⁻¹ Jᵀ S. Then the
damping of order 2 is its own adjoint, and J* is as nearly normal as J. With the notation of
`stencil`, t = a × n, and a star for each operator's adjoint, J* takes (a, b) to

    −η t − V* (u·t) − u G* a − h D* b,        −g G* a − u · D* b,

and the damping. A backend offers its own under each order's `ADJOINT_KERNEL`.
"""

import numpy as np

from ...backend import Array, Backend, Term, register_kernel
from ...typing import DTypeLike
from ..mesh.rings import POINTS
from ..mesh.tiles import INVERSE_AREA, PITCH, POSITION
from . import stencil, wide_stencil
from .stencil import Flow, Stencil, cross, dot
from .weights import adjoint_weights
from .wide_stencil import FLUX, Rings, WideStencil


def _inviscid_rates(
    flow: Flow, base: list[Array], turned: list[Array], energy: Array, flux: list[Array]
) -> list[Array]:
    """From `turned` = η t + V* (u·t), `energy` = G* a and `flux` = D* b."""
    wind = [-(turned[k] + base[k] * energy + base[3] * flux[k]) for k in range(3)]
    return [*wind, -(flow.gravity * energy + dot(base, flux))]


class AdjointStencil(Stencil):
    """Order 2. With P the projection on the tangent plane, and q = s n:

    G* a = −D P a,    D* b = −Σ N_ij (b_j − b_i) / 2S_i,    V* s = Σ N_ij × (q_i + q_j) / 2S_i.
    """

    takes_rates = True

    def advance(
        self,
        flow: Flow,
        x: Array,
        laplacian: Array | None,
        previous: Array,
        term: Term,
        nonlinear: bool,
    ) -> Array:
        given = self._unpack(x)
        base = self._unpack(flow.state)
        up = [self._geometry(POSITION + k) for k in range(3)]
        t = cross(given, up)
        radial = dot(given, up)
        tangent = [given[k] - radial * up[k] for k in range(3)]
        q = [dot(base, t) * component for component in up]
        half = 0.5 * self._geometry(INVERSE_AREA)
        vorticity = self.backend.xp.reshape(flow.vorticity, (self.rows, PITCH))
        turned = [vorticity * component for component in t]
        energy = self.backend.zeros(1, self.dtype)
        flux = [energy] * 3
        for d in range(6):
            normal = [half * component for component in self._normal(d)]
            energy = energy - dot(normal, [self._at(c, d) + c for c in tangent])
            rise = self._at(given[3], d) - given[3]
            flux = [flux[k] - normal[k] * rise for k in range(3)]
            swirl = cross(normal, [self._at(c, d) + c for c in q])
            turned = [turned[k] + swirl[k] for k in range(3)]
        rates = _inviscid_rates(flow, base, turned, energy, flux)
        return self._finish(flow, given, rates, laplacian, previous, term)


class WideAdjointStencil(WideStencil):
    """Order 6. Each node gathers with the weights that its neighbours give to it.

    A backend overrides `prepare_adjoint`, `turn` and `gather`.
    """

    def __init__(self, backend: Backend, rings: Rings, dtype: DTypeLike) -> None:
        super().__init__(backend, rings, dtype)
        area = np.zeros((rings.count, 4))
        area[: self.nodes, 3] = 1 / rings.inverse_area
        self._area = backend.asarray(area.ravel(), dtype)
        leak = rings.leak[: self.nodes, FLUX : FLUX + 3] * rings.inverse_area[:, None]
        #: What the mean that is taken off ∂h/∂t adds to D* b, for each unit of ∫ b.
        self.leak_density = backend.asarray(leak.ravel(), dtype)
        self.prepare_adjoint(adjoint_weights(rings.grid))

    def sweep(self, flow: Flow, x: Array, previous: Array, term: Term, nonlinear: bool) -> Array:
        """The recurrence step `term` for J* x."""
        backend = self.backend
        x = self._exchanged(x)
        total = backend.team.sum(backend.local_dots([(self._area, x)]))
        swirl, spread = map(self._exchanged, self.turn(flow, x))
        return self.gather(flow, x, swirl, spread, total, previous, term)

    def prepare_adjoint(self, weights: np.ndarray) -> None:
        self.adjoint_weights = self.backend.asarray(weights, self.dtype)

    def turn(self, flow: Flow, x: Array) -> tuple[Array, Array]:
        """Two packed vectors: (u·t) n, and ν times the seven-point Laplacian of `x`."""
        xp = self.backend.xp
        own = 4 * self.nodes
        up = self._frame().up
        s = dot(self._columns(flow.state[:own], 4), cross(self._columns(x[:own], 4), up))
        swirl = xp.stack([*(s * component for component in up), 0 * s], axis=1)
        return self._packed(swirl), self._spread(x, flow.viscosity)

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
        """Take the step. `total` is ∫ b, and the memory of `previous` may be reused."""
        xp = self.backend.xp
        own = 4 * self.nodes
        frame = self._frame()
        turned = [
            flow.vorticity[: self.nodes] * c for c in cross(self._columns(x[:own], 4), frame.up)
        ]
        energy = self.backend.zeros(1, self.dtype)
        flux = [-total * component for component in self._columns(self.leak_density, 3)]
        for index, axis in enumerate(frame):
            of_x = self._gathered(x, index)
            curled = cross(self._gathered(swirl, index), axis)
            energy = energy + dot(axis, of_x)
            flux = [flux[k] + of_x[3] * axis[k] for k in range(3)]
            turned = [turned[k] + curled[k] for k in range(3)]
        inviscid = _inviscid_rates(flow, self._columns(flow.state[:own], 4), turned, energy, flux)
        damping = self._gathered(spread, len(frame))
        rates = self._packed(xp.stack(inviscid, axis=1) + xp.stack(damping, axis=1))
        current = self._padded(x[:own], self.size)
        if flow.rates is not None:
            rates = rates + flow.rates * current
        return self.backend.recurrence(rates, current, previous, term)

    def _gathered(self, values: Array, index: int) -> list[Array]:
        """Σ weight · value over a node's neighbours and itself, for one set of weights."""
        xp = self.backend.xp
        rows = xp.reshape(values, (-1, 4))
        weights = xp.take(self.adjoint_weights[:, :, index], self.points, axis=0)
        total = weights[:, POINTS, None] * rows[: self.nodes, :]
        for k in range(POINTS):
            total = total + weights[:, k, None] * xp.take(rows, self.others[:, k], axis=0)
        return [total[:, c] for c in range(4)]


register_kernel(stencil.ADJOINT_KERNEL, AdjointStencil)
register_kernel(wide_stencil.ADJOINT_KERNEL, WideAdjointStencil)
