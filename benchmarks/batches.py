"""10,000 cells of the POLLU air-pollution mechanism, each with its own sunlight, for an hour.

The mechanism is Verwer's (SIAM J. Sci. Comput. 15, 1994), in ppm and minutes. The error is the root
mean square of error / (|y| + 1e-6) at the end. The loops over cells, whose time is proportional to
their number, are timed on every 50th. numbalsoda is compiled, on all the cores, and its compilation
is not counted. ``python benchmarks/batches.py CELLS`` sets another number of cells.
"""

import importlib.util
import sys
from collections.abc import Callable

import numpy as np
import scipy.integrate
import scipy.sparse
from common import best_time, report, table, time_at_error

import xpexp

#: Reactants, products, the rate constant, and whether light drives it.
REACTIONS = [
    ("NO2", "NO O3P", 0.35, True),
    ("NO O3", "NO2", 26.6, False),
    ("HO2 NO", "NO2 OH", 1.23e4, False),
    ("HCHO", "HO2 HO2 CO", 8.6e-4, True),
    ("HCHO", "CO", 8.2e-4, True),
    ("HCHO OH", "HO2 CO", 1.5e4, False),
    ("ALD", "MEO2 HO2 CO", 1.3e-4, True),
    ("ALD OH", "C2O3", 2.4e4, False),
    ("C2O3 NO", "NO2 MEO2 CO2", 1.65e4, False),
    ("C2O3 NO2", "PAN", 9e3, False),
    ("PAN", "C2O3 NO2", 0.022, False),
    ("MEO2 NO", "CH3O NO2", 1.2e4, False),
    ("CH3O", "HCHO HO2", 1.88, False),
    ("NO2 OH", "HNO3", 1.63e4, False),
    ("O3P", "O3", 4.8e6, False),
    ("O3", "O1D", 3.5e-4, True),
    ("O3", "O3P", 0.0175, True),
    ("O1D", "OH OH", 1e8, False),
    ("O1D", "O3P", 4.44e11, False),
    ("SO2 OH", "SO4 HO2", 1.24e3, False),
    ("NO3", "NO", 2.1, True),
    ("NO3", "NO2 O3P", 5.78, True),
    ("NO2 O3", "NO3", 0.0474, False),
    ("NO3 NO2", "N2O5", 1.78e3, False),
    ("N2O5", "NO3 NO2", 3.12, False),
]
START = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}
END, FLOOR = 60.0, 1e-6
TARGETS = 1e-3, 1e-5
SAMPLE = 50

SPECIES = [*dict.fromkeys(" ".join(f"{left} {right}" for left, right, *_ in REACTIONS).split())]
N = len(SPECIES)
Y0 = np.array([START.get(name, 0.0) for name in SPECIES])
#: Each reaction's two reactants. The index N stands for a factor of one.
FIRST, SECOND = np.array([[*map(SPECIES.index, r[0].split()), N][:2] for r in REACTIONS]).T
#: What each reaction adds to each species.
YIELDS = np.array(
    [[r[1].split().count(name) - r[0].split().count(name) for name in SPECIES] for r in REACTIONS],
    float,
)
#: The Jacobian's entries, from each rate's derivatives in its first and its second reactant.
SLOPES = (YIELDS[:, :, None] * np.eye(N + 1, N)[np.array([FIRST, SECOND])][:, :, None, :]).reshape(
    -1, N * N
)
SPARSE_YIELDS = scipy.sparse.csr_array(YIELDS.T)
SPARSE_SLOPES = scipy.sparse.csr_array(SLOPES.T)


def constants(cells: int) -> np.ndarray:
    light = np.random.default_rng(0).uniform(0.02, 1.5, (cells, 1))
    return np.array([r[2] for r in REACTIONS]) * np.where([r[3] for r in REACTIONS], light, 1)


