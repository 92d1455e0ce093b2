import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import noise, relative_error, second_difference
from xpexp.autodiff import dense, series
from xpexp.testing import CHECKS

N = 12
MATRICES = {
    "stiff": 1e4 * second_difference(N).toarray() + 580 * np.eye(N),
    "non-normal": -np.eye(N) + 6 * np.eye(N, k=1) + noise(N, N) / 50,
    "complex": 3j * second_difference(N).toarray() + noise(N, N, dtype=complex) / 5,
}


def test_the_conformance_suite(lib):
    native = type(xpexp.get_backend(lib.name))(native=True)
    # JAX compiles each operation for each shape, so it takes one check of each kind here.
    few = "vectors-complex128-255", "sparse-float32-9", "expmv-chebyshev"
    for name in few if lib.name == "jax" else (n for n in CHECKS if "-2-6-" not in n):
        CHECKS[name](native)


@pytest.mark.slow
def test_the_whole_conformance_suite(lib):
    for check in CHECKS.values():
        check(type(xpexp.get_backend(lib.name))(native=True))


@pytest.mark.parametrize("method", ["auto", "krylov"])
@pytest.mark.parametrize("kind", MATRICES)
def test_against_the_frechet_derivative(lib, kind, method):
    """The first has the block formula, and the second the quadrature."""
    expmv = functools.partial(xpexp.expmv, method=method)
    A, t = MATRICES[kind], 0.7
    v, w, dv = noise(3, N, dtype=A.dtype, seed=1)
    exponential, dA = scipy.linalg.expm(t * A), noise(N, N, dtype=A.dtype, seed=2)
    in_A = t * scipy.linalg.expm_frechet(t * A.conj().T, np.outer(w, v.conj()))[1]
    expected = in_A, exponential.conj().T @ w, np.vdot(A @ exponential @ v, w).real
    for found, right in zip(lib.pull(expmv, (A, v, t), w), expected, strict=True):
        assert relative_error(found.ravel(), np.ravel(right)) < 1e-7
    change = scipy.linalg.expm_frechet(t * A, t * dA)[1] @ v + exponential @ (dv + 0.3 * A @ v)
    assert relative_error(lib.push(expmv, (A, v, t), (dA, dv, 0.3)), change) < 1e-7


@pytest.mark.parametrize("times", [[0.5, 0.0, 1.0, -0.3, 0.5], [0.4j, 0.3 + 0.1j]])
@pytest.mark.parametrize("most_rows", [0, 128], ids=["quadrature", "block formula"])
def test_phiv_with_blocks_and_many_times(lib, times, most_rows, monkeypatch):
    monkeypatch.setattr(dense, "_MOST_ROWS", most_rows)

    def f(A, a, c, t):
        return xpexp.phiv(A, [a, None, c, a], t, rtol=1e-12).y

    lib.check(f, (noise(4, 4), *noise(2, 4, 2, seed=1), np.array(times)))


@pytest.mark.parametrize("t", [0.8, 0.8j])
def test_a_function_with_args_and_a_diagonal(lib, t):
    def product(x, more, constant):
        return more["rate"] * (lib.xp.roll(x, 1) - constant * x) * more["field"]

    def f(rate, field, v):
        y = xpexp.expmv(product, v, t, args=({"rate": rate, "field": field}, 2), rtol=1e-12)
        return xpexp.expmv(xpexp.Diagonal(-field), y, t, rtol=1e-12)

    lib.check(f, (1.3, 2 + np.sin(np.arange(6)), noise(6)))


@pytest.mark.parametrize("factor", [40.0, 3j])
@pytest.mark.parametrize("method", ["chebyshev", "krylov", "rational"])
def test_a_sparse_gradient_has_the_pattern(lib, method, factor, monkeypatch):
    A = scipy.sparse.coo_array(
        factor * (second_difference(60) + scipy.sparse.eye_array(60, k=7) / 1e3)
    )
    v, w = noise(2, 60, dtype=A.dtype)
    answers, vjp = [], series.Series.vjp
    monkeypatch.setattr(series.Series, "vjp", lambda *a: answers.append(vjp(*a)) or answers[-1])

    def f(values, v):
        return xpexp.expmv(lib.sparse(values, A), v, method=method)

    exponential, whole = scipy.linalg.expm_frechet(A.toarray().conj().T, np.outer(w, v.conj()))
    in_A, in_v = lib.pull(f, (A.data, v), w)
    assert relative_error(in_A, whole[A.coords]) < 1e-7
    assert relative_error(in_v, exponential @ w) < 1e-7
    assert any(answers) == (method == "chebyshev")


