"""Sampled coefficients, pulses, and the choice between a series and the exponential schemes."""

import itertools
import pickle

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import heat, noise, relative_error, second_difference
from tests.ode.test_propagate import RABI, X, Y, Z, as_function, rabi
from xpexp.ode import Sampled


def between_knots(A, knots, y0):
    """By DOP853, which starts anew at each knot and sees A from inside alone."""
    y = np.asarray(y0, complex)
    for start, end in itertools.pairwise(knots):
        low, high = np.sort([start, end]) + np.array([1e-13, -1e-13])

        def fun(t, y, low=low, high=high):
            return A(np.clip(t, low, high)) @ y

        y = scipy.integrate.solve_ivp(fun, (start, end), y, "DOP853", rtol=1e-12, atol=1e-14).y
        y = y[:, -1]
    return y


def exponentials(values, lengths, y):
    for value, length in zip(values, lengths, strict=True):
        y = scipy.linalg.expm(-1j * length * (Z + value * X)) @ y
    return y


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_samples_are_interpolated_and_held_outside(order, count):
    times, values = np.cumsum(1 + noise(count) ** 2), noise(2, count, dtype=complex)
    f, t = Sampled(times, values, order), np.r_[times, np.linspace(0, 25, 50)]
    expected = np.repeat(values, len(t), axis=1)
    if count > 1:
        spline = scipy.interpolate.make_interp_spline(times, values, min(order, count - 1), axis=1)
        expected = spline(np.clip(t, times[0], times[-1]))
    assert np.allclose(f(t), expected)
    assert np.allclose(values @ np.transpose([f._weights(each) for each in t]), expected)
    assert np.array_equal(pickle.loads(pickle.dumps(f))(t[-9]), f(t)[:, -9])


@hypothesis.settings(max_examples=12)
@hypothesis.given(
    st.integers(0, 10**6), st.sampled_from([0, 1, 3]), st.sampled_from([None, None, "cf6"])
)
def test_sampled_pulses_keep_the_tolerance(seed, order, method):
    rng = np.random.default_rng(seed)
    knots = [np.cumsum(rng.uniform(0.05, 0.4, rng.integers(2, 12))) for _ in range(2)]
    f = Sampled(knots[0], noise(len(knots[0]), seed=seed, dtype=complex), order)
    g = Sampled(knots[1], noise(len(knots[1]), seed=seed), 3) if seed % 3 else np.cos
    terms = [-2j * Z - 0.1 * np.eye(2), (-1j * X, f), (-1j * Y, g)]
    cuts = np.unique([0, 2, *np.minimum(np.concatenate(knots), 2)])[:: rng.choice([1, -1])]
    sol = xpexp.propagate(terms, cuts[[0, -1]], [1, 0], method)
    assert relative_error(sol.y[:, -1], between_knots(as_function(terms), cuts, [1, 0])) < 5e-8
    assert method or sol.nrejected == 0


@pytest.mark.parametrize("scale", [0.1, 300])
@pytest.mark.parametrize("has_last_edge", [False, True])
def test_constant_pieces_are_exact_exponentials(backend, scale, has_last_edge):
    edges, values = scale * np.cumsum(np.r_[0, 1 + noise(5) ** 2]), noise(5, seed=1)
    pulse = Sampled(edges if has_last_edge else edges[:-1], values, order=0)
    terms = [-1j * Z, (-1j * X, pulse)]
    sol = xpexp.propagate(terms, (0, edges[-1]), np.eye(2), rtol=1e-3, backend=backend)
    assert np.array_equal(sol.t, edges)
    expected = exponentials(values, np.diff(edges), np.eye(2))
    assert np.allclose(backend.to_host(sol.y)[..., -1], expected, 0, 1e-14 * max(1, edges[-1]))


def test_fixed_steps_keep_their_order_on_a_kinked_pulse():
    knots = np.linspace(0, 2, 4)
    terms = [-1j * Z, (-1j * X, Sampled(knots, [0, 2, -1, 1], order=1))]
    sol = xpexp.propagate(terms, (0, 2), [1, 0], dt=0.1)
    assert relative_error(sol.y[:, -1], between_knots(as_function(terms), knots, [1, 0])) < 1e-8


def test_knots_are_crossed_where_they_make_no_difference_and_only_there():
    times = np.linspace(0, 3, 30_001)
    terms = [RABI[0], *((A, Sampled(times, f(times))) for A, f in RABI[1:])]
    sol = xpexp.propagate(terms, (0, 3), [1, 0])
    assert sol.nsteps < 40
    assert relative_error(sol.y[:, -1], rabi(3)[:, 0]) < 1e-8

    values = np.zeros(len(times))
    values[17_123] = np.pi / 2 / times[1]
    sol = xpexp.propagate([(-1j * X, Sampled(times, values, order=1))], (0, 3), [1, 0])
    assert sol.nsteps < 200
    assert np.allclose(sol.y[:, -1], [0, -1j], 0, 1e-9)


