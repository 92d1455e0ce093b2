"""How often an adaptive step waits for the device, counted beneath the real CuPy."""

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.truth import second_difference

SIDE = 16
SIZE = SIDE * SIDE
LAPLACIAN = 2 * scipy.sparse.kronsum(second_difference(SIDE), second_difference(SIDE), format="csr")
LINE = np.linspace(0, 1, SIDE)
START = (0.5 * np.outer(np.sin(3 * LINE), np.cos(5 * LINE)) + 0.1).ravel()
MOST_WAITS = 6


def reaction(t, u):
    return u - u * u * u


def with_jac(backend):
    """Allen–Cahn. Its `jac` fills one matrix again and again, and so waits for nothing itself."""
    diffusion = backend.sparse(LAPLACIAN, float)
    rows = np.repeat(np.arange(SIZE), np.diff(LAPLACIAN.indptr))
    on_diagonal = backend.asarray(1.0 * (LAPLACIAN.indices == rows))
    columns = backend.asarray(LAPLACIAN.indices.astype(np.int64))
    entries = backend.asarray(LAPLACIAN.data)
    matrix = backend.sparse(LAPLACIAN.copy(), float).native

    def jac(t, u):
        matrix.data[:] = entries + on_diagonal * (1 - 3 * u * u)[columns]
        return matrix

    return {"fun": lambda t, u: diffusion @ u + reaction(t, u), "jac": jac}


def with_sparse_linear(backend):
    return {"fun": reaction, "linear": backend.sparse(LAPLACIAN, float).native, "method": "etd43"}


def with_diagonal(backend):
    return {"fun": reaction, "linear": xpexp.Diagonal(-np.arange(SIZE) / 9)}


def with_dense_linear(backend):
    linear = backend.asarray(LAPLACIAN[:20, :20].toarray())
    return {"fun": reaction, "linear": linear, "y0": START[:20], "method": "etd43"}


def solve(backend, pose, autonomous):
    options = {"y0": START, "rtol": 1e-5, "atol": 1e-7, "t_eval": [3], **pose(backend)}
    options["y0"] = backend.asarray(options["y0"])
    return lambda: xpexp.solve_ivp(t_span=(0, 3), autonomous=autonomous, **options)


@pytest.mark.parametrize(
    ("pose", "autonomous"),
    [
        pytest.param(with_jac, True, marks=pytest.mark.gpu_sample),
        (with_jac, False),
        (with_sparse_linear, True),
        (with_diagonal, False),
        (with_dense_linear, True),
    ],
)
def test_an_adaptive_step(device, simulated, pose, autonomous):
    job = solve(device, pose, autonomous)
    with simulated.measuring() as counts:
        found = job()
    print(counts.syncs, "waits in", found.nsteps + found.nrejected, "steps")
    assert found.success
    assert counts.syncs <= MOST_WAITS * (found.nsteps + found.nrejected)
    if pose in (with_jac, with_sparse_linear):
        assert counts.largest_download < 8 * SIZE * 2
        assert found.nlu == 0
    expected = solve(xpexp.get_backend("numpy"), pose, autonomous)()
    assert np.allclose(found.y.get(), expected.y, rtol=0, atol=1e-5)


@pytest.mark.parametrize("tolerances", [{}, {"rtol": np.full(3, 1e-4), "atol": [1e-6] * 3}])
def test_no_tolerance_goes_to_the_device_in_double_precision(tolerances):
    class Single(xpexp.backend.Backend):
        def asarray(self, x, dtype=None):
            array = super().asarray(x, dtype)
            assert array.dtype != np.float64
            return array

    y0 = np.ones(3, "f4")
    options = {"rtol": 1e-4, "backend": Single(np), **tolerances}
    sol = xpexp.solve_ivp(lambda t, y: -y * y, (0, 1), y0, **options)
    assert np.allclose(sol.y[:, -1], 0.5, rtol=1e-3)
