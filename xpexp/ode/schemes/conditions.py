"""Order conditions of exponential Runge-Kutta schemes.

A scheme is given as its nodes and, for each, the terms of that stage. The last is the solution.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import InputError, check_count
from ...linalg.phi_dense import phis

#: (k, c, row) stands for φ_k(c h L) Σ_j row[j] D_{j+2}.
Term = tuple[int, float, Sequence[float]]
_ROUNDING = 1e-9

# A small problem with nothing special about it: L and N = B exp(C y) commute with nothing, and no
# derivative of N vanishes. A condition that fails for any problem fails for this one.
_L, _B, _C = np.cos(np.arange(1.0, 28) ** 2).reshape(3, 3, 3)


def _nonlinear(series: np.ndarray) -> np.ndarray:
    """The power series of N along a power series in h, whose coefficients are rows."""
    argument, value = series @ _C.T, np.zeros_like(series)
    value[0] = np.exp(argument[0])
    for n in range(1, len(series)):
        value[n] = np.arange(1, n + 1) @ (argument[1 : n + 1] * value[n - 1 :: -1]) / n
    return value @ _B.T


def _times_phi(k: int, c: float, series: np.ndarray) -> np.ndarray:
    total = np.zeros_like(series)
    for n in range(len(series)):
        total[n:] += series[: len(series) - n] * (c**n / math.factorial(n + k))
        series = series @ _L.T
    return total


def check_classical_order(
    name: str, nodes: Sequence[float], stages: Sequence[Sequence[Term]], order: int
) -> None:
    """Compare the power series in h of a step with that of the solution."""
    start = np.zeros((order + 1, 3))
    start[0] = 0.3, -0.2, 0.1
    exact, first = start.copy(), _nonlinear(start)
    for n in range(order):
        exact[n + 1] = (_L @ exact[n] + _nonlinear(exact)[n]) / (n + 1)
    differences = np.zeros((len(nodes), *start.shape))
    for i, (node, terms) in enumerate(zip(nodes, stages, strict=True)):
        forced = node * _times_phi(1, node, first)
        for k, c, row in terms:
            forced += _times_phi(k, c, np.tensordot(row, differences[: len(row)], 1))
        value = _times_phi(0, node, start)
        value[1:] += forced[:-1]
        differences[i] = _nonlinear(value) - first
    for n, miss in enumerate(abs(value - exact).max(axis=1)):
        if not miss < _ROUNDING:
            raise InputError(
                f"{name} misses an order {n} condition by {miss:.1e}; correct it or declare a "
                "lower order"
            )


def check_stiff_order(
    name: str, nodes: Sequence[float], stages: Sequence[Sequence[Term]], order: int
) -> None:
    """The conditions of Hochbruck and Ostermann, SIAM J. Numer. Anal. 43 (2005), table 2.

    Those of the highest order need hold only with z = 0 in the weights b_i.
    """
    if check_count("stiff_order", order) > 4:
        raise InputError(f"{name}: stiff order conditions are known up to order 4, not {order}")
    z, c = np.array([0.0, -0.7, -4.0, -30.0]), np.array(nodes, float)
    a = np.zeros((len(c), len(c), len(z)))
    with np.errstate(all="ignore"):
        for i, terms in enumerate(stages):
            for k, at, row in terms:
                a[i, : len(row)] += np.outer(row, phis(at * z, k)[k])
        exact = np.array([phis(node * z, 4) for node in c])
    # ψ_j at each stage: what it misses of the integral of a power of time.
    psi = {
        j: c[:, None] ** j * exact[:, j]
        - np.einsum("ikz,k->iz", a, c ** (j - 1)) / math.factorial(j - 1)
        for j in (2, 3, 4)
    }
    conditions = [
        (2, "ψ_2 = 0", psi[2][-1]),
        (3, "ψ_3 = 0", psi[3][-1]),
        (3, "Σ b_i J ψ_2,i = 0", np.einsum("iz,iw->zw", a[-1], psi[2])),
        (4, "ψ_4 = 0", psi[4][-1]),
        (4, "Σ b_i J ψ_3,i = 0", np.einsum("iz,iw->zw", a[-1], psi[3])),
        (4, "Σ b_i J Σ a_ij J ψ_2,j = 0", np.einsum("iz,ijv,jw->zvw", a[-1], a, psi[2])),
        (4, "Σ b_i c_i K ψ_2,i = 0", np.einsum("iz,i,iw->zw", a[-1], c, psi[2])),
    ]
    for needed_for, condition, defect in conditions:
        miss = np.abs(defect[0] if needed_for == order else defect).max()
        if needed_for <= order and not miss < _ROUNDING:
            raise InputError(
                f"{name} misses the stiff order {needed_for} condition {condition} by {miss:.1e}; "
                "correct it or declare a lower stiff_order"
            )