def rates(t: object, y: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Of all the cells. `k` has a row for each reaction."""
    padded = np.ones((N + 1, len(y)))
    padded[:N] = y.T
    return (SPARSE_YIELDS @ (k * padded[FIRST] * padded[SECOND])).T


def jacobians(t: object, y: np.ndarray, k: np.ndarray) -> np.ndarray:
    padded = np.ones((N + 1, len(y)))
    padded[:N] = y.T
    entries = SPARSE_SLOPES @ np.concatenate([k * padded[SECOND], k * padded[FIRST]])
    return entries.reshape(N, N, -1).transpose(2, 0, 1)


def by_xpexp(k: np.ndarray, tol: float, jac: Callable[..., np.ndarray] | None = jacobians):
    sol = xpexp.solve_ivp(
        rates,
        (0, END),
        np.tile(Y0, (len(k), 1)),
        jac=jac,
        args=(k.T.copy(),),
        rtol=tol,
        atol=tol * FLOOR,
        autonomous=True,
        batch=True,
    )
    assert sol.success, sol.message
    return sol.y[..., -1]


def by_lsoda(k: np.ndarray, tol: float) -> np.ndarray:
    padded = np.ones(N + 1)

    def fun(y: np.ndarray, t: float, own: np.ndarray) -> np.ndarray:
        padded[:N] = y
        return (own * padded[FIRST] * padded[SECOND]).dot(YIELDS)

    def jac(y: np.ndarray, t: float, own: np.ndarray) -> np.ndarray:
        padded[:N] = y
        return np.concatenate([own * padded[SECOND], own * padded[FIRST]]).dot(SLOPES).reshape(N, N)

    options = {"Dfun": jac, "rtol": tol, "atol": tol * FLOOR, "mxstep": 10**5}
    return np.array([scipy.integrate.odeint(fun, Y0, [0, END], (own,), **options)[-1] for own in k])


def by_cvode(k: np.ndarray, tol: float) -> np.ndarray:
    """One banded system. It differences the band itself: its interface takes no banded Jacobian."""
    from sksundae.cvode import CVODE

    rows = k.T.copy()

    def fun(t: float, y: np.ndarray, out: np.ndarray) -> None:
        out.reshape(-1, N)[:] = rates(t, y.reshape(-1, N), rows)

    band = {"linsolver": "band", "lband": N - 1, "uband": N - 1}
    solver = CVODE(fun, rtol=tol, atol=tol * FLOOR, max_num_steps=10**5, **band)
    return solver.solve(np.array([0, END / 2, END]), np.tile(Y0, len(k))).y[-1].reshape(-1, N)


def compiled_lsoda() -> Callable[[np.ndarray, float], np.ndarray]:
    import numba
    from numbalsoda import lsoda, lsoda_sig

    reactions, species = np.nonzero(YIELDS)
    counts = YIELDS[reactions, species]

    @numba.cfunc(lsoda_sig)
    def fun(t, y, out, k):
        for i in range(N):
            out[i] = 0.0
        for entry in range(len(counts)):
            r = reactions[entry]
            second = y[SECOND[r]] if SECOND[r] < N else 1.0
            out[species[entry]] += counts[entry] * k[r] * y[FIRST[r]] * second

    address = fun.address

    @numba.njit(parallel=True)
    def solve(k, tol):
        ends = np.empty((len(k), N))
        for cell in numba.prange(len(k)):
            times = np.array([0, END])
            ends[cell] = lsoda(address, Y0.copy(), times, k[cell], tol, tol * FLOOR, 10**5)[0][-1]
        return ends

    solve(constants(2), 1e-3)
    solve.keeps_alive = fun
    return solve


def curve(solve: Callable[..., np.ndarray], k: np.ndarray, every: int, truth: np.ndarray):
    """(error, seconds) at ever tighter tolerances, until the last target is met."""
    points: list[tuple[float, float]] = []
    for tol in 10.0 ** -np.arange(2.0, 9):
        seconds, ends = best_time(lambda tol=tol: solve(k[::every].copy(), tol), 1)
        misses = (ends[:: SAMPLE // every] - truth) / (abs(truth) + FLOOR)
        points.append((float(np.sqrt(np.mean(misses**2))), seconds * every))
        if points[-1][0] <= min(TARGETS):
            break
    return points


def main() -> None:
    k = constants(int(sys.argv[1]) if sys.argv[1:] else 10_000)
    truth = by_lsoda(k[::SAMPLE], 1e-11)
    contenders = {
        "xpexp": (by_xpexp, 1),
        "xpexp, with no jac": (lambda k, tol: by_xpexp(k, tol, None), 1),
        "LSODA, a loop": (by_lsoda, SAMPLE),
    }
    if importlib.util.find_spec("sksundae"):
        contenders["CVODE, banded"] = (by_cvode, 1)
    if importlib.util.find_spec("numbalsoda"):
        contenders["numbalsoda"] = (compiled_lsoda(), 1)
    curves = {name: curve(solve, k, every, truth) for name, (solve, every) in contenders.items()}
    times = {name: [time_at_error(points, e) for e in TARGETS] for name, points in curves.items()}
    header = ["solver", *(f"{what} at {e:.0e}" for e in TARGETS for what in ("seconds", "ratio"))]
    rows = []
    for name, own in times.items():
        pairs = zip(own, times["xpexp"], strict=True)
        rows.append([name, *(x for t, ours in pairs for x in (t, t and t / ours))])
    report("batches", f"{len(k):,} cells of POLLU.\n\n{table(header, rows)}", curves)


if __name__ == "__main__":
    main()
