"""The race of semilinear.py, on equations that had no part in the fit of etd65."""

from typing import Any

import numpy as np
from common import report
from race import race, relative_to, summary
from scipy import fft
from semilinear import PEERS, periodic, solvers


def ginzburg_landau() -> tuple[Any, ...]:
    """u_t = u + (1 + 2i) u_xx − (1 − i) |u|² u on 1,024 points, to t = 15."""
    x = np.linspace(0, 100, 1024, endpoint=False)
    k = 2 * np.pi * fft.fftfreq(1024, 100 / 1024)

    def cubic(v: np.ndarray) -> np.ndarray:
        u = fft.ifft(v)
        return (1j - 1) * fft.fft(abs(u) ** 2 * u)

    start = 1 + 0.3 * np.cos(2 * np.pi * x / 25) + 0.2j * np.sin(2 * np.pi * x / 100)
    return 1 - (1 + 2j) * k**2, cubic, fft.fft(start), 15.0


def benjamin_ono() -> tuple[Any, ...]:
    """u_t = −H u_xx − u u_x on 1,024 points, for Hilbert's transform H, to t = 10."""
    x, k = periodic(100, 1024)
    start = 3 * np.exp(-((x - 30) ** 2) / 8)
    return 1j * k**2, lambda v: -0.5j * k * fft.rfft(fft.irfft(v) ** 2), fft.rfft(start), 10.0


def navier_stokes() -> tuple[Any, ...]:
    """Two vortices merge at a viscosity of 0.003, on 64² points, to t = 8."""
    x, kx = periodic(2 * np.pi, 64)
    y = x[:, None]
    ky = fft.fftfreq(64, 1 / 64)[:, None]
    squares = kx**2 + ky**2
    is_kept = squares < 21**2
    slopes = 1j * np.array(np.broadcast_arrays(kx, ky))
    to_wind = np.array([slopes[1], -slopes[0]]) / np.maximum(squares, 1)

    def advection(w: np.ndarray) -> np.ndarray:
        return -fft.rfft2((fft.irfft2(to_wind * w) * fft.irfft2(slopes * w)).sum(axis=0)) * is_kept

    start = sum(4 * np.exp(-((x - at) ** 2 + (y - np.pi) ** 2) / 0.3) for at in (2.4, 3.9))
    return -0.003 * squares + 0j, advection, fft.rfft2(start) * is_kept, 8.0


def main() -> None:
    rows = []
    for problem in ginzburg_landau, benjamin_ono, navier_stokes:
        entered = solvers(*problem())
        error = relative_to(entered["ETD35"](1e-12))
        rows += race(problem.__name__, entered, error, (1e-4, 1e-8), patience=1)
    report("unseen", summary(rows, list(PEERS)), rows)


if __name__ == "__main__":
    main()
