"""The caller's objects: nothing writes to them, relies on them staying, or takes them on trust."""

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference
from tests.generated.forms import Inputs

N = 80
L, V = second_difference(N), noise(N)


@pytest.mark.parametrize("method", ["krylov", "chebyshev", "rational", "direct"])
@pytest.mark.parametrize("seed", range(3))
def test_a_mass_matrix_on_the_operators_own_pattern(backend, method, seed):
    inputs, weights = Inputs(seed), 1 + noise(N) ** 2
    K, M = inputs.on_one_pattern(L, weights)
    y = xpexp.expmv(K, V, 3.0, mass=M, method=method, backend=backend)
    assert relative_error(backend.to_host(y), phi_sum(L / weights[:, None], [V], 3.0)) < 1e-7
    inputs.check()


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("shift", [1, -1])
def test_indices_that_do_not_count_from_zero(form, shift):
    A = L.asformat(form, copy=True)
    (A.col if form == "coo" else A.indices)[...] += shift
    with pytest.raises(ValueError, match="indices count from 0"):
        xpexp.expmv(A, V)
    with pytest.raises(ValueError, match="indices count from 0"):
        xpexp.solve_ivp(lambda t, y: -y, (0, 1), V, jac=lambda t, y: A)


def test_row_starts_that_run_backwards():
    A = L.copy()
    A.indptr[[3, 4]] = A.indptr[[4, 3]]
    with pytest.raises(ValueError, match="indptr must rise"):
        xpexp.expmv(A, V)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (lambda x: L @ x + np.eye(1, N)[0], "does not map zero to zero"),
        (lambda x: L @ x - x**3, "differs from"),
        (lambda x: L @ np.maximum(x, 0), "differs from"),
    ],
)
def test_a_function_that_is_not_linear(A, message):
    for solve in [
        lambda: xpexp.expmv(A, V),
        lambda: xpexp.solve_ivp(lambda t, y: 0 * y, (0, 1), V, linear=A),
        lambda: xpexp.propagate([(A, np.cos)], (0, 1), V),
        lambda: xpexp.propagate(lambda t: A, (0, 1), V),
    ]:
        with pytest.raises(ValueError, match=message):
            solve()


def test_a_product_in_lower_precision():
    def product(x):
        return (L @ x).astype(np.float32)

    with pytest.warns(xpexp.AccuracyWarning, match="returns float32"):
        xpexp.expmv(product, V, 30.0, rtol=1e-10)
    assert relative_error(xpexp.expmv(product, V, rtol=1e-4), heat(1.0, V)) < 1e-3


class Seconds(np.ndarray):
    unit = "s"


def test_a_unit_is_not_dropped_in_silence():
    t = np.array(2.0).view(Seconds)
    for solve in [
        lambda: xpexp.expmv(L, V, t),
        lambda: xpexp.solve_ivp(lambda t, y: -y, (0, t), [1.0]),
        lambda: xpexp.solve_ivp(lambda t, y: -y, (0, 2), [1.0], dt=t),
    ]:
        with pytest.warns(xpexp.AccuracyWarning, match="has the unit s"):
            solve()
    with pytest.raises(TypeError, match="real numbers"):
        xpexp.solve_ivp(lambda t, y: -y, (0, np.timedelta64(5, "ns")), [1.0])


def test_labelled_arrays():
    xarray = pytest.importorskip("xarray")
    y = xpexp.expmv(xarray.DataArray(L.toarray()), xarray.DataArray(V))
    assert relative_error(y, heat(1.0, V)) < 1e-7


def test_one_workspace_in_nested_calls():
    options = {"workspace": xpexp.Workspace(), "method": "krylov"}
    y = xpexp.expmv(lambda x: xpexp.expmv(L, x, rtol=1e-13, **options), V, **options)
    exponential = phi_sum(L, [np.eye(N)], 1.0)
    assert relative_error(y, phi_sum(exponential, [V], 1.0)) < 1e-7


def test_inputs_that_the_callers_code_changes_during_the_call():
    A, v = scipy.sparse.csr_array(L, copy=True), V.copy()

    def spoil(done):
        A.data[:] = v[:] = np.nan

    y = xpexp.expmv(A, v, [3000.0, -1.0], method="krylov", progress=spoil)
    assert relative_error(y, heat(np.array([3000.0, -1.0]), V)) < 1e-7


@pytest.mark.parametrize(
    ("A", "v", "t", "cause"),
    [
        (L, np.sin(np.pi * 70 * np.arange(1, N + 1) / (N + 1)) + 1e-13, 20.0, "far smaller"),
        (np.array([[0, 1e12], [-1e12, 0]]), np.ones(2), 1.0, "‖tA‖ is very large"),
    ],
)
def test_a_refusal_names_its_cause(A, v, t, cause):
    with pytest.raises(xpexp.ConvergenceError, match=cause):
        xpexp.expmv(A, v, t)


def test_a_threshold_that_only_the_result_passes():
    def drained(h):
        return second_difference(50) @ h - np.maximum(h - 20, 0)

    with pytest.raises(ValueError, match="not linear"):
        xpexp.phiv(drained, [None, np.ones(50)], 100.0)
    with pytest.raises(ValueError, match="not linear"):
        xpexp.solve_ivp(lambda t, h: np.ones(50), (0, 100), np.zeros(50), linear=drained)


def test_a_workspace_does_not_hide_an_inexact_product():
    def single(x):
        return (second_difference(50).astype("f4") @ x.astype("f4")).astype(float)

    kept = xpexp.Workspace()
    xpexp.expmv(single, noise(50), rtol=1e-4, workspace=kept)
    with pytest.warns(xpexp.AccuracyWarning, match="linear only to"):
        xpexp.expmv(single, noise(50), rtol=1e-11, workspace=kept)


def test_a_stored_matrix_is_not_asked_for_again(monkeypatch):
    monkeypatch.setattr(xpexp.phi.march, "_FORECAST_EVERY", 1)
    with pytest.raises(xpexp.ConvergenceError, match="even by the rational method"):
        xpexp.expmv(second_difference(300), noise(300), 1e12j, method="rational")
