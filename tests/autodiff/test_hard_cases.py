"""Derivatives where the solution's own steps say too little, or the caller's objects move on."""

import math
import sys

import numpy as np
import pytest

import xpexp
from tests.autodiff.test_flows import JAX_IS_SLOW
from tests.equipment.processes import run


def check(lib, f, p, expected, rtol=1e-5):
    p = np.array(p, float)
    assert np.allclose(lib.pull(f, [p], 1.0)[0], expected, rtol, 0)
    direction = np.arange(1.0, len(p) + 1)
    assert lib.push(f, [p], [direction]) == pytest.approx(np.dot(expected, direction), rel=rtol)


@JAX_IS_SLOW
def test_an_idle_input_in_a_short_window(lib):
    def f(p):
        def fun(t, y, p):
            return p * (1.0 * ((t > 30) & (t < 30.5))) - 0.01 * y

        return xpexp.solve_ivp(fun, (0, 100), lib.array([1.0]), args=(p,)).y[0, -1]

    check(lib, f, [0.0], [100 * (math.exp(-0.695) - math.exp(-0.7))])


def falling(lib):
    def fun(t, y, p):
        return lib.xp.stack([y[1], -p[0] + 0 * y[1]])

    def floor(t, y, p):
        return y[0] - p[1]

    floor.terminal = True
    return fun, floor


@JAX_IS_SLOW
def test_the_time_and_the_state_of_an_event(lib):
    """A ball falls from 1 to p[1] in the time √(2 (1 − p[1]) / p[0])."""
    fun, floor = falling(lib)

    def f(p):
        sol = xpexp.solve_ivp(fun, (0, 9), lib.array([1.0, 0]), events=floor, args=(p,))
        return sol.t_events[0][0] + sol.y_events[0][0, 1] + 10 * sol.y[0, -1] + sol.t[-1]

    # With g = 2 and a floor at 0 that time is 1, and the speed is 2.
    check(lib, f, [2.0, 0.0], [-0.25 * 2 - 0.5, -0.5 * 2 + 1 + 10])


@JAX_IS_SLOW
def test_the_ends_of_the_span_and_the_output_times(lib):
    def f(p):
        def fun(t, y):
            return -2 * t * y

        whole = xpexp.solve_ivp(fun, (p[0], p[1]), lib.array([1.0]))
        inner = xpexp.solve_ivp(fun, (0, 2), lib.array([1.0]), t_eval=p[2:])
        return whole.y[0, -1] + whole.y[0, 0] + inner.y[0, 0]

    decay = math.exp(0.25 - 1)
    check(lib, f, [0.5, 1.0, 0.7], [decay, -2 * decay, -1.4 * math.exp(-0.49)])


@JAX_IS_SLOW
def test_a_tracked_break_in_a_driven_system(lib):
    def f(p):
        def rate(t, p):
            return lib.xp.where(t < p[0], -p[1], -3 * p[1])

        A = [(np.eye(1), rate)]
        return xpexp.propagate(A, (0, 1), lib.array([1.0]), args=(p,), breaks=p[:1]).y[0, -1]

    check(lib, f, [0.4, 1.0], np.array([2, -2.2]) * math.exp(-2.2))


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}, {"breaks": [0.4]}])
@pytest.mark.parametrize("kind", ["state", "parameter"])
@JAX_IS_SLOW
def test_a_switch_that_is_not_declared(lib, kind, options):
    def f(p):
        def fun(t, y, p):
            is_early = y < math.exp(0.4) if kind == "state" else t < p[0]
            return y * lib.xp.where(is_early, p[1], 0.1 * p[1])

        return xpexp.solve_ivp(fun, (0, 1), lib.array([1.0]), args=(p,), **options).y[0, -1]

    with pytest.raises(xpexp.DerivativeError, match="Declare the switch"):
        lib.pull(f, [[0.4, 1.0]], 1.0)


@pytest.mark.parametrize("solver", ["expmv", "solve_ivp", "propagate"])
def test_a_closure_that_has_moved_on(lib, solver):
    """The parameter is zero, so the solution itself does not show the change."""

    def f(p):
        y = lib.array([1.0])
        for k in 1.0, 2.0:
            if solver == "expmv":
                y = xpexp.expmv(lambda x, p: k * p * x, y, args=(p,))  # noqa: B023
            elif solver == "solve_ivp":
                y = xpexp.solve_ivp(lambda t, y, p: k * p * y, (0, 1), y, args=(p,)).y[:, -1]  # noqa: B023
            else:
                A = [(np.eye(1), lambda t, p: k * p)]  # noqa: B023
                y = xpexp.propagate(A, (0, 1), y, args=(p,)).y[:, -1]
        return y[0]

    with pytest.raises(xpexp.DerivativeError, match="has changed since the solve"):
        lib.pull(f, [0.0], 1.0)


