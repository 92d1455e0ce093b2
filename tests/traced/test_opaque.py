"""`expmv` and `phiv` on stored matrices, which run on the host."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import noise, second_difference
from xpexp.autodiff.traced import opaque

from .conftest import host

N = 6
A = scipy.sparse.coo_array(second_difference(N) + scipy.sparse.eye_array(N, k=2))
DENSE = A.toarray()


@pytest.fixture
def calls(monkeypatch):
    """The shapes of the vector and the times in each call of the solver."""
    seen = []
    evaluate = opaque.evaluate

    def counted(call):
        seen.append((call.vectors[0].shape, np.shape(call.t)))
        return evaluate(call)

    monkeypatch.setattr(opaque, "evaluate", counted)
    return seen


def test_vmap_makes_one_call_on_a_block_and_a_list_of_times(quick_lib, calls):
    lib = quick_lib
    vmap = lib.func.vmap
    V = noise(4, N)
    times = np.array([0.5, -0.2, 0.0])
    of_times = vmap(lambda v, t: xpexp.expmv(A, v, t), (None, 0))
    found = vmap(of_times, (0, None))(lib.array(V), lib.array(times))
    exact = [[scipy.linalg.expm(t * DENSE) @ v for t in times] for v in V]
    assert np.allclose(host(found), exact)
    assert calls == [((N, 4), (3,))]


def test_a_miss_is_nan_for_that_member_alone(quick_lib):
    lib = quick_lib
    V = noise(3, N)
    V[1, 0] = np.nan
    y = host(lib.func.vmap(lambda v: xpexp.expmv(A, v))(lib.array(V)))
    assert np.isnan(y[1]).all()
    assert np.allclose(y[::2], V[::2] @ scipy.linalg.expm(DENSE).T)

    slope = lib.func.grad(lambda t: xpexp.expmv(A, lib.array(V[0]), t)[0])
    slopes = host(lib.func.vmap(slope)(lib.array([1.0, -1e3])))
    assert slopes[0] == pytest.approx((DENSE @ scipy.linalg.expm(DENSE) @ V[0])[0])
    assert np.isnan(slopes[1])


@pytest.mark.parametrize("axes", [(None, 0, None), (None, None, 0), (0, 0, 0), (0, None, None)])
def test_derivatives_inside_and_outside_vmap(lib, axes):
    def f(M, v, t):
        return xpexp.phiv(M, [v, None, v], t, rtol=1e-12, method="krylov").y

    one = noise(3, 3, dtype=complex), noise(3, 2, seed=1), np.array([0.3, 0.7])
    inputs = [
        x if axis is None else np.stack([x, -0.5 * x]) for x, axis in zip(one, axes, strict=True)
    ]
    lib.check(lib.func.vmap(f, axes), inputs)

    gradient = lib.func.grad(lambda *x: f(*x).real.sum(), (0, 1, 2))
    found = lib.func.vmap(gradient, axes)(*map(lib.array, inputs))
    for each, alone in zip(found, gradient(*map(lib.array, one)), strict=True):
        assert np.allclose(host(each[0]), host(alone), atol=1e-9)


def test_a_sparse_and_a_diagonal_matrix_of_the_librarys(lib):
    def f(values, d, V):
        def each(v):
            y = xpexp.expmv(lib.sparse(values, A), v, rtol=1e-12)
            return xpexp.expmv(xpexp.Diagonal(d), y, 0.5j, rtol=1e-12)

        return lib.func.vmap(each)(V)

    inputs = A.data, noise(N), noise(2, N)
    exact = np.exp(0.5j * inputs[1]) * (inputs[2] @ scipy.linalg.expm(DENSE).T)
    assert np.allclose(host(f(*map(lib.array, inputs))), exact)
    if lib.name == "jax":
        lib.check(lib.staged(f), inputs)
    else:  # torch's sparse tensors have no forward mode
        tracked = [lib.array(x).requires_grad_() for x in inputs]
        assert lib.torch.autograd.gradcheck(f, tracked, fast_mode=True)


@pytest.mark.parametrize(
    "transform", ["jit", pytest.param("scan", marks=pytest.mark.slow), "checkpoint"]
)
def test_check_grads_under_each_transform_of_jax(jax, transform):
    def f(v, t):
        return xpexp.expmv(A, v, t, rtol=1e-12)

    def scanned(v, t):
        return jax.jax.lax.scan(lambda v, _: (f(v, t / 2), None), v, length=2)[0]

    g = {"jit": jax.jax.jit(f), "scan": scanned, "checkpoint": jax.jax.checkpoint(f)}[transform]
    v = noise(N)
    assert np.allclose(g(jax.array(v), 0.4), scipy.linalg.expm(0.4 * DENSE) @ v)
    jax.check(g, (v, 0.4))


@pytest.mark.slow
def test_a_padded_matrix_whose_pattern_is_traced_and_a_plan(jax):
    from jax.experimental.sparse import BCOO, BCSR

    v = jax.array(noise(N))
    exact = scipy.linalg.expm(DENSE) @ noise(N)
    for kind in BCOO, BCSR:
        matrix = kind.fromdense(DENSE, nse=A.nnz + 3)
        assert np.allclose(jax.jax.jit(xpexp.expmv)(matrix, v), exact)
    step = xpexp.plan(A)
    assert np.allclose(jax.jax.jit(lambda v: step(v))(v), exact)
    observed = jax.jax.jit(lambda v: xpexp.expmv(A, v, [0, 1], observe=lambda y: y[0] ** 2))(v)
    assert np.allclose(observed, [v[0] ** 2, exact[0] ** 2])


def test_a_second_derivative_is_refused_in_every_mode(quick_lib):
    lib = quick_lib
    v = lib.array(noise(N))
    for outer in lib.func.jacfwd, lib.func.jacrev:
        for inner in lib.func.jacfwd, lib.func.jacrev:
            with pytest.raises(xpexp.DerivativeError, match="first derivatives only"):
                outer(inner(lambda t: xpexp.expmv(A, v, t).sum()))(lib.array(0.5))


def test_a_wrong_call_raises_as_it_is_traced(quick_lib):
    lib = quick_lib
    faults = {
        "must have the shape": lambda v: xpexp.expmv(A, v[1:]),
        "one shape": lambda v: xpexp.phiv(A, [v, v[1:]]).y,
        "out of reach": lambda v: xpexp.expmv(A, v, rtol=1e-20),
        "known by its product alone.*stored matrix": lambda v: xpexp.expmv(lambda x: -x, v),
        "mass=": lambda v: xpexp.expmv(A, v, mass=DENSE),
    }
    for words, f in faults.items():
        with pytest.raises(xpexp.XpexpError, match=words):
            lib.staged(f)(lib.array(noise(N)))
