import tracemalloc

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import xpexp
from tests.equipment.truth import heat, noise, second_difference
from tests.ode.problems import allen_cahn, forced_reaction
from xpexp.ode.schemes import SCHEMES


def oscillator(t, y, rate=1.0):
    return np.array([rate * y[1], -rate * y[0]])


@pytest.mark.parametrize("method", SCHEMES)
def test_every_scheme_on_every_backend(backend, method):
    A = 5 * second_difference(30).toarray()

    def solve(b):
        matrix, unit = b.asarray(A), b.asarray(np.eye(30))
        return xpexp.solve_ivp(
            lambda t, y: matrix @ y - y**3 + t,
            (0, 0.11),
            noise(30),
            method,
            [0.05, 0.11],
            dt=0.02,
            jac=lambda t, y: matrix - 3 * y**2 * unit,
            phi="chebyshev" if backend.name == "cupy" else "krylov",
            backend=b,
        ).y

    assert np.allclose(
        backend.to_host(solve(backend)), solve(xpexp.get_backend("numpy")), rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("size", [3, 120])
def test_adaptive_with_differences_and_events_on_every_backend(backend, size):
    rates, y0 = backend.asarray(np.linspace(1, 2, size)), np.ones(size)
    sol = xpexp.solve_ivp(
        lambda t, y: -rates * y**2,
        (0, 0.3),
        y0,
        events=lambda t, y: backend.to_host(y)[0] - 0.8,
        dense_output=True,
        rtol=1e-4,
        atol=1e-6 * y0,
        backend=backend,
    )
    assert sol.t_events[0] == pytest.approx([0.25], abs=1e-3)
    assert np.allclose(
        backend.to_host(sol.sol(0.2)), 1 / (1 + 0.2 * np.linspace(1, 2, size)), atol=1e-3
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda A: A,
        lambda A: A.toarray(),
        aslinearoperator,
        lambda A: lambda t, y: A.tocoo(),
        lambda A: lambda t, y: aslinearoperator(A),
        lambda A: lambda t, y: A.__matmul__,
    ],
)
def test_forms_of_jac(form):
    A, y0 = second_difference(200), noise(200)
    sol = xpexp.solve_ivp(lambda t, y: A @ y, (0, 30), y0, jac=form(A))
    assert np.allclose(sol.y[:, -1], heat(30.0, y0), atol=1e-6)
    assert sol.nsteps < 12


def test_fixed_steps_end_on_time():
    assert xpexp.solve_ivp(oscillator, (0, 1), [0, 1], dt=0.3).t == pytest.approx(
        [0, 0.3, 0.6, 0.9, 1]
    )
    times = xpexp.solve_ivp(oscillator, (0, -0.7), [0, 1], dt=0.1).t
    assert (len(times), times[-1]) == (8, -0.7)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01, "method": "epi5"}])
def test_backward_with_args_and_dense_output(options):
    times = np.linspace(1, -1, 9)
    sol = xpexp.solve_ivp(
        lambda t, y, k: k * np.cos(t) * y,
        (1, -1),
        [np.exp(2 * np.sin(1))],
        t_eval=times,
        dense_output=True,
        args=(2,),
        **options,
    )
    assert np.array_equal(sol.t, times)
    assert np.allclose(sol.y[0], np.exp(2 * np.sin(times)), rtol=1e-5)
    assert np.allclose(sol.sol([0.3, -0.9, 1])[0], np.exp(2 * np.sin([0.3, -0.9, 1])), rtol=1e-5)
    assert sol.sol(0.5).shape == (1,)
    assert sol.sol(1.001) == pytest.approx(np.exp(2 * np.sin(1.001)), rel=1e-4)


def test_output_does_not_change_the_steps():
    fun, jac, span, y0 = allen_cahn()
    ends = [
        xpexp.solve_ivp(fun, span, y0, t_eval=t, jac=jac).y[:, -1] for t in ([1], [0.1, 0.5, 1])
    ]
    assert np.array_equal(*ends)


def test_events_match_scipys():
    def rising(t, y):
        return y[0] - 0.5

    def third_zero(t, y):
        return y[1]

    rising.direction, third_zero.terminal = 1, 3
    options = {"events": [rising, third_zero, lambda t, y: 1.0], "rtol": 1e-9, "atol": 1e-12}
    ours, theirs = (
        solve(oscillator, (0, 20), [0, 1], max_step=0.5, **options)
        for solve in (xpexp.solve_ivp, scipy.integrate.solve_ivp)
    )
    assert (ours.status, ours.success) == (1, True)
    assert ours.t[-1] == pytest.approx(2.5 * np.pi)
    for field in ("t_events", "y_events"):
        for found, expected in zip(ours[field], theirs[field], strict=True):
            assert np.allclose(found.ravel(), expected.ravel(), atol=1e-7)
    assert set(theirs) <= set(vars(ours))


@pytest.mark.parametrize("size", [1, 80])
def test_a_complex_state_that_is_not_holomorphic(size):
    y0 = noise(size, dtype=complex) / 2
    sol = xpexp.solve_ivp(lambda t, y: 1j * np.abs(y) ** 2 * y, (0, 1), y0)
    expected = y0 * np.exp(1j * np.abs(y0) ** 2)
    assert np.linalg.norm(sol.y[:, -1] - expected) < sol.nsteps * 2e-6 * np.linalg.norm(expected)
    assert sol.nsteps < 30