def test_arrays_that_are_refilled_after_the_solve(lib):
    def f(y):
        linear, rate = np.array([[-1.0]]), np.array([0.5])
        for _ in range(2):
            fun = lambda t, y, rate: -float(rate[0]) * y  # noqa: E731
            y = xpexp.solve_ivp(fun, (0, 1), y, args=(rate,), linear=linear).y[:, -1]
            y = xpexp.expmv(linear, y)
            linear *= 0.1
            rate *= 0.1
        return y[0]

    assert lib.pull(f, [[1.0]], 1.0)[0] == pytest.approx(math.exp(-2.75), rel=1e-5)


@pytest.mark.parametrize("fast", [1e6, 1e14])
def test_a_hidden_term_beside_a_stiff_one(lib, fast):
    def f(p):
        def fun(t, y, p):
            return lib.xp.stack([fast * (y[1] - y[0]), -p * lib.detach(y[1])])

        return xpexp.solve_ivp(fun, (0, 1), lib.array([1.0, 1]), args=(p,)).y[1, -1]

    with pytest.raises(xpexp.DerivativeError, match="hidden from the library"):
        lib.pull(f, [1.0], 1.0)


@JAX_IS_SLOW
def test_a_parameter_in_a_closure_alone(lib):
    def f(p):
        return xpexp.solve_ivp(lambda t, y: -p * y * y, (0, 1), lib.array([1.0])).y[0, -1]

    check(lib, f, [1.0], [-0.25])


@JAX_IS_SLOW
def test_an_absolute_tolerance_alone(lib):
    def f(y0):
        options = {"rtol": 0, "atol": 1e-12}
        return xpexp.solve_ivp(lambda t, y: math.cos(5 * t) * y, (0, 2), y0, **options).y[0, -1]

    assert lib.pull(f, [[0.0]], 1.0)[0] == pytest.approx(math.exp(math.sin(10) / 5), rel=1e-10)


WITH_32_BITS = """
import jax, numpy as np, pytest, scipy.sparse, xpexp
from xpexp.testing import CHECKS

for A in -np.eye(2), -scipy.sparse.eye_array(2):
    with pytest.warns(xpexp.AccuracyWarning, match="A is float64, which jax narrows"):
        xpexp.expmv(A, jax.numpy.ones(2), backend="jax")
backend = xpexp.get_backend("jax")
with backend.double_precision():
    CHECKS["expmv-krylov"](backend)
assert not jax.config.x64_enabled

def final(rate):
    def fun(t, y):
        return -y * jax.pure_callback(lambda t: np.float32(rate), y[0], t)
    return xpexp.solve_ivp(fun, (0, 1), jax.numpy.ones(1), rtol=1e-4).y[0, -1]

assert np.allclose([final(1.0), final(2.0)], np.exp([-1, -2]), 1e-3)
"""


def test_jax_as_it_is_installed():
    """It has 32 bits. Two functions that call different code on the host have the same text."""
    pytest.importorskip("jax")
    result = run(sys.executable, "-c", WITH_32_BITS)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("kind", ["two tracked", "one fixed", "fun is fixed", "small, undeclared"])
@JAX_IS_SLOW
def test_switches_that_coincide(lib, kind):
    def f(p):
        def fun(t, y, p):
            first = 2.0 if kind == "fun is fixed" else p[0]
            second = p[1] if kind == "two tracked" else 2.0
            one = lib.xp.ones_like(y[0])
            jumps = [lib.xp.where(t < time * one, one, 0 * one) for time in (first, second)]
            if kind == "small, undeclared":
                return lib.xp.stack([jumps[0], 200 * jumps[1]])
            return lib.xp.stack([jumps[0] + 2 * jumps[1], 0 * one])

        breaks = {"two tracked": p, "small, undeclared": ()}.get(kind, p[:1])
        sol = xpexp.solve_ivp(fun, (0, 4), lib.array([1.0, 1.0]), args=(p,), breaks=breaks)
        return sol.y[0, -1]

    with pytest.raises(xpexp.DerivativeError, match=r"Declare the switch|switches coincide"):
        lib.pull(f, [[2.0, 2.0]], 1.0)


@JAX_IS_SLOW
def test_a_switch_beside_a_large_unknown_with_fixed_steps(lib):
    def f(p):
        def fun(t, y, p):
            one = lib.xp.ones_like(y[0])
            return lib.xp.stack([1e3 * lib.xp.cos(t * one), lib.xp.where(t < p[0], one, 0 * one)])

        return xpexp.solve_ivp(fun, (0, 4), lib.array([0.0, 0.0]), args=(p,), dt=0.25).y[1, -1]

    with pytest.raises(xpexp.DerivativeError, match="Declare the switch"):
        lib.pull(f, [[2.1]], 1.0)


@pytest.mark.parametrize("tracked", ["vector", "observer"])
def test_observations_of_an_action(lib, tracked):
    def f(p):
        ones = lib.array([1.0, 1.0])
        v, weights = (p, ones) if tracked == "vector" else (ones, p)
        return xpexp.expmv(np.diag([-1.0, -2]), v, [0.5, 1], observe=lambda y: weights @ y)[1]

    check(lib, f, [1.0, 3.0], np.exp([-1, -2]))
