"""The gradient's short ways: one series for a block of columns, and the block formula."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.libraries import Torch
from tests.equipment.truth import noise, relative_error, second_difference
from xpexp.autodiff import dense, operator, phi_rule, series

N = 40
PATTERN = scipy.sparse.coo_array(second_difference(N) + scipy.sparse.eye_array(N, k=7) / 10)


@pytest.fixture
def torch():
    return Torch()


@pytest.fixture
def without_quadrature(monkeypatch):
    monkeypatch.delattr(phi_rule.ActionRule, "_by_quadrature")


def gradients(A, V, t, W):
    """In A, V and t, from the dense exponential."""
    back, in_A = scipy.linalg.expm_frechet(t * A.conj().T, W @ V.conj().T)
    return t * in_A, back @ W, np.vdot(A @ back.conj().T @ V, W).real


@pytest.mark.parametrize("kept_entries", [0, 2**25])
@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 3e-5), ("f8", 3e-8), ("c16", 3e-8)])
def test_a_block_shares_one_series(lib, dtype, rtol, kept_entries, without_quadrature, monkeypatch):
    monkeypatch.setattr(series, "_KEPT_ENTRIES", kept_entries)
    A = (PATTERN * (1j if dtype == "c16" else 1)).astype(dtype)
    V, W = noise(2, N, 19, dtype=np.promote_types(dtype, float)).astype(dtype)

    def f(values, V, t):
        return xpexp.expmv(lib.sparse(values, A), V, t)

    in_A, in_V, in_t = gradients(A.toarray().astype(complex), V, 1.5, W)
    found = lib.pull(f, (A.data, V, 1.5), W)
    for each, exact in zip(found, (in_A[A.coords], in_V, in_t), strict=True):
        assert relative_error(np.ravel(each), np.ravel(exact)) < rtol


def tracked_value(torch, A, V, t, **options):
    values = torch.array(A.data).requires_grad_()
    return xpexp.phiv(torch.sparse(values, A), [torch.array(V)], t, **options)


def test_a_column_that_decays_far_keeps_its_own_tolerance(torch):
    A = scipy.sparse.coo_array(second_difference(N))
    rates, modes = np.linalg.eigh(A.toarray())
    V = modes[:, [0, -1]]
    y = tracked_value(torch, A, V, 4.8, rtol=1e-4).y.detach().numpy()
    assert relative_error(y[:, 0], np.exp(4.8 * rates[0]) * V[:, 0]) < 1e-3


def test_terms_that_grow_show_an_ellipse_that_is_too_small(torch, monkeypatch):
    monkeypatch.setattr(series, "MARGIN", -0.45)
    V = noise(N, 3)
    y = tracked_value(torch, PATTERN, V, 3.0).y.detach().numpy()
    assert relative_error(y.ravel(), (scipy.linalg.expm(3 * PATTERN.toarray()) @ V).ravel()) < 1e-7


def test_a_slope_that_cancels_is_not_taken_from_the_sum(torch):
    """The columns are nearly at rest, so a product with A would magnify the error of the sum."""
    ring = second_difference(N).toarray()
    ring[0, -1] = ring[-1, 0] = 1
    A = scipy.sparse.coo_array(ring.astype("f4"))
    V = (1 + np.round(noise(N, 2) * 8) / 2**14).astype("f4")
    W = ring @ scipy.linalg.expm(ring) @ V

    def f(values, t):
        return xpexp.expmv(torch.sparse(values, A), torch.array(V), t)

    found = torch.pull(f, (A.data, 1.0), W.astype("f4"))[1]
    assert found == pytest.approx(np.sum(W * W), rel=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("width", [2, 16, 37])
def test_the_sampled_products_of_blocks(dtype, width):
    backend = xpexp.get_backend("numpy")
    left, right = noise(2, 5, N, width, dtype=np.promote_types(dtype, float)).astype(dtype)
    exact = np.einsum("kic,kjc->ij", left, right.conj())[PATTERN.coords]
    places = [backend.asarray(x) for x in PATTERN.coords]
    blocks = [[backend.asarray(x.ravel()) for x in side] for side in (left, right)]
    for kernel in backend.kernel("blocks.sampled"), operator.sampled_blocks:
        found = backend.to_host(kernel(backend, *places, *blocks, width))
        assert relative_error(found, exact) < 20 * np.finfo(dtype).eps


@pytest.mark.host_only
def test_the_kernel_refuses_an_index_outside_the_blocks():
    from xpexp_numpy.compiled import kernels

    for row in -1, 3:
        with pytest.raises(ValueError, match="out of the blocks' range"):
            kernels.sampled_blocks(np.array([row]), np.array([0]), [np.ones(6)], [np.ones(6)], 2)


def test_a_small_dense_gradient_takes_no_quadrature(lib, without_quadrature):
    A = noise(5, 5)
    V, W = noise(2, 5, 2, seed=1)
    found = lib.pull(xpexp.expmv, (A, V, 0.7), W)
    for each, exact in zip(found, gradients(A, V, 0.7, W), strict=True):
        assert relative_error(np.ravel(each), np.ravel(exact)) < 1e-12


def test_the_block_formula_is_not_believed_if_it_misses_the_value(torch, monkeypatch):
    host = xpexp.get_backend("numpy")
    flow = host.kernel("batch.flow")

    class Spoilt:
        def kernel(self, name):
            return lambda _, block: 1.001 * flow(host, block)

    monkeypatch.setattr(dense, "get_backend", lambda name: Spoilt())
    A = noise(3, 3)
    V, W = noise(2, 3, 1, seed=1)
    found = torch.pull(xpexp.expmv, (A, V), W)[0]
    assert relative_error(found.ravel(), gradients(A, V, 1.0, W)[0].ravel()) < 1e-7
