"""The error follows the tolerance."""

import functools
import itertools

import numpy as np
import pytest
import scipy.integrate

import xpexp
from tests.ode import problems
from xpexp.ode.control import AdaptiveSteps
from xpexp.ode.schemes import SCHEMES, is_adaptive


@functools.cache
def radau(name):
    fun, jac, span, y0 = getattr(problems, name)()
    sol = scipy.integrate.solve_ivp(fun, span, y0, "Radau", jac=jac, rtol=1e-12, atol=1e-16)
    return sol.y[:, -1]


def error_over_rtol(name, method, rtol, with_jac):
    fun, jac, span, y0 = getattr(problems, name)()
    atol = rtol * (1e-2 if name == "allen_cahn" else 1e-6)
    sol = xpexp.solve_ivp(
        fun,
        span,
        y0,
        method,
        [span[1]],
        jac=jac if with_jac else None,
        rtol=rtol,
        atol=atol,
        autonomous=True,
    )
    assert sol.success, sol.message
    ratio = np.linalg.norm(sol.y[:, 0] - radau(name)) / np.linalg.norm(radau(name)) / rtol
    print(f"{name} {method} rtol={rtol:g} jac={with_jac}: {ratio:.2g} rtol in {sol.nsteps} steps")
    return ratio


@pytest.mark.parametrize(
    ("rtol", "with_jac"),
    [
        *itertools.product([1e-3, 1e-5, 1e-7], [True, False]),
        (1e-9, True),
        pytest.param(1e-9, False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", ["hires", "van_der_pol", "robertson", "allen_cahn"])
def test_the_default_scheme(name, rtol, with_jac):
    assert error_over_rtol(name, None, rtol, with_jac) < 10


@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
@pytest.mark.parametrize("name", ["hires", "van_der_pol", "robertson", "allen_cahn"])
def test_the_scheme_of_order_four(name, rtol):
    assert error_over_rtol(name, "exprb43", rtol, with_jac=True) < 10


@pytest.mark.parametrize("method", [name for name, s in SCHEMES.items() if is_adaptive(s)])
@pytest.mark.parametrize("name", ["hires", "robertson", "allen_cahn"])
def test_every_adaptive_scheme(name, method):
    assert error_over_rtol(name, method, 1e-5, True) < 10


@pytest.mark.parametrize("with_jac", [True, False])
def test_a_large_system_against_dop853(with_jac):
    fun, jac, _, y0 = problems.allen_cahn(130)
    expected = scipy.integrate.solve_ivp(
        fun, (0, 0.2), y0, "DOP853", [0.2], rtol=1e-10, atol=1e-12
    ).y
    sol = xpexp.solve_ivp(fun, (0, 0.2), y0, t_eval=[0.2], jac=jac if with_jac else None, atol=1e-6)
    assert np.linalg.norm(sol.y - expected) / np.linalg.norm(expected) < 1e-5


def test_the_step_stops_growing_where_its_work_stops_paying():
    def lengths(products):
        control, seen = AdaptiveSteps(1.0), []
        for _ in range(4):
            seen.append(control.length)
            control.accept(control.length, 1e-9, 4, products(control.length), retried=False)
        return seen

    assert lengths(lambda h: 100 * h**0.5) == [1, 8, 64, 512]
    assert lengths(lambda h: 100 * h**1.5) == [1, 8, 8, 8]
