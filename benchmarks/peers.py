"""The strongest peers: QuSpin and SciPy for exp(tA)v without bands, and CVODE for a stiff PDE."""

import functools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.spatial
from common import report, rough
from driven import spin_chain
from odes import brusselator
from quspin.tools.evolution import expm_multiply_parallel
from race import race, relative_to, summary
from scipy.sparse.linalg import funm_multiply_krylov
from sksundae.cvode import CVODE

import xpexp


def spins() -> tuple[Any, np.ndarray, complex]:
    """exp(−2iH) on 18 spins."""
    H = spin_chain(18)[0]
    H.eliminate_zeros()
    return H, (rough(H.shape[0]) - 1).astype(complex), -2j


def diffusion_on(edges: np.ndarray, nodes: int) -> Any:
    weights = sp.coo_array((np.ones(edges.shape[1]), edges), (nodes, nodes))
    return sp.csr_array(-sp.csgraph.laplacian(weights + weights.T))


def graph(nodes: int = 200_000) -> tuple[Any, np.ndarray, complex]:
    """Heat on a random graph of mean degree 8."""
    edges = np.random.default_rng(0).integers(nodes, size=(2, 4 * nodes))
    return diffusion_on(edges, nodes), rough(nodes), 3.0


def mesh(nodes: int = 150_000) -> tuple[Any, np.ndarray, complex]:
    """Heat on a Delaunay triangulation, with its nodes in no order."""
    a, b, c = scipy.spatial.Delaunay(np.random.default_rng(0).random((nodes, 2))).simplices.T
    return diffusion_on(np.hstack([[a, b], [b, c], [c, a]]), nodes), rough(nodes), 10.0


def exponentials(A: Any, v: np.ndarray, t: complex) -> dict[str, Any]:
    """The peers' set-up is not timed, and that of xpexp is. QuSpin has no tolerance to loosen."""
    prepared, scaled = expm_multiply_parallel(sp.csr_matrix(A), a=t), t * A
    # Its short recurrence needs a Hermitian product tA.
    options = {"assume_a": "general" if t.imag else "hermitian", "max_restarts": 500}

    def krylov(length: int, rtol: float) -> np.ndarray:
        return funm_multiply_krylov(
            scipy.linalg.expm, scaled, v, rtol=rtol, restart_every_m=length, **options
        )

    return {
        "xpexp": lambda rtol: xpexp.expmv(A, v, t, rtol=rtol),
        "QuSpin": lambda rtol: prepared.dot(v),
        **{f"SciPy, {m} vectors": functools.partial(krylov, m) for m in (10, 25)},
    }


def reactions(side: int = 150) -> dict[str, Any]:
    fun, jac, end, y0 = brusselator(side)

    def in_place(t: float, y: np.ndarray, rates: np.ndarray) -> None:
        rates[:] = fun(t, y)

    def cvode(length: int, tolerance: float) -> np.ndarray:
        options = {"rtol": tolerance, "atol": tolerance, "max_num_steps": 10**6}
        solver = CVODE(in_place, linsolver="gmres", krylov_dim=length, **options)
        return solver.solve(np.linspace(0, end, 3), y0).y[-1]  # with two times it keeps each step

    def ours(jac: Any, tolerance: float) -> np.ndarray:
        options = {"rtol": tolerance, "atol": tolerance, "autonomous": True}
        return xpexp.solve_ivp(fun, (0, end), y0, jac=jac, t_eval=[end], **options).y

    return {
        "xpexp": functools.partial(ours, jac),
        "xpexp, no jac": functools.partial(ours, None),
        **{f"CVODE, {m} vectors": functools.partial(cvode, m) for m in (5, 20)},
    }


def main() -> None:
    linear = []
    for problem in spins, graph, mesh:
        solvers = exponentials(*problem())
        error = relative_to(solvers["QuSpin"](0))
        linear += race(problem.__name__, solvers, error, [1e-8], loosest=1e-5)
    text = summary(linear, [*solvers][1:])
    solvers = reactions()
    stiff = race("brusselator", solvers, relative_to(solvers["CVODE, 20 vectors"](1e-12)), [1e-6])
    report("peers", f"{text}\n\n{summary(stiff, [*solvers][2:])}", linear + stiff)


if __name__ == "__main__":
    main()
