"""Reference solutions of the shallow-water cases, which use none of xpexp's model or steppers.

`python benchmarks/spectral_reference.py` writes tests/data/spectral.npz, in about two minutes.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "examples"))

from spherical_harmonics import (  # noqa: E402
    DAY,
    GRAVITY,
    RADIUS,
    ROTATION,
    SpectralModel,
    galewsky,
)


def rossby_haurwitz(lon: np.ndarray, lat: np.ndarray) -> tuple:
    """Case 6 of Williamson et al. (1992), where ω = K."""
    omega = 7.848e-6
    r = 4
    cos = np.cos(lat)
    sin = np.sin(lat)
    u = RADIUS * omega * (cos + cos ** (r - 1) * (r * sin**2 - cos**2) * np.cos(r * lon))
    v = -RADIUS * omega * r * cos ** (r - 1) * sin * np.sin(r * lon)
    wave = omega**2 / 4 * cos ** (2 * r)
    a = omega / 2 * (2 * ROTATION + omega) * cos**2
    a += wave * ((r + 1) * cos**2 + (2 * r**2 - r - 2) - 2 * r**2 / cos**2)
    b = 2 * (ROTATION + omega) * omega / ((r + 1) * (r + 2)) * cos**r
    b *= r**2 + 2 * r + 2 - (r + 1) ** 2 * cos**2
    c = wave * ((r + 1) * cos**2 - (r + 2))
    geopotential = RADIUS**2 * (a + b * np.cos(r * lon) + c * np.cos(2 * r * lon))
    return u, v, 8000 + geopotential / GRAVITY, 0.0


def mountain(lon: np.ndarray, lat: np.ndarray) -> tuple:
    """Case 5 of Williamson et al. (1992)."""
    speed = 20.0
    surface = 5960 - (RADIUS * ROTATION * speed + speed**2 / 2) * np.sin(lat) ** 2 / GRAVITY
    distance = np.hypot(lon - 1.5 * np.pi, lat - np.pi / 6)
    ground = 2000 * np.clip(1 - 9 / np.pi * distance, 0, None)
    return speed * np.cos(lat), 0.0, surface - ground, ground


CASES = {case.__name__: case for case in (rossby_haurwitz, mountain, galewsky)}


class Resolution(NamedTuple):
    truncation: int
    dt: float
    damping_time: float = np.inf


#: For each case and day. The fastest wave must turn by less than π in a step, or it resonates.
RESOLUTIONS = {
    ("rossby_haurwitz", 1): Resolution(63, 150),
    ("mountain", 1): Resolution(106, 400),
    ("galewsky", 1): Resolution(106, 200),
    ("galewsky", 6): Resolution(170, 270, 6 * 3600),
}


def lawson_rk4(model: SpectralModel, end: float, steps: int) -> np.ndarray:
    """The classical Runge-Kutta scheme for exp(−tL) y: RK4 with an integrating factor."""
    dt = end / steps
    half = np.exp(dt / 2 * model.linear)
    y = model.y0
    for _ in range(steps):
        middle = half * y
        k1 = half * model.nonlinear(0, y)
        k2 = model.nonlinear(0, middle + dt / 2 * k1)
        k3 = model.nonlinear(0, middle + dt / 2 * k2)
        k4 = model.nonlinear(0, half * (middle + dt * k3))
        y = half * (middle + dt / 6 * (k1 + 2 * (k2 + k3))) + dt / 6 * k4
    return y


def reference(case: str, day: float, resolution: Resolution, threads: int = 1) -> np.ndarray:
    """The free surface's coefficients: orthonormal, for m ≥ 0, by m and then by degree."""
    model = SpectralModel(CASES[case], resolution.truncation, resolution.damping_time, threads)
    return model.surface(lawson_rk4(model, day * DAY, round(day * DAY / resolution.dt)))


def main() -> None:
    data = {}
    for (case, day), resolution in RESOLUTIONS.items():
        coefficients = reference(case, day, resolution)
        # Single precision is enough for all but the mean.
        data[f"{case}_day{day}_mean"] = coefficients[0].real
        data[f"{case}_day{day}"] = coefficients[1:].astype(np.complex64)
    np.savez_compressed(ROOT / "tests" / "data" / "spectral.npz", **data)


if __name__ == "__main__":
    main()
