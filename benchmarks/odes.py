"""Work against precision on three 2-D systems, beside SciPy's solve_ivp.

Every solver gets the same right-hand side and only the end state is kept. BDF, Radau and xpexp get
the same sparse Jacobian. The error is the relative 2-norm against DOP853 at rtol = 1e-11.
Each run is timed once.
"""

import argparse
import functools
from typing import Any

import numpy as np
import scipy.integrate
import scipy.sparse as sp
from common import best_time, report, save_figure, square, table, time_at_error

import xpexp
from xpexp.shallow_water.analysis.plots import new_figure

ERROR = 1e-6
#: The tolerances that each solver tries, and the error at which it stops.
LADDERS = {
    **dict.fromkeys(("xpexp", "xpexp, no jac"), (10.0 ** -np.arange(3, 9), 1e-7)),
    **dict.fromkeys(("RK45", "DOP853"), (10.0 ** -np.arange(4, 11, 2), ERROR)),
    "BDF": (10.0 ** -np.arange(5, 10), ERROR),
    "Radau": (10.0 ** -np.arange(3, 10), ERROR),
}


def neumann(side: int) -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """The Laplacian and ∂x + ∂y on cell centres of the unit square, with no flux, and x and y."""
    laplacian, slope = square(side)
    laplacian, slope = (A - sp.diags_array(A.sum(axis=1)) for A in (laplacian, slope))
    x, y = np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2)
    shrink = side / (side + 1)
    return shrink**2 * laplacian, shrink * slope, x.ravel(), y.ravel()


def allen_cahn(side: int) -> tuple[Any, ...]:
    """u_t = 0.1 Δu + u − u³ on [−1, 1]², to t = 1."""
    laplacian, _, x, y = neumann(side)
    A = 0.1 / 4 * laplacian
    u0 = 0.1 + 0.4 * np.cos(4 * np.pi * x) * np.cos(2 * np.pi * y) + 0.3 * np.cos(np.pi * x)
    return (
        lambda t, u: A @ u + u - u * u * u,
        lambda t, u: A + sp.diags_array(1 - 3 * u * u),
        1.0,
        u0,
    )


def brusselator(side: int) -> tuple[Any, ...]:
    """u_t = 0.02 Δu + 1 + u²v − 4u, v_t = 0.02 Δv + 3u − u²v on the unit square, to t = 1."""
    laplacian, _, x, y = neumann(side)
    A, n = sp.block_diag([0.02 * laplacian] * 2, format="csr"), side**2

    def fun(t: float, w: np.ndarray) -> np.ndarray:
        u, v = w[:n], w[n:]
        exchange = u * u * v - 3 * u
        return A @ w + np.concatenate([1 + exchange - u, -exchange])

    def jac(t: float, w: np.ndarray) -> Any:
        by_u, by_v = 2 * w[:n] * w[n:] - 3, w[:n] ** 2
        return A + sp.diags_array(
            [-by_u, np.concatenate([by_u - 1, -by_v]), by_v], offsets=[-n, 0, n]
        )

    return fun, jac, 1.0, np.concatenate([0.5 + y, 1 + 5 * x])


def advection_diffusion_reaction(side: int) -> tuple[Any, ...]:
    """u_t = 0.05 Δu + u_x + u_y + 10 u (u − ½)(1 − u) on the unit square, to t = 0.3."""
    laplacian, slope, x, y = neumann(side)
    A, u0 = 0.05 * laplacian + slope, 256 * (x * y * (1 - x) * (1 - y)) ** 2 + 0.3
    return (
        lambda t, u: A @ u + 10 * u * (u - 0.5) * (1 - u),
        lambda t, u: A + sp.diags_array(10 * (3 * u * (1 - u) - 0.5)),
        0.3,
        u0,
    )


def curve(
    solve: Any, truth: np.ndarray, rtols: Any, last_error: float
) -> list[tuple[float, float]]:
    points = []
    for rtol in rtols:
        seconds, sol = best_time(functools.partial(solve, rtol=rtol, atol=rtol), 1)
        assert sol.success, sol.message
        points.append(
            (float(np.linalg.norm(sol.y[:, -1] - truth) / np.linalg.norm(truth)), seconds)
        )
        if points[-1][0] < last_error:
            break
    return points


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=150, help="points along each side")
    side, figure, rows, data = parser.parse_args().side, new_figure(13, 4.2), [], {}
    systems = allen_cahn, brusselator, advection_diffusion_reaction
    for system, axes in zip(systems, figure.subplots(1, 3, sharey=True), strict=True):
        fun, jac, end, y0 = system(side)
        theirs = functools.partial(scipy.integrate.solve_ivp, fun, (0, end), y0, t_eval=[end])
        ours = functools.partial(xpexp.solve_ivp, fun, (0, end), y0, t_eval=[end])
        truth = theirs("DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
        solvers = {
            "xpexp": functools.partial(ours, jac=jac),
            "xpexp, no jac": ours,
            **{m: functools.partial(theirs, m, jac=jac) for m in ("BDF", "Radau")},
            **{m: functools.partial(theirs, m) for m in ("RK45", "DOP853")},
        }
        name = system.__name__.replace("_", "-")
        data[name] = {m: curve(s, truth, *LADDERS[m]) for m, s in solvers.items()}
        times = {m: time_at_error(points, ERROR) for m, points in data[name].items()}
        best = min(t for m, t in times.items() if not m.startswith("xpexp"))
        rows.append(
            [name, y0.size, *times.values(), times["BDF"] / times["xpexp"], best / times["xpexp"]]
        )
        for method, points in data[name].items():
            axes.loglog(*zip(*points, strict=True), "o-", label=method)
        axes.set(title=f"{name}, {y0.size:,} unknowns", xlabel="error", ylabel="seconds")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    save_figure(figure, "odes")
    header = ["seconds to an error of 1e-6", "unknowns", *solvers, "BDF ÷ xpexp", "best ÷ xpexp"]
    report("odes", table(header, rows), data)


if __name__ == "__main__":
    with np.errstate(all="ignore"):  # the explicit solvers overflow in steps that they reject
        main()
