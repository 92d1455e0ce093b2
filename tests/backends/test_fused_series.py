"""The kernels for many terms and many outputs, against plain NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import noise
from xpexp.backend import Backend, Terms
from xpexp.backend.sparse import GatherMatrix
from xpexp.linalg.phi_dense import graded_expm

NUMPY = xpexp.get_backend("numpy")
DTYPES = ["float32", "float64", "complex64", "complex128"]


def of_dtype(dtype, *shape):
    x = noise(2, *shape)
    return (x[0] + 1j * x[1] if "complex" in dtype else x[0]).astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("depth", "count", "size"), [(1, 1, 1), (5, 7, 259), (70, 13, 3001)])
def test_mix(dtype, depth, count, size):
    weights, block = of_dtype(dtype, depth, count), of_dtype(dtype, depth + 2, size)
    expected = weights.T @ block[:depth]
    close = {"atol": 1000 * np.finfo(dtype).eps, "rtol": 0}
    for backend, form in (NUMPY, np.array), (Backend(np), np.array), (Backend(np), list):
        assert np.allclose(backend.mix(weights, form(block)), expected, **close)
        assert np.allclose(backend.mix(weights, form(block), form(expected)), 2 * expected, **close)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("size", "dtype"), [(2500, "complex128"), (400_001, "float64")])
def test_a_run_of_terms_is_the_terms_one_by_one(symmetric, size, dtype):
    """The larger one takes several terms to a sweep. One entry alone spoils the symmetry."""
    upper = scipy.sparse.diags_array(
        [noise(size), noise(size - 1), np.ones(size - 1500)], offsets=[0, 1, 1500]
    )
    matrix = (upper + upper.T).tocsr()
    matrix.data[-2] += not symmetric
    A, (x, y) = NUMPY.sparse(matrix, dtype), of_dtype(dtype, 2, size)
    results = []
    for through in NUMPY.recur_through, Backend(np).recur_through:
        sums = np.zeros((2, size), dtype)
        terms = Terms(0.1, 0.2, [-1.0] * 11, sums, of_dtype(dtype, 11, 2), [0] * 11)
        results.append([*through(A, x.copy(), y.copy(), terms), *sums])
    assert np.allclose(*results, rtol=0, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_dense_product(dtype, symmetric):
    matrix, x = of_dtype(dtype, 403, 403), of_dtype(dtype, 403)
    matrix = matrix + matrix.T
    matrix[3, -1] += not symmetric
    found = NUMPY.dense_product(matrix)(x)
    assert np.allclose(found, matrix @ x, rtol=0, atol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_discs_hold_the_eigenvalues(dtype):
    matrix = scipy.sparse.csr_array(of_dtype(dtype, 40, 40) * (abs(noise(40, 40)) > 1.5))
    box = NUMPY.sparse(matrix, dtype).disc_box()
    assert box == pytest.approx(GatherMatrix(Backend(np), matrix, dtype).disc_box())
    z = np.linalg.eigvals(matrix.toarray())
    assert box.left <= z.real.min() <= z.real.max() <= box.right
    assert box.bottom <= z.imag.min() <= z.imag.max() <= box.top


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("size", [1, 4, 5, 12, 13, 24])
def test_a_small_exponential(dtype, size):
    matrix = of_dtype(dtype, size, size)
    for found in graded_expm(matrix), graded_expm.__wrapped__(matrix):
        assert np.allclose(found, scipy.linalg.expm(matrix), rtol=1e-11, atol=1e-11)
