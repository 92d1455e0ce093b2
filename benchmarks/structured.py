"""What `method="auto"` loses to the best method named by hand, on operators of several kinds.

All are at the default tolerance, and agree to 1e-7. A dash is a method that does not apply.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from common import best_time, report, rough, square, table
from scipy import fft

import xpexp

METHODS = "auto", "chebyshev", "krylov", "rational", "direct"


class Job(NamedTuple):
    A: Any
    v: np.ndarray
    t: complex
    #: Those that would take minutes, or that cannot serve it.
    left_out: tuple[str, ...] = ("direct",)


def dense_graph(size: int = 2000) -> Job:
    """Diffusion among points of the plane, each linked to all the others."""
    points = np.random.default_rng(1).random((size, 2))
    weights = 1 / (1e-4 + ((points[:, None] - points) ** 2).sum(axis=2))
    A = weights - np.diag(weights.sum(axis=1))
    return Job(A, rough(size), 1000 / abs(A).sum(axis=1).max())


def wave_packet(side: int = 128) -> Job:
    """A particle in a double well, whose Hamiltonian is a function with two transforms."""
    x = np.linspace(-8, 8, side, endpoint=False)
    k = 2 * np.pi * fft.fftfreq(side, 16 / side)
    kinetic = np.add.outer(k**2, k**2) / 2
    potential = np.add.outer((x**2 - 9) ** 2 / 60, x**2 / 2)

    def hamiltonian(psi: np.ndarray) -> np.ndarray:
        psi = psi.reshape(side, side)
        return (fft.ifft2(kinetic * fft.fft2(psi)) + potential * psi).ravel()

    start = np.exp(-np.add.outer((x - 3) ** 2, (x - 1) ** 2)).ravel() + 0j
    return Job(hamiltonian, start, -1j, ("direct", "rational"))


def heat(norm: float, side: int = 200) -> Job:
    return Job(square(side)[0], rough(side**2), norm / (8 * (side + 1) ** 2))


def transport(side: int = 200) -> Job:
    laplacian, slope = square(side)
    return Job(1e-3 * laplacian + slope, rough(side**2), 0.3, ("direct", "rational"))


def queue(size: int = 150) -> Job:
    A = sp.diags_array([np.full(size - 1, 0.9), np.ones(size - 1)], offsets=[-1, 1])
    return Job(sp.csr_array(A - sp.diags_array(A.sum(axis=0))), np.eye(size)[0], 500.0, ())


def measure(name: str, job: Job) -> list[Any]:
    times: dict[str, float | None] = dict.fromkeys(METHODS)
    chosen = xpexp.phiv(job.A, [job.v], job.t)
    for method in METHODS:
        if method not in job.left_out:
            call = functools.partial(xpexp.expmv, job.A, job.v, job.t, method=method)
            seconds, y = best_time(call, 3)
            assert np.linalg.norm(y - chosen.y) < 1e-7 * np.linalg.norm(y), (name, method)
            times[method] = 1e3 * seconds
    auto, *named = filter(None, times.values())
    return [name, chosen.stats.method, *times.values(), auto / min(named)]


def main() -> None:
    jobs = {
        "a dense graph, 2,000 nodes": dense_graph(),
        "Schrödinger by FFT, 128²": wave_packet(),
        "heat, 200², ‖tA‖ = 1e3": heat(1e3),
        "the same at 5e4": heat(5e4),
        "transport, 200²": transport(),
        "a queue of 150 places": queue(),
    }
    rows = [measure(name, job) for name, job in jobs.items()]
    header = ["milliseconds", "choice", *METHODS, "auto ÷ best"]
    report("structured", table(header, rows), rows)


if __name__ == "__main__":
    main()
