"""Derivatives through `Sampled` and `observe=`."""

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.autodiff.test_flows import JAX_IS_SLOW, both_modes
from tests.equipment.truth import noise
from tests.ode.test_driven import between_knots
from tests.ode.test_propagate import X, Y, Z
from xpexp.ode import Sampled

KNOTS = np.array([0, 0.2, 0.5, 0.6, 0.9])


@pytest.mark.parametrize(("order", "dtype"), [(0, float), (1, complex), (3, float), (3, complex)])
def test_samples_and_a_number(lib, order, dtype):
    def terms(values, number):
        return [-1j * Z, (-1j * X, Sampled(KNOTS, values, order)), (-1j * Y, number)]

    def f(values, number):
        return xpexp.propagate(terms(values, number), (0, 1), [1, 0], t_eval=[1]).y[:, 0]

    def truth(values, number):
        pulse = Sampled(KNOTS, values, order)
        return between_knots(lambda t: -1j * (Z + pulse(t) * X + number * Y), [*KNOTS, 1], [1, 0])

    both_modes(lib, f, [noise(5, dtype=dtype), 0.7], truth, 2e-7)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_samples_that_are_all_alike_each_have_their_gradient(lib, order):
    times = np.linspace(0, 1, 24)

    def f(values):
        return xpexp.propagate([(np.eye(1), Sampled(times, values, order))], (0, 1), [1.0]).y[0, -1]

    fine = (np.arange(23_000) + 0.5) / 23_000
    areas = Sampled(times, np.eye(24), order)(fine).mean(axis=1)
    assert np.allclose(lib.pull(f, [np.zeros(24)], 1.0)[0], areas, 0, 1e-7)


def test_a_call_of_the_samples_is_differentiable(lib):
    [found] = lib.pull(lambda values: Sampled([0, 1, 2], values, 1)(1.25), [noise(3)], 1.0)
    assert np.allclose(found, [0, 0.75, 0.25])


@JAX_IS_SLOW
def test_an_envelope_on_a_carrier(lib):
    def coefficient(t, values):
        return Sampled([0, 1], values, 1)(t) * t

    def f(values):
        return xpexp.propagate([(np.eye(1), coefficient)], (0, 1), [1.0], args=(values,)).y[0, -1]

    assert np.allclose(lib.pull(f, [np.zeros(2)], 1.0)[0], [1 / 6, 1 / 3])


C = noise(2, 3, dtype=complex)


@pytest.mark.parametrize("kind", ["dense", "sparse", "row", "function"])
@JAX_IS_SLOW
def test_an_observation(lib, kind):
    times = np.array([0.3, 1])
    observe = {
        "dense": C,
        "sparse": scipy.sparse.csr_array(C),
        "row": [1.0, 2, 0],
        "function": lambda y: [y[0] * y[1], y[2]],
    }[kind]

    def f(y0, k):
        options = {"t_eval": times, "args": (k,), "observe": observe, "rtol": 1e-9}
        return xpexp.solve_ivp(lambda t, y, k: -k * y, (0, 1), y0, **options).y

    def truth(y0, k):
        y = y0[:, None] * np.exp(-k * times)
        return np.array(observe(y)) if callable(observe) else observe @ y

    inputs = [noise(3), np.array(0.8)]
    assert np.allclose(f(*map(lib.array, inputs)), truth(*inputs))
    both_modes(lib, f, inputs, truth, 1e-6)


@pytest.mark.parametrize("in_closure", [False, True])
def test_the_observation_alone_is_tracked(lib, in_closure):
    def f(row):
        observe = (lambda y: row @ y) if in_closure else row
        return xpexp.propagate(Z.real, (0, 1), lib.array([1.0, 1]), t_eval=[1], observe=observe).y

    assert np.allclose(lib.pull(f, [np.ones(2)], np.ones(1))[0], np.exp([1, -1]))


@pytest.mark.parametrize("is_open", [False, True])
@JAX_IS_SLOW
def test_qutips_objects(lib, is_open):
    qutip = pytest.importorskip("qutip")
    generator = qutip.liouvillian(qutip.sigmax()) if is_open else -1j * qutip.sigmax()

    def f(values):
        A = [(generator, Sampled([0, 1], values, order=1))]
        meters = [qutip.sigmaz(), qutip.sigmay()]
        return xpexp.propagate(A, (0, 1), qutip.basis(2, 0), t_eval=[1], observe=meters).y[:, 0]

    def truth(values):
        return np.array([np.cos(values.sum()), -np.sin(values.sum())], complex)

    assert np.allclose(f(lib.array([0.3, 0.8])), truth(np.array([0.3, 0.8])))
    both_modes(lib, f, [[0.3, 0.8]], truth, 1e-6)
