"""A plan is set up once, and keeps the tolerance on any vector."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference
from xpexp import plans

SKEWED = (second_difference(50) + scipy.sparse.eye_array(50, k=2) * (0.3 + 0.2j)).toarray()


def warmed(A, t, size, **options):
    """One that has been called often enough to have a fixed form, and not to choose again soon."""
    step = xpexp.plan(A, t, **options)
    for _ in range(16):
        step(noise(size))
    return step


@pytest.mark.parametrize("method", ["auto", "direct", "krylov", "chebyshev", "rational"])
@pytest.mark.parametrize("t", [0.5, -0.2j])
def test_many_steps(method, t):
    step, y = xpexp.plan(second_difference(200), t, method=method, rtol=1e-10), noise(200)
    for _ in range(20):
        y = step(y)
    assert relative_error(y, heat(20 * t, noise(200))) < 1e-8


@pytest.mark.parametrize("size", [10, 3000])
def test_later_calls_decide_nothing(size, monkeypatch):
    step = warmed(second_difference(size), 2.0, size)
    monkeypatch.setattr(plans, "evaluated", None)
    v = np.cos(np.arange(size) ** 2.0)
    assert relative_error(step(v), heat(2.0, v)) < 1e-7


@pytest.mark.parametrize("method", ["chebyshev", "direct"])
@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200])
def test_a_vector_that_decays_far_more_than_the_first(method, scale):
    step = warmed(second_difference(300), 3.0, 300, method=method)
    mode = np.sin(np.pi * 300 * np.arange(1, 301) / 301)
    decay = np.exp(-12 * np.sin(np.pi * 300 / 602) ** 2)
    assert relative_error(step(scale * mode) / scale, decay * mode) < 1e-7


def test_a_fixed_exponential_declines_what_rounding_has_spoiled():
    fixed = warmed(np.array([[-50.0, 30], [50, -30]]), 1.0, 2)._ready.apply
    assert fixed(np.array([1 + 1e-12, -1])) is None
    assert np.allclose(fixed(np.array([2.0, -1])), [3 / 8, 5 / 8])


def test_a_vector_with_a_mode_outside_the_ellipse():
    rates = np.append(np.linspace(-4, 0, 999), -9)
    A = scipy.sparse.diags_array(rates).tocsr()
    step = xpexp.plan(A, 3.0, method="chebyshev", spectrum=xpexp.Ellipse(-2, 2))
    for _ in range(4):
        step(np.append(np.ones(999), 0))
    assert relative_error(step(np.ones(1000)), np.exp(3 * rates)) < 1e-7


@pytest.mark.parametrize("A", [second_difference(10), second_difference(500), -np.eye(10)])
@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_vector_that_is_not_finite(A, fault):
    step = warmed(A, 1.0, A.shape[0])
    with pytest.raises(ValueError, match="NaN or Inf"):
        step(np.append(np.ones(A.shape[0] - 1), fault))


def test_other_vectors_after_it_is_fixed():
    step = warmed(SKEWED, 0.7, 50)
    vectors = [*noise(3, 50)]
    flow = scipy.linalg.expm(0.7 * SKEWED)
    assert relative_error(step(*vectors), phi_sum(SKEWED, vectors, 0.7)) < 1e-7
    assert np.allclose(step @ noise(50, 3), flow @ noise(50, 3))
    assert np.allclose(step((1j * noise(100))[::2]), flow @ (1j * noise(100))[::2])
    assert np.allclose(step([1] * 50), flow.sum(axis=1))
    with pytest.raises(ValueError, match="length 49"):
        step(noise(49))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_it_keeps_its_own_copy(form):
    A, t = form(SKEWED.copy()), np.array(0.7)
    step = xpexp.plan(A, t)
    A *= 0
    t *= 0
    assert np.allclose(step(noise(50)), scipy.linalg.expm(0.7 * SKEWED) @ noise(50))


def test_a_function_that_changes():
    rate = [-1.0]
    step = warmed(lambda v: rate[0] * v[::-1], 1.0, 6)
    rate[0] = -2.0
    assert np.allclose(step(np.ones(6)), np.exp(-2))


@pytest.mark.parametrize(
    "form", [np.array, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
def test_scipy_takes_it(form):
    step = scipy.sparse.linalg.aslinearoperator(xpexp.plan(form(SKEWED), 0.4 + 0.1j))
    largest = scipy.sparse.linalg.svds(step, 1, v0=np.ones(50), tol=1e-5)[1]
    assert largest == pytest.approx(np.linalg.norm(scipy.linalg.expm((0.4 + 0.1j) * SKEWED), 2))


def test_a_diagonal():
    rates = np.linspace(-3, 1, 40) * (1 + 2j)
    step = warmed(xpexp.Diagonal(rates), 0.5, 40)
    assert np.allclose(step(1j * noise(40)), 1j * np.exp(rates / 2) * noise(40))
    assert np.allclose(step.rmatvec(noise(40)), np.exp(rates / 2).conj() * noise(40))


def test_it_pickles_and_is_shared_by_threads():
    step = pickle.loads(pickle.dumps(warmed(second_difference(400), 2.0, 400)))
    vectors = noise(40, 400)
    with ThreadPoolExecutor(4) as pool:
        for v, y in zip(vectors, pool.map(step, vectors), strict=True):
            assert relative_error(y, heat(2.0, v)) < 1e-7


def test_factors_are_made_once(monkeypatch):
    step = xpexp.plan(second_difference(500), 1e4, mass=2 * scipy.sparse.eye_array(500))
    step(noise(500))
    monkeypatch.setattr(xpexp.linalg.pencil.Pencil, "factorise", None)
    assert relative_error(step(1 + noise(500)), heat(5e3, 1 + noise(500))) < 1e-7


def test_single_precision_stays_single():
    step = xpexp.plan(second_difference(300).astype("f4"), 1.0)
    results = [step(noise(300).astype("f4")) for _ in range(3)]
    assert step.dtype == results[-1].dtype == np.float32
    assert relative_error(results[-1], heat(1.0, noise(300))) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": np.full((2, 2), np.nan)}, "NaN"),
        ({"A": np.ones((3, 2, 2))}, "call expmv"),
        ({"columns": False}, "call expmv"),
        ({"t": np.inf}, "finite"),
        ({"rtol": 1e-20}, "out of reach"),
        ({"workspace": xpexp.Workspace()}, "of its own"),
    ],
)
def test_a_fault_is_raised_at_once(arguments, message):
    with pytest.raises(ValueError, match=message):
        xpexp.plan(**{"A": np.eye(2), "t": 1.0} | arguments)


def test_several_times_are_no_matrix():
    step = xpexp.plan(-np.eye(2), [1, 2])
    assert np.allclose(step(np.ones(2))[:, 0], np.exp([-1, -2]))
    with pytest.raises(ValueError, match="no matrix"):
        step @ np.ones(2)


def test_on_every_backend(backend):
    step = xpexp.plan(second_difference(60), 0.5, backend=backend, method="chebyshev")
    y = backend.asarray(noise(60))
    for _ in range(4):
        y = step(y)
    assert relative_error(backend.to_host(y), heat(2.0, noise(60))) < 1e-7


def test_a_gradient_through_it():
    torch = pytest.importorskip("torch")
    A = torch.tensor(SKEWED.real[:6, :6], requires_grad=True)
    step, v = xpexp.plan(A, 0.3), torch.tensor(noise(6))
    step(step(step(v))).sum().backward()
    (expected,) = torch.autograd.grad((torch.linalg.matrix_exp(0.9 * A) @ v).sum(), A)
    assert torch.allclose(A.grad, expected, atol=1e-7)


@pytest.mark.parametrize("coupling", [0, 1e-30])
@pytest.mark.parametrize(("dtype", "rate", "size"), [("f4", -110, 1e19), ("f8", -800, 1e200)])
def test_an_exponential_that_underflows_where_the_result_does_not(coupling, dtype, rate, size):
    A, v = np.array([[rate, coupling], [0, rate]], dtype), np.full(2, size, dtype)
    expected = np.exp(rate + np.log(size))
    assert np.allclose(xpexp.expmv(A, v), expected, rtol=1e-4, atol=0)
    step = xpexp.plan(A)
    assert np.allclose([step(v) for _ in range(3)], expected, rtol=1e-4, atol=0)


def test_scipy_finds_the_dtype_of_an_operator_that_has_none():
    class Turning:
        shape = 2, 2

        def matvec(self, v):
            return 1j * v

    assert scipy.sparse.linalg.aslinearoperator(xpexp.plan(Turning())).dtype == complex


def test_vectors_with_more_digits_than_the_matrix():
    step = xpexp.plan(-np.eye(2, dtype="f4"), rtol=1e-12)
    assert np.allclose(step(np.ones(2)), np.exp(-1), rtol=1e-11)


def full_calls(step, vectors, monkeypatch):
    """The numbers of the calls that were not served by the fixed form."""
    found = []
    evaluated = plans.evaluated
    monkeypatch.setattr(plans, "evaluated", lambda c: found.append(step._calls) or evaluated(c))
    for v in vectors:
        step(v)
    return found


@pytest.mark.host_only
def test_a_series_is_reviewed_once(monkeypatch):
    step = xpexp.plan(second_difference(2000), 2.0, method="chebyshev")
    first, second = full_calls(step, [noise(2000)] * 2100, monkeypatch)
    assert first == 1 and second >= 128


@pytest.mark.host_only
def test_a_dearer_form_takes_over_once_it_is_repaid(monkeypatch):
    step = xpexp.plan(second_difference(150), 2.0)
    kinds = []
    for _ in range(300):
        step(noise(150))
        kinds.append(type(step._ready.apply).__name__)
    assert (kinds[0], kinds[-1]) == ("FixedSeries", "FixedExponential")


@pytest.mark.host_only
def test_it_is_fixed_again_for_another_kind_of_vector(monkeypatch):
    step = xpexp.plan(second_difference(2000), 2.0, method="chebyshev")
    assert full_calls(step, [noise(2000), *[1j * noise(2000)] * 9], monkeypatch) == [1, 2, 3, 4]


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_the_adjoint_of_a_librarys_sparse_matrix(library):
    A = (np.eye(6, k=1) * 1j - np.eye(6)).astype(np.complex64)
    v = noise(6, dtype=np.complex64)
    if library == "torch":
        torch = pytest.importorskip("torch")
        with warnings.catch_warnings(action="ignore"):
            matrix = torch.asarray(A).to_sparse_csr()
        vector = torch.asarray(v)
    else:
        sparse = pytest.importorskip("jax.experimental.sparse")
        matrix = sparse.BCOO.fromdense(A)
        vector = xpexp.get_backend("jax").asarray(v)
    y = xpexp.plan(matrix).rmatvec(vector)
    assert np.allclose(np.asarray(y), scipy.linalg.expm(A).conj().T @ v, atol=1e-5)


def test_it_pickles_with_a_backend_object():
    step = pickle.loads(pickle.dumps(xpexp.plan(-np.eye(2), backend=xpexp.get_backend("numpy"))))
    assert np.allclose(step(np.ones(2)), np.exp(-1))


def test_its_copies_stay_on_their_gpu(device, simulated):
    with device.cupy.cuda.Device(1):
        A = device.cupy.asarray(-np.eye(30))
        v = device.cupy.ones(30)
        device.cupy.cuda.Device().synchronize()
    step = xpexp.plan(A)
    for y in step(v), step.rmatvec(v):
        assert y.device.id == 1
        assert np.allclose(y.get(), np.exp(-1))


def test_it_may_be_made_on_one_stream_and_called_on_another(device, simulated):
    cupy = device.cupy
    t = cupy.asarray(1.0)
    v = cupy.ones(30)
    cupy.cuda.Device().synchronize()
    with cupy.cuda.Stream(non_blocking=True):
        step = xpexp.plan(lambda x: -x, t)
    with cupy.cuda.Stream(non_blocking=True):
        assert np.allclose(step(v).get(), np.exp(-1))
