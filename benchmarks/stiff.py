"""Standard stiff test problems against SciPy's BDF, Radau and LSODA, with one Jacobian for all.

The problems are those of Hairer and Wanner, Solving Ordinary Differential Equations II, and of the
Bari test set. The error is the root mean square of error / (|y| + floor) at the end. LSODA takes no
sparse Jacobian, so on a line it is told the bandwidth and differences the Jacobian itself.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate
import scipy.sparse as sp
from common import report
from race import race, summary

import xpexp


class Stiff(NamedTuple):
    fun: Callable[..., Any]
    jac: Callable[..., Any]
    y0: Any
    end: float
    floor: float
    #: The Jacobian's half-bandwidth, if it is banded.
    band: int | None = None


def robertson() -> Stiff:
    def fun(t: float, y: np.ndarray) -> np.ndarray:
        lost, made = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return np.array([-lost, lost - made, made])

    def jac(t: float, y: np.ndarray) -> np.ndarray:
        lost, made = np.array([[0.04, -1e4 * y[2], -1e4 * y[1]], [0, 6e7 * y[1], 0]])
        return np.array([-lost, lost - made, made])

    return Stiff(fun, jac, [1.0, 0, 0], 1e8, 1e-6)


def hires() -> Stiff:
    A = np.array(
        [
            [-1.71, 0.43, 8.32, 0, 0, 0, 0, 0],
            [1.71, -8.75, 0, 0, 0, 0, 0, 0],
            [0, 0, -10.03, 0.43, 0.035, 0, 0, 0],
            [0, 8.32, 1.71, -1.12, 0, 0, 0, 0],
            [0, 0, 0, 0, -1.745, 0.43, 0.43, 0],
            [0, 0, 0, 0.69, 1.71, -0.43, 0.69, 0],
            [0, 0, 0, 0, 0, 0, -1.81, 0],
            [0, 0, 0, 0, 0, 0, 1.81, 0],
        ]
    )
    unit = np.eye(8)
    light, binding = 0.0007 * unit[0], 280 * (unit[6] - unit[5] - unit[7])
    return Stiff(
        lambda t, y: A @ y + light + y[5] * y[7] * binding,
        lambda t, y: A + np.outer(binding, y[7] * unit[5] + y[5] * unit[7]),
        unit[0] + 0.0057 * unit[7],
        321.8122,
        1e-4,
    )


def oregonator() -> Stiff:
    s, q, w = 77.27, 8.375e-6, 0.161

    def fun(t: float, y: np.ndarray) -> np.ndarray:
        a, b, c = y.tolist()
        return np.array([s * (b + a * (1 - q * a - b)), (c - (1 + a) * b) / s, w * (a - c)])

    def jac(t: float, y: np.ndarray) -> np.ndarray:
        a, b, _ = y.tolist()
        first = [s * (1 - 2 * q * a - b), s * (1 - a), 0]
        return np.array([first, [-b / s, -(1 + a) / s, 1 / s], [w, 0, -w]])

    return Stiff(fun, jac, [1.0, 2, 3], 360, 1e-2)


def van_der_pol(eps: float = 1e-6) -> Stiff:
    def fun(t: float, y: np.ndarray) -> np.ndarray:
        x, v = y.tolist()
        return np.array([v, ((1 - x * x) * v - x) / eps])

    def jac(t: float, y: np.ndarray) -> np.ndarray:
        x, v = y.tolist()
        return np.array([[0, 1], [-(2 * x * v + 1) / eps, (1 - x * x) / eps]])

    return Stiff(fun, jac, [2.0, 0], 2, 1.0)


def line(n: int, below: Any = 1.0, centre: Any = -2.0, above: Any = 1.0) -> Any:
    return sp.diags_array([below, centre, above], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def reacting(transport: Any, inflow: np.ndarray, rates: Any, slopes: Any) -> tuple[Any, Any]:
    """Two interleaved species. `slopes` gives the 2 × 2 derivative of `rates` at each point."""
    points = np.arange(len(inflow) // 2 + 1)
    transport = sp.csr_array(transport)

    def fun(t: float, y: np.ndarray) -> np.ndarray:
        return transport @ y + inflow + np.ravel(rates(y[0::2], y[1::2]), order="F")

    def jac(t: float, y: np.ndarray) -> Any:
        blocks = np.moveaxis(np.array(slopes(y[0::2], y[1::2])), 2, 0)
        return transport + sp.bsr_array((blocks, points[:-1], points)).tocsr()

    return fun, jac


def brusselator(n: int = 500) -> Stiff:
    spread, inflow = (n + 1) ** 2 / 50, np.zeros((n, 2))
    inflow[[0, -1]] = spread, 3 * spread
    fun, jac = reacting(
        spread * sp.kron(line(n), sp.eye_array(2), "csr"),
        inflow.ravel(),
        lambda u, v: (1 + (u * v - 4) * u, (3 - u * v) * u),
        lambda u, v: [[2 * u * v - 4, u * u], [3 - 2 * u * v, -u * u]],
    )
    u0 = 1 + np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
    return Stiff(fun, jac, np.ravel([u0, 3 + 0 * u0], order="F"), 10, 1.0, 2)


def antibody(n: int = 200) -> Stiff:
    """The Medical Akzo Nobel problem, until its boundary value jumps."""
    z = np.arange(1 - n, 1) / n
    first, second = n * z**3 / 16, n**2 * z**4 / 16
    diffusion = line(n, (second - first)[1:], -2 * second, (second + first)[:-1])
    fun, jac = reacting(
        sp.kron(diffusion, sp.csr_array([[1.0, 0], [0, 0]]), "csr"),
        2 * (second[0] - first[0]) * np.eye(1, 2 * n)[0],
        lambda u, v: [-100 * u * v] * 2,
        lambda u, v: [[-100 * v, -100 * u]] * 2,
    )
    return Stiff(fun, jac, np.arange(2 * n) % 2.0, 5, 1e-2, 2)


def fisher(n: int = 5000) -> Stiff:
    x, spacing = np.linspace(0, 50, n, retstep=True)
    D = sp.csr_array(line(n) - sp.diags_array(line(n).sum(axis=1))) / spacing**2
    return Stiff(
        lambda t, u: D @ u + u - u * u,
        lambda t, u: D + sp.diags_array(1 - 2 * u),
        (1 + np.exp(x - 10)) ** -2,
        10,
        1e-2,
        1,
    )


def cahn_hilliard(n: int = 256) -> Stiff:
    corners = sp.csr_array(([1.0, 1], ([0, n - 1], [n - 1, 0])))
    D, angle = n**2 * (line(n) + corners), 2 * np.pi * np.arange(n) / n
    fourth = 1e-3 * (D @ D)
    return Stiff(
        lambda t, u: D @ ((u * u - 1) * u) - fourth @ u,
        lambda t, u: D @ sp.diags_array(3 * u * u - 1) - fourth,
        0.2 * np.sin(2 * angle) + 0.1 * np.cos(3 * angle),
        0.1,
        1.0,
    )


def solve(problem: Stiff, method: str, rtol: float) -> np.ndarray | None:
    fun, jac, y0, end, floor, band = problem
    options = {"jac": jac, "rtol": rtol, "atol": rtol * floor}
    if method == "LSODA" and band is not None:
        options |= {"jac": None, "lband": band, "uband": band}
    elif method == "LSODA" and len(y0) > 10:
        options["jac"] = lambda t, y: jac(t, y).toarray()
    if method == "xpexp":
        sol = xpexp.solve_ivp(fun, (0, end), y0, autonomous=True, **options)
    else:
        sol = scipy.integrate.solve_ivp(fun, (0, end), y0, method, **options)
    return sol.y[:, -1] if sol.success else None


def error(truth: np.ndarray, floor: float, y: np.ndarray) -> float:
    return float(np.mean(((y - truth) / (abs(truth) + floor)) ** 2) ** 0.5)


def main() -> None:
    rows, small = [], (robertson, hires, oregonator, van_der_pol)
    for make in *small, brusselator, antibody, fisher, cahn_hilliard:
        problem, names = make(), ("xpexp", "BDF", "Radau", "LSODA")
        solvers = {name: functools.partial(solve, problem, name) for name in names}
        measure = functools.partial(error, solvers["Radau"](1e-11), problem.floor)
        rows += race(make.__name__, solvers, measure, (1e-4, 1e-7), patience=5)
    report("stiff", summary(rows, ["BDF", "Radau"]), rows)


if __name__ == "__main__":
    main()
