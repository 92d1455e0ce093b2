"""`expm`, and stacks in `expmv` and `phiv`, against exact arithmetic and closed forms."""

import numpy as np
import pytest
import scipy.linalg

import xpexp
from tests.generated.exact import exact_phi_sum
from xpexp.backend import Backend

PORTABLE = Backend(np, "cpu", "portable")
DTYPES = ["float64", "float32", "complex128", "complex64"]


def random(shape, dtype="float64", seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return (parts[0] + 1j * parts[1] if "complex" in dtype else parts[0]).astype(dtype)


def misses(found, expected, axis=(-2, -1)):
    return np.linalg.norm(found - expected, axis=axis) / np.linalg.norm(expected, axis=axis)


def exact_expm(A):
    return np.column_stack([exact_phi_sum(A, unit[None], 1.0) for unit in np.eye(len(A))])


def skewed(b):
    """[[1, b], [0, −1]] in a basis that hides its shape."""
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    return turn @ np.array([[1, b], [0, -1]]) @ turn.T


HARD = {
    "hump": [[-49, 24], [-64, 31]],
    "overscaling": [[1, 1e8], [0, -1]],
    "close eigenvalues": [[1 + 1e-9, 1], [0, 1 - 1e-9]],
    "defective": [[4, 2, 0], [1, 4, 1], [1, 1, 4]],
    "nilpotent": np.diag(np.arange(1.0, 9), -1) * 100,
    "nearly nilpotent": np.eye(8, k=1) + 1e-10 * np.eye(8, k=-7),
    "badly scaled": [[0, 1e-8, 0], [-2.0066667e10, -3, 2e10], [66.7, 0, -66.7]],
    "slow beside fast": [[-1e12, 0, 0], [1e12, -1e-3, 0], [0, 1e-3, 0]],
    "all decayed": [[-500, 1], [0.5, -600]],
    "large": [[700, 1], [0, 650]],
    "rotation": [[0, 300], [-300, 0]],
    "skewed": skewed(100),
}


@pytest.mark.parametrize("on", ["numpy", PORTABLE], ids=["compiled", "portable"])
@pytest.mark.parametrize("name", HARD)
def test_hard_cases_are_as_accurate_as_with_scipy(name, on):
    A = np.array(HARD[name], float)
    shift = np.trace(A) / len(A) if name in ("all decayed", "large") else 0.0
    exact = exact_expm(A - shift * np.eye(len(A)))
    theirs = misses(scipy.linalg.expm(A) * np.exp(-shift), exact)
    assert misses(xpexp.expm(A, backend=on) * np.exp(-shift), exact) <= 10 * theirs + 2e-13


@pytest.mark.parametrize("dtype", DTYPES)
def test_each_member_has_its_own_scaling(backend, dtype):
    A = random((7, 3, 3), dtype) * np.logspace(-6, 1, 7, dtype="f4")[:, None, None]
    found = backend.to_host(xpexp.expm(A, backend=backend))
    assert found.dtype == dtype
    assert misses(found, scipy.linalg.expm(A.astype(complex))).max() < 200 * np.finfo(dtype).eps
    assert np.array_equal(found[2], backend.to_host(xpexp.expm(A[2], backend=backend)))


@pytest.mark.parametrize("size", [1, 2, 4, 5, 9, 50])
def test_every_size_and_a_stack_of_several_pieces(size):
    A = random((2, 7 if size == 50 else 3, size, size), "complex128") / size**0.5
    for on in "numpy", PORTABLE:
        assert misses(xpexp.expm(A, backend=on), scipy.linalg.expm(A)).max() < 1e-14


def test_threads_give_the_same_bits():
    A = random((5001, 4, 4)) * 3
    assert np.array_equal(xpexp.expm(A)[-9:], xpexp.expm(A[-9:]))


def test_phi_sums(backend):
    A = random((3, 4, 4)) * np.array([1e-9, 1, 5])[:, None, None]
    vectors = random((4, 3, 4), seed=1) * np.array([1, 1e9, 0, 1e-3])[:, None, None]
    times = [0.7, -0.2, 0.0]
    given = [vectors[0], vectors[1], None, vectors[3]]
    result = xpexp.phiv(A, given, times, backend=backend)
    exact = [[exact_phi_sum(A[b], vectors[:, b], t) for b in range(3)] for t in times]
    assert misses(backend.to_host(result.y), np.array(exact), -1).max() < 1e-13
    assert result.stats.method == "direct"


@pytest.mark.parametrize(
    ("stack", "leading"), [((5,), ()), ((2, 1), (5,)), ((1,), (4,)), ((3,), (2, 1)), ((3,), (0, 1))]
)
def test_leading_axes_broadcast(stack, leading):
    A = random((*stack, 3, 3))
    v = random((*leading, 3), seed=1)
    exact = (scipy.linalg.expm(-0.5j * A) @ v[..., None])[..., 0]
    found = xpexp.expmv(A.tolist(), v, -0.5j)
    assert found.shape == exact.shape
    assert np.allclose(found, exact, rtol=0, atol=1e-14)
    forced = xpexp.phiv(A, [None, v]).y
    assert np.allclose(A @ forced[..., None], (scipy.linalg.expm(A) - np.eye(3)) @ v[..., None])


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_the_size_of_the_vectors_is_no_matter(scale):
    A = random((2, 3, 3))
    v = random((3,))
    assert np.allclose(xpexp.phiv(A, [scale * v] * 2).y / scale, xpexp.phiv(A, [v, v]).y)


def test_rounding_beyond_the_tolerance_is_refused_by_member():
    A = np.array([skewed(1), skewed(1e6)])
    with pytest.raises(xpexp.ConvergenceError, match=r"rounding .* index \[1\]"):
        xpexp.expmv(A, [1.0, 1])


def test_single_precision_falls_back_on_double():
    A = np.array([[[0, 3e4], [-3e4, 0]]], "f4")
    found = xpexp.expmv(A, np.array([1, 0], "f4"))
    assert found.dtype == "f4"
    assert np.allclose(found, [np.cos(3e4), -np.sin(3e4)], rtol=0, atol=1e-6)


def test_overflow_and_nan_name_the_member(backend):
    A = np.zeros((2, 3, 2, 2))
    for entry, error, words in [
        (1e3, xpexp.ConvergenceError, "overflows float64"),
        (np.inf, ValueError, "A contains NaN or Inf"),
        (np.nan, ValueError, "A contains NaN or Inf"),
    ]:
        A[1, 2, 0, 0] = entry
        with pytest.raises(error, match=rf"{words} at the index \[1, 2\]"):
            xpexp.expm(A, backend=backend)
        with pytest.raises(error, match=rf"{words} at the index \[1, 2\]"):
            xpexp.expmv(A, [1.0, 1], backend=backend)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A: xpexp.expm(A[..., :2]), "square"),
        (lambda A: xpexp.expm(A[0, 0]), "square"),
        (lambda A: xpexp.expmv(A, np.ones(1)), "broadcast"),
        (lambda A: xpexp.expmv(A, np.ones((5, 3))), "broadcast"),
        (lambda A: xpexp.expmv(A, [1, np.nan, 0]), "a vector contains NaN"),
        (lambda A: xpexp.phiv(A, [None]), "at least one"),
        (lambda A: xpexp.expmv(A, np.ones(3), method="krylov"), "krylov"),
        (lambda A: xpexp.expmv(A, np.ones(3), mass=np.eye(3)), "mass="),
        (lambda A: xpexp.expmv(A, np.ones(3), workspace=xpexp.Workspace()), "workspace="),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call(random((2, 3, 3)))


def test_nothing_and_integers():
    assert xpexp.expm(np.zeros((0, 3, 3))).shape == (0, 3, 3)
    assert xpexp.expmv(np.zeros((2, 3, 3)), np.ones(3), []).shape == (0, 2, 3)
    assert np.array_equal(xpexp.expm([[0, 1], [0, 0]]), [[1, 1], [0, 1]])
