"""What goes wrong in practice: features between the stages, crawling runs, and stale output."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import xpexp
from tests.equipment.truth import second_difference
from tests.generated.exact import exact_phi_sum
from xpexp import compat


def end_state(fun, span, y0, **options):
    return scipy.integrate.solve_ivp(fun, span, y0, rtol=1e-10, atol=1e-13, **options).y[:, -1]


def oscillator(t, y):
    return [y[1], -y[0]]


@pytest.mark.parametrize("method", ["exprb32", "exprb42", "exprb43", "exprb54", "exprb54c"])
@pytest.mark.parametrize(
    "force",
    [
        lambda t, x: math.exp(-((t - 31) ** 2)),
        lambda t, x: -8 * max(x - 0.6, 0) ** 2,
    ],
    ids=["push", "buffer"],
)
def test_a_spring_that_looks_linear_at_first(method, force):
    def fun(t, y):
        return [y[1], -y[0] + 0.08 * y[1] + force(t, y[0])]

    exact = end_state(fun, (0, 45), [0.2, 0], method="DOP853", max_step=0.1)
    sol = xpexp.solve_ivp(fun, (0, 45), [0.2, 0], method, rtol=1e-5, atol=1e-6)
    assert np.allclose(sol.y[:, -1], exact, 0, 1e-3)


def test_long_steps_on_a_linear_system_stay_cheap():
    A = np.array([[0, 1.0], [-1, 0]])
    sol = xpexp.solve_ivp(lambda t, y: A @ y, (0, 1e5), [1.0, 0], jac=A, autonomous=True)
    assert np.allclose(sol.y[:, -1], [np.cos(1e5), -np.sin(1e5)], 0, 1e-6)
    assert sol.nfev < 200


def test_circular_motion():
    def fun(t, y):
        return [y[2], y[3], *(-y[:2] / np.hypot(*y[:2]) ** 3)]

    sol = xpexp.solve_ivp(fun, (0, 2 * np.pi), [1.0, 0, 0, 1], "exprb43", rtol=1e-8, atol=1e-8)
    assert np.allclose(sol.y[:, -1], [1, 0, 0, 1], 0, 1e-6)


def test_events_within_long_steps_through_scipy():
    sol = scipy.integrate.solve_ivp(
        oscillator, (0, 60), [1.0, 0], compat.Exprb43, events=lambda t, y: y[0], rtol=1e-6
    )
    assert np.allclose(sol.t_events[0], np.pi * (np.arange(19) + 0.5), rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_decay_series_over_twenty_decades(seed):
    rng = np.random.default_rng(seed)
    rates, order = np.r_[1e-17, 10 ** rng.uniform(-12, 3, 7), 0], rng.permutation(9)
    A, y0 = (np.diag(rates[:-1], -1) - np.diag(rates))[np.ix_(order, order)], np.eye(9)[0, order]
    exact = exact_phi_sum(A, [y0], 1e17)
    assert np.allclose(compat.expm_multiply(1e17 * A, y0), exact, 1e-8, 1e-12)
    sol = xpexp.solve_ivp(lambda t, y: A @ y, (0, 1e17), y0, jac=A)
    assert np.allclose(sol.y[:, -1], exact, 1e-4, 1e-8)


def test_friction_that_chatters_is_named():
    sol = xpexp.solve_ivp(lambda t, y: [y[1], -y[0] - 0.6 * np.sign(y[1])], (0, 50), [2.0, 0])
    assert not sol.success
    assert "chatters" in sol.message
    # Each swing is shorter by 1.2: from 2 to −0.8, and then to −0.4, where friction holds it.
    assert np.allclose(sol.y[:, -1], [-0.4, 0], 0, 1e-3)


def test_a_zero_atol_at_a_zero_component():
    sol = xpexp.solve_ivp(lambda t, y: [-y[0], y[0]], (0, 2), [1.0, 0], atol=0)
    assert np.allclose(sol.y[:, -1], [np.exp(-2), -np.expm1(-2)], 1e-5, 0)


def test_a_wrong_jacobian_is_named_and_replaced():
    D, y0 = 50 * second_difference(40), np.full(40, 0.3)

    def fun(t, y):
        return D @ y + 2 * y * (1 - y)

    with pytest.warns(xpexp.AccuracyWarning, match="jac is not the derivative"):
        sol = xpexp.solve_ivp(fun, (0, 3), y0, jac=D)
    assert np.allclose(sol.y[:, -1], end_state(fun, (0, 3), y0, method="LSODA"), 1e-4)


def test_differences_stay_in_the_domain():
    def fun(t, h):
        return np.linspace(1, 3, 60) - h * np.sqrt(h)

    exact = end_state(lambda t, h: fun(t, abs(h)), (0, 1), np.zeros(60))
    assert np.allclose(xpexp.solve_ivp(fun, (0, 1), np.zeros(60)).y[:, -1], exact, 1e-4)


def test_a_sparsity_pattern_lets_a_stiff_line_be_factorised():
    n = 2000
    D, y0 = n**2 * second_difference(n), np.sin(np.pi * np.arange(1, n + 1) / (n + 1))

    def fun(t, y):
        return D @ y + 20 * y * (1 - y)

    sol = xpexp.solve_ivp(fun, (0, 1), y0, jac_sparsity=D != 0, rtol=1e-5, atol=1e-7)
    exact = scipy.integrate.solve_ivp(fun, (0, 1), y0, "BDF", jac_sparsity=D != 0, rtol=1e-8).y
    assert np.allclose(sol.y[:, -1], exact[:, -1], 1e-4, 1e-6)
    assert sol.nlu > 0
    assert sol.nfev < 1000


def test_dense_output_is_a_value():
    calls = []

    def fun(t, y):
        calls.append(t)
        return -(y**2)

    sol = xpexp.solve_ivp(fun, (0, 4), np.ones((2, 3)), dense_output=True)
    times, count = np.linspace(0, 4.001, 200), len(calls)
    with ThreadPoolExecutor(4) as pool:
        values = np.array([*pool.map(sol.sol, times)])
    assert np.allclose(values, 1 / (1 + times[:, None, None]), 1e-5)
    assert np.allclose(pickle.loads(pickle.dumps(sol)).sol(times), np.moveaxis(values, 0, -1))
    assert len(calls) == count


def test_what_scipy_accepts():
    sol = xpexp.solve_ivp(lambda t, y: -(y**2), (0, 4), [1.0, 2], rtol=[1e-3, 1e-9], atol=1e-12)
    assert dict(sol)["y"][1, -1] == pytest.approx(2 / 9, rel=1e-8)
    sol = xpexp.solve_ivp(lambda t, y: -(y**2), (0, 4), [1.0], jac=lambda t, y: -2 * y[0])
    assert sol.y[0, -1] == pytest.approx(0.2, rel=1e-5)
    with pytest.warns(xpexp.AccuracyWarning, match="double precision"):
        sol = xpexp.solve_ivp(oscillator, (0, 1), np.array([1, 0], np.longdouble))
    assert sol.y[0, -1] == pytest.approx(math.cos(1), rel=1e-5)
    B = compat.expm_multiply(-np.eye(3), scipy.sparse.eye_array(3, format="csr"))
    assert np.allclose(B.toarray(), np.eye(3) / np.e, 1e-14)
