import numpy as np
import pytest

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference

N = 60
STIFF = 30 * (second_difference(N).toarray() + 0.3 * (np.eye(N, k=1) - np.eye(N, k=-1)))


def error(w, A, u, t):
    return np.linalg.norm(w.T - phi_sum(A, list(u.T), np.atleast_1d(t)), axis=1).max()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("p", range(6))
def test_matches_dense_exponentials_in_substeps(p, dtype):
    A = STIFF * (0.5 + 1j if dtype is complex else 1)
    u, t = noise(N, p + 1, dtype=dtype), [0.3, 0.9, 1]
    w, m, stats = xpexp.phipm_simul_iom2(t, A, u, tol=1e-7)
    assert w.shape == (N, 3)
    assert w.dtype == dtype
    assert error(w, A, u, t) < 1e-7
    assert stats.substeps > len(t)
    assert stats.exponentials == stats.substeps + stats.rejections
    assert 1 < m <= 100


def test_on_every_backend(backend):
    u = noise(N, 3)
    w, _, _ = xpexp.phipm_simul_iom2([0.1, 0.2], STIFF, u, 1e-8, m=12, backend=backend)
    assert error(backend.to_host(w), STIFF, u, [0.1, 0.2]) < 1e-8


@pytest.mark.parametrize("unit", [1e-200, 1e-6, 1e6, 1e200])
def test_breakdown_does_not_depend_on_units(unit):
    v = noise(N)
    w, _, stats = xpexp.phipm_simul_iom2(5 / unit, unit * second_difference(N), v[:, None], 1e-6)
    assert np.linalg.norm(w[:, 0] - heat(5.0, v)) < 1e-6
    assert stats == xpexp.phipm_simul_iom2(5, second_difference(N), v[:, None], 1e-6)[2]


@pytest.mark.parametrize("t", [[-0.5], [0.8, 0.1, 0.8, 0, 0.4], [0.02, -0.02]])
def test_times_of_any_sign_and_order(t):
    A, u = -STIFF if t == [-0.5] else STIFF, noise(N, 4)
    assert error(xpexp.phipm_simul_iom2(t, A, u, 1e-8)[0], A, u, t) < 1e-7


def test_later_outputs_once_the_projected_vector_is_zero():
    A, u, t = np.eye(5, k=1), np.zeros((5, 3)), [0.5, 1, 2]
    u[1, 0] = u[0, 1] = 1
    u = np.column_stack([u[:, :2], -A @ (A @ u[:, 0] + u[:, 1])])
    assert error(xpexp.phipm_simul_iom2(t, A, u)[0], A, u, t) < 1e-14


def test_zero_vectors_cost_no_products():
    products, u = [], np.zeros((N, 5))
    u[:, 4] = noise(N)

    class Counting:
        dtype = np.dtype(float)

        def matvec(self, x):
            products.append(x)
            return STIFF @ x

    w, _, stats = xpexp.phipm_simul_iom2(0.05, Counting(), u, 1e-10, m=20)
    assert (stats.substeps, len(products)) == (1, stats.krylov_steps)
    assert error(w, STIFF, u, 0.05) < 1e-10


def test_the_basis_size_carries_over():
    A, u = 100 * second_difference(5000), noise(5000, 2)
    _, m, cold = xpexp.phipm_simul_iom2(0.2, A, u)
    assert xpexp.phipm_simul_iom2(0.2, A, u, m=m)[2].rejections < cold.rejections / 2


def test_the_correction_term_gains_an_order():
    v = noise(N)
    w, _, stats = xpexp.phipm_simul_iom2(1e-3, second_difference(N), v, tol=1.0, m=2)
    assert stats.krylov_steps == 2
    assert relative_error(w[:, 0], heat(1e-3, v)) < 1e-8  # two vectors alone leave 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": lambda x: x * np.nan}, "NaN or Inf"),
        ({"u": np.full((N, 1), np.inf)}, "NaN or Inf"),
        ({"t": np.nan}, "NaN or Inf"),
        ({"u": np.ones((N + 1, 2))}, "length"),
        ({"tol": 0}, "positive"),
        ({"tol": 1e-30}, "out of reach"),
        ({"m": 0}, "at least 1"),
        ({"A": 1000 * np.eye(N)}, "overflows"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(xpexp.XpexpError, match=message):
        xpexp.phipm_simul_iom2(**{"t": 1.0, "A": STIFF, "u": noise(N, 2)} | change)
