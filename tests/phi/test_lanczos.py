"""The small problem of the Lanczos process, by its modes."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import heat, noise, relative_error, second_difference
from xpexp.linalg.arnoldi import Projection
from xpexp.phi.methods.krylov import estimate
from xpexp.phi.methods.krylov.modes import modes_of

LIMITS = estimate.Limits(atol=0.0, rtol=1e-6, eps=2.0**-52, shortest=0.0, longest=1e90)


def projection(kind, seed, size=40):
    rng = np.random.default_rng(seed)
    below = rng.uniform(5, 10, size - 1)
    diagonal = np.diag(rng.uniform(-17, -15, size))
    symmetric = diagonal + np.diag(below, 1) + np.diag(below, -1)
    skew = np.diag(below, -1) - np.diag(below, 1)
    matrix = {
        "diffusion": symmetric,
        "schrodinger": -1j * symmetric,
        "complex time": (0.3 + 2j) * symmetric,
        "skew": skew,
        "skew-hermitian": skew + 1j * diagonal,
    }[kind]
    return Projection(matrix, matrix[-1, -2], np.ones(size + 1))


@pytest.mark.parametrize(
    "kind", ["diffusion", "schrodinger", "complex time", "skew", "skew-hermitian"]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_modes_agree_with_dense_exponentials(kind, seed):
    given = projection(kind, seed)
    by_modes = estimate._by_modes(given, LIMITS, 2.0)
    dense = estimate._by_exponential(given, 2.0, LIMITS.parts)
    assert by_modes.coordinates.dtype == dense.coordinates.dtype
    assert np.allclose(
        by_modes.coordinates[-1], scipy.linalg.expm(2 * given.matrix)[:, 0], 0, 1e-12
    )
    assert np.allclose(by_modes.defects, dense.defects, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("place", [(7, 8), (3, 20)])
def test_a_projection_of_another_form_has_none(place):
    given = projection("diffusion", 0)
    given.matrix[place] += 1e-6
    assert modes_of(given) is None


def test_a_tolerance_near_their_rounding_takes_the_dense_exponential():
    given = projection("schrodinger", 0)
    assert estimate._by_modes(given, LIMITS._replace(rtol=1e-13), 1.0) is None


@pytest.mark.parametrize("t", [300.0, -200j, 20 + 150j])
@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12])
def test_long_runs_keep_the_tolerance(t, rtol):
    v = noise(2500)
    y = xpexp.expmv(second_difference(2500), v, [t / 3, t], method="lanczos", rtol=rtol)
    assert relative_error(y, heat(np.array([t / 3, t]), v)) < 10 * rtol


def test_a_large_dense_matrix_gets_a_basis():
    weights = np.random.default_rng(0).random((1400, 1400)) ** 40
    weights += weights.T
    A = weights - np.diag(weights.sum(axis=1))
    auto, series = (xpexp.phiv(A, [noise(1400)], 3.0, method=m) for m in ("auto", "chebyshev"))
    assert relative_error(auto.y, series.y) < 1e-7
    assert auto.stats.matvecs < series.stats.matvecs


@pytest.mark.parametrize("offset", [1e3, 1e5])
@pytest.mark.parametrize("is_real", [False, True])
def test_a_spectrum_about_a_high_frequency(offset, is_real):
    """The integral of the defect cancels there, and the error does not."""
    L = second_difference(300)
    v = noise(300)
    exact = np.exp(30j * offset) * heat(30j, v)

    def hamiltonian(x):
        return L @ x + offset * x

    def in_real_form(x):
        return np.concatenate([-hamiltonian(x[300:]), hamiltonian(x[:300])])

    if is_real:
        parts = xpexp.expmv(in_real_form, np.append(v, 0 * v), 30, method="krylov", rtol=1e-6)
        y = parts[:300] + 1j * parts[300:]
    else:
        y = xpexp.expmv(hamiltonian, v, 30j, method="krylov", rtol=1e-6)
    assert relative_error(y, exact) < 1e-5


@pytest.mark.parametrize("offset", [1e3, 1e4])
@pytest.mark.parametrize("has_slow_modes", [False, True])
def test_the_default_for_a_narrow_band_about_a_high_frequency(offset, has_slow_modes):
    """To the resolvent the band looks like one eigenvalue."""
    H = second_difference(300) + offset * scipy.sparse.eye_array(300)
    v = noise(300)
    exact = np.exp(30j * offset) * heat(30j, v)
    if has_slow_modes:
        H = scipy.sparse.block_diag([H, 0.01 * second_difference(300)])
        exact = np.append(exact, heat(0.3j, v))
        v = np.append(v, v)
    assert relative_error(xpexp.expmv(H.tocsr(), v, 30j, rtol=1e-7), exact) < 1e-6
