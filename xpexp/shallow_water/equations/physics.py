"""The constants of the equations."""

from dataclasses import dataclass

EARTH_ROTATION = 7.292e-5
EARTH_GRAVITY = 9.80616
DISSIPATION = 4e-4
DAY = 86400.0


@dataclass(frozen=True)
class Physics:
    rotation: float
    gravity: float
    #: ν in the damping, whose form the order gives.
    viscosity: float
