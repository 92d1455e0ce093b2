"""Second-order systems, and unknowns in very different units."""

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.models import Cube, first_order, line, vibration
from tests.equipment.truth import noise, phi_sum, relative_error, second_difference


def steel_rod(n):
    """In SI units, and plucked."""
    K, M = line(n)
    x = np.arange(1, n + 1) / (n + 1)
    return 2.1e11 * K, 7800 * M, 1e-4 * np.minimum(x / 0.4, (1 - x) / 0.6)


def with_identity(M):
    return scipy.sparse.block_diag([scipy.sparse.eye_array(M.shape[0]), M], "csr")


def test_a_wave_takes_half_a_product_a_radian():
    K, u = -1e4 * second_difference(400), noise(400)
    result = xpexp.phiv(first_order(K), [np.append(u, 0 * u)], 5.0)
    expected = vibration(K, scipy.sparse.eye_array(400), u, 0 * u, 5.0)
    assert relative_error(result.y, expected) < 1e-10
    assert (result.stats.method, result.stats.factorisations) == ("cosine", 0)
    assert result.stats.matvecs < 0.6 * 200 * 5


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("layout", ["halves", "swapped", "interleaved"])
def test_loads_times_and_any_order_of_the_unknowns(backend, layout, has_mass):
    K, M = (matrix.toarray() for matrix in line(8))
    units = np.append(np.ones(8), np.linspace(1, 3, 8))
    A = first_order(K).toarray() / units
    mass = with_identity(M).toarray() if has_mass else np.eye(16)
    order = {
        "halves": np.arange(16),
        "swapped": np.roll(np.arange(16), 8),
        "interleaved": np.arange(16).reshape(2, 8).T.ravel(),
    }[layout]
    A, mass = A[order][:, order], mass[order][:, order]
    vectors, times = list(noise(3, 16)), [-0.3, 0.2, 0.5]
    options = {"mass": mass if has_mass else None, "method": "cosine", "backend": backend}
    y = backend.to_host(xpexp.phiv(A, vectors, times, **options).y)
    inverse = np.linalg.inv(mass)
    expected = phi_sum(inverse @ A, [vectors[0], *(inverse @ v for v in vectors[1:])], times)
    assert relative_error(y, expected) < 1e-11


@pytest.mark.parametrize("form", ["identity", "mass twice"])
def test_a_steel_rod_in_si_units(form):
    K, M, u = steel_rod(200)
    A, mass = first_order(K), with_identity(M)
    if form == "mass twice":
        mass = scipy.sparse.block_diag([M, M])
        A = scipy.sparse.block_array([[None, M], [-K, None]])
    result = xpexp.phiv(A, [np.append(u, 0 * u)], 3e-4, mass=mass)
    expected = vibration(K, M, u, 0 * u, 3e-4)
    assert result.stats.method == "cosine"
    assert relative_error(result.y.reshape(2, -1), expected.reshape(2, -1)) < 1e-8


@pytest.mark.parametrize("is_lumped", [False, True])
def test_a_damped_rod_is_balanced(is_lumped):
    K, M, u = steel_rod(250)
    if is_lumped:
        K, M = K / M.sum(axis=1).max(), scipy.sparse.eye_array(250)
    A = first_order(K, 50 * M + 1e-9 * K)
    mass = None if is_lumped else with_identity(M)
    result = xpexp.phiv(A, [np.append(u, 0 * u)], 5e-5, mass=mass, max_matvecs=5000)
    assert relative_error(result.y, vibration(K, M, u, 0 * u, 5e-5, 50, 1e-9)) < 1e-7


def test_balanced_units_keep_the_callers_tolerance():
    """The caller's norm sees only an unknown that is next to nothing when balanced."""
    B, units = 30 * second_difference(400), 2.0 ** (40 * (np.arange(400) == 399))
    A = (B * units[:, None] / units).tocsr()
    v = np.exp(-(np.arange(400.0) ** 2)) + 1e-9
    y = xpexp.expmv(A, units * v, 20.0, rtol=1e-4)
    assert relative_error(y, units * phi_sum(B, [v], 20.0)) < 1e-3


def test_many_times_observations_and_a_plan():
    K, u, w = -1e4 * second_difference(300), noise(300), 50 * noise(300, seed=1)
    A, v, times = first_order(K), np.append(u, w), np.linspace(0, 1, 501)
    expected = vibration(K, scipy.sparse.eye_array(300), u, w, 1.0)
    assert relative_error(xpexp.expmv(A, v, times)[-1], expected) < 1e-10
    assert np.isclose(xpexp.expmv(A, v, times, observe=lambda y: y[7])[-1], expected[7], 1e-8)
    step = xpexp.plan(A, 0.125, method="cosine")
    for _ in range(8):
        v = step(v)
    assert relative_error(v, expected) < 1e-10


def test_a_very_long_time_takes_several_series():
    K, u = -second_difference(20), noise(20)
    result = xpexp.phiv(first_order(K), [np.append(u, u)], 5e4, method="cosine", rtol=1e-6)
    assert result.stats.substeps == 3
    assert relative_error(result.y, vibration(K, scipy.sparse.eye_array(20), u, u, 5e4)) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_other_dtypes(dtype):
    A, v = first_order(-second_difference(30)).astype(dtype), noise(60, dtype=dtype)
    y = xpexp.expmv(A, v, 4.0, method="cosine")
    assert y.dtype == dtype
    assert relative_error(y, phi_sum(A, [v], 4.0)) < 1e-5


@pytest.mark.parametrize("change", ["buckled", "circulatory"])
def test_a_stiffness_that_is_not_definite(change):
    K = -second_difference(300).tolil()
    K[5, 5 if change == "buckled" else 6] = -1 if change == "buckled" else 2
    A, v = first_order(K.tocsr()), noise(600)
    assert relative_error(xpexp.expmv(A, v, 60.0), phi_sum(A, [v], 60.0)) < 1e-7


def test_a_solid_vibrates_with_no_factors():
    cube, t = Cube(13), 0.3
    u = noise(13**3)
    result = xpexp.phiv(first_order(cube.K), [np.append(u, 0 * u)], t, mass=with_identity(cube.M))
    position = cube.of(lambda k: np.cos(k**0.5 * t), cube.M @ u)
    assert result.stats.method == "cosine"
    assert relative_error(result.y[: len(u)], position) < 1e-8


def test_what_is_not_of_second_order_is_refused_by_name():
    K = -second_difference(20)
    damped = first_order(K, K)
    staggered = scipy.sparse.block_array([[None, K], [-K, None]])
    coupled = first_order(K) + scipy.sparse.eye_array(40, k=1)
    for A in damped, staggered, coupled, first_order(K).dot:
        with pytest.raises(ValueError, match="method='cosine' needs"):
            xpexp.expmv(A, noise(40), method="cosine")
    mass = scipy.sparse.block_diag([line(20)[1]] * 2)  # then u' is not w
    with pytest.raises(ValueError, match="method='cosine' needs"):
        xpexp.expmv(first_order(K), noise(40), mass=mass, method="cosine")
