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
    #: ν in −ν∇⁴, in m⁴/s.
    viscosity: float


def viscosity(dissipation: float, spacing: float) -> float:
    """ν = γ Δx⁴ / 240 s, so that γ sets the damping of the shortest waves at any level."""
    return dissipation * spacing**4 / 240
