"""`expm`, and `expmv` on a small dense matrix, which are traced."""

import numpy as np
import pytest
import scipy.linalg

import xpexp
from tests.equipment.truth import noise

from .conftest import host


@pytest.mark.parametrize(("count", "size", "dtype"), [(70, 2, float), (3, 7, complex)])
def test_values_and_derivatives_against_scipy(lib, count, size, dtype):
    A, E = noise(2, count, size, size, dtype=dtype) * np.linspace(0, 5, count)[:, None, None]
    E = E + 1
    f = lib.staged(xpexp.expm)
    assert np.allclose(host(f(lib.array(A))), scipy.linalg.expm(A), 1e-10, 0)
    exact = [scipy.linalg.expm_frechet(a.conj().T, e)[1] for a, e in zip(A, E, strict=True)]
    assert np.allclose(lib.pull(f, [A], E)[0], exact, 1e-9, 0)


def test_every_mode_of_the_second_derivative(lib):
    """That of tr exp(A + sE) is tr(E D exp(A)[E])."""
    A, E = 2 * noise(2, 2, 2)
    exact = np.trace(E @ scipy.linalg.expm_frechet(A, E)[1])

    def f(s):
        return xpexp.expm(lib.array(A) + s * lib.array(E)).trace()

    def forward(g):
        return lambda s: lib.func.jvp(g, (s,), (lib.array(1.0),))[1]

    for outer in forward, lib.func.grad:
        for inner in forward, lib.func.grad:
            assert float(outer(inner(f))(lib.array(0.0))) == pytest.approx(exact, rel=1e-11)


def test_a_small_action_has_second_derivatives(torch):
    lib = torch

    def f(A, v, t):
        return xpexp.phiv(A, [v, None, v], t, rtol=1e-10).y

    inputs = noise(2, 2), noise(2, 3), np.array([0.5, -1.0])
    assert np.allclose(host(lib.staged(f)(*map(lib.array, inputs))), f(*inputs))
    lib.check(lib.staged(f), inputs)
    lib.check_twice(lib.staged(lambda A, v: xpexp.expmv(A, v)), (inputs[0], inputs[1][:, 0]))


def test_a_miss_is_nan_for_that_member_alone(lib):
    A = np.array([noise(2, 2), [[0, 1e12], [-1e12, 0]], [[1e3, 0], [0, 1]]])
    v = lib.array([1.0, 0])
    y = host(lib.func.vmap(lambda A: xpexp.expmv(A, v))(lib.array(A)))
    assert np.allclose(y[0], scipy.linalg.expm(A[0])[:, 0])
    assert np.isnan(y[1:]).all()
    assert np.isnan(host(lib.func.vmap(xpexp.expm)(lib.array(A)))[2]).all()


def test_products_keep_their_digits_under_autocast(torch):
    A = torch.array(noise(4, 3, 3).astype("f4")).requires_grad_()
    v = torch.array(noise(3).astype("f4"))
    with torch.torch.autocast("cpu"):
        y = xpexp.expmv(A, v)
    assert np.allclose(host(y), scipy.linalg.expm(host(A)) @ host(v), atol=1e-5)


def test_no_product_is_left_to_the_default_precision_of_jax(jax):
    """On a GPU that is TF32."""
    times = np.linspace(0, 1, 5)

    def f(A, u):
        terms = [A, (A.T, xpexp.Sampled(times, u))]
        y = xpexp.propagate(terms, (0, 1), A[0], "cf4", dt=0.5, observe=A).y
        return y.sum() + xpexp.expmv(A, A[0]).sum()

    inputs = noise(8, 8).astype("f4"), noise(5).astype("f4")
    text = jax.jax.jit(f).lower(*inputs).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
