"""The modes of a projection from the Lanczos process.

If A is Hermitian or skew-Hermitian, the projection of Z is c U T Uᴴ, for a number c of modulus 1, a
diagonal unitary U and a real symmetric tridiagonal T. The eigenvectors of T then give exp(τH) at
every τ for less than one dense exponential costs, and its norm exactly.
"""

import cmath
from typing import NamedTuple

import numpy as np

from ....linalg.arnoldi import Projection
from ....linalg.host import one_thread

#: Below this size a dense exponential is as quick. It is for speed, and moves benchmarks/expmv.py.
_LEAST_SIZE = 25
#: A projection that is further from that form, over its norm, is not worth a decomposition.
_MOST_DEPARTURE = 1e-10


class Modes(NamedTuple):
    """H + δ = vectors · diag(rates) · vectorsᴴ, where `vectors` is unitary."""

    rates: np.ndarray
    vectors: np.ndarray
    #: A bound on ‖δ‖, which has the rounding of the decomposition too.
    perturbation: float

    def amplification(self, tau: float) -> float:
        """The greatest ‖exp(sH)‖ for s up to τ."""
        return float(np.exp(tau * max(self.rates.real.max(), 0)))

    def rounding(self, tau: float) -> float:
        """What δ, and the sum over the modes, can do to exp(τH) e₁."""
        of_sum = len(self.rates) * float(np.finfo(float).eps)
        return self.amplification(tau) * (tau * self.perturbation + of_sum)


def modes_of(projection: Projection) -> Modes | None:
    import scipy.linalg

    matrix = projection.matrix
    size = len(matrix)
    if size < _LEAST_SIZE or not matrix[0, 1]:
        return None
    turn = cmath.exp(0.5j * (cmath.phase(matrix[0, 1]) + cmath.phase(matrix[1, 0])))
    diagonal = matrix.diagonal() / turn
    below = matrix.diagonal(-1) / turn
    above = matrix.diagonal(1) / turn
    norm = float(abs(diagonal).max() + 2 * abs(below).max())
    departure = float(abs(diagonal.imag).max() + abs(above - below.conj()).max())
    if not departure <= _MOST_DEPARTURE * norm or not below.all():
        return None
    departure += float(abs(np.triu(matrix, 2)).sum())
    if departure > _MOST_DEPARTURE * norm:
        return None

    with one_thread(size):
        values, real_vectors = scipy.linalg.eigh_tridiagonal(diagonal.real, abs(below))
    phases = np.cumprod(np.append(1, below / abs(below)))
    perturbation = departure + size * float(np.finfo(float).eps) * norm
    return Modes(turn * values, phases[:, None] * real_vectors, perturbation)
