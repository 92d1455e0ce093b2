"""Stiff test problems: (fun, jac, t_span, y0)."""

import numpy as np
import scipy.sparse

from tests.equipment.truth import second_difference
from xpexp_numpy.backend import NumpyBackend


def forced_reaction(n=60):
    """u_t = u_xx + 1/(1 + u²) + forcing, with the exact solution x (1 − x) exp(t)."""
    x = np.arange(1, n + 1) / (n + 1)
    L = second_difference(n).toarray() * (n + 1) ** 2

    def exact(t):
        return np.multiply.outer(x * (1 - x), np.exp(t))

    def fun(t, u):
        return L @ u + 1 / (1 + u**2) + exact(t) + 2 * np.exp(t) - 1 / (1 + exact(t) ** 2)

    def jac(t, u):
        return L + np.diag(-2 * u / (1 + u**2) ** 2)

    return fun, jac, exact


def hires():
    M = np.zeros((8, 8))
    M[0, :3], M[1, :2], M[2, 2:5] = (-1.71, 0.43, 8.32), (1.71, -8.75), (-10.03, 0.43, 0.035)
    M[3, 1:4], M[4, 4:7] = (8.32, 1.71, -1.12), (-1.745, 0.43, 0.43)
    M[5, 3:7], M[6:, 6] = (0.69, 1.71, -0.43, 0.69), (-1.81, 1.81)
    binding, unit = 280 * np.array([0, 0, 0, 0, 0, -1, 1, -1]), np.eye(8)
    return (
        lambda t, y: M @ y + binding * y[5] * y[7] + 0.0007 * unit[0],
        lambda t, y: M + np.outer(binding, y[7] * unit[5] + y[5] * unit[7]),
        (0, 321.8122),
        unit[0] + 0.0057 * unit[7],
    )


def van_der_pol(mu=1000):
    return (
        lambda t, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]],
        lambda t, y: [[0, 1], [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]],
        (0, 1200),
        np.array([2.0, 0.0]),
    )


def robertson():
    S = np.array([[-1, 1, 0], [1, -1, -1], [0, 0, 1]])
    return (
        lambda t, y: S @ [0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2],
        lambda t, y: S @ [[0.04, 0, 0], [0, 1e4 * y[2], 1e4 * y[1]], [0, 6e7 * y[1], 0]],
        (0, 1e5),
        np.array([1.0, 0, 0]),
    )


def allen_cahn(n=24):
    L = (0.02 * n**2 * scipy.sparse.kronsum(second_difference(n), second_difference(n))).tocsr()
    x = np.arange(1, n + 1) / (n + 1)
    return (
        lambda t, u: L @ u + 5 * (u - u**3),
        lambda t, u: L + scipy.sparse.diags_array(5 - 15 * u**2),
        (0, 1),
        np.outer(np.sin(np.pi * x), np.sin(2 * np.pi * x) + 0.3).ravel(),
    )


class Queueing(NumpyBackend):
    """It takes a device's path, at the host's speed."""

    queues_work = True
