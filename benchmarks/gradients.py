"""A stiff 2-D reaction–diffusion solve, and its gradient, against diffrax and torchdiffeq."""

import functools
import time
import warnings
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import torch
import torchdiffeq
from common import best_time, report, square, table
from race import race, relative_to, summary

import xpexp

jax.config.update("jax_enable_x64", True)
SIDE, SPREAD, TARGET, PATIENCE = 128, 0.1, 1e-5, 30
#: Each explicit scheme's longest stable step. Held below it, a controller rejects no step, and the
#: gradient does not blow up.
STABLE = {"Euler": 2.0, "Heun": 2.0, "Bosh3": 2.51, "Tsit5": 3.5}
STABLE = {name: 0.97 * reach / (8 * SPREAD * SIDE**2) for name, reach in STABLE.items()}
_X = np.linspace(0, 2 * np.pi, SIDE, endpoint=False)
START = 0.3 + 0.25 * np.outer(np.sin(_X), np.cos(2 * _X))
RATES = 5 + 3 * np.outer(np.cos(_X), np.sin(_X))


def fisher(roll: Any, t: Any, u: Any, rates: Any) -> Any:
    """u_t = 0.1 Δu + r(x) u (1 − u) on the periodic unit square: ‖J‖ is 13,000."""
    around = roll(u, 1, 0) + roll(u, -1, 0) + roll(u, 1, 1) + roll(u, -1, 1)
    return SPREAD * SIDE**2 * (around - 4 * u) + rates * u * (1 - u)


def ours(xp: Any, rates: Any, tolerance: float) -> Any:
    options = {"rtol": tolerance, "atol": tolerance, "args": (rates,), "autonomous": True}
    fun = functools.partial(fisher, xp.roll)
    return xpexp.solve_ivp(fun, (0, 0.5), xp.asarray(START), t_eval=[0.5], **options).y[..., 0]


def with_diffrax(name: str, rates: Any, tolerance: float) -> Any:
    term = diffrax.ODETerm(functools.partial(fisher, jnp.roll))
    # Enough checkpoints that each step is repeated about once.
    options = {"max_steps": 2**14, "adjoint": diffrax.RecursiveCheckpointAdjoint(checkpoints=1024)}
    controller = diffrax.PIDController(tolerance, tolerance, dtmax=STABLE.get(name))
    if name == "Euler":
        solver, first = diffrax.Euler(), jnp.minimum(STABLE[name], tolerance / 10)
    elif name in STABLE:
        solver, first = getattr(diffrax, name)(), None
        options["stepsize_controller"] = controller
    else:
        # Its default would factorise a dense Jacobian. Of lineax's iterations, GMRES converges.
        newton = optimistix.Newton(1e-5, 1e-5, linear_solver=lineax.GMRES(1e-3, 1e-7, restart=30))
        solver, first = getattr(diffrax, name)(root_finder=newton), 1e-3
        options = {"max_steps": 256, "stepsize_controller": controller}
    return diffrax.diffeqsolve(term, solver, 0, 0.5, first, START, rates, **options).ys[0]


def with_torchdiffeq(name: str, rates: Any, tolerance: float) -> Any:
    """Through the steps, since its adjoint runs the diffusion backwards and overflows."""
    fun, span = (lambda t, u: fisher(torch.roll, t, u, rates)), torch.tensor([0, 0.5]).double()
    method = {"Euler": "euler", "Heun": "heun2", "Bosh3": "bosh3"}[name]
    steps = {"max_step": STABLE[name]}
    if name != "Bosh3":
        steps = {"step_size": min(STABLE[name], tolerance / 10)}
    options = {"rtol": tolerance, "atol": tolerance, "method": method, "options": steps}
    return torchdiffeq.odeint(fun, torch.asarray(START), span, **options)[-1]


def jax_solvers(gradient: bool) -> dict[str, Any]:
    def job(solve: Any) -> Any:
        return jax.grad(lambda *x: jnp.sum(solve(*x) ** 2)) if gradient else solve

    jobs = {"xpexp": job(functools.partial(ours, jnp))}
    # The implicit scheme is far behind on the solve, and its gradient runs out of steps.
    for name in [*STABLE] if gradient else [*STABLE, "Kvaerno4"]:
        jobs[name] = jax.jit(job(functools.partial(with_diffrax, name)))
    return {
        name: lambda tolerance, f=f: np.asarray(f(jnp.asarray(RATES), tolerance))
        for name, f in jobs.items()
    }


def torch_solvers(gradient: bool) -> dict[str, Any]:
    def job(solve: Any, tolerance: float) -> np.ndarray:
        u = solve(rates := torch.tensor(RATES, requires_grad=gradient), tolerance)
        return (torch.autograd.grad((u**2).sum(), rates)[0] if gradient else u).numpy()

    solves = {"xpexp": functools.partial(ours, torch)}
    solves |= {name: functools.partial(with_torchdiffeq, name) for name in [*STABLE][:3]}
    return {name: functools.partial(job, solve) for name, solve in solves.items()}


def races() -> tuple[list[str], list[Any]]:
    texts, everything = [], []
    truths = [jax_solvers(gradient)["Tsit5"](1e-9) for gradient in (False, True)]
    for library, make in ("JAX", jax_solvers), ("torch", torch_solvers):
        rows = []
        for gradient, job in enumerate(("solve", "gradient")):
            solvers = make(bool(gradient))
            rows += race(
                f"{library} {job}", solvers, relative_to(truths[gradient]), [TARGET], PATIENCE
            )
        rows = [dict.fromkeys(rows[0]) | row for row in rows]
        texts.append(summary(rows, list(rows[0])[3:]))
        everything += rows
    return texts, everything


def compile_times() -> str:
    """A first call's time less a second's. torch compiles nothing."""
    rows = []
    for gradient, job in enumerate(("solve", "gradient")):
        rows.append([job])
        for name in "xpexp", "Heun":
            solve, marks = jax_solvers(bool(gradient))[name], [time.perf_counter()]
            for _ in range(2):
                solve(1e-3)
                marks.append(time.perf_counter())
            rows[-1].append(2 * marks[1] - marks[0] - marks[2])
    return table(["JAX compiles, s", "xpexp", "diffrax"], rows)


def cost_of_a_gradient() -> str:
    """Of exp(tA)v at 90,000 unknowns, in A's entries and v, beside the forward call."""
    laplacian, slope = square(300)
    v, w = torch.tensor(np.random.default_rng(0).normal(size=(2, 90_000)))
    rows = []
    for name, A in ("heat", 1e-3 * laplacian), ("advection", 1e-3 * laplacian + 0.05 * slope):
        parts = [torch.asarray(x) for x in (A.indptr, A.indices, A.data)]
        with warnings.catch_warnings(action="ignore"):
            plain = torch.sparse_csr_tensor(*parts, A.shape)
        tracked, start = plain.clone().requires_grad_(), v.clone().requires_grad_()

        def both(A: Any = tracked, v: Any = start) -> Any:
            return torch.autograd.grad(xpexp.expmv(A, v), [A, v], w)

        times = [best_time(job, 10)[0] for job in (lambda A=plain: xpexp.expmv(A, v), both)]
        rows.append([name, *times, times[1] / times[0] - 1])
    return table(["exp(tA)v", "forward, s", "with the gradient, s", "gradient ÷ forward"], rows)


def main() -> None:
    first = [compile_times(), cost_of_a_gradient()]
    texts, rows = races()
    report("gradients", "\n\n".join(first + texts), rows)


if __name__ == "__main__":
    main()