@pytest.mark.parametrize("form", [list, tuple, lambda pair: [-1j * Z, 1j * Z, pair]])
@pytest.mark.parametrize("number", [2, 2.0, np.float32(2), np.array(2.0), 2 + 0j])
def test_a_number_is_a_coefficient(form, number):
    sol = xpexp.propagate(form((-1j * X, number)), (0, 1), [1, 0], args=(5,))
    assert np.allclose(sol.y[:, -1], [np.cos(2), -1j * np.sin(2)])


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[[0, 2], [0, 0]], [[0, -1], [0, 0]]]])
def test_nested_lists_are_still_matrices(A):
    assert np.allclose(xpexp.propagate(A, (0, 1), [0.0, 1]).y[:, -1], [1, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: np.ones(2), "Sampled"),
        (lambda: [1.0, 2, 3], "Sampled"),
        (lambda: "cos(t)", "QobjEvo"),
        (lambda: np.nan, "NaN"),
        (lambda: Sampled([0, 1], np.eye(2)), "batch=True"),
        (lambda: Sampled([0, 1], [1, 2], order=2), "order"),
        (lambda: Sampled([0, 0], [1, 2]), "ascend"),
        (lambda: Sampled([], []), "times"),
        (lambda: Sampled([0, 1, 2], [1, 2]), "shape"),
    ],
)
def test_a_bad_coefficient(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xpexp.propagate([Z, (X, make())], (0, 1), [1, 0])


@pytest.mark.parametrize("columns", [1, 2])
def test_many_spins_take_a_product_with_each_term(backend, columns):
    """The terms are a diagonal, imaginary and real, and one is the backend's own matrix."""
    flips = [scipy.sparse.kron(scipy.sparse.eye_array(9), A, "csr") for A, _ in RABI[1:]]
    terms = [
        xpexp.Diagonal(np.tile(RABI[0].diagonal(), 9)),
        (flips[0] / 2, RABI[1][1]),
        (backend.sparse(flips[0] / 2, complex), RABI[1][1]),
        (flips[1], RABI[2][1]),
    ]
    y0 = noise(18, columns)
    sol = xpexp.propagate(terms, (0, 0.3), y0, t_eval=[0.1, 0.3], rtol=1e-6, backend=backend)
    expected = np.dstack([np.kron(np.eye(9), rabi(t)) @ y0 for t in sol.t])
    assert np.allclose(backend.to_host(sol.y), expected, 0, 1e-6)


def test_samples_are_copied():
    values = np.ones(3)
    pulse = Sampled([0, 1, 2], values)
    values[:] = 0
    assert pulse(0.5) == 1


@pytest.mark.parametrize(
    ("form", "method"), [(list, None), (as_function, None), (list, "cf6"), (as_function, "cf4")]
)
@pytest.mark.parametrize(
    ("start", "named", "span"), [(5e5, 5e5, 1e6), (0, 0, 1e6), (-70, -70, -1e6)]
)
def test_a_pulse_is_found_beside_a_break_or_the_start(form, method, start, named, span):
    def pulse(t):
        return np.pi / 2 * np.sin(np.pi * (t - start) / 2) ** 2 * (start < t < start + 2)

    terms = form([0 * Z, (-1j * X, pulse)])
    sol = xpexp.propagate(terms, (0, span), [1, 0], method, breaks=[named] if named else ())
    assert np.allclose(sol.y[:, -1], [0, -1j * np.sign(span)], 0, 1e-7)


@pytest.mark.parametrize("form", [list, as_function])
def test_jumps_are_found_and_each_takes_a_step_or_two(form):
    values = noise(33)
    terms = form([-1j * Z, (-1j * X, lambda t: values[min(int(3.3 * t), 32)])])
    sol = xpexp.propagate(terms, (0, 10), [1, 0])
    assert sol.nsteps < 66
    assert np.allclose(sol.y[:, -1], exponentials(values, [1 / 3.3] * 33, [1, 0]), 0, 1e-12)


def test_kinks_are_found():
    knots, values = np.linspace(0, 5, 12), noise(12)
    terms = [-1j * Z, (-1j * X, lambda t: np.interp(t, knots, values))]
    sol = xpexp.propagate(terms, (0, 5), [1, 0])
    assert relative_error(sol.y[:, -1], between_knots(as_function(terms), knots, [1, 0])) < 3e-8


@pytest.mark.parametrize("form", [list, as_function])
def test_a_fast_carrier_takes_a_few_steps_a_cycle(form):
    end = 200 * np.pi
    sol = xpexp.propagate(form(RABI), (0, end), [1, 0])
    assert sol.nsteps < 800
    assert relative_error(sol.y[:, -1], rabi(end)[:, 0]) < 1e-8


def test_a_series_does_not_end_at_terms_that_are_zero():
    sol = xpexp.propagate([(-1j * X, lambda t: 13 * t**12)], (0, 1), [1, 0], max_step=1)
    assert np.allclose(sol.y[:, -1], [np.cos(1), -1j * np.sin(1)], 0, 1e-9)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_rounding_in_a_series_stays_below_the_tolerance(dtype, rtol):
    """The terms of a decay rise far above their sum."""
    terms = [(np.array([[-8.0]], dtype), Sampled([0, 1], [1, 3], order=1))]
    sol = xpexp.propagate(terms, (0, 1), np.ones(1, dtype), rtol=rtol)
    assert sol.y.dtype == dtype
    assert sol.y[0, -1] == pytest.approx(np.exp(-16), rel=rtol, abs=0)


@pytest.mark.parametrize("speed", [1e4, 1e9])
@pytest.mark.parametrize("form", [list, as_function])
def test_a_stiff_channel_goes_to_a_rosenbrock_scheme(speed, form):
    shut, opens = speed * np.array([[[-1.0, 0], [1, 0]], [[0, 1], [0, -1]]])
    terms = [shut, (opens, lambda t: 1 + 0.9 * np.sin(t))]
    times = np.linspace(1, 3, 41)
    sol = xpexp.propagate(form(terms), (0, 3), [1.0, 0], t_eval=times, rtol=1e-7, max_steps=1500)
    assert sol.success, sol.message
    # It lags behind the equilibrium p by p' over the rate, to second order in that.
    total = 2 + 0.9 * np.sin(times)
    expected = 1 / total + 0.9 * np.cos(times) / total**3 / speed
    assert np.allclose(sol.y, [1 - expected, expected], 0, 3e-7)


UP, DOWN = (np.eye(40, k=k) - np.diag(np.eye(40, k=k).sum(axis=0)) for k in (-1, 1))


@pytest.mark.parametrize(
    "form", ["block", "function", pytest.param("products", marks=pytest.mark.slow)]
)
def test_a_stiff_chain_does_so_in_any_form(form):
    def rate(t):
        return (1 + np.sin(3 * t) / 4) * (0.5 if t < 0.5 else 0.4)

    terms = [1e5 * DOWN, (1e5 * UP, rate)]
    y0 = np.eye(40)[:, :2] if form == "block" else np.eye(40)[0]
    if form == "products":
        terms = [3e3 * DOWN, (lambda v: 3e3 * UP @ v, rate)]
    A = as_function(terms) if form == "function" else terms
    sol = xpexp.propagate(A, (0, 1), y0, rtol=1e-6, breaks=[0.5], max_steps=400)
    assert sol.success, sol.message
    equilibrium = rate(1) ** np.arange(40) * (1 - rate(1))
    assert np.allclose(sol.y[..., -1].T, equilibrium, 0, 3e-4 if form == "products" else 1e-5)


def test_a_rosenbrock_step_does_not_skip_a_pulse_in_a_large_function():
    def A(t):
        leak = np.exp(-(((t - 0.83) / 0.002) ** 2)) / (0.002 * np.sqrt(np.pi))
        return 1e5 * (DOWN + 0.3 * (1 + t / 9) * UP) - leak * np.eye(40)

    sol = xpexp.propagate(A, (0, 1), np.eye(40)[0], rtol=1e-5)
    assert sol.y[:, -1].sum() == pytest.approx(np.exp(-1), rel=1e-4)


def test_noise_that_a_smooth_state_does_not_feel_costs_few_steps():
    A, y0 = 1e5 * second_difference(400), np.sin(np.pi * np.arange(1, 401) / 401)
    sol = xpexp.propagate([(A, lambda t: float(np.float32(1 + t)))], (0, 0.2), y0, rtol=1e-6)
    assert sol.nsteps < 100
    assert relative_error(sol.y[:, -1], heat(1e5 * 0.22, y0)) < 1e-5


def test_a_large_norm_goes_to_a_magnus_scheme_and_many_times_to_the_series():
    A, y0, times = 300j * second_difference(60), noise(60, dtype=complex), np.linspace(0, 1, 501)
    sol = xpexp.propagate([(A, np.cos)], (0, 1), y0, t_eval=times)
    assert sol.nsteps < 60
    assert sol.nmatvec < 20_000
    expected = [heat(300j * np.sin(t), y0) for t in times]
    assert relative_error(sol.y.T, np.array(expected)) < 1e-7


def test_an_event_ends_a_constant_flow_long_before_its_span():
    def crossing(t, y):
        return y[0].real

    crossing.terminal = True
    sol = xpexp.propagate(-1j * X, (0, 1e12), [1, 0], events=crossing)
    assert sol.t_events[0] == pytest.approx([np.pi / 2])


def test_the_options_of_steps_hold():
    sol = xpexp.propagate(RABI, (0, 1), [1, 0], first_step=1e-3, max_step=0.03)
    assert sol.t[1] <= 1e-3
    assert 0.02 < np.diff(sol.t).max() <= 0.03
    assert "max_matvecs" in xpexp.propagate(RABI, (0, 9), [1, 0], max_matvecs=50).message


@pytest.mark.parametrize(
    ("A", "message"),
    [
        ([(-1j * X, lambda t: 1 / (t - 0.7 + 1e-17))], "singularity|spacing"),
        (2000 * Z, "NaN|overflow"),
        ([(2000 * Z, np.cos)], "NaN|overflow"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(A, message):
    sol = xpexp.propagate(A, (0, 1), [1, 1], rtol=1e-4)
    assert not sol.success
    assert any(word in sol.message for word in message.split("|")), sol.message
    assert np.isfinite(sol.y).all()
