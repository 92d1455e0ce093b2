"""The small problem in a basis of B = (I − γZ)⁻¹: a function's coordinates, and their error.

The result is p(B) b, where p interpolates F(x) = f((1 − 1/x) / γ) at the Ritz values. An eigenvalue
x that the basis has not found adds an error of |F(x) − p(x)| times its share of b. That share is at
most 1 / √Σ |q_k(x)|², for the basis's orthonormal polynomials q_k (the Christoffel function). The
estimate is the worst such error over test points on the edge of the spectrum, so it also sees a
fast oscillation, which a residual does not.
"""

import functools
import math

import numpy as np

from ....linalg.factors import routine
from ....linalg.host import host_kernel
from ....linalg.phi_dense import one_thread, phi_table

#: Values of γz on the real axis at which the error is tested: growing, steady and decaying.
REAL_POINTS = np.concatenate([[0.4, 0.15, 0.0], -np.geomspace(0.02, 300, 17)])
#: Those on the imaginary axis start here, and are this many.
_LOWEST_FREQUENCY, _FREQUENCIES = 0.05, 20


def _functions(z: np.ndarray, fractions: tuple[float, ...], order: int) -> np.ndarray:
    """s^k φ_k(s z), with a row for each k, in which s varies slowest."""
    s = np.array(fractions)[:, None]
    table = phi_table((s * z).reshape(-1), order).reshape(order + 1, len(s), len(z))
    return (table * s ** np.arange(order + 1)[:, None, None]).reshape(order + 1, -1)


@functools.lru_cache(maxsize=256)
def at_test_points(
    frequency: float, mirrored: bool, gamma: float, fractions: tuple[float, ...], order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of B, for a Z whose imaginary parts reach `frequency` / γ, and `_functions`."""
    points = REAL_POINTS
    if frequency:
        lowest = min(_LOWEST_FREQUENCY, frequency / 8)
        upper = 1j * np.geomspace(lowest, frequency, _FREQUENCIES)
        points = np.concatenate([points, upper, upper.conj() if mirrored else []])
    return 1 / (1 - points), _functions(points / gamma, fractions, order)


def diagonalise(
    hessenberg: np.ndarray, gamma: float, eps: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Z's Ritz values, the parts of e₁ along their vectors as rows, and their summed lengths."""
    # LAPACK is called directly, since NumPy's checks take longer than a small problem.
    with one_thread(len(hessenberg)):
        *parts, _, vectors, _ = routine("geev", hessenberg.dtype)(hessenberg, compute_vl=0)
        imaginary = parts[1] if len(parts) > 1 else np.zeros(len(hessenberg))
        return ritz_modes(parts[0], imaginary, vectors, gamma, eps)


@host_kernel
def ritz_modes(
    values: np.ndarray, imaginary: np.ndarray, packed: np.ndarray, gamma: float, eps: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """`diagonalise`, from LAPACK's form, in which two real columns hold a conjugate pair."""
    values, vectors = values + 1j * imaginary, packed.astype(complex)
    [pairs] = (imaginary > 0).nonzero()
    vectors[:, pairs] = first = packed[:, pairs] + 1j * packed[:, pairs + 1]
    vectors[:, pairs + 1] = first.conj()
    *_, shares, singular = routine("gesv", vectors.dtype)(vectors, np.eye(1, len(values))[0])
    # A Ritz value that is lost in rounding stands for a mode that has long decayed.
    floor = len(values) * eps * float(abs(values).max())
    values[abs(values) <= floor] = floor + 1e-300
    condition = math.inf if singular else float(abs(shares).sum())
    return (1 - 1 / values) / gamma, (vectors * shares).T, condition


@host_kernel
def in_modes(
    ritz: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    fractions: tuple[float, ...],
    is_real: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """For each s, the coordinates of Σ_k weights[k] s^k φ_k(sZ) e₁, and its largest Ritz value."""
    values = weights.dot(_functions(ritz, fractions, len(weights) - 1)).reshape(-1, len(ritz))
    coordinates = values.dot(modes)
    return coordinates.real if is_real else coordinates, abs(values).max(axis=1)


@host_kernel
def worst_errors(
    columns: np.ndarray,
    noise: np.ndarray,
    coordinates: np.ndarray,
    points: np.ndarray,
    exact: np.ndarray,
    split: int,
    gamma: float,
) -> np.ndarray:
    """Three rows of errors, with a column for each p that a row of `coordinates` gives.

    The first two are the largest |F(x) − p(x)| times x's share, over the points before `split` and
    those after. The third comes from each solve's `noise`. `columns` is the Hessenberg matrix.
    """
    size, sizes = len(columns) - 1, abs(coordinates)
    values = np.ones((size + 1, len(points)), np.result_type(points, columns))
    for j in range(size):
        following = points * values[j] - columns[: j + 1, j].dot(values[: j + 1])
        values[j + 1] = following / columns[j + 1, j]
    misses = abs(exact.reshape(len(coordinates), -1) - coordinates.dot(values[:size]))
    misses *= (abs(values) ** 2).sum(axis=0) ** -0.5
    steady, waves = (np.fmax.reduce(x, axis=1, initial=0) for x in np.hsplit(misses, [split]))
    # Test points say little of an operator that is far from normal. The last term does.
    last = sizes[:, -1] * min(1.0, abs(columns[size, size - 1]) / gamma)
    rounding = sizes.dot(noise[:size])
    return np.array([np.fmax(steady, last) + 0 * rounding, waves, rounding])  # NaN is kept
