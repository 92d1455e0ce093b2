"""What differs between the discretisations in space."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...backend import Backend
from ...backend.team import Team
from ...errors import InputError
from ...typing import DTypeLike
from ..mesh.grid import Grid
from . import adjoint  # noqa: F401 (registers its kernels)
from .physics import DISSIPATION, HOUR, rotation_scale
from .stencil import Stencil, Tiling
from .wide_stencil import Rings, WideStencil

#: Longer steps than two of the Earth's hours no longer follow the weather.
_LONGEST_STEP = 2 * HOUR


class Layout(Protocol):
    """How the kernels hold a part of the grid."""

    #: Where each entry of a state lies in a packed vector, and each node in a field of one value.
    places: np.ndarray
    slots: np.ndarray

    def stencil(self, backend: Backend, dtype: DTypeLike) -> Stencil | WideStencil: ...

    def adjoint_stencil(self, backend: Backend, dtype: DTypeLike) -> Stencil | WideStencil: ...


@dataclass(frozen=True)
class Order:
    number: int
    layout: Callable[[Grid, Team], Layout]
    least_level: int
    #: A bound on the eigenvalues of the operator that ν multiplies, given the smallest cell's area.
    strongest_damping: Callable[[float], float]
    #: ν, from the dissipation γ, the grid's spacing, the speed of gravity waves and the time scale.
    viscosity: Callable[[float, float, float, float], float]
    #: The default γ, and whether a test case's own takes its place.
    dissipation: float
    follows_case: bool
    #: Points round the plane waves' rates, in units of the greatest damping and frequency.
    outline: np.ndarray
    #: The default step on the Earth at levels 4, 5 and 6, in seconds. It is halved at finer levels.
    steps: tuple[float, float, float]
    #: The least φ tolerance, relative to ‖hF‖, at which products may be float32. Their rounding
    #: exceeds it, but it is itself far below the step's error, to which they add under a tenth.
    single_rounding: float
    #: The peak memory of a run in bytes a node, with fused kernels and with matrices.
    fused_bytes: int
    sparse_bytes: int

    def step(self, level: int, time_scale: float, rotation: float) -> float:
        nearest = min(max(level, 4), 6)
        step = self.steps[nearest - 4] * 2.0 ** (nearest - level) * time_scale
        return min(step, _LONGEST_STEP * min(time_scale, rotation_scale(rotation)))


#: The Laplacian's greatest eigenvalue times the smallest cell's area. On regular hexagons it is
#: 3√3; here the smallest cells are the twelve pentagons, whose neighbours are larger.
_LAPLACIAN_LIMIT = 4.8
#: The same for the damping of order 6, which falls from 18.3 at level 2 to 17.6 at level 6.
_FILTER_LIMIT = 18.5
_PHASES = np.linspace(0, math.pi, 17)

#: The paper's finite volumes. With ν = γ Δx⁴ / 240 s, γ damps the shortest wave alike at any level.
SECOND = Order(
    number=2,
    layout=Tiling,
    least_level=0,
    strongest_damping=lambda smallest: (_LAPLACIAN_LIMIT / smallest) ** 2,
    viscosity=lambda gamma, spacing, speed, second: gamma * spacing**4 / (240 * second),
    dissipation=DISSIPATION,
    follows_case=True,
    outline=1j * np.sin(_PHASES) - np.sin(_PHASES / 2) ** 4,
    steps=(14400, 7200, 3600),
    single_rounding=2e-9,
    fused_bytes=1700,
    sparse_bytes=13_000,
)
#: Its weak instabilities grow at a fraction of c / Δx, so the damping's rate goes with that. They
#: outgrow half of this γ in Läuter's flow at level 3, within 60 days.
SIXTH = Order(
    number=6,
    layout=Rings,
    least_level=2,
    strongest_damping=lambda smallest: _FILTER_LIMIT / smallest,
    viscosity=lambda gamma, spacing, speed, second: gamma * speed * spacing / 7,
    dissipation=0.24,
    follows_case=False,
    outline=np.array([0, 1j, 1j - 0.6, -1]),
    # Falling faster than the spacing keeps the error of exprb42 falling at better than order 5.
    steps=(7200, 2880, 1080),
    single_rounding=3e-8,
    fused_bytes=2000,
    sparse_bytes=90_000,
)
ORDERS = {order.number: order for order in (SECOND, SIXTH)}


def find_order(number: object, level: int) -> Order:
    if not isinstance(number, int | np.integer) or number not in ORDERS:
        raise InputError(f"order must be {' or '.join(map(str, ORDERS))}, not {number!r}")
    order = ORDERS[int(number)]
    if level < order.least_level:
        raise InputError(
            f"order {number} needs level {order.least_level} or more, since at level {level} its "
            "stencil would wrap round the globe; raise the level"
        )
    return order
