"""Finite elements, waves and decay matrices, against what each field would write with SciPy.

Each contender is timed at the loosest of its settings that meets the target. Set-up counts.
"""

import functools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from common import best_time, report, rough, square, table

import xpexp

sys.path.append(str(Path(__file__).parents[1]))
from tests.equipment.models import Cube, burnup, by_contour, first_order

Jobs = Iterable[Callable[[], np.ndarray]]
TOLERANCES = 10 ** -np.arange(2, 11, 0.5)


def ladder(run: Callable[[float], np.ndarray], settings: Iterable[float] = TOLERANCES) -> Jobs:
    return (functools.partial(run, setting) for setting in settings)


def time_to(target: float, truth: np.ndarray, jobs: Jobs) -> float:
    for job in jobs:
        if np.linalg.norm(job() - truth) <= target * np.linalg.norm(truth):
            return best_time(job, 3)[0]
    return np.inf


def best_rational(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The upper poles and the residues of CRAM, by the method of Carathéodory and Fejér.

    See Trefethen, Weideman and Schmelzer, BIT 46 (2006). In double precision order 14 has all the
    digits that it can give.
    """
    angles = 2 * np.pi * np.arange(1024) / 1024
    series = np.fft.fft(np.exp(-9 * np.tan(angles / 2) ** 2)).real / 1024
    roots = np.roots(np.linalg.svd(scipy.linalg.hankel(series[1:76]))[2][order])
    poles = 9 * ((roots - 1) / (roots + 1))[abs(roots) > 1] ** 2
    poles = poles[poles.imag > 0]
    x = -9 * np.tan(angles[:512] / 2) ** 2
    terms = 2 / (x[:, None] - poles)
    parts = np.linalg.lstsq(np.hstack([terms.real, -terms.imag]), np.exp(x))[0]
    return poles, parts[: len(poles)] + 1j * parts[len(poles) :]


def burnup_step() -> tuple[np.ndarray, Jobs, list[Jobs]]:
    """The peer makes the eight factorisations of order 16, so it repeats one pole of order 14."""
    A, fuel = burnup(3800)
    t = 1e8
    poles, residues = best_rational(14)
    poles = np.append(poles, poles[0])
    residues = np.append(residues, 0)

    def cram(ordering: str) -> np.ndarray:
        matrix = (t * A).tocsc()
        identity = scipy.sparse.eye_array(len(fuel), format="csc")
        total = 0 * fuel
        for pole, residue in zip(poles, residues, strict=True):
            lu = scipy.sparse.linalg.splu(matrix - pole * identity, ordering, relax=1, panel_size=1)
            total += 2 * (residue * lu.solve(fuel + 0j)).real
        return total

    peers = [[functools.partial(cram, ordering)] for ordering in ("NATURAL", "COLAMD")]
    return by_contour(A, fuel, t), [lambda: xpexp.expmv(A, fuel, t)], peers


def solid() -> tuple[np.ndarray, Jobs, list[Jobs]]:
    """The peer is Alexander's L-stable scheme of order 3, with conjugate gradients."""
    cube = Cube(23)
    K, M = cube.K, cube.M
    start = cube.of(lambda k: np.exp(-k / 300), M @ rough(23**3))
    load = M @ np.ones(23**3)
    end = 0.05

    def sdirk(tolerance: float) -> np.ndarray:
        steps = int(np.ceil(0.3 * tolerance ** (-1 / 3)))
        h = end / steps
        g = 0.4358665215
        rows = [[], [(1 - g) / 2], [-(6 * g * g - 16 * g + 1) / 4, (6 * g * g - 20 * g + 5) / 4]]
        matrix = M + g * h * K
        options = {"rtol": tolerance / 3, "M": scipy.sparse.diags_array(1 / matrix.diagonal())}
        u = start
        rate = None
        for _ in range(steps):
            rates: list[np.ndarray] = []
            for row in rows:
                stage = u + h * sum(a * b for a, b in zip(row, rates, strict=True))
                rate = scipy.sparse.linalg.cg(matrix, load - K @ stage, rate, **options)[0]
                rates.append(rate)
            u = stage + g * h * rate
        return u

    ours = ladder(lambda rtol: xpexp.phiv(-K, [start, load], end, mass=M, rtol=rtol).y)
    return cube.heat(start, load, end), ours, [ladder(sdirk)]


def membrane() -> tuple[np.ndarray, Jobs, list[Jobs]]:
    """The peer sums the series for cos(t √−K) and for its derivative together."""
    laplacian = square(160)[0]
    start = rough(160**2)
    A = first_order(-laplacian)
    top = 8**0.5 * 161

    def cosine(tolerance: float) -> np.ndarray:
        k = 2 * np.arange(top)
        weights = np.array([2 * scipy.special.jv(k, top), 2 * top * scipy.special.jvp(k, top)]).T
        count = np.flatnonzero(abs(weights[:, 0]) > tolerance)[-1] + 1
        matrix = 4 / top**2 * laplacian + 2 * scipy.sparse.eye_array(len(start))
        previous, current = start, matrix @ start / 2
        total = np.outer(weights[0] / 2, start)
        for pair in weights[1:count]:
            total += pair[:, None] * current
            previous, current = current, matrix @ current - previous
        return total.ravel()

    ours = [lambda: xpexp.expmv(A, np.append(start, 0 * start))]
    return cosine(1e-16), ours, [ladder(cosine, TOLERANCES[10:])]


def plate() -> tuple[np.ndarray, Jobs, list[Jobs]]:
    """‖tA‖ is 10⁵. The peer has one factorisation, and a Chebyshev series in its inverse."""
    A = square(250)[0] * 0.2
    start = rough(250**2)

    def one_pole(degree: float) -> np.ndarray:
        shift = 1.4 / degree
        matrix = (scipy.sparse.eye_array(len(start)) - shift * A).tocsc()
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        solve = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", **options).solve
        weights = np.polynomial.chebyshev.chebinterpolate(
            lambda x: np.exp((1 - 2 / (x + 1)) / shift), int(degree)
        )
        previous, current = start, 2 * solve(start) - start
        total = weights[0] * start + weights[1] * current
        for weight in weights[2:]:
            previous, current = current, 4 * solve(current) - 2 * current - previous
            total += weight * current
        return total

    ours = ladder(lambda rtol: xpexp.expmv(A, start, rtol=rtol), TOLERANCES[8:])
    return one_pole(36), ours, [ladder(one_pole, range(17, 30))]


def robertson() -> tuple[np.ndarray, Jobs, list[Jobs]]:
    """With its conservation law as a constraint. The peer has that eliminated by hand."""

    def fun(t: float, y: np.ndarray) -> list[float]:
        back = 1e4 * y[1] * y[2] - 0.04 * y[0]
        return [back, -back - 3e7 * y[1] ** 2, y[0] + y[1] + y[2] - 1]

    def radau(rtol: float) -> np.ndarray:
        def reduced(t: float, x: np.ndarray) -> list[float]:
            return fun(t, np.append(x, 1 - x.sum()))[:2]

        options = {"rtol": rtol, "atol": 1e-6 * rtol}
        x = scipy.integrate.solve_ivp(reduced, (0, 1e4), [1, 0], "Radau", **options).y[:, -1]
        return np.append(x, 1 - x.sum())

    def ours(rtol: float) -> np.ndarray:
        options = {"rtol": rtol, "atol": 1e-6 * rtol, "autonomous": True, "t_eval": [1e4]}
        return xpexp.solve_ivp(fun, (0, 1e4), [1, 0, 0], mass=np.diag([1, 1, 0]), **options).y[:, 0]

    return radau(1e-10), ladder(ours), [ladder(radau)]


def main() -> None:
    races = [
        ("a burnup step, 3,800 nuclides", "CRAM of order 16", burnup_step, [1e-11]),
        ("heat in a solid, 12,167 unknowns", "SDIRK with CG", solid, [1e-4, 1e-7]),
        ("a membrane, 25,600 nodes", "a cosine series", membrane, [1e-8]),
        ("a very stiff plate, 62,500 unknowns", "one SuperLU", plate, [1e-8]),
        ("Robertson's system, constrained", "Radau", robertson, [1e-6]),
    ]
    rows = []
    for name, peer, make, targets in races:
        for target in targets:
            truth, ours, peers = make()
            our_time = time_to(target, truth, ours)
            peer_time = min(time_to(target, truth, jobs) for jobs in peers)
            times = [1e3 * our_time, 1e3 * peer_time, peer_time / our_time]
            rows.append([name, f"{target:.0e}", peer, *times])
    header = ["job", "error", "peer", "xpexp (ms)", "peer (ms)", "ratio"]
    report("elements", table(header, rows), rows)


if __name__ == "__main__":
    main()
