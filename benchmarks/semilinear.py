"""Three spectral PDEs against rkstiff's adaptive solvers, at equal relative 2-norm error."""

import functools
from typing import Any

import numpy as np
from common import report
from race import race, relative_to, summary
from rkstiff import etd34, etd35, if34, if45dp
from rkstiff.solveras import SolverConfig
from scipy import fft

import xpexp

PEERS = {kind.__name__: kind for kind in (etd34.ETD34, etd35.ETD35, if34.IF34, if45dp.IF45DP)}


def periodic(length: float, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The points from 0, and the wavenumbers of a real transform."""
    spacing = length / points
    return spacing * np.arange(points), 2 * np.pi * fft.rfftfreq(points, spacing)


def kuramoto_sivashinsky() -> tuple[Any, ...]:
    """u_t = −u_xx − u_xxxx − u u_x on 1,024 points, to t = 30."""
    x, k = periodic(32 * np.pi, 1024)
    start = np.cos(x / 16) * (1 + np.sin(x / 16))
    return k**2 - k**4, lambda v: -0.5j * k * fft.rfft(fft.irfft(v) ** 2), fft.rfft(start), 30.0


def korteweg_de_vries() -> tuple[Any, ...]:
    """u_t = −u_xxx − 6 u u_x on 1,024 points: one soliton overtakes another by t = 10."""
    x, k = periodic(80, 1024)
    start = 1.28 / np.cosh(0.8 * (x - 20)) ** 2 + 0.5 / np.cosh(0.5 * (x - 30)) ** 2
    return 1j * k**3, lambda v: -3j * k * fft.rfft(fft.irfft(v) ** 2), fft.rfft(start), 10.0


def schrodinger_2d() -> tuple[Any, ...]:
    """i u_t = −Δu / 2 + |u|² u on 128² points, to t = 2."""
    x, k = np.linspace(-10, 10, 128, endpoint=False), 2 * np.pi * fft.fftfreq(128, 20 / 128)

    def cubic(v: np.ndarray) -> np.ndarray:
        u = fft.ifft2(v)
        return -1j * fft.fft2(abs(u) ** 2 * u)

    start = 2 * np.outer(np.exp(-(x**2)), np.exp(-(x**2) / 2))
    return -0.5j * np.add.outer(k**2, k**2), cubic, fft.fft2(start), 2.0


def solvers(rates: np.ndarray, nonlinear: Any, y0: np.ndarray, end: float) -> dict[str, Any]:
    typical = np.mean(abs(y0) ** 2) ** 0.5

    def ours(tolerance: float) -> np.ndarray:
        options = {"linear": xpexp.Diagonal(rates), "rtol": tolerance, "atol": tolerance * typical}
        return xpexp.solve_ivp(lambda t, y: nonlinear(y), (0, end), y0, t_eval=[end], **options).y

    def theirs(kind: Any, tolerance: float) -> np.ndarray:
        def flat(y: np.ndarray) -> np.ndarray:
            return nonlinear(y.reshape(y0.shape)).ravel()

        solver = kind(rates.ravel(), flat, SolverConfig(epsilon=tolerance))
        return solver.evolve(y0.ravel(), 0, end, store_data=False)

    return {"xpexp": ours} | {name: functools.partial(theirs, k) for name, k in PEERS.items()}


def main() -> None:
    rows = []
    for problem in kuramoto_sivashinsky, korteweg_de_vries, schrodinger_2d:
        entered = solvers(*problem())
        error = relative_to(entered["ETD35"](1e-13))
        rows += race(problem.__name__, entered, error, (1e-4, 1e-8), patience=5)
    report("semilinear", summary(rows, list(PEERS)), rows)


if __name__ == "__main__":
    main()
