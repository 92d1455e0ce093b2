"""Driven quantum systems against QuTiP's solvers and SciPy's DOP853, at an error of 1e-7."""

import functools
import math
from typing import Any

import numpy as np
import qutip
import scipy.integrate
import scipy.sparse as sp
from common import report
from race import race, relative_to, summary

import xpexp


def spin_chain(count: int = 14) -> tuple[Any, ...]:
    """An XXZ chain in random fields along z, driven along x by sin(t) / 2, to t = 10."""
    x, y, z = map(sp.csr_array, ([[0.0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1.0, 0], [0, -1]]))

    def at(site: int, local: Any) -> Any:
        right = sp.eye_array(2**site)
        left = sp.eye_array(2**count // (2**site * local.shape[0]))
        return sp.csr_array(sp.kron(left, sp.kron(local, right, "csr"), "csr"))

    bond = sp.csr_array((sp.kron(x, x) + sp.kron(y, y)).real + 0.7 * sp.kron(z, z))
    bond.eliminate_zeros()
    fields = np.random.default_rng(0).uniform(-1, 1, count)
    H0 = sum(at(i, bond) for i in range(count - 1)) + sum(
        h * at(i, z) for i, h in enumerate(fields)
    )
    H1 = sum(at(i, x) for i in range(count))
    return H0, H1, lambda t: 0.5 * np.sin(t), np.cos(np.arange(2**count) ** 2.0), 10.0


def particle(points: int = 512) -> tuple[Any, ...]:
    """A particle in the well x²/2 + x⁴/50 on a fine grid, pushed by sin(1.1 t), to t = 3."""
    x, spacing = np.linspace(-10, 10, points, retstep=True)
    kinetic = sp.diags_array([-0.5, 1, -0.5], offsets=[-1, 0, 1], shape=(points, points))
    H0 = sp.csr_array(kinetic / spacing**2 + sp.diags_array(x**2 / 2 + x**4 / 50))
    return H0, sp.diags_array(x, format="csr"), lambda t: np.sin(1.1 * t), np.exp(-(x**2) / 2), 3.0


def solvers(H0: Any, H1: Any, drive: Any, shape: np.ndarray, end: float) -> dict[str, Any]:
    y0, A0, A1 = shape.astype(complex) / np.linalg.norm(shape), -1j * H0, -1j * H1
    H = qutip.QobjEvo([qutip.Qobj(sp.csr_matrix(H0)), [qutip.Qobj(sp.csr_matrix(H1)), drive]])

    def tolerances(rtol: float) -> dict[str, float]:
        return {"rtol": rtol, "atol": rtol / y0.size**0.5}

    def ours(rtol: float) -> np.ndarray:
        return xpexp.propagate([A0, (A1, drive)], (0, end), y0, t_eval=[end], rtol=rtol).y

    def dop853(rtol: float) -> np.ndarray:
        def fun(t: float, y: np.ndarray) -> np.ndarray:
            return A0 @ y + drive(t) * (A1 @ y)

        return scipy.integrate.solve_ivp(fun, (0, end), y0, "DOP853", [end], **tolerances(rtol)).y

    def sesolve(method: str, rtol: float) -> np.ndarray:
        options = {"method": method, "nsteps": 10**8, **tolerances(rtol)}
        return qutip.sesolve(H, qutip.Qobj(y0), [0, end], options=options).final_state.full()

    theirs = {f"sesolve {m}": functools.partial(sesolve, m) for m in ("adams", "vern7", "vern9")}
    return {"xpexp": ours, "DOP853": dop853, **theirs}


def resonator() -> tuple[Any, ...]:
    """A leaking Kerr resonator of 20 levels under a cubic spline of 201 noisy samples."""
    a = qutip.destroy(20).to("csr")
    knots = np.linspace(0, 20, 201)
    noise = np.random.default_rng(0).normal(size=len(knots))
    values = np.sin(np.pi * knots / 20) ** 2 * (0.5 + 0.05 * noise)
    H = [0.03 * a.dag() ** 2 * a**2, [a + a.dag(), qutip.coefficient(values, tlist=knots)]]
    return qutip.QobjEvo(H), [0.3 * a], a.dag() * a, 20.0


def qubit() -> tuple[Any, ...]:
    """A two-level system that decays, under 200 cycles of a resonant carrier."""
    H = [np.pi * qutip.sigmaz(), [qutip.sigmax(), lambda t: 0.05 * np.cos(2 * np.pi * t)]]
    return qutip.QobjEvo(H), [0.05 * qutip.sigmam()], qutip.sigmaz(), 200.0


def open_solvers(H: Any, jumps: list[Any], meter: Any, end: float) -> dict[str, Any]:
    """Each gives one expectation value at 1,000 times."""
    start = qutip.fock_dm(H.shape[0], 0)
    times = np.linspace(0, end, 1000)

    def ours(rtol: float) -> np.ndarray:
        L = qutip.liouvillian(H, jumps)
        return xpexp.propagate(L, (0, end), start, t_eval=times, observe=meter, rtol=rtol).y

    def mesolve(method: str, rtol: float) -> np.ndarray:
        options = {"method": method, "nsteps": 10**8, "rtol": rtol, "atol": rtol / H.shape[0]}
        return qutip.mesolve(H, start, times, jumps, e_ops=[meter], options=options).expect[0]

    theirs = {f"mesolve {m}": functools.partial(mesolve, m) for m in ("adams", "vern7", "vern9")}
    return {"xpexp": ours, **theirs}


def transmons(count: int = 60) -> tuple[Any, ...]:
    """Four levels that decay, under one pulse, at each of many detunings."""
    a = qutip.destroy(4).to("csr")
    still = [d * a.dag() * a - a.dag() ** 2 * a**2 for d in np.linspace(-1, 1, count)]
    return still, a + a.dag(), lambda t: 0.4 * math.exp(-((t - 15) ** 2) / 40), 0.1 * a, 30.0


def sweep_solvers(
    still: list[Any], drive: Any, pulse: Any, jump: Any, end: float
) -> dict[str, Any]:
    """Each gives the mean level of every member at 200 times."""
    start = qutip.fock_dm(4, 0)
    meter = qutip.num(4)
    times = np.linspace(0, end, 200)

    def ours(rtol: float) -> np.ndarray:
        stack = np.array([qutip.liouvillian(H, [jump]).full() for H in still])
        A = [stack, (qutip.liouvillian(drive).full(), pulse)]
        starts = np.tile(start.full().ravel(), (len(still), 1))
        options = {"t_eval": times, "observe": meter.full().ravel(), "rtol": rtol}
        return xpexp.propagate(A, (0, end), starts, batch=True, **options).y

    def mesolve(method: str, rtol: float) -> np.ndarray:
        options = {"e_ops": [meter], "options": {"method": method, "rtol": rtol, "atol": rtol / 4}}
        runs = (qutip.mesolve([H, [drive, pulse]], start, times, [jump], **options) for H in still)
        return np.array([run.expect[0] for run in runs])

    theirs = {f"mesolve {m}": functools.partial(mesolve, m) for m in ("adams", "vern7", "vern9")}
    return {"xpexp": ours, **theirs}


def main() -> None:
    groups = [
        ("driven", (spin_chain, particle), solvers, "DOP853"),
        ("open", (resonator, qubit), open_solvers, "mesolve vern9"),
        ("sweep", (transmons,), sweep_solvers, "mesolve vern9"),
    ]
    for name, problems, contenders, reference in groups:
        rows = []
        for problem in problems:
            entered = contenders(*problem())
            error = relative_to(entered[reference](1e-12))
            rows += race(problem.__name__, entered, error, (1e-7,), patience=8, loosest=1e-5)
        report(name, summary(rows, [who for who in entered if who != "xpexp"]), rows)


if __name__ == "__main__":
    main()
