"""Many output times and many calls, against SciPy's own ways to them.

Every result is within 1e-8 of the peer's, which computes to rounding. The peers of the small
matrices take one dense exponential and then a product for each time, which is the best known way.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from common import best_time, report, rough, square, table

import xpexp

Job = Callable[[], np.ndarray]
TIMES = 1000


def heat(side: int, norm: float):
    """The Laplacian, scaled to that norm, and a start."""
    laplacian, _ = square(side)
    return laplacian * (norm / (8 * (side + 1) ** 2)), rough(side**2)


def at_many_times(factor: complex, norm: float, observed: bool) -> tuple[Job, Job]:
    A, v = heat(120, norm)
    times = factor * np.linspace(0, 1, TIMES)
    observe = (lambda y: y[:3]) if observed else None

    def peer() -> np.ndarray:
        states = scipy.sparse.linalg.expm_multiply(factor * A, v, start=0, stop=1, num=TIMES)
        return states[:, :3] if observed else states

    return lambda: xpexp.expmv(A, v, times, observe=observe), peer


def small_chain() -> tuple[Job, Job]:
    rates = np.random.default_rng(1).random((80, 80)) ** 8 * np.geomspace(0.1, 100, 80)
    rates -= np.diag(rates.sum(axis=0))
    start = np.eye(80)[0]

    def peer() -> np.ndarray:
        flow = scipy.linalg.expm(rates / (TIMES - 1))
        states = [start]
        for _ in range(TIMES - 1):
            states.append(flow @ states[-1])
        return np.array(states)

    return lambda: xpexp.expmv(rates, start, np.linspace(0, 1, TIMES)), peer


def repeated(step: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> np.ndarray:
    for _ in range(200):
        y = step(y)
    return y


def short_steps() -> tuple[Job, Job]:
    A, v = heat(32, 2.0)
    return (
        lambda: repeated(xpexp.plan(A, rtol=1e-9), v),
        lambda: repeated(lambda y: scipy.sparse.linalg.expm_multiply(A, y), v),
    )


def tiny_calls() -> tuple[Job, Job]:
    A = np.random.default_rng(1).normal(size=(8, 8)) / 100
    return (
        lambda: repeated(lambda y: xpexp.expmv(A, y), rough(8)),
        lambda: repeated(lambda y: scipy.linalg.expm(A) @ y, rough(8)),
    )


def main() -> None:
    jobs = {
        "heat, 14,400 unknowns, 1,000 times": at_many_times(1, 2000, observed=False),
        "the same, three entries observed": at_many_times(1, 2000, observed=True),
        "Schrödinger, likewise, all the states": at_many_times(1j, 500, observed=False),
        "a chain of 80 states, 1,000 times": small_chain(),
        "200 short steps by a plan, 1,024 unknowns": short_steps(),
        "200 calls of expmv, 8 unknowns": tiny_calls(),
    }
    rows = []
    for name, (ours, peer) in jobs.items():
        our_time, found = best_time(ours, 3)
        peer_time, expected = best_time(peer, 3)
        assert np.linalg.norm(found - expected) < 1e-8 * np.linalg.norm(expected), name
        rows.append([name, 1e3 * our_time, 1e3 * peer_time, peer_time / our_time])
    report("outputs", table(["job", "xpexp (ms)", "SciPy (ms)", "ratio"], rows), rows)


if __name__ == "__main__":
    main()