def test_complex_jac_and_single_precision():
    A, y0 = second_difference(40), noise(40, dtype=np.complex64)
    sol = xpexp.solve_ivp(lambda t, y: 1j * (A @ y), (0, 3), y0, jac=1j * A, rtol=1e-4, atol=1e-4)
    assert sol.y.dtype == np.complex64
    assert np.allclose(sol.y[:, -1], heat(3j, y0), atol=1e-3)


def test_step_limits_callback_and_progress():
    seen, fractions = [], []
    sol = xpexp.solve_ivp(
        oscillator,
        (0, 9),
        [0, 1],
        first_step=0.01,
        max_step=0.25,
        callback=lambda t, y: seen.append(t) or t > 2,
        progress=fractions.append,
    )
    assert (sol.status, sol.t[1], seen) == (1, 0.01, sol.t[1:].tolist())
    assert np.diff(sol.t).max() <= 0.25 + 1e-12
    assert fractions == pytest.approx(sol.t[1:] / 9)


def test_stepping_by_hand():
    fun, jac, exact = forced_reaction()
    stepper = xpexp.Stepper(fun, 0, exact(0), 1, "exprb54", jac=jac)
    while stepper.status == "running":
        before = stepper.t
        assert stepper.step() is None
        middle = (before + stepper.t) / 2
        assert np.allclose(stepper.dense_output()(middle), exact(middle), rtol=1e-5)
    assert (stepper.status, stepper.t) == ("finished", 1)
    with pytest.raises(ValueError, match="finished"):
        stepper.step()


def test_a_careless_function_does_no_harm():
    out, y0 = np.empty(2), np.array([0.0, 1.0])

    def fun(t, y):
        out[:] = y[1], -y[0]
        y[:] = np.nan
        return out

    assert np.allclose(xpexp.solve_ivp(fun, (0, 1), y0).y[:, -1], [np.sin(1), np.cos(1)], atol=1e-5)
    assert y0.tolist() == [0, 1]


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        tracemalloc.start()
        xpexp.solve_ivp(
            lambda t, y: -(y**2),
            (0, 1),
            np.ones(4000),
            t_eval=[1],
            dt=1 / steps,
            jac=lambda t, y: scipy.sparse.diags_array(-2 * y),
        )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2)
    assert peak(60) < 1.2 * peak(6)


@pytest.mark.parametrize(
    ("fun", "options", "message", "reached"),
    [
        (lambda t, y: y**2, {}, "step size underflowed", 1),
        (lambda t, y: -y if t < 0.5 else y * np.nan, {}, "NaN or Inf", 0.5),
        (lambda t, y: -y if t < 0.55 else y * np.nan, {"dt": 0.1}, "NaN or Inf", 0.5),
        (lambda t, y: y * np.inf, {}, "right-hand side returned NaN or Inf", 0),
        (lambda t, y: -y, {"max_steps": 3, "dt": 0.1}, "max_steps=3", 0.3),
        (
            lambda t, y: -y,
            {"max_matvecs": 10, "max_step": 0.1, "first_step": 0.1},
            "max_matvecs=10",
            0.2,
        ),
    ],
)
def test_a_failure_keeps_the_solution_so_far(fun, options, message, reached):
    sol = xpexp.solve_ivp(fun, (0, 2), [1.0], **options)
    assert (sol.success, sol.status) == (False, -1)
    assert message in sol.message
    assert sol.t[-1] == pytest.approx(reached, abs=1e-4)
    assert np.isfinite(sol.y).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "BDF"}, "exprb43"),
        ({"method": "epi4"}, "needs a fixed dt"),
        ({"backend": "tpu"}, "numpy"),
        ({"dt": 0}, "positive"),
        ({"dt": np.nan}, "finite"),
        ({"y0": 1.0}, "not a number"),
        ({"y0": [0, np.nan]}, "NaN"),
        ({"t_span": (0, np.inf)}, "finite"),
        ({"t_span": 1}, "pair"),
        ({"t_eval": [0.5, 0.2]}, "sorted"),
        ({"t_eval": [2]}, "within"),
        ({"atol": [1, 2, 3]}, "shape"),
        ({"rtol": -1}, "not negative"),
        ({"jac": np.eye(3)}, "jac has shape"),
        ({"jac": lambda t, y: np.eye(3)}, "jac has shape"),
        ({"fun": lambda t, y: y[:1]}, "returned shape"),
        ({"fun": lambda t, y: 1j * y}, "complex y0"),
        ({"args": 3}, "tuple"),
        ({"first_step": 5}, "longer"),
    ],
)
def test_wrong_arguments_raise(change, message):
    with pytest.raises(xpexp.XpexpError, match=message) as caught:
        xpexp.solve_ivp(**{"fun": oscillator, "t_span": (0, 1), "y0": [0, 1]} | change)
    assert isinstance(caught.value, ValueError | TypeError)
