"""exp(tA)v as ‖tA‖ grows, and for blocks of columns beside SciPy's expm_multiply."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from common import best_time, report, rough, square, table

import xpexp
from xpexp import compat

NORMS = 1e4, 1e7, 1e10


def heat(n: int = 100_000) -> tuple[Any, np.ndarray]:
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return A, rough(n)


def queue(n: int = 20_000) -> tuple[Any, np.ndarray]:
    """A birth and death chain with random rates, which starts in its middle state."""
    births, deaths = np.random.default_rng(0).uniform(0.9, 1.1, (2, n - 1))
    A = sp.diags_array([births, deaths], offsets=[-1, 1])
    return sp.csr_array(A - sp.diags_array(A.sum(axis=0))), np.eye(1, n, n // 2)[0]


def growth(name: str, A: Any, v: np.ndarray) -> list[Any]:
    unit = 1 / scipy.sparse.linalg.norm(A, 1)
    runs = [best_time(functools.partial(xpexp.phiv, A, [v], norm * unit)) for norm in NORMS]
    cells = [f"{1e3 * seconds:.0f} ms, {result.stats.method}" for seconds, result in runs]
    return [name, len(v), *cells, runs[-1][0] / runs[0][0]]


def block(side: int, columns: int = 100) -> list[Any]:
    """Heat on a square at ‖tA‖ = 80. SciPy and the drop-in compute to rounding."""
    A = 10 / (side + 1) ** 2 * square(side)[0]
    B = np.random.default_rng(0).normal(size=(side**2, columns))
    theirs, truth = best_time(lambda: scipy.sparse.linalg.expm_multiply(A, B), 3)
    row = [side**2, 1e3 * theirs]
    for function, rtol in (compat.expm_multiply, 1e-13), (xpexp.expmv, 1e-8):
        ours, y = best_time(functools.partial(function, A, B), 3)
        assert np.linalg.norm(y - truth) <= rtol * np.linalg.norm(truth)
        row += [1e3 * ours, theirs / ours]
    return row


def main() -> None:
    stiff = [growth("heat", *heat()), growth("Markov chain", *queue())]
    blocks = [block(20), block(200)]
    first = table(
        ["problem", "unknowns", *(f"‖tA‖ = {x:.0e}" for x in NORMS), "last ÷ first"], stiff
    )
    header = ["unknowns", "SciPy (ms)", "drop-in (ms)", "ratio", "expmv (ms)", "ratio"]
    report("stiffness", f"{first}\n\n{table(header, blocks)}", {"stiff": stiff, "blocks": blocks})


if __name__ == "__main__":
    main()
