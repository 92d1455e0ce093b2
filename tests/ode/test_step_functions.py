"""The φ functions that serve a run of steps: series, bands and small matrices."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import xpexp
from tests.equipment.truth import noise, second_difference
from tests.ode.problems import Queueing
from xpexp.linalg.phi_dense import doubling_table, expm, one_norm, table_action
from xpexp.linalg.phi_scalar import phi_table
from xpexp.ode.tolerance import Tolerance
from xpexp.phi import Problem, step_series
from xpexp.phi.checks import Checks, Unconfirmed
from xpexp.phi.methods.rational.estimate import diagonalise, in_modes
from xpexp.phi.step_bands import BandFunctions
from xpexp.phi.step_functions import Action, weight_table
from xpexp.phi.step_series import SeriesFunctions
from xpexp.phi.step_solver import StepSolver
from xpexp_numpy import compiled

HOST = xpexp.get_backend("numpy")
ACTION = Action(weight_table({1: [1], 3: [0, 4, -1], 4: [0, -6, 2]}), (0.3, 1.0), "stage")
needs_kernels = pytest.mark.skipif(compiled.kernels is None, reason="the kernels are not built")


def band(size, width, skew, seed):
    """A dissipative matrix, with its unknowns in any order if the seed is odd."""
    rng = np.random.default_rng(seed)
    links = [rng.uniform(0.5, 1, size - k) for k in range(1, width + 1)]
    upper = scipy.sparse.diags_array(links, offsets=range(1, width + 1))
    matrix = (1 + skew) * upper + (1 - skew) * upper.T
    matrix = (matrix - scipy.sparse.diags_array(matrix.sum(axis=0))).tocsr()
    order = rng.permutation(size) if seed % 2 else np.arange(size)
    return matrix[order][:, order].tocsr()


def exact(matrix, h, action, sources):
    size = matrix.shape[0]
    weighted = action.weights @ np.array(sources)
    order = len(weighted) - 1
    bordered = np.eye(size + order, k=1)
    bordered[:size] = 0
    bordered[:size, :size] = h * matrix.toarray()
    bordered[:size, size:] = h * weighted[:0:-1].T
    return [expm(s * bordered)[:size, -1] for s in action.fractions]


def functions_of(solver, matrix, h, atol, backend=HOST):
    operator = backend.sparse(matrix, float)
    return solver.step_functions(Problem(operator, h, [None], [1.0], atol, uses=3))


@needs_kernels
@settings(max_examples=25)
@given(
    phi=st.sampled_from(["rational", "chebyshev"]),
    width=st.integers(1, 4),
    skew=st.sampled_from([0, 0.01]),
    h=st.floats(0.01, 30),
    digits=st.integers(3, 6),
    seed=st.integers(0, 99),
)
def test_an_action_meets_its_tolerance(phi, width, skew, h, digits, seed):
    matrix = band(40, width, skew, seed)
    sources = [*np.random.default_rng(seed).normal(size=(3, 40)) / 40]
    atol = h * 10.0**-digits
    functions = functions_of(StepSolver(phi), matrix, h, atol)
    assert type(functions) is (BandFunctions if phi == "rational" else SeriesFunctions)
    misses = np.subtract(functions.each(ACTION, sources), exact(matrix, h, ACTION, sources))
    assert np.linalg.norm(misses, axis=1).max() <= (12 if phi == "rational" else 2) * atol


@needs_kernels
@pytest.mark.parametrize(("skew", "h", "atol"), [(1.0, 40.0, 1e-7), (0.0, 1e9, 1e-3)])
def test_a_band_hands_over_oscillations_and_solves_that_need_refining(skew, h, atol):
    ring = scipy.sparse.csr_array(np.roll(np.eye(60), 1, axis=0))
    matrix = (1 - skew) * (ring + ring.T - 2 * scipy.sparse.eye_array(60)) + skew * (ring - ring.T)
    action = Action(weight_table({1: [1]}))
    source = noise(60) - noise(60).mean() + (1 - skew)
    functions = functions_of(StepSolver("rational"), matrix.tocsr(), h, atol)
    assert type(functions) is BandFunctions
    [found] = functions.each(action, [source])
    if skew:
        [expected] = exact(matrix, h, action, [source])
    else:
        expected = h - np.linalg.pinv(matrix.toarray(), rcond=1e-10) @ source
    assert np.linalg.norm(found - expected) <= 12 * atol + functions.missed


@pytest.mark.parametrize("form", ["jac", "linear"])
def test_a_series_keeps_a_linear_invariant(form):
    matrix = 5 * band(200, 2, 0.01, 0)

    def jac(t, y):
        return matrix @ scipy.sparse.diags_array(1 + y / 5)

    options = {"fun": lambda t, y: matrix @ (y + y * y / 10), "jac": jac}
    if form == "linear":
        options = {"fun": lambda t, y: matrix @ (y * y / 10), "linear": matrix}
    y0 = 1 + noise(200) / 3
    sol = xpexp.solve_ivp(t_span=(0, 1), y0=y0, phi="chebyshev", rtol=1e-3, **options)
    assert sol.y[:, -1].sum() == pytest.approx(y0.sum(), rel=1e-12)


@pytest.mark.parametrize("is_put_off", [False, True])
def test_a_spectrum_that_has_left_its_ellipse(is_put_off):
    solver = StepSolver("chebyshev")
    matrix = band(40, 1, 0, 0)
    sources = [*noise(3, 40)]
    functions_of(solver, matrix, 20.0, 1e-6)
    functions = functions_of(solver, 1.4 * matrix, 20.0, 1e-6)
    if is_put_off:
        functions.checks = Checks(HOST, is_open=True)
        functions.each(ACTION, sources)
        with pytest.raises(Unconfirmed):
            functions.checks.close()
    misses = np.subtract(functions.each(ACTION, sources), exact(1.4 * matrix, 20, ACTION, sources))
    assert np.linalg.norm(misses) < 1e-5


def allen_cahn(size=60):
    diffusion = (30 * second_difference(size)).tocsr()

    def fun(t, u):
        return diffusion @ u + u - u**3 + 5 * np.exp(-100 * (t - 1) ** 2)

    def jac(t, u):
        return (diffusion + scipy.sparse.diags_array(1 - 3 * u * u)).tocsr()

    y0 = 0.1 * np.sin(np.linspace(0, 9, size))
    truth = scipy.integrate.solve_ivp(fun, (0, 2), y0, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    return fun, jac, y0, truth


@pytest.mark.parametrize("margin", [8.0, 1e-6])
def test_a_step_whose_guess_was_wrong_is_taken_again(monkeypatch, margin):
    monkeypatch.setattr(step_series, "_GUESS_MARGIN", margin)
    fun, jac, y0, truth = allen_cahn()
    options = {"jac": jac, "phi": "chebyshev", "rtol": 1e-6, "atol": 1e-8}
    sol = xpexp.solve_ivp(fun, (0, 2), y0, backend=Queueing(), **options)
    assert np.allclose(sol.y[:, -1], truth, rtol=0, atol=1e-6)
    assert sol.nsteps <= 1.1 * xpexp.solve_ivp(fun, (0, 2), y0, **options).nsteps
    assert (sol.njev > 1.5 * sol.nsteps) == (margin < 1)


def test_a_jacobian_on_a_device_whose_entries_move(device):
    """The count of entries stays, so only their indices show it."""
    first = scipy.sparse.csr_array(-scipy.sparse.eye_array(30) + scipy.sparse.eye_array(30, k=1))
    matrices = [device.sparse(first, float), device.sparse(first.T.tocsr(), float)]

    def matrix(t):
        return matrices[t > 0.5]

    sol = xpexp.solve_ivp(
        lambda t, y: matrix(t) @ y,
        (0, 1),
        device.asarray(noise(30)),
        jac=lambda t, y: matrix(t).native,
        breaks=[0.5],
        phi="chebyshev",
        autonomous=True,
        rtol=1e-7,
    )
    expected = expm(first.T.toarray() / 2) @ expm(first.toarray() / 2) @ noise(30)
    assert np.allclose(device.to_host(sol.y)[:, -1], expected, rtol=0, atol=1e-6)
    assert sol.nsteps < 12


@needs_kernels
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize(("size", "is_uneven"), [(3, False), (2500, True)])
def test_the_fused_norm(size, dtype, is_uneven):
    *states, x = noise(3, size, dtype=dtype)
    atol = abs(states[0] * x) + 0.1 if is_uneven else 0.1
    fused = Tolerance(HOST, 0.3, atol, size)
    portable = Tolerance(xpexp.backend.Backend(np), 0.3, atol, size)
    close = 30 * float(np.finfo(dtype).eps)
    for error in x, x * float(np.finfo(dtype).max) ** 0.9:
        with HOST.working():
            expected = portable.about(*states)(error)
        assert fused.about(*states)(error) == pytest.approx(expected, rel=close)
    assert fused.as_norm(x) == pytest.approx(portable.as_norm(x), rel=close)
    x[-1] = np.nan
    assert np.isnan([fused.about(*states)(x), fused.about(x, *states)(states[0])]).all()


@pytest.mark.parametrize("dtype", [float, np.longdouble])
@pytest.mark.parametrize("size", range(1, 14))
def test_the_tables_of_every_small_size(size, dtype):
    matrix = (50 * (noise(size, size) - size * np.eye(size))).astype(dtype)
    norm = one_norm(matrix)
    assert norm == pytest.approx(one_norm.__wrapped__(matrix))
    [table] = doubling_table(matrix, norm, 0.9, 4, 0)
    assert np.allclose(table, doubling_table.__wrapped__(matrix, norm, 0.9, 4, 0)[0], 1e-9, 1e-15)
    arguments = table, noise(5, 4), -0.7, [noise(size), None, noise(size) ** 2], 0.9
    assert np.allclose(table_action(*arguments), table_action.__wrapped__(*arguments), 1e-10)


def test_the_exponential_of_real_numbers_at_the_ends_of_its_range():
    z = np.array([-np.inf, -800, -745, -720, -700, 700, 709.7, 710, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(phi_table(z, 0)[0], np.exp(z), rtol=5e-16, atol=1e-323)
        dense = np.linspace(-700, 700, 10_001)
        np.testing.assert_allclose(phi_table(dense, 1)[0], np.exp(dense), rtol=1e-15)


@needs_kernels
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [1, 2, 5, 12])
def test_the_fused_factors_of_a_band(width, dtype):
    bands = noise(2 * width + 1, 30, dtype=dtype)
    assert compiled.kernels.band_lu(bands) is None
    bands[width] += 8 * width
    lower, upper, inverse = compiled.kernels.band_lu(bands)
    x = compiled.kernels.band_sweeps(lower, upper, inverse, None, noise(30, dtype=dtype))
    assert np.allclose(x, scipy.linalg.solve_banded((width, width), bands, noise(30, dtype=dtype)))


@needs_kernels
@settings(max_examples=60)
@given(size=st.integers(1, 16), is_symmetric=st.booleans(), seed=st.integers(0, 10**6))
def test_the_fused_modes_of_a_hessenberg_matrix(size, is_symmetric, seed):
    entries = np.random.default_rng(seed).normal(size=(size, size)) / (9 * size**0.5)
    matrix = scipy.linalg.hessenberg(0.6 * np.eye(size) + entries + is_symmetric * entries.T)
    fused = compiled.kernels.hessenberg_modes(np.pad(matrix, (0, 2)), size, 0.125, 2.0**-52)
    lapack = diagonalise(matrix, 0.125, 2.0**-52)
    function = np.array([1, -2, 0.5]), (0.1, 1.0), True
    found = in_modes(*fused[:2], *function)[0]
    assert np.allclose(found, in_modes(*lapack[:2], *function)[0], 1e-10, 1e-11)
    assert fused[2] == pytest.approx(lapack.condition)


@needs_kernels
@pytest.mark.parametrize("returned", [np.array, list, lambda x: np.array(x)[::-1].copy()[::-1]])
@pytest.mark.parametrize("autonomous", [True, False])
def test_a_small_system_takes_the_same_steps_fused_or_not(returned, autonomous):
    def run(backend):
        def fun(t, y):
            rates = [y[1], 5 * (1 - y[0] ** 2) * y[1] - y[0] + (0 if autonomous else np.sin(t))]
            y[:] = np.nan
            return returned(rates)

        def jac(t, y):
            return np.array([[0, -10 * y[0] * y[1] - 1], [1, 5 * (1 - y[0] ** 2)]]).T

        options = {"jac": jac, "autonomous": autonomous, "rtol": 1e-4, "backend": backend}
        return xpexp.solve_ivp(fun, (0, 6), [2.0, 0], **options)

    fused = run(HOST)
    portable = run(Queueing())
    assert fused.nsteps == portable.nsteps
    assert np.allclose(fused.y, portable.y, 1e-7, 1e-7)
