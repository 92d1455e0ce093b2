"""`solve_ivp` with a diagonal linear part and fixed steps."""

import math

import numpy as np
import pytest

import xpexp
from tests.equipment.truth import noise
from xpexp.autodiff.traced import semilinear
from xpexp.ode.schemes import REGISTRY

from .conftest import host

D = np.array([0.0, -0.5, -40.0])
Y0 = np.array([0.3, -0.2, 0.5])


def solve(xp, y0, d=D, rate=1.0, span=(0, 1), **options):
    def fun(t, y):
        return rate * xp.sin(xp.roll(y, 1) + t) + 1.0 * (t > 0.45)

    options = {"dt": 0.125, "method": "etdrk4"} | options
    return xpexp.solve_ivp(fun, span, y0, linear=xpexp.Diagonal(d), **options)


@pytest.mark.parametrize("method", REGISTRY["semilinear"])
def test_each_scheme_takes_the_steps_that_it_takes_on_numpy(torch, method):
    options = {"method": method, "t_eval": [0, 0.3, 0.5, 1]}
    found = torch.staged(lambda y0: solve(torch.xp, y0, **options).y)(torch.array(Y0))
    assert np.allclose(host(found), solve(np, Y0, **options).y, 1e-11, 1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.3, "breaks": [0.45]},
        {"span": (1, 0.9), "dt": 0.03, "t_eval": [1, 0.95, 0.9], "d": D * 1j},
        {"dt": 1 / 71, "t_eval": [0.01, 0.02, 0.5, 1], "observe": np.ones((2, 3))},
        {"span": (1, 1), "observe": lambda y: y[0] * y[1]},
    ],
    ids=["breaks", "backwards", "long", "empty"],
)
def test_the_options(lib, options):
    found = lib.staged(lambda y0: solve(lib.xp, y0, **options).y)(lib.array(Y0))
    expected = solve(np, Y0, **options).y
    assert found.shape == expected.shape
    assert np.allclose(host(found), expected, 1e-11, 1e-13)


def test_a_logistic_gradient_against_its_closed_form(jax):
    """y' = d y − k y², under jit and vmap, with k in a closure."""

    def exact(d, k, y0):
        return 1 / (k / d + (1 / y0 - k / d) * jax.xp.exp(-d))

    def solved(d, k, y0):
        options = {"linear": xpexp.Diagonal(d), "dt": 1 / 80, "t_eval": [1]}
        return xpexp.solve_ivp(lambda t, y: -k * y * y, (0, 1), y0[None], "krogstad", **options).y[
            0, 0
        ]

    def gradients(f):
        each = jax.jax.vmap(jax.jax.grad(f, (0, 1, 2)), (None, None, 0))
        return jax.jax.jit(each)(1.5, 0.7, jax.array([0.2, 3.0]))

    assert np.allclose(gradients(solved), gradients(exact), 1e-6, 0)


def test_first_and_second_derivatives(lib):
    def f(y0, d, rate):
        return solve(lib.xp, y0, d, rate, dt=0.5, method="etd1", t_eval=[0.7, 1]).y

    for g in [f, lib.staged(f)] if lib.name == "torch" else [lib.staged(f)]:
        lib.check(g, (Y0, D, 0.8))
        lib.check_twice(g, (Y0, D, 0.8))


def test_output_times_may_be_traced(lib):
    times = np.array([0.0, 0.3, 1.0, 1.2])
    f = lib.staged(lambda t: solve(lib.xp, lib.array(Y0), t_eval=t).y)
    found = host(f(lib.array(times)))
    assert np.allclose(found[:, :3], solve(np, Y0, t_eval=times[:3]).y, 1e-11, 1e-13)
    assert np.isnan(found[:, 3]).all()


def test_a_blow_up_is_nan_in_the_whole_state(lib):
    def f(y0):
        sol = xpexp.solve_ivp(
            lambda t, y: y * y, (0, 9), y0, "etd1", linear=xpexp.Diagonal(0), dt=0.5
        )
        return sol.y[:, -1], sol.success, sol.status

    y, success, status = map(host, lib.func.vmap(f)(lib.array([[0.01, 0.01], [0.01, 9.0]])))
    assert np.isfinite(y[0]).all()
    assert np.isnan(y[1]).all()
    assert success.tolist() == [True, False]
    assert status.tolist() == [0, -1]


def test_outside_a_transform_a_failure_names_its_cause(torch):
    y0 = torch.array([9.0]).requires_grad_()
    sol = xpexp.solve_ivp(lambda t, y: y * y, (0, 9), y0, linear=xpexp.Diagonal(0), dt=0.5)
    assert not sol.success
    assert "smaller dt" in sol.message


def test_outside_a_transform_a_moving_switch_is_still_refused(torch):
    def f(p):
        def fun(t, y):
            return torch.xp.where(t < p, y, -y)

        return xpexp.solve_ivp(
            fun, (0, 1), torch.array([1.0]), linear=xpexp.Diagonal(0), dt=0.03
        ).y[0, -1]

    with pytest.raises(xpexp.DerivativeError, match="Declare the switch"):
        torch.pull(f, [0.4], 1.0)


