"""y' = A(t) y."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import heat, noise, relative_error, second_difference

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: A spin in a field that rotates at the rate 2.
RABI = [-1.5j * Z, (-0.7j * X, lambda t: np.cos(2 * t)), (-0.7j * Y, lambda t: np.sin(2 * t))]


def rabi(t):
    return scipy.linalg.expm(-1j * t * Z) @ scipy.linalg.expm(-1j * t * (0.5 * Z + 0.7 * X))


def as_function(terms):
    return lambda t: terms[0] + sum(f(t) * A for A, f in terms[1:])


@pytest.mark.parametrize(("method", "order"), [("cf4", 4), ("cf6", 6)])
def test_the_order(method, order):
    errors = [
        np.linalg.norm(xpexp.propagate(RABI, (0, 4), np.eye(2), method, dt=dt).y[..., -1] - rabi(4))
        for dt in (0.25, 0.125)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("form", [list, pytest.param(as_function, marks=pytest.mark.slow)])
@pytest.mark.parametrize("end", [3, -3])
def test_a_block_and_its_output(backend, form, end):
    sol = xpexp.propagate(
        form(RABI), (0, end), np.eye(2), t_eval=[end / 3, end], rtol=1e-6, backend=backend
    )
    assert np.allclose(backend.to_host(sol.y), np.dstack([rabi(end / 3), rabi(end)]), 0, 1e-5)


def test_events_and_dense_output():
    sol = xpexp.propagate(
        RABI, (0, 8), [1, 0], events=lambda t, y: abs(y[1]) ** 2 - 0.5, dense_output=True
    )
    rate = np.hypot(0.5, 0.7)
    first = np.arcsin(np.sqrt(0.5) * rate / 0.7)
    expected = np.array([first, np.pi - first, np.pi + first, 2 * np.pi - first]) / rate
    assert np.allclose(sol.t_events[0], expected, rtol=1e-7)
    assert np.allclose(sol.sol(5.5), rabi(5.5)[:, 0], 0, 1e-7)


@pytest.mark.parametrize("n", [300, 20_000])
def test_a_driven_lattice_keeps_its_norm(n):
    H, V = second_difference(n), scipy.sparse.diags_array(np.cos(np.arange(n) / 3))
    y0, end = noise(n, dtype=complex), 200 if n < 1000 else 2
    sol = xpexp.propagate([1j * H, (1j * V, np.sin)], (0, end), y0, t_eval=[2], rtol=1e-6)
    exact = scipy.integrate.solve_ivp(
        lambda t, y: 1j * (H @ y + np.sin(t) * (V @ y)), (0, 2), y0, "DOP853", rtol=1e-10
    ).y[:, -1]
    assert np.linalg.norm(sol.y[:, 0] - exact) < 1e-5 * np.linalg.norm(y0)
    last = xpexp.propagate([1j * H, (1j * V, np.sin)], (0, end), y0, t_eval=[end], rtol=1e-4).y
    assert abs(np.linalg.norm(last) / np.linalg.norm(y0) - 1) < 1e-4


def test_a_stiff_master_equation():
    """Its rates swing with the seasons, and no exponent may go back in time."""
    up, down = (np.eye(30, k=k) - np.diag(np.eye(30, k=k).sum(axis=0)) for k in (-1, 1))
    terms, y0 = [3e3 * down, (3e3 * up, lambda t: 1 + np.sin(t) / 4)], np.eye(30)[0]
    A = as_function(terms)
    exact = scipy.integrate.solve_ivp(
        lambda t, y: A(t) @ y, (0, 2), y0, "Radau", jac=lambda t, y: A(t), rtol=1e-9, atol=1e-12
    ).y[:, -1]
    assert np.allclose(xpexp.propagate(terms, (0, 2), y0, rtol=1e-6).y[:, -1], exact, 0, 1e-5)


@pytest.mark.parametrize("form", [list, as_function])
def test_a_late_short_pulse(form):
    def pulse(t):
        return np.sqrt(np.pi) / 2 / 0.2 * np.exp(-(((t - 913) / 0.2) ** 2))

    sol = xpexp.propagate(form([0 * Z, (-1j * X, pulse)]), (0, 1000), [1, 0])
    assert np.allclose(sol.y[:, -1], [0, -1j], 0, 1e-6)


def test_breaks_catch_a_pulse_of_any_length():
    def square(t):
        return np.pi / 2 * 2**30 * (700 <= t < 700 + 2**-30)

    sol = xpexp.propagate([(-1j * X, square)], (0, 1000), [1, 0], breaks=[700, 700 + 2**-30])
    assert np.allclose(sol.y[:, -1], [0, -1j], 0, 1e-7)


def test_a_coefficient_that_turns_nan_is_reported():
    sol = xpexp.propagate([(Z.real, lambda t: np.nan if 0.5 < t < 0.6 else 1.0)], (0, 1), [1.0, 1])
    assert not sol.success
    assert "NaN" in sol.message
    assert np.allclose(sol.y[:, -1], np.exp([sol.t[-1], -sol.t[-1]]))


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        ([], {}, "empty list"),
        ([np.eye(3)], {}, "shape"),
        ([(X, lambda t: "one")], {}, "must return a number"),
        (RABI, {"method": "exprb43"}, "for propagate choose"),
        (RABI, {"rtol": 1e-17}, "out of reach"),
    ],
)
def test_bad_arguments(A, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xpexp.propagate(A, (0, 1), [1, 0], **options)


def test_a_real_hamiltonian_keeps_complex_states_in_the_rational_method():
    """From this size on its entries are stored as real numbers."""
    n = 17_000
    A, v = 1j * second_difference(n), noise(n, dtype=complex)
    sol = xpexp.propagate([(A, lambda t: 2 * t)], (0, 0.5), v, phi="rational", rtol=1e-7)
    assert relative_error(sol.y[:, -1], heat(0.25j, v)) < 1e-6
