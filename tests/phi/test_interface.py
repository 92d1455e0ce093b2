import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference
from xpexp.linalg.phi_scalar import phi

N = 300
L, V = second_difference(N), noise(N)
METHODS = ["auto", "krylov", "lanczos", "chebyshev", "direct", "phipm", "rational"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_every_backend(backend, method):
    A, vectors, t = second_difference(40), [noise(40), None, noise(40, seed=1)], [2.0, 0.0, -0.5]
    result = xpexp.phiv(A, vectors, t, method=method, backend=backend)
    assert relative_error(backend.to_host(result.y), phi_sum(A, vectors, t)) < 1e-7
    assert method in ("auto", result.stats.method)


def test_diagonal_and_dense_on_every_backend(backend):
    rates = -np.geomspace(1e-3, 1e15, 50)
    for A in (np.diag(rates), scipy.sparse.diags_array(rates)):
        result = xpexp.phiv(A, [None, np.ones(50)], 2.0, backend=backend)
        assert np.allclose(backend.to_host(result.y), np.expm1(2 * rates) / rates, 1e-13, 0)
        assert (result.stats.method, result.stats.matvecs) == ("direct", 0)


def test_direct_work_does_not_grow_with_the_norm():
    result = xpexp.phiv(1e12 * L, [V, V], method="direct")
    assert (result.stats.method, result.stats.matvecs) == ("direct", 0)
    assert relative_error(result.y, np.linalg.solve(-1e12 * L.toarray(), V)) < 1e-7


def overwrites_its_argument(x):
    x[:] = L @ x
    return x


def reuses_its_result(x, out=np.empty(N)):  # noqa: B008
    out[:] = L @ x.astype(float, casting="safe")
    return out


class OnlyMatmul:
    def __matmul__(self, x):
        return (L @ x)[:, None]


@pytest.mark.parametrize("t", [2.0, 2j])
@pytest.mark.parametrize(
    "A",
    [
        *(L.asformat(form) for form in ("csc", "coo", "lil", "dok", "dia", "bsr")),
        scipy.sparse.csr_matrix(L, dtype=int),
        L.toarray().tolist(),
        np.asfortranarray(L.toarray()),
        LinearOperator((N, N), matvec=reuses_its_result, dtype=float),
        overwrites_its_argument,
        reuses_its_result,
        OnlyMatmul(),
    ],
    ids=lambda A: getattr(A, "__name__", type(A).__name__),
)
def test_operator_forms(A, t):
    v = V.copy()
    assert relative_error(xpexp.expmv(A, v, t), heat(t, V)) < 1e-7
    assert np.array_equal(v, V)


def test_a_matrix_with_unsorted_duplicates_is_left_as_it_is():
    A = scipy.sparse.csr_array(([1.0, 2.0, -3.0, -1.0], [1, 0, 0, 1], [0, 3, 4]), shape=(2, 2))
    expected = phi_sum(np.array([[-1.0, 1.0], [0.0, -1.0]]), [np.ones(2)], 1.0)
    assert np.allclose(xpexp.expmv(A, [1, 1]), expected)
    B = scipy.sparse.csr_array(([2.0, -3.0], [0, 0], [0, 2, 2]), shape=(2, 2))
    assert np.allclose(xpexp.expmv(B, [1, 1]), [np.exp(-1), 1])
    assert (A.indices.tolist(), A.data.tolist()) == ([1, 0, 0, 1], [1, 2, -3, -1])
    assert (B.indptr.tolist(), B.data.tolist()) == ([0, 2, 2], [2, -3])


@pytest.mark.parametrize(
    ("matrix", "vector", "t", "expected"),
    [
        ("float32", "float32", 1.0, "float32"),
        ("float32", "float32", 1j, "complex64"),
        ("float64", "float32", 1.0, "float64"),
        ("int64", "int64", 1, "float64"),
        ("complex128", "float64", 1.0, "complex128"),
    ],
)
def test_dtypes(matrix, vector, t, expected):
    v = np.round(9 * V).astype(vector)
    y = xpexp.expmv(L.astype(matrix), v, t)
    assert y.dtype == expected
    assert relative_error(y, heat(t, v.astype(float))) < 1e-4


def test_shapes():
    block = noise(N, 3) * [1, 0, 1e-30]
    y = xpexp.expmv(L, block, [1.0, 2.0])
    assert y.shape == (2, N, 3)
    assert relative_error(y[1, :, 2], heat(2.0, block[:, 2])) < 1e-7
    assert not y[:, :, 1].any()
    assert xpexp.expmv(L, V, []).shape == (0, N)
    assert xpexp.expmv(L, block[:, :0]).shape == (N, 0)
    assert xpexp.expmv(np.zeros((0, 0)), []).shape == (0,)
    assert not np.shares_memory(xpexp.expmv(L, V, 0), V)


@pytest.mark.parametrize("method", ["krylov", "chebyshev"])
def test_many_times_cost_about_as_much_as_the_last(method):
    times = np.linspace(0, 100, 150)
    many, last = (xpexp.phiv(L, [V], t, method=method) for t in (times, 100.0))
    assert many.stats.matvecs <= 1.1 * last.stats.matvecs
    assert relative_error(many.y, heat(times, V)) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_equal_calls_give_equal_bits_and_leave_the_random_state(method):
    workspace, state = xpexp.Workspace(), np.random.get_state()[1].copy()  # noqa: NPY002
    first = xpexp.phiv(L, [V, V], 30.0, method=method, workspace=workspace).y
    kept = first.copy()
    xpexp.phiv(L, [-V, V], 3.0, method=method, workspace=workspace)
    assert np.array_equal(first, kept)
    assert np.array_equal(first, xpexp.phiv(L, [V, V], 30.0, method=method, workspace=workspace).y)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_the_basis_keeps_to_its_cap():
    workspace = xpexp.Workspace()
    y = xpexp.expmv(L, V, 50.0, method="krylov", workspace=workspace, max_basis_bytes=12 * 8 * N)
    assert workspace._block.nbytes <= 12 * 8 * N
    assert relative_error(y, heat(50.0, V)) < 1e-7


@pytest.mark.parametrize(
    "ellipse",
    [
        xpexp.Ellipse(-2, 2),
        xpexp.Ellipse(-1.9, 1.9),
        xpexp.Ellipse(-0.1, 0.1),
        xpexp.Ellipse(0, 0, 4),
        xpexp.Ellipse(-9, 1),
    ],
    ids=repr,
)
def test_chebyshev_recovers_from_a_wrong_ellipse(ellipse):
    result = xpexp.phiv(L, [V], 40.0, method="chebyshev", spectrum=ellipse)
    assert result.stats.method == "chebyshev"
    assert relative_error(result.y, heat(40.0, V)) < 1e-7


def test_progress_rises_to_one():
    seen = []
    xpexp.expmv(L, noise(N, 2), [3000.0, -1], method="krylov", progress=seen.append)
    assert len(seen) > 4
    assert seen == sorted(seen)
    assert seen[-1] == 1


@pytest.mark.parametrize("order", range(1, 7))
def test_scalar_phi(order):
    z = np.outer([1e-12, 0.3, 0.99, 1.01, 2.5, 3.7, 30], [1, -1, 1j]).ravel()
    expected = [phi_sum(np.array([[x]]), [None] * order + [np.ones(1)], 1.0)[0] for x in z]
    assert np.allclose(phi(z, order), expected, rtol=1e-12, atol=0)


def fails_midway():
    calls = iter(range(10**9))
    return lambda x: L @ x * (1 if next(calls) < 15 else np.nan)


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"A": L * np.inf}, ValueError, "A contains NaN or Inf"),
        ({"vectors": [V * np.nan]}, ValueError, "vectors contain NaN"),
        ({"t": [1, np.inf]}, ValueError, "t contains NaN"),
        ({"A": fails_midway, "t": 50}, xpexp.ConvergenceError, "operator returned NaN"),
        ({"A": -L, "t": 400}, xpexp.ConvergenceError, "overflows float64"),
        ({"A": np.ones((N, 2))}, ValueError, "square"),
        ({"A": lambda x: x[1:]}, ValueError, "square"),
        ({"vectors": [V[1:]]}, ValueError, "length"),
        ({"vectors": [V, V[1:]]}, ValueError, "one shape"),
        ({"vectors": V}, TypeError, r"\[v\]"),
        ({"vectors": [None]}, ValueError, "at least one"),
        ({"A": "matrix"}, TypeError, "matvec"),
        ({"rtol": -1}, ValueError, "not negative"),
        ({"rtol": 1e-20}, xpexp.ConvergenceError, "out of reach"),
        ({"A": L.__matmul__, "t": 50, "max_matvecs": 20}, xpexp.ConvergenceError, "budget"),
        ({"A": L.__matmul__, "t": 1e12j}, xpexp.ConvergenceError, "more products"),
        (
            {"A": L + 1e-4 * scipy.sparse.eye_array(N, k=1), "hermitian": True},
            ValueError,
            "Hermitian",
        ),
        ({"method": "taylor"}, ValueError, "krylov, lanczos"),
    ],
)
def test_bad_input(method, change, error, message):
    if change.get("A") is fails_midway:
        change = change | {"A": fails_midway()}
    with pytest.raises(error, match=message) as caught:
        xpexp.phiv(**{"A": L, "vectors": [V], "method": method} | change)
    assert isinstance(caught.value, xpexp.XpexpError)
