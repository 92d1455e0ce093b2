"""Gradients inside jit and vmap, and in torch's autograd, against each library's own tools.

Each contender has a few settings, from cheap to dear. Its time is that of the first whose gradient
is within the target. A first call's time less that is shown as the time of compiling.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import torch
from common import best_time, report, table

import xpexp

jax.config.update("jax_enable_x64", True)
Job = Callable[[], Any]


class Race(NamedTuple):
    target: float
    truth: Job
    contenders: dict[str, list[Job]]


def normal(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=shape)


def jitted_gradient(loss: Callable[..., Any], point: Any) -> Job:
    return partial(jax.jit(jax.grad(loss)), point)


def burgers() -> Race:
    """Burgers' equation with a learnt source, on 256 points, for a minibatch of 8."""
    import exponax

    k = np.arange(129.0)
    d = -0.02 * k**2
    starts = jnp.array(30 * (normal(8, 129) + 1j * normal(8, 129, seed=1)) * (k > 0) * (k < 5))

    def rates(weights: Any, spectrum: Any) -> Any:
        u = jnp.fft.irfft(spectrum)
        source = jnp.tanh(u[:, None] * weights[0] + weights[1]) @ weights[2]
        return (k < 86) * (jnp.fft.rfft(source) - 0.5j * k * jnp.fft.rfft(u * u))

    def ours(steps: int, weights: Any, start: Any) -> Any:
        options: Any = {"linear": xpexp.Diagonal(d), "dt": 1 / steps, "t_eval": [1]}
        return xpexp.solve_ivp(lambda t, y: rates(weights, y), (0, 1), start, **options).y[:, 0]

    def theirs(steps: int, weights: Any, start: Any) -> Any:
        scheme = exponax.etdrk.ETDRK4(1 / steps, d[None] + 0j, lambda y: rates(weights, y[0])[None])
        return exponax.repeat(scheme.step_fourier, steps)(start[None])[0]

    def job(solve: Any, steps: int) -> Job:
        def loss(weights: Any) -> Any:
            return jnp.mean(abs(jax.vmap(partial(solve, steps, weights))(starts)) ** 2)

        return jitted_gradient(loss, jnp.array(0.3 * normal(3, 12)))

    contenders = {
        "xpexp": [job(ours, steps) for steps in (10, 14, 20, 28, 40)],
        "exponax": [job(theirs, steps) for steps in (28, 40, 56, 80, 112, 160)],
    }
    return Race(1e-6, job(theirs, 1000), contenders)


def pulse() -> Race:
    """A transfer in four levels by 200 constant pieces, for 6 detunings."""
    import dynamiqs

    times = np.linspace(0, 30, 201)
    lower = np.diag(np.sqrt([1.0, 2, 3]), 1)
    drive = lower + lower.T
    levels = np.arange(4)
    drifts = np.array([np.diag(x * levels - 0.6 * levels * (levels - 1)) for x in normal(6) / 30])
    starts = np.tile(np.eye(4, 1) + 0j, (6, 1, 1))

    def ours(u: Any) -> Any:
        A = [-1j * drifts, (-1j * drive, xpexp.Sampled(times, u, order=0))]
        return xpexp.propagate(A, (0, 30), starts, t_eval=[30], batch=True).y[..., 0]

    def by_scan(u: Any) -> Any:
        exponents = -1j * times[1] * (drifts + u[:, None, None, None] * drive)
        flows = jax.scipy.linalg.expm(exponents, max_squarings=1)
        return jax.lax.scan(lambda y, flow: (flow @ y, None), starts, flows)[0]

    def by_dynamiqs(u: Any) -> Any:
        H = dynamiqs.asqarray(drifts) + dynamiqs.pwc(times, u, drive)
        return dynamiqs.sepropagator(H, jnp.array([0.0, 30])).final_propagator.to_jax()

    def job(solve: Any) -> list[Job]:
        amplitudes = jnp.array(0.05 + 0.02 * normal(200))
        return [jitted_gradient(lambda u: jnp.mean(abs(solve(u)[:, 1, 0]) ** 2), amplitudes)]

    contenders = {"xpexp": job(ours), "expm and scan": job(by_scan), "dynamiqs": job(by_dynamiqs)}
    return Race(1e-8, job(by_scan)[0], contenders)


def exponentials(count: int, size: int) -> Race:
    weights = normal(count, size, size, seed=1)

    def job(expm: Any) -> Job:
        matrices = jnp.array(normal(count, size, size) / size**0.5)
        return jitted_gradient(lambda A: (weights * expm(A)).sum(), matrices)

    peer = job(partial(jax.scipy.linalg.expm, max_squarings=2))
    return Race(1e-8, peer, {"xpexp": [job(xpexp.expm)], "JAX's expm": [peer]})


def one_action() -> Race:
    """exp(A) v for 8 unknowns."""

    def job(action: Any) -> Job:
        return jitted_gradient(lambda A: action(A, normal(8)).sum(), jnp.array(normal(8, 8) / 3))

    peer = job(lambda A, v: jax.scipy.linalg.expm(A, max_squarings=2) @ v)
    return Race(1e-8, peer, {"xpexp": [job(xpexp.expmv)], "JAX's expm": [peer]})


def torch_gradient(loss: Callable[..., Any], point: list[np.ndarray], dtype: Any) -> Job:
    leaves = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in point]
    return lambda: [x.numpy() for x in torch.autograd.grad(loss(*leaves), leaves)]


