"""The test cases, as fields on a grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .equations.physics import DAY, DISSIPATION, EARTH_GRAVITY, EARTH_ROTATION
from .mesh.grid import EARTH_RADIUS, Grid, cross

_SOLID_BODY_SPEED = 2 * np.pi * EARTH_RADIUS / (12 * DAY)


class Planet(NamedTuple):
    """The grid has the radius. A case's winds are the same on every planet."""

    rotation: float = EARTH_ROTATION
    gravity: float = EARTH_GRAVITY


EARTH = Planet()


class Start(NamedTuple):
    """Eastward and northward wind, depth and orography, in SI units."""

    u: np.ndarray | float
    v: np.ndarray | float
    h: np.ndarray
    orography: np.ndarray | float = 0.0
    dissipation: float = DISSIPATION


def lauter(grid: Grid, planet: Planet = EARTH, t: float = 0.0) -> Start:
    """Läuter's unsteady solid-body rotation, which is exact at every t."""
    tilt = np.pi / 4
    angle = planet.rotation * t
    axis = np.array([-np.cos(angle), np.sin(angle), 1 / np.tan(tilt)]) * np.sin(tilt)
    wind = _SOLID_BODY_SPEED * cross(axis[:, None], grid.xyz)
    spin = grid.radius * planet.rotation * grid.xyz[2]
    along = np.einsum("k,kn->n", axis, grid.xyz)
    surface = (133681 + spin**2 / 2 - (_SOLID_BODY_SPEED * along + spin) ** 2 / 2) / planet.gravity
    orography = (spin**2 / 2 + 10) / planet.gravity
    u, v = ((wind * direction).sum(axis=0) for direction in grid.east_and_north())
    return Start(u, v, surface - orography, orography)


def williamson2(grid: Grid, planet: Planet = EARTH, t: float = 0.0) -> Start:
    """Steady zonal flow in geostrophic balance."""
    return Start(*_zonal_flow(grid, planet, _SOLID_BODY_SPEED, 29400 / planet.gravity))


def _zonal_flow(
    grid: Grid, planet: Planet, speed: float, height: float
) -> tuple[np.ndarray, float, np.ndarray]:
    dip = (grid.radius * planet.rotation * speed + speed**2 / 2) / planet.gravity
    return speed * np.cos(grid.lat), 0.0, height - dip * np.sin(grid.lat) ** 2


def mountain(grid: Grid, planet: Planet = EARTH) -> Start:
    """Zonal flow that meets a cone 2 km high."""
    u, v, surface = _zonal_flow(grid, planet, 20.0, 5960.0)
    distance = np.hypot(grid.lon % (2 * np.pi) - 3 * np.pi / 2, grid.lat - np.pi / 6)
    orography = 2000 * np.maximum(1 - distance / (np.pi / 9), 0)
    return Start(u, v, surface - orography, orography)


def rossby_haurwitz(grid: Grid, planet: Planet = EARTH) -> Start:
    """The Rossby-Haurwitz wave of wavenumber 4."""
    a = grid.radius
    k = 7.848e-6 * (EARTH_RADIUS / a)
    r = 4
    s = np.sin(grid.lat)
    c = np.cos(grid.lat)
    phase = r * grid.lon
    u = a * k * (c + c ** (r - 1) * (r * s**2 - c**2) * np.cos(phase))
    v = -a * k * r * c ** (r - 1) * s * np.sin(phase)
    polynomial = (r + 1) * c**4 + (2 * r**2 - r - 2) * c**2 - 2 * r**2
    mean = k * (2 * planet.rotation + k) * c**2 / 2 + k**2 * c ** (2 * r - 2) * polynomial / 4
    first = 2 * (planet.rotation + k) * k * c**r * (r**2 + 2 * r + 2 - (r + 1) ** 2 * c**2)
    second = k**2 * c ** (2 * r) * ((r + 1) * c**2 - r - 2) / 4
    waves = first / ((r + 1) * (r + 2)) * np.cos(phase) + second * np.cos(2 * phase)
    return Start(u, v, 8000 + a**2 * (mean + waves) / planet.gravity)


def galewsky(grid: Grid, planet: Planet = EARTH) -> Start:
    """A balanced mid-latitude jet, and a small bump that sets off its instability."""
    south = np.pi / 7
    north = np.pi / 2 - np.pi / 7

    def jet(lat: np.ndarray) -> np.ndarray:
        inside = np.minimum((lat - south) * (lat - north), -1e-6)
        return 80 * np.exp(1 / inside + 4 / (north - south) ** 2)

    edges, width = np.linspace(south, north, 50_001, retstep=True)
    middles = edges[1:] - width / 2
    coriolis = 2 * grid.radius * planet.rotation * np.sin(middles)
    slope = jet(middles) * (coriolis + jet(middles) * np.tan(middles)) / planet.gravity
    fall = np.append(0, np.cumsum(slope * width))
    # Each bit of slope lowers the cap to its north, which covers (1 − sin θ)/2 of the sphere.
    top = 10_000 + np.sum(slope * width * (1 - np.sin(middles)) / 2)
    bump = np.exp(-((3 * grid.lon) ** 2) - (15 * (np.pi / 4 - grid.lat)) ** 2)
    h = top - np.interp(grid.lat, edges, fall) + 120 * np.cos(grid.lat) * bump
    return Start(jet(grid.lat), 0.0, h, dissipation=1.25e-2)


CASES: dict[str, Callable[[Grid, Planet], Start]] = {
    case.__name__: case for case in (lauter, rossby_haurwitz, mountain, galewsky, williamson2)
}
#: The cases whose solution is known, as functions of the grid, the planet and the time.
EXACT: dict[str, Callable[[Grid, Planet, float], Start]] = {
    "lauter": lauter,
    "williamson2": williamson2,
}
