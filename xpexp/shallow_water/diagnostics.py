"""The fields, integrals and errors that are derived from a state."""

import math
from typing import NamedTuple

from ..backend import Array
from .equations.discretisation import Discretisation
from .equations.stencil import dot


class _Primary(NamedTuple):
    h: Array
    surface_height: Array
    u: Array
    v: Array
    vorticity: Array


class Fields(_Primary):
    """Arrays on the model's backend.

    As a tuple, the depth `h` and `surface_height` (m), the wind `u` and `v` (m/s) and the relative
    `vorticity` (1/s). Beside those, `divergence` (1/s) and `potential_vorticity` (1/(m s)).
    """

    divergence: Array
    potential_vorticity: Array


class Invariants(NamedTuple):
    """Integrals over the sphere, for unit density. `enstrophy` is the potential enstrophy."""

    mass: float
    energy: float
    enstrophy: float


class ErrorNorms(NamedTuple):
    """Relative errors of the depth."""

    l1: float
    l2: float
    linf: float


class Gradient(NamedTuple):
    """The eastward and the northward derivative at the nodes."""

    east: Array
    north: Array


def _primary(discrete: Discretisation, y: Array) -> _Primary:
    backend = discrete.backend
    nodes = discrete.grid.size
    *wind, h = (backend.copy(y[k * nodes : (k + 1) * nodes]) for k in range(4))
    u, v = (dot(wind, axis) for axis in discrete.axes)
    surface = h + backend.asarray(discrete.orography)
    return _Primary(h, surface, u, v, discrete.equations.vorticity(y))


def _coriolis(discrete: Discretisation) -> Array:
    return discrete.backend.asarray(2 * discrete.rotation * discrete.grid.xyz[2])


def fields(discrete: Discretisation, y: Array) -> Fields:
    found = Fields(*_primary(discrete, y))
    found.divergence = discrete.equations.divergence(y)
    found.potential_vorticity = (found.vorticity + _coriolis(discrete)) / found.h
    return found


def invariants(discrete: Discretisation, y: Array) -> Invariants:
    """∫ h, ∫ h (|u|² + g (h + 2 hₛ)) / 2 and ∫ η² / 2h."""
    backend = discrete.backend
    h, _, u, v, vorticity = _primary(discrete, y)
    area = backend.asarray(discrete.grid.area)
    ground = backend.asarray(discrete.orography)
    energy = 0.5 * h * (u * u + v * v + discrete.gravity * (h + 2 * ground))
    enstrophy = 0.5 * (vorticity + _coriolis(discrete)) ** 2 / h
    return Invariants(*backend.dots([(area, x) for x in (h, energy, enstrophy)]).tolist())


def error_norms(discrete: Discretisation, y: Array, reference: Array) -> ErrorNorms:
    backend = discrete.backend
    wind = 3 * discrete.grid.size
    true = reference[wind:]
    miss = abs(y[wind:] - true)
    area = backend.asarray(discrete.grid.area)
    integrals = backend.dots([(area, x) for x in (miss, abs(true), miss**2, true**2)])
    miss_sum, true_sum, miss_squares, true_squares = integrals.tolist()
    return ErrorNorms(
        l1=miss_sum / true_sum,
        l2=math.sqrt(miss_squares / true_squares),
        linf=backend.largest(miss) / backend.largest(true),
    )