def diffusion() -> Race:
    """exp(tA) V in float32, for 32 features on a random graph of 5,000 nodes."""
    size = 5000
    rows, columns = np.random.default_rng(0).integers(size, size=(2, 3 * size))
    graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size))
    graph = graph + graph.T + scipy.sparse.eye_array(size)
    scales = scipy.sparse.diags_array(graph.sum(axis=1) ** -0.5)
    graph = (scales @ graph @ scales).tocsr().tocoo()
    places = torch.tensor(np.array(graph.coords, int))

    def ours(values: Any, V: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return xpexp.expmv(torch.sparse_coo_tensor(places, values, graph.shape), V, 2.0)

    def chebyshev(degree: int, values: Any, V: Any) -> Any:
        weights = np.polynomial.chebyshev.chebinterpolate(lambda x: np.exp(2 * x), 30)

        def product(X: Any) -> Any:
            return torch.zeros_like(X).index_add(0, places[0], values[:, None] * X[places[1]])

        terms = [V, product(V)]
        for _ in range(degree - 1):
            terms.append(2 * product(terms[-1]) - terms[-2])
        return sum(float(weight) * term for weight, term in zip(weights, terms, strict=False))

    def job(layer: Any, dtype: Any = torch.float32) -> Job:
        target = torch.tensor(normal(size, 32, seed=1), dtype=dtype)
        point = [graph.data, normal(size, 32)]
        return torch_gradient(lambda *x: (layer(*x) * target).sum(), point, dtype)

    series = [job(partial(chebyshev, degree)) for degree in range(7, 14)]
    truth = job(partial(chebyshev, 25), torch.float64)
    return Race(1e-5, truth, {"xpexp": [job(ours)], "Chebyshev": series})


def neural_ode() -> Race:
    """A network beside decay rates of up to 500, in float32, for a minibatch of 64."""
    import torchdiffeq

    rates = -np.geomspace(0.1, 500, 16)

    def ours(steps: int, net: Any, d: Any, y0: Any) -> Any:
        options: Any = {"linear": xpexp.Diagonal(d), "dt": 1 / steps, "t_eval": [1]}
        return xpexp.solve_ivp(lambda t, y: net(y), (0, 1), y0, "hochost4", **options).y[..., 0]

    def theirs(method: str, steps: int, net: Any, d: Any, y0: Any) -> Any:
        span = torch.tensor([0, 1], dtype=y0.dtype)
        options = {"method": method, "options": {"step_size": 1 / steps}}
        return torchdiffeq.odeint(lambda t, y: d * y + net(y), y0, span, **options)[-1]

    def job(solve: Any, dtype: Any = torch.float32) -> Job:
        d, y0 = (torch.tensor(x, dtype=dtype) for x in (rates, normal(64, 16)))

        def loss(inner: Any, outer: Any) -> Any:
            return solve(lambda y: torch.tanh(y @ inner) @ outer, d, y0).square().mean()

        return torch_gradient(loss, [normal(16, 32) / 4, normal(32, 16, seed=1) / 6], dtype)

    contenders = {
        "xpexp": [job(partial(ours, steps)) for steps in (8, 16, 24, 32, 48, 64, 96, 128, 192)],
        "torchdiffeq": [job(partial(theirs, "heun2", steps)) for steps in (260, 360, 520, 1000)],
    }
    return Race(1e-3, job(partial(theirs, "rk4", 1500), torch.float64), contenders)


RACES = {
    "Burgers with a learnt source, JAX": burgers,
    "a pulse of 200 pieces, JAX": pulse,
    "3,000 exponentials of 4 rows, JAX": partial(exponentials, 3000, 4),
    "100 exponentials of 20 rows, JAX": partial(exponentials, 100, 20),
    "one exp(A)v of 8 rows, JAX": one_action,
    "diffusion on a graph, torch": diffusion,
    "a stiff neural ODE, torch": neural_ode,
}


class Times(NamedTuple):
    running: float
    compiling: float


def flat(job: Job) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(job())])


def times_of(settings: list[Job], truth: np.ndarray, target: float) -> Times:
    for job in settings:
        start = time.perf_counter()
        found = flat(job)
        first = time.perf_counter() - start
        if np.linalg.norm(found - truth) <= target * np.linalg.norm(truth):
            best = best_time(lambda job=job: jax.block_until_ready(job()), 15)[0]
            return Times(best, first - best)
    return Times(np.inf, np.nan)


def main() -> None:
    """Any arguments are words that choose races by their names."""
    rows = []
    for name, make in RACES.items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        race = make()
        truth = flat(race.truth)
        jax.clear_caches()  # or a peer that gave the truth would have nothing left to compile
        times = {who: times_of(jobs, truth, race.target) for who, jobs in race.contenders.items()}
        ours = times.pop("xpexp")
        for peer, theirs in times.items():
            compiling = [ours.compiling, theirs.compiling] if "JAX" in name else [None, None]
            lead = theirs.running / ours.running
            rows.append([name, peer, 1e3 * ours.running, 1e3 * theirs.running, lead, *compiling])
    header = ["gradient", "peer", "xpexp, ms", "peer, ms", "lead"]
    report("traced", table([*header, "xpexp compiles, s", "peer compiles, s"], rows), rows)


if __name__ == "__main__":
    main()
