"""The constants of the equations, and the scales that make their defaults free of units."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..mesh.grid import EARTH_RADIUS

EARTH_ROTATION = 7.292e-5
EARTH_GRAVITY = 9.80616
DISSIPATION = 4e-4
HOUR = 3600.0
DAY = 86400.0
#: What the damping of the mass acts on.
DAMPINGS = ("surface", "depth")
#: The speeds in m/s of gravity waves on the Earth in layers from 1 to 16 km deep, for which the
#: default steps and the damping of order 2 are stated.
_SLOWEST_WAVES = 100.0
_FASTEST_WAVES = 400.0


@dataclass(frozen=True)
class Physics:
    rotation: float
    gravity: float
    #: ν in the damping, whose form the order gives.
    viscosity: float
    #: Whether the damping acts on the free surface, and not on the depth.
    damps_surface: bool


class Scales(NamedTuple):
    """The sizes of a flow, from which the damping, the step and the tolerances follow."""

    #: The greatest depth, which sets the waves' speed √(g depth).
    depth: float
    #: What stands for one of the Earth's seconds: see `time_scale`.
    time: float


def rotation_scale(rotation: float) -> float:
    """The planet's day over the Earth's."""
    return EARTH_ROTATION / abs(rotation) if rotation else math.inf


def time_scale(radius: float, rotation: float, speed: float) -> float:
    """The time that stands for one second on the Earth, where signals travel at `speed`.

    A flow has two clocks: the rotation, and the time radius / speed in which a wave crosses the
    planet. The rotation's is taken while it agrees with the waves' as well as it does for any layer
    on the Earth, and otherwise the nearest time that does. So the scale is 1 for the Earth's
    weather, and follows any change of units exactly.
    """
    crossing = (radius / EARTH_RADIUS) / speed
    shortest = _SLOWEST_WAVES * crossing
    longest = _FASTEST_WAVES * crossing
    return min(max(rotation_scale(rotation), shortest), longest)
