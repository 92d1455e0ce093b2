"""exp(tA)v against SciPy's two routines, at an error of 1e-8.

SciPy's Krylov routine gets the fastest of a grid of settings that meets the error. expm_multiply
has no tolerance to loosen.
"""

import argparse
import functools
import itertools
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse.linalg
from common import best_time, report, rough, square, table
from threadpoolctl import threadpool_limits

import xpexp

ERROR = 1e-8
repeated = functools.partial(best_time, repeats=5)


def problems(side: int) -> dict[str, tuple[Any, float]]:
    """The times shrink with the spacing, so that ‖tA‖ stays about the same."""
    (laplacian, slope), shrink = square(side), 301 / (side + 1)
    return {
        "heat": (laplacian, 2e-3 * shrink**2),
        "advection-diffusion": (0.01 * shrink * laplacian + slope, 0.1 * shrink),
        "Schrödinger": (1j * laplacian, 3e-4 * shrink**2),
    }


def compare(name: str, A: Any, t: float) -> list[Any]:
    v, scaled = rough(A.shape[0]).astype(A.dtype), t * A

    def error(y: np.ndarray) -> float:
        return float(np.linalg.norm(y - truth) / np.linalg.norm(truth))

    taylor, truth = repeated(lambda: scipy.sparse.linalg.expm_multiply(scaled, v))
    candidates = []
    structures = ("general", "hermitian") if name == "heat" else ("general",)
    for threads, structure, m in itertools.product((1, None), structures, (5, 10, 20, 40)):
        for rtol in (1e-3, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10):
            options = {
                "assume_a": structure,
                "restart_every_m": m,
                "rtol": rtol,
                "max_restarts": 200,
            }
            job = functools.partial(
                scipy.sparse.linalg.funm_multiply_krylov, scipy.linalg.expm, A, v, t=t, **options
            )
            with threadpool_limits(threads):
                seconds, y = best_time(job, 1)
            if error(y) <= ERROR:
                candidates.append((seconds, len(candidates), threads, job))
                break
    krylov = np.inf
    untuned = functools.partial(scipy.sparse.linalg.funm_multiply_krylov, scipy.linalg.expm, A, v)
    default = repeated(lambda: untuned(t=t, rtol=ERROR))[0]
    xpexp.expmv(A, v, t)
    for _, _, threads, job in sorted(candidates)[:3]:
        with threadpool_limits(threads):
            krylov = min(krylov, repeated(job)[0])
    ours, result = repeated(lambda: xpexp.phiv(A, [v], t))
    assert error(result.y) <= ERROR
    times = [1e3 * seconds for seconds in (taylor, default, krylov, ours)]
    return [
        name,
        *times,
        min(taylor, krylov) / ours,
        result.stats.method,
        result.stats.matvecs,
        error(result.y),
    ]


def cost(A: Any, t: float) -> tuple[float, float]:
    """Seconds a product, and the peak of the memory allocated."""
    v = rough(A.shape[0])
    seconds, result = best_time(lambda: xpexp.phiv(A, [v], t), 2)
    tracemalloc.start()
    xpexp.phiv(A, [v], t)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds / result.stats.matvecs, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--orani678", type=Path, help="orani678.mtx, from the SuiteSparse collection"
    )
    path, small = parser.parse_args().orani678, problems(300)
    extra = {"orani678": (scipy.sparse.csr_array(scipy.io.mmread(path)), 10.0)} if path else {}
    rows = [compare(name, *problem) for name, problem in (small | extra).items()]
    sizes = [[cost(*problem) for problem in problems(side).values()] for side in (300, 949, 3000)]
    steps = np.divide(sizes[1:], sizes[:-1]).transpose(1, 2, 0).reshape(len(small), 4)
    growth = [[name, *row] for name, row in zip(small, steps.tolist(), strict=True)]
    header = [
        "problem",
        "expm_multiply (ms)",
        "funm_multiply_krylov (ms)",
        "the same, tuned (ms)",
        "xpexp (ms)",
        "ratio",
        "method",
        "products",
        "error",
    ]
    factors = [
        f"{x} to {n}" for x in ("time a product", "memory") for n in ("900,000", "9 million")
    ]
    larger = table(["growth at ten times the unknowns", *factors], growth)
    report("expmv", f"{table(header, rows)}\n\n{larger}", {"speed": rows, "growth": growth})


if __name__ == "__main__":
    main()
