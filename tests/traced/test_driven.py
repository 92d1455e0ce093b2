"""`propagate` with constant pieces or with fixed steps."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import noise, second_difference
from xpexp.autodiff.traced import driven

from .conftest import host

X = np.array([[0, -1j], [-1j, 0]])
Z = np.array([[-1j, 0], [0, 1j]])
KNOTS = np.array([0, 0.3, 1.0, 1.2])
UP = np.array([1.0, 0])


def by_products(drift, values, start, end):
    edges = np.clip([*KNOTS, np.inf], 0, end)
    y = start
    for h, value in zip(np.diff(edges), values, strict=True):
        y = scipy.linalg.expm(h * (drift + value * X)) @ y
    return y


def test_constant_pieces_over_a_batch(lib):
    drifts = np.array([1.0, 30.0])[:, None, None] * Z
    values = noise(2, 4)

    def f(drifts, values):
        A = [drifts, (X, xpexp.Sampled(KNOTS, values, order=0))]
        return xpexp.propagate(A, (0, 2), np.tile(UP, (2, 1)), t_eval=[0, 0.5, 2], batch=True).y

    exact = [
        [by_products(*each, UP, t) for t in (0, 0.5, 2)]
        for each in zip(drifts, values, strict=True)
    ]
    found = lib.staged(f)(lib.array(drifts), lib.array(values))
    assert np.allclose(host(found), np.swapaxes(exact, 1, 2), 0, 1e-13)
    if lib.name == "torch":
        lib.check(lib.staged(f), (drifts, values))


def test_second_derivatives_in_the_samples(torch):
    def f(values):
        return xpexp.propagate([Z, (X, xpexp.Sampled(KNOTS, values, 0))], (0, 1.1), UP).y.real

    torch.check_twice(f, [noise(4)])


@pytest.mark.parametrize("form", ["coefficient", "function", "order 1", "order 3"])
def test_fixed_steps_are_those_on_numpy(lib, form):
    def f(xp, array, p):
        if form == "coefficient":
            A = [Z, (X, lambda t: p[0] * xp.cos(p[1] * t))]
        elif form == "function":
            A = lambda t: array(Z) + p[0] * t * array(X)  # noqa: E731
        else:
            A = [Z, (X, xpexp.Sampled(KNOTS, p, int(form[-1])))]
        method = None if form == "coefficient" else "cf4"
        return xpexp.propagate(A, (-0.2, 1.5), array(np.eye(2)), method, dt=0.4, rtol=1e-13).y

    p = noise(4)
    found = lib.staged(lambda p: f(lib.xp, lib.array, p))(lib.array(p))
    assert np.allclose(host(found), f(np, np.array, p), 0, 1e-11)
    if lib.name == "torch":
        lib.check(lambda p: f(lib.xp, lib.array, p), [p])


def test_a_fast_decay_gets_the_scheme_that_never_goes_back(torch):
    def f(rate):
        A = [(torch.array([[-1.0, 1], [1, -1]]), lambda t: rate * (1 + t))]
        return xpexp.propagate(A, (0, 1), UP, dt=0.5).y[:, -1]

    assert np.allclose(host(torch.staged(f)(torch.array(1e4))), 0.5)


def test_rounding_beyond_the_tolerance_is_nan_from_that_step_on(lib):
    def f(values):
        A = [(X, xpexp.Sampled(KNOTS, values, 0))]
        return xpexp.propagate(A, (0, 2), np.tile(UP, (2, 1)), t_eval=[0.3, 2], batch=True).y

    y = host(lib.staged(f)(lib.array([[1, 1e3, 1, 1], [1, 1e12, 1, 1]])))
    assert np.allclose(y[0, 0], np.cos([0.3, 701.3]))
    assert np.allclose(y[1, 0, 0], np.cos(0.3))
    assert np.isnan(y[1, :, 1]).all()


def test_a_long_run_goes_in_stretches(lib, monkeypatch):
    """The exponents commute, so the angle is the integral of the samples."""
    monkeypatch.setattr(driven, "_STRETCH_ENTRIES", 1)
    times = np.linspace(0, 1, 54)

    def f(values):
        A = [(X, xpexp.Sampled(times, values, 0))]
        return xpexp.propagate(A, (0, 1), UP, t_eval=times[[1, 2, 30, -1]]).y[0].real.sum()

    values = noise(53)
    reached = np.arange(53) < np.array([1, 2, 30, 53])[:, None]
    exact = -np.sin(reached @ values / 53) @ reached / 53
    assert np.allclose(lib.pull(f, [values], 1.0)[0], exact, 0, 1e-13)


def test_large_sparse_terms_go_to_the_host(lib):
    drift = scipy.sparse.csr_array(1j * second_difference(70))
    field = 1j * noise(70)
    y0 = noise(70, seed=1)

    def f(values):
        A = [drift, (xpexp.Diagonal(field), xpexp.Sampled([0, 1], values, 0))]
        return xpexp.propagate(A, (0, 2), y0, t_eval=[2], rtol=1e-12).y[:, 0]

    first, second = (scipy.linalg.expm(drift + np.diag(c * field)) for c in (0.5, -1))
    assert np.allclose(host(lib.staged(f)(lib.array([0.5, -1]))), second @ first @ y0)
    lib.check(lib.staged(f), [np.array([0.5, -1])])


@pytest.mark.slow
def test_an_adaptive_sweep_has_a_gradient_in_its_samples(torch):
    def f(values):
        A = [(X, xpexp.Sampled([0, 1], values, 1)), (X, lambda t: 0.5)]
        return xpexp.propagate(A, (0, 1), UP[None], batch=True, rtol=1e-3).y[0, 0, -1].real

    assert np.allclose(torch.pull(f, [[0.4, 1.0]], 1.0)[0], -np.sin(1.2) / 2)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_samples_at_a_traced_time(lib, order):
    pulse = xpexp.Sampled(KNOTS, noise(4), order)
    times = np.array([-1, 0, 0.3, 0.7, 1.2, 5])
    assert np.allclose(host(lib.func.vmap(pulse)(lib.array(times))), pulse(times))


def test_what_cannot_be_traced_names_the_way_that_can(quick_lib):
    lib = quick_lib
    faults = {
        "no dt.*These can": lambda u: [(X, xpexp.Sampled(KNOTS, u))],
        "times of a Sampled": lambda u: [(X, xpexp.Sampled(u, noise(4), 0))],
        "must have the shape": lambda u: [(np.eye(3), u[0])],
        "several rows": lambda u: [(X, xpexp.Sampled([0, 1], u.reshape(2, 2), 0))],
    }
    for words, terms in faults.items():
        with pytest.raises(xpexp.XpexpError, match=words):
            lib.staged(lambda u, A=terms: xpexp.propagate(A(u), (0, 1), UP).y)(lib.array(KNOTS))
