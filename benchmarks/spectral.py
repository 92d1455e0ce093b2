"""The shallow-water model against a spherical-harmonic model on ducc0, at equal total error.

Each side has the fastest settings that a coarse search found to meet the error, which is the
relative l2 difference of the free surface from tests/data/spectral.npz. Set-up is left out.
"""

import runpy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from common import best_time, report, table
from spectral_reference import CASES, DAY, ROOT, SpectralModel, lawson_rk4

from xpexp import shallow_water as sw

REFERENCE = runpy.run_path(str(ROOT / "tests/equipment/spectral.py"))


class Icosahedral(NamedTuple):
    level: int
    method: str
    dt: float
    dissipation: float


class Spectral(NamedTuple):
    truncation: int
    rk4_dt: float
    krogstad_dt: float
    damping_time: float = np.inf


class Job(NamedTuple):
    case: str
    day: int
    error: float
    icosahedral: Icosahedral
    spectral: Spectral


JOBS = [
    Job("rossby_haurwitz", 1, 5e-5, Icosahedral(4, "epi3", 7200, 0.05), Spectral(21, 2400, 3600)),
    Job(
        "rossby_haurwitz", 1, 1e-6, Icosahedral(5, "pexprb43", 4320, 0.05), Spectral(42, 1080, 1350)
    ),
    Job("galewsky", 1, 6e-5, Icosahedral(5, "epi3", 3600, 0.03), Spectral(42, 1600, 2400)),
    Job("galewsky", 1, 1e-5, Icosahedral(6, "exprb42", 2700, 0.03), Spectral(53, 1080, 1440)),
    Job(
        "galewsky", 6, 4.1e-4, Icosahedral(6, "epi3", 4320, 0.1), Spectral(85, 1200, 1440, 6 * 3600)
    ),
]


def race(job: Job) -> list[object]:
    own = job.icosahedral
    model = sw.Model.from_case(job.case, own.level, order=6, dissipation=own.dissipation)
    grid = model.grid
    truth = REFERENCE["surface_height"](job.case, job.day, grid.lon, grid.lat)
    end = job.day * DAY
    sw.simulate(model, own.dt / DAY, own.method, own.dt)

    def timed(run: Callable[[], np.ndarray], surface: Callable[..., np.ndarray]) -> float:
        seconds, y = best_time(run, 1 if job.day > 1 else 3)
        error = np.sqrt(grid.area @ (surface(y) - truth) ** 2 / (grid.area @ truth**2))
        if error > 1.1 * job.error:
            raise RuntimeError(f"{job} has an error of {error:.2e}")
        return seconds

    def spectral_times(threads: int) -> list[float]:
        peer = SpectralModel(
            CASES[job.case], job.spectral.truncation, job.spectral.damping_time, threads
        )

        def surface(y: np.ndarray) -> np.ndarray:
            return REFERENCE["at_points"](peer.surface(y), grid.lon, grid.lat)

        return [
            timed(lambda: lawson_rk4(peer, end, round(end / job.spectral.rk4_dt)), surface),
            timed(lambda: peer.run(end, job.spectral.krogstad_dt), surface),
        ]

    seconds = timed(
        lambda: sw.simulate(model, job.day, own.method, own.dt).y,
        lambda y: model.fields(y).surface_height,
    )
    rk4, linear = np.min([spectral_times(threads) for threads in (1, 2)], axis=0)
    grids = f"level {own.level}, T{job.spectral.truncation}"
    return [
        f"{job.case}, day {job.day}",
        f"{job.error:.1e}",
        grids,
        rk4,
        seconds / rk4,
        linear / rk4,
    ]


if __name__ == "__main__":
    rows = [race(job) for job in JOBS]
    header = ["job", "error", "grids", "spectral, RK4 (s)", "order 6 ÷ that", "`linear=` ÷ that"]
    report("spectral", table(header, rows), rows)
