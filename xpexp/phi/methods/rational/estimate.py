"""The small problem in a basis of B = (I − γZ)⁻¹: a function's coordinates, and their error.

The result is p(B) b, where p interpolates F(x) = f((1 − 1/x) / γ) at the Ritz values. An eigenvalue
x that the basis has not found adds an error of |F(x) − p(x)| times its weight in b. That is at
most 1 / √Σ |q_k(x)|², for the basis's orthonormal polynomials q_k (the Christoffel function). The
estimate is the worst such error over test points on the edge of the spectrum, so it also sees a
fast oscillation, which a residual does not.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ....linalg.factors import routine
from ....linalg.host import host_kernel, one_thread
from ....linalg.phi_scalar import phi_table

#: Values of γz on the real axis at which the error is tested: growing, steady and decaying.
REAL_POINTS = np.concatenate([[0.4, 0.15, 0.0], -np.geomspace(0.02, 300, 17)])
#: Those on the imaginary axis start here, and are this many.
_LOWEST_FREQUENCY = 0.05
_FREQUENCIES = 20
#: A Ritz value has test points of its own if it turns by more radians than this, and decays by less
#: than e to the second power.
_FAST = 10.0
_LASTING = 30.0


class Modes(NamedTuple):
    """The projection of Z, diagonalised."""

    ritz_values: np.ndarray
    #: The part of e₁ along each eigenvector, as rows.
    parts: np.ndarray
    #: The sum of their lengths, which is 1 to √m for a normal matrix.
    condition: float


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


def beside_fast_modes(
    ritz_values: np.ndarray, gamma: float, fractions: tuple[float, ...], order: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `at_test_points`, a quarter turn to either side of each fast oscillation.

    A narrow band about a high frequency falls between the other points. B sees it as one
    eigenvalue, though exp(sZ) turns many times across it.
    """
    longest = max(fractions)
    is_fast = longest * abs(ritz_values.imag) > _FAST
    fast = ritz_values[is_fast & (min(fractions) * abs(ritz_values.real) < _LASTING)]
    if not fast.size:
        return fast, fast
    quarter = 0.5j * math.pi / longest
    z = np.concatenate([fast + quarter, fast - quarter])
    return 1 / (1 - gamma * z), _functions(z, fractions, order)


def diagonalise(hessenberg: np.ndarray, gamma: float, eps: float) -> Modes:
    # LAPACK is called directly, since NumPy's checks take longer than a small problem.
    with one_thread(len(hessenberg)):
        *values, _, vectors, _ = routine("geev", hessenberg.dtype)(hessenberg, compute_vl=0)
        imaginary = values[1] if len(values) > 1 else np.zeros(len(hessenberg))
        return Modes(*ritz_modes(values[0], imaginary, vectors, gamma, eps))


@host_kernel
def ritz_modes(
    values: np.ndarray, imaginary: np.ndarray, packed: np.ndarray, gamma: float, eps: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The fields of `Modes`, from LAPACK's form, where two real columns hold a conjugate pair."""
    values = values + 1j * imaginary
    vectors = packed.astype(complex)
    [pairs] = (imaginary > 0).nonzero()
    vectors[:, pairs] = packed[:, pairs] + 1j * packed[:, pairs + 1]
    vectors[:, pairs + 1] = vectors[:, pairs].conj()
    *_, weights, singular = routine("gesv", vectors.dtype)(vectors, np.eye(1, len(values))[0])
    # A Ritz value that is lost in rounding stands for a mode that has long decayed.
    floor = len(values) * eps * float(abs(values).max())
    values[abs(values) <= floor] = floor + 1e-300
    condition = math.inf if singular else float(abs(weights).sum())
    return (1 - 1 / values) / gamma, (vectors * weights).T, condition


@host_kernel
def in_modes(
    ritz_values: np.ndarray,
    parts: np.ndarray,
    weights: np.ndarray,
    fractions: tuple[float, ...],
    is_real: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """For each s, the coordinates of Σ_k weights[k] s^k φ_k(sZ) e₁, and its largest Ritz value."""
    functions = _functions(ritz_values, fractions, len(weights) - 1)
    values = weights.dot(functions).reshape(-1, len(ritz_values))
    coordinates = values.dot(parts)
    return coordinates.real if is_real else coordinates, abs(values).max(axis=1)


@host_kernel
def worst_errors(
    hessenberg: np.ndarray,
    solve_errors: np.ndarray,
    coordinates: np.ndarray,
    points: np.ndarray,
    exact: np.ndarray,
    real_points: int,
    gamma: float,
) -> np.ndarray:
    """Three rows of errors, with a column for each p that a row of `coordinates` gives.

    The first two are the largest |F(x) − p(x)| times x's weight, over the first `real_points` and
    over the others. The third comes from the relative error of each solve.
    """
    size = len(hessenberg) - 1
    polynomials = np.ones((size + 1, len(points)), np.result_type(points, hessenberg))
    for j in range(size):
        following = points * polynomials[j] - hessenberg[: j + 1, j].dot(polynomials[: j + 1])
        polynomials[j + 1] = following / hessenberg[j + 1, j]
    misses = abs(exact.reshape(len(coordinates), -1) - coordinates.dot(polynomials[:size]))
    misses *= (abs(polynomials) ** 2).sum(axis=0) ** -0.5
    real_axis = np.fmax.reduce(misses[:, :real_points], axis=1, initial=0)
    imaginary_axis = np.fmax.reduce(misses[:, real_points:], axis=1, initial=0)
    # Test points say little of an operator that is far from normal. The last term does.
    last_term = abs(coordinates[:, -1]) * min(1.0, abs(hessenberg[size, size - 1]) / gamma)
    rounding = abs(coordinates).dot(solve_errors[:size])
    real_axis = np.where(np.isfinite(rounding), np.fmax(real_axis, last_term), np.nan)
    return np.array([real_axis, imaginary_axis, rounding])
