"""What a step spends on `fun`: the inspector's samples, and differences for a Jacobian."""

import numpy as np
import pytest
import scipy.integrate

import xpexp
from tests.equipment.truth import noise
from xpexp.compat import Exprb54c

SIZE = 20
RATES = 10 ** np.linspace(0, 3, SIZE)
MIXING = noise(SIZE, SIZE) / SIZE
START = np.linspace(1, 2, SIZE)


def network(t, y):
    """Every unknown acts on every other. It takes a state, or states as columns."""
    return (RATES * (MIXING @ (y * y) + 1 - y).T).T


def slopes(t, y):
    return RATES[:, None] * (2 * MIXING * y - np.eye(SIZE))


@pytest.fixture(scope="module")
def truth():
    options = {"jac": slopes, "rtol": 1e-12, "atol": 1e-13}
    return scipy.integrate.solve_ivp(network, (0, 2), START, "LSODA", **options).y[:, -1]


def solve(truth, fun=network, rtol=1e-6, **options):
    options = {"autonomous": True, "rtol": rtol, "atol": rtol, **options}
    sol = xpexp.solve_ivp(fun, (0, 2), START, **options)
    assert np.allclose(sol.y[:, -1], truth, rtol=0, atol=10 * rtol)
    return sol


def test_the_stages_of_a_resolved_step_need_no_sample_between_them(truth):
    sol = solve(truth, jac=slopes)
    assert sol.nfev < 4.5 * (sol.nsteps + sol.nrejected)


@pytest.mark.parametrize(("rtol", "each"), [(1e-4, 1), (1e-8, 1), (1e-10, 2)])
def test_a_column_takes_one_evaluation_unless_the_tolerance_is_tight(truth, rtol, each):
    sol = solve(truth, rtol=rtol)
    assert each * SIZE < sol.nfev / sol.njev < each * SIZE + 6
    assert sol.nsteps <= 1.05 * solve(truth, rtol=rtol, jac=slopes).nsteps


def test_rough_columns_give_way_once_they_hold_the_steps_back():
    """The rounding of a large term that cancels is as large as a short difference."""

    def fun(t, y):
        return (network(t, y) + 3e6) - 3e6

    def steps(**options):
        options = {"autonomous": True, "rtol": 1e-7, "atol": 1e-7, **options}
        return xpexp.solve_ivp(fun, (0, 2), START, **options).nsteps

    assert steps() < 1.5 * steps(jac=slopes)


def test_a_vectorized_function_gives_a_matrix_in_one_call(truth):
    widths = []

    def fun(t, y, factor):
        widths.append(y.shape[1])
        return factor * network(t, y)

    sol = solve(truth, fun, vectorized=True, args=(1.0,))
    assert sol.nfev == len(widths) < 6 * (sol.nsteps + sol.nrejected)
    assert widths.count(2 * SIZE) == sol.njev
    widths.clear()
    options = {"vectorized": True, "args": (1.0,), "rtol": 1e-6}
    same = scipy.integrate.solve_ivp(fun, (0, 2), START, Exprb54c, **options)
    assert np.allclose(same.y[:, -1], truth, rtol=0, atol=1e-5)
    assert widths.count(2 * SIZE) == same.njev


@pytest.mark.parametrize("fault", ["keeps one column", "raises"])
def test_a_vectorized_function_that_takes_one_column_alone(truth, fault):
    def fun(t, y):
        return network(t, y[:, :1] if fault == "keeps one column" else y.reshape(SIZE, 1))

    solve(truth, fun, vectorized=True)


def test_a_vectorized_complex_state_of_any_shape(backend):
    y0 = noise(2, 3, dtype=complex)
    xp = backend.xp
    sol = xpexp.solve_ivp(
        lambda t, y: 1j * xp.conj(y) * y * y, (0, 0.1), backend.asarray(y0), vectorized=True
    )
    assert np.allclose(backend.to_host(sol.y)[..., -1], y0 * np.exp(0.1j * abs(y0) ** 2), 1e-5)
    assert sol.nfev < 24 * sol.njev
