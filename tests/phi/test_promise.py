"""phiv is within ten times its tolerance, over kinds of operator, scale, order, time and dtype."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given
from hypothesis import strategies as st

import xpexp
from tests.equipment.truth import (
    heat,
    noise,
    phi_sum,
    relative_error,
    second_difference,
)


def operator(kind, n, seed):
    """Of norm about 1."""
    rng, L = np.random.default_rng(seed), second_difference(n).toarray() / 4
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    upper = np.triu(rng.normal(size=(n, n)), 1) / np.sqrt(n)
    return {
        "diffusive": L,
        "graded": Q @ np.diag(-np.geomspace(1e-5, 1, n)) @ Q.T,
        "few eigenvalues": Q @ np.diag(rng.choice([0, -0.01, -1], n)) @ Q.T,
        "diagonal": np.diag(-(rng.random(n) ** 4)),
        "rotation": (upper - upper.T) / 2,
        "schrodinger": 1j * L,
        "advective": L / 5 + (np.eye(n, k=1) - np.eye(n, k=-1)) / 10,
        "defective": np.eye(n, k=1) / 2 - np.eye(n) / 2,
        "non-normal": L + upper / 30,
        "unstable": L + np.eye(n) / 30,
    }[kind]


KINDS = ["diffusive", "graded", "few eigenvalues", "diagonal", "rotation", "schrodinger"]
KINDS += ["advective", "defective", "non-normal", "unstable"]


@pytest.mark.parametrize("method", ["auto", "krylov", "chebyshev", "direct", "phipm"])
@given(
    kind=st.sampled_from(KINDS),
    n=st.sampled_from([1, 2, 7, 30, 50]),
    norm=st.sampled_from([1e-9, 0.3, 8, 60, 400]),
    present=st.lists(st.booleans(), max_size=4),
    times=st.lists(
        st.sampled_from([1, 0.7, 0.31, 1e-4, -0.01, 0.5 + 0.01j]), min_size=1, max_size=3
    ),
    single=st.booleans(),
    digits=st.integers(3, 10),
    scales=st.tuples(st.integers(-1, 1), st.integers(-1, 1)),
    free=st.booleans(),
    seed=st.integers(0, 99),
)
def test_within_tolerance(
    method, kind, n, norm, present, times, single, digits, scales, free, seed
):
    A = norm * operator(kind, n, seed)
    vectors = [noise(n, seed=seed + k) if keep else None for k, keep in enumerate([*present, True])]
    rtol = 10.0 ** -(min(digits, 4) if single else digits)
    if single:
        A = A.astype("complex64" if kind == "schrodinger" else "float32")
        vectors = [v if v is None else v.astype("float32") for v in vectors]
    expected = phi_sum(A, vectors, times)
    # Powers of two change the units of time and of the vectors exactly.
    clock, size = (
        2.0 ** (s * r) for s, r in zip(scales, (12, 30) if single else (100, 500), strict=True)
    )
    assume(not single or np.abs(expected * size).max(axis=1).min() > 1e-30)
    scaled = [v if v is None else v * (size * clock**k) for k, v in enumerate(vectors)]
    matrix = A * clock
    try:
        y = xpexp.phiv(
            matrix.__matmul__ if free else matrix,
            scaled,
            np.divide(times, clock),
            rtol=rtol,
            method=method,
        ).y
    except xpexp.ConvergenceError:
        # Only where rounding is a fair excuse. The paper's routine multiplies it by ‖tA‖^p.
        decay = np.min(np.linalg.norm(expected, axis=1) / np.abs(times) ** (len(vectors) - 1))
        growth = max(norm, 1) ** (len(vectors) if method == "phipm" else 1)
        assert np.finfo(A.dtype).eps * growth * np.sqrt(n) / min(decay, 1) > rtol / 10
    else:
        assert np.finfo(y.dtype).bits == (32 if single else 64)
        assert relative_error(y.astype(complex) / size, expected) <= 10 * rtol


@pytest.mark.parametrize("method", ["auto", "krylov", "lanczos", "chebyshev"])
@pytest.mark.parametrize("factor", [1, 1j, 0.1 - 1j])
def test_large_operators(method, factor):
    v, times = noise(20_000), factor * np.array([3.0, 150.0])
    result = xpexp.phiv(second_difference(20_000), [v], times, method=method)
    assert relative_error(result.y, heat(times, v)) < 1e-7
    if np.imag(factor * factor) == 0:
        assert result.stats.method == {"auto": "chebyshev", "krylov": "lanczos"}.get(method, method)


@pytest.mark.parametrize("method", ["krylov", "lanczos", "chebyshev", "phipm"])
@pytest.mark.parametrize("weight", [1e-3, 1e-6])
def test_a_faint_mode_that_comes_to_dominate(method, weight):
    rates, v = np.append(np.linspace(-3000, -1, 999), 20), np.append(noise(999), weight)
    y = xpexp.expmv(lambda x: rates * x, v, rtol=1e-6, method=method)
    assert relative_error(y, np.exp(rates) * v) < 1e-5


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
@pytest.mark.parametrize("blur", [0, 1e-13, 1e-9])
@pytest.mark.parametrize("method", ["krylov", "lanczos", "phipm"])
def test_one_near_breakdown_after_another(method, blur, rtol):
    for seed in range(8):
        A = 400 * (operator("few eigenvalues", 50, seed) + blur * operator("diffusive", 50, 0))
        v = noise(50, seed=seed)
        result = xpexp.phiv(A, [v], rtol=rtol, method=method)
        assert relative_error(result.y[None], phi_sum(A, [v], [1])) < 10 * rtol
        assert result.stats.matvecs < 200


@pytest.mark.parametrize("method", ["auto", "krylov", "chebyshev"])
def test_a_result_far_smaller_than_its_vector(method):
    A, v = second_difference(400) - 3 * scipy.sparse.eye_array(400), noise(400)
    y = xpexp.expmv(A, v, [1, 100], method=method)
    assert relative_error(y, heat(np.array([1, 100]), v) * np.exp([[-3], [-300]])) < 1e-7


@pytest.mark.parametrize("method", ["auto", "krylov", "chebyshev"])
def test_a_result_lost_in_rounding_is_refused(method):
    A, v = second_difference(200), np.sin(np.pi * 150 * np.arange(1, 201) / 201) + 1e-13
    with pytest.raises(xpexp.ConvergenceError, match="set atol"):
        xpexp.expmv(A, v, 20.0, method=method)
    assert (
        np.linalg.norm(xpexp.expmv(A, v, 20.0, atol=1e-12, method=method) - heat(20.0, v)) < 1e-11
    )


def test_chebyshev_on_long_imaginary_intervals():
    """Its coefficients come from a transform, whose length must keep ahead of the degree."""
    A, v = second_difference(300), noise(300)
    for t in 1j * np.arange(20, 260, 7):
        y = xpexp.expmv(A, v, t, method="chebyshev", spectrum=xpexp.Ellipse(-2, 2), rtol=1e-10)
        assert relative_error(y, heat(t, v)) < 1e-9