def test_a_long_run_in_torch_keeps_few_states(torch, monkeypatch):
    monkeypatch.setattr(semilinear, "_MOST_KEPT_ENTRIES", 100)
    kept = []
    y0 = torch.array(Y0).requires_grad_()
    with torch.torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
        xpexp.solve_ivp(lambda t, y: -y * y, (0, 1), y0, "etd1", linear=xpexp.Diagonal(D), dt=0.01)
    assert len(kept) < 10


def test_memory_in_jax_grows_as_the_root_of_the_steps(jax):
    def kept_states(steps):
        def f(y0):
            options = {"linear": xpexp.Diagonal(-1.0), "dt": 1 / steps, "t_eval": [1]}
            return xpexp.solve_ivp(lambda t, y: jax.xp.sin(y), (0, 1), y0, "etd1", **options).y

        y0 = jax.xp.ones(1000)
        residuals = jax.jax.eval_shape(lambda y0: jax.jax.vjp(f, y0)[1], y0)
        return sum(x.size for x in jax.jax.tree.leaves(residuals)) / y0.size

    assert kept_states(10_000) < 2 * math.sqrt(10_000)


def test_what_cannot_be_traced_names_the_way_that_can(quick_lib):
    lib = quick_lib
    fixed = {"linear": xpexp.Diagonal(D), "dt": 0.5}

    def call(y0, fun=lambda t, y: -y, span=(0, 1), **options):
        return xpexp.solve_ivp(fun, span, y0, **options).y

    faults = {
        "no linear=Diagonal.*These can": lambda y: call(y),
        "no dt": lambda y: call(y, linear=xpexp.Diagonal(D)),
        "events=": lambda y: call(y, events=lambda t, y: y[0], **fixed),
        "t_span is traced": lambda y: call(y, span=(0, y[0]), **fixed),
        "use vmap": lambda y: call(y[None], batch=True),
        "max_steps": lambda y: call(y, max_steps=1, **fixed),
        "returned shape": lambda y: call(y, lambda t, y: y[1:], **fixed),
        "complex y0": lambda y: call(y, lambda t, y: 1j * y, **fixed),
        "does not broadcast": lambda y: call(y[1:], **fixed),
        "too many": lambda y: call(y, span=(0, 1e9), **fixed),
    }
    if lib.name == "jax":
        faults["jnp.where"] = lambda y: call(y, lambda t, y: y * math.cos(t), **fixed)
    for words, f in faults.items():
        with pytest.raises(xpexp.XpexpError, match=words):
            lib.staged(f)(lib.array(noise(3)))


def test_single_precision_stays_single(lib):
    found = lib.staged(lambda y0: solve(lib.xp, y0, method="etd43").y)(lib.array(Y0.astype("f4")))
    assert host(found).dtype == np.float32
    assert np.allclose(host(found), solve(np, Y0, method="etd43").y, atol=1e-6)


@pytest.mark.parametrize("solver", ["solve_ivp", "propagate"])
def test_a_switch_in_time_has_no_silent_derivative(quick_lib, solver):
    lib = quick_lib
    xp = lib.xp

    def gradient(drive):
        def f(p, mapped):
            y0 = mapped[None]
            if solver == "propagate":
                A = [(np.eye(1), lambda t: drive(t, p, mapped))]
                return xpexp.propagate(A, (0, 1), y0, "cf4", dt=1).y.sum()
            options = {"linear": xpexp.Diagonal(0), "dt": 1}
            fun = lambda t, y: drive(t, p, mapped) * xp.where(y > p, y, p)  # noqa: E731
            return xpexp.solve_ivp(fun, (0, 1), y0, "etd1", **options).y.sum()

        if lib.name == "jax":  # the derivative is taken after the trace has ended
            return lib.jax.eval_shape(lib.jax.grad(lib.jax.jit(f)), 0.4, 0.7)
        return lib.func.vmap(lib.func.grad(f), (None, 0))(lib.array(0.4), lib.array([0.7]))

    for drive in lambda t, p, _: 1.0 * (t < p), lambda t, p, _: xp.sign(xp.sin(t + p)):
        with pytest.raises(xpexp.DerivativeError, match="time of a switch"):
            gradient(drive)

    def harmless(t, p, other):
        hidden = p * t * lib.array([1.0, -1])
        return xp.where(hidden > 0, hidden, 0).sum() + p * (t < other) + p * (t < lib.detach(p))

    gradient(harmless)


@pytest.mark.parametrize("t_eval", [[0.5], [0.3], []])
@pytest.mark.parametrize("solver", ["solve_ivp", "propagate"])
def test_a_failure_after_the_last_output(lib, solver, t_eval):
    def f(k):
        options = {"dt": 0.5, "t_eval": t_eval}
        if solver == "propagate":
            A = [(np.eye(1), lambda t: k * (t > 1))]
            sol = xpexp.propagate(A, (0, 9), lib.array([1.0]), "cf4", **options)
        else:
            options["linear"] = xpexp.Diagonal(0)
            sol = xpexp.solve_ivp(
                lambda t, y: k * y * y, (0, 9), lib.array([1.0]), "etd1", **options
            )
        return sol.y, sol.success

    y, success = map(host, lib.func.vmap(f)(lib.array([0.01, 200.0])))
    assert success.tolist() == [True, False]
    assert np.isfinite(y).all()