def test_a_large_sparse_gradient_against_differences(lib):
    A = scipy.sparse.coo_array(30 * second_difference(200_000))  # dense, it would fill 320 GB
    (v, w), change = noise(2, A.shape[0]), noise(A.nnz, seed=1)
    (gradient,) = lib.pull(lambda x: xpexp.expmv(lib.sparse(x, A), lib.array(v)), [A.data], w)
    ends = [
        xpexp.expmv(scipy.sparse.csr_array((A.data + h * change, A.coords)), v, rtol=1e-13)
        for h in (1e-4, -1e-4)
    ]
    assert gradient @ change == pytest.approx(w @ (ends[0] - ends[1]) / 2e-4, rel=1e-6)


def test_a_gradient_that_is_zero_by_cancellation(lib):
    def ring(x, rate):
        return rate * (lib.xp.roll(x, 1) + lib.xp.roll(x, -1) - 2 * x)

    (found,) = lib.pull(
        lambda k: xpexp.expmv(ring, lib.array(np.ones(30)), args=(k,)), [50.0], noise(30)
    )
    assert abs(found) < 1e-9


def test_the_rules_run_on_the_librarys_own_arrays(lib):
    native, (A, dA), v = type(xpexp.get_backend(lib.name))(native=True), noise(2, 3, 3), noise(3)
    fast, own = (lambda A, v, b=b: xpexp.expmv(A, v, backend=b) for b in (None, native))
    assert relative_error(lib.pull(own, (A, v), v)[0], lib.pull(fast, (A, v), v)[0]) < 1e-8
    assert relative_error(lib.push(own, (A, v), (dA, v)), lib.push(fast, (A, v), (dA, v))) < 1e-8


def test_whole_jacobians(lib):
    transforms, A = lib.torch.func if lib.name == "torch" else lib.jax, noise(3, 3)
    for jacobian in transforms.jacrev, transforms.jacfwd:
        found = jacobian(lambda v: xpexp.expmv(lib.array(A), v))(lib.array(noise(3)))
        assert relative_error(np.asarray(found), scipy.linalg.expm(A)) < 1e-7


@pytest.mark.parametrize("transforms", [False, True])
def test_what_is_not_served_says_what_to_do(lib, transforms):
    lib.transforms = transforms
    A, v = lib.array(noise(3, 3)), lib.array(noise(3))
    transforms = lib.torch.func if lib.name == "torch" else lib.jax
    stop = lib.torch.detach if lib.name == "torch" else lib.jax.lax.stop_gradient
    faults = {
        "detach it if": lambda k: xpexp.phipm_simul_iom2(1.0, A, k * v)[0][:, 0],
        "mass=": lambda k: xpexp.expmv(k * A, v, mass=A),
        "disagrees with finite": lambda k: xpexp.expmv(
            lambda x, c: (c + stop(c)) * x, v, args=(k,)
        ),
    }
    for message, f in faults.items():
        for mode, vector in (lib.pull, noise(3)), (lib.push, [1.0]):
            with pytest.raises(xpexp.DerivativeError, match=message):
                mode(f, [0.5], vector)
    with pytest.raises(xpexp.DerivativeError, match="second"):
        transforms.hessian(lambda t: xpexp.expmv(lambda x: -x, v, t).sum())(lib.array(0.5))


def test_constants_that_are_made_within_a_transform(lib):
    def f(k):
        rates = -lib.array(np.arange(3.0))
        start = xpexp.expmv(lambda x: rates * x, lib.array(np.ones(3)))
        return xpexp.solve_ivp(
            lambda t, y, k: k * rates * y, (0, 1), start, t_eval=-rates[1:2], args=(k,)
        ).y[:, 0]

    lib.transforms, slopes = True, -np.arange(3) * np.exp(-1.5 * np.arange(3))
    assert relative_error(lib.push(f, [0.5], [1.0]), slopes) < 1e-6
    assert lib.pull(f, [0.5], np.ones(3))[0] == pytest.approx(slopes.sum())


def test_single_precision(lib):
    A, v = noise(2, 5, 5)[0].astype("f4"), noise(5).astype("f4")
    found = lib.pull(xpexp.expmv, (A, v), v)[0]
    assert found.dtype == np.float32
    assert (
        relative_error(found, scipy.linalg.expm_frechet(A.T.astype(float), np.outer(v, v))[1])
        < 1e-4
    )
