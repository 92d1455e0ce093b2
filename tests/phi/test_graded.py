"""Rates over many decades: burnup, decay chains and penalties."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats

import xpexp
from tests.equipment.models import burnup, by_contour, line
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference
from tests.generated.exact import exact_phi_sum
from xpexp.linalg.graph import tidy
from xpexp.linalg.oscillation import Oscillations, has_slow_cycles
from xpexp.phi.methods.resolvent import series

YEAR = 365.25 * 86400


def beside_a_fast_rate(block, size=200):
    """A graded matrix that starts with this block."""
    rates = np.geomspace(1e-2, 1e25, size)
    chain = scipy.sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1])
    return scipy.sparse.block_diag([block, chain], "csr")


def test_a_burnup_step_takes_one_real_factorisation(backend):
    A, fuel = burnup(300)
    result = xpexp.phiv(A, [fuel], 3 * YEAR, backend=backend)
    y, expected = backend.to_host(result.y), by_contour(A, fuel, 3 * YEAR)
    assert (result.stats.method, result.stats.factorisations) == ("resolvent", 1)
    assert relative_error(y, expected) < 1e-12
    assert (y >= 0).all()
    is_trace = (expected > 1e-30 * fuel.max()) & (fuel == 0)
    assert np.median(abs(y[is_trace] / expected[is_trace] - 1)) < 1e-10


def test_rates_that_are_all_fast_but_for_a_stable_state():
    rates = np.append(np.geomspace(1e22, 1e24, 299), 0)
    A = scipy.sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1])
    result = xpexp.phiv(A, [np.ones(300)])
    assert result.stats.method == "resolvent"
    assert relative_error(result.y, 300 * np.eye(300)[-1]) < 1e-12


def test_many_times_with_a_feed():
    A, fuel = burnup(300)
    times, feed = np.geomspace(1, 1e9, 40), 1e-9 * fuel[::-1]
    result = xpexp.phiv(A, [fuel, feed], times)
    expected = [by_contour(A, fuel, t, load=feed) for t in times[::13]]
    assert relative_error(result.y[::13], expected) < 1e-11
    assert result.stats.factorisations <= 14


@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_other_dtypes(dtype):
    A, fuel = burnup(200)
    v = (fuel * (1 + 2j if dtype is complex else 1)).astype(dtype)
    A = A.astype(np.finfo(dtype).dtype)
    y = xpexp.expmv(A, v, YEAR)
    assert y.dtype == dtype
    expected = by_contour(A.astype(float), fuel, YEAR) * (v[-1] / fuel[-1])
    assert relative_error(y, expected) < 1e-6


def test_a_plan_keeps_its_factors(monkeypatch):
    A, fuel = burnup(300)
    step = xpexp.plan(A, YEAR)
    y = step(step(fuel + 1))
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)
    y = step(y)
    monkeypatch.undo()
    assert relative_error(y, by_contour(A, fuel + 1, 3 * YEAR)) < 1e-11
    assert (y >= 0).all()
    with pytest.raises(ValueError, match="NaN"):
        step(step(y) * np.nan)


def test_columns_and_observations():
    A, fuel = burnup(200)
    block = np.column_stack([fuel, fuel[::-1], 0 * fuel, noise(200), np.ones(200)])
    expected = np.transpose([by_contour(A, v, YEAR) for v in block.T])
    assert np.allclose(xpexp.expmv(A, block, YEAR), expected, 0, 1e-11 * abs(block).max(axis=0))
    totals = xpexp.expmv(A, fuel, np.linspace(0, YEAR, 900), observe=np.ones((1, 200)))
    assert np.isclose(totals[-1, 0], expected[:, 0].sum(), 1e-10)


@pytest.mark.parametrize("turn", [2.0, 40.0, 700.0])
def test_an_oscillation_beside_fast_rates_is_not_damped(turn):
    A = beside_a_fast_rate(np.array([[0, turn], [-turn, 0]]))
    v = np.append([1e-4, 0], np.ones(200))
    y = xpexp.expmv(A, v)
    assert np.allclose(y[:2], [1e-4 * np.cos(turn), -1e-4 * np.sin(turn)], 0, 1e-6)


def test_an_oscillation_that_is_too_fast_is_refused():
    A = beside_a_fast_rate(np.array([[0, 1e9], [-1e9, 0]]))
    with pytest.raises(xpexp.ConvergenceError, match="oscillate"):
        xpexp.expmv(A, np.ones(202), method="resolvent")


def test_a_long_chain_of_equal_rates():
    """Its eigenvalues are real, but it is so far from normal that it carries a pulse."""
    chain = scipy.sparse.diags_array([-300.0, 300], offsets=[0, -1], shape=(500, 500))
    y = xpexp.expmv(beside_a_fast_rate(chain), np.append(np.eye(1, 500), np.full(200, 1e-9)))
    assert relative_error(y[:500], scipy.stats.poisson.pmf(np.arange(500), 300)) < 1e-7


@pytest.mark.parametrize("rate", [-60.0, 20.0])
def test_a_result_that_decays_or_grows_keeps_its_digits(rate):
    A = beside_a_fast_rate([[0.0]]) + rate * scipy.sparse.eye_array(201)
    v = np.ones(201)
    expected = np.exp(rate) * by_contour(beside_a_fast_rate([[0.0]]), v, 1.0)
    assert relative_error(xpexp.expmv(A, v), expected) < 1e-7


def test_a_result_that_is_lost_beside_its_start_says_so():
    A = scipy.sparse.block_diag([1e25 * second_difference(199), [[-1.0]]], "csr")
    v = np.append(np.full(199, 1e20), 1.0)
    with pytest.raises(xpexp.ConvergenceError, match=r"far smaller.*atol"):
        xpexp.expmv(A, v, method="resolvent")
    assert np.linalg.norm(xpexp.expmv(A, v, atol=1e9)) < 1e10


def test_a_penalty_of_the_wrong_sign_is_not_taken_for_a_wall():
    K, M = line(200)
    with pytest.raises(xpexp.ConvergenceError, match=r"sign|overflow"):
        xpexp.expmv(-K + scipy.sparse.diags_array(1e30 * np.eye(1, 200)[0]), np.ones(200), mass=M)


@pytest.mark.parametrize("power", [28, 34, 40, 46, 50, 66])
def test_fast_rates_that_cancel_are_refined_or_refused(power):
    """The third state drains a pair that is in fast equilibrium. Every entry is exact."""
    fast = 2.0**power
    drain = max(1.0, np.spacing(fast))
    A = np.array([[-fast, fast, 0], [fast, -fast - drain, 0], [0, drain, -1e-3]])
    try:
        y = xpexp.expmv(A, [1.0, 0, 0], 1.1 / drain, method="resolvent")
    except xpexp.ConvergenceError as error:
        assert power > 30
        assert "cancel" in str(error)
    else:
        assert relative_error(y, exact_phi_sum(A, [np.eye(3)[0]], 1.1 / drain)) < 1e-8


@pytest.mark.parametrize("penalty", [1e12, 1e30])
@pytest.mark.parametrize("n", [12, 150])
def test_a_penalty_holds_its_node(n, penalty):
    """The first node is held at 2 + 3t."""
    K, M = (matrix.toarray() for matrix in line(n))
    held = penalty * np.eye(1, n)[0]
    u = np.append(2, noise(n - 1))
    y = xpexp.phiv(-K - np.diag(held), [u, 2 * held, 3 * held], 0.1, mass=M).y
    inverse = np.linalg.inv(M[1:, 1:])
    loads = [-inverse @ (2 * K[1:, 0] + 3 * M[1:, 0]), -3 * inverse @ K[1:, 0]]
    inner = phi_sum(-inverse @ K[1:, 1:], [u[1:], *loads], 0.1)
    assert relative_error(y, np.append(2.3, inner)) < 1e-8


@pytest.mark.parametrize("least", [1e-5, 1e-11])
@pytest.mark.parametrize("region", [series.Region(0.25, 0.0), series.Region(1.0, 1.0)])
def test_the_bound_on_a_series_holds_between_its_test_points(least, region):
    real_parts = np.append(-np.geomspace(1e-3, 1e6, 60), np.linspace(0, 0.99 * region.growth, 30))
    z = np.add.outer(real_parts, 1j * region.frequency * np.linspace(0, 1, 41))
    w = 2 / (1 - z) - 1
    taus = (series.SHORTEST, 20.0, series.SUBSTEP)
    table, degrees, _ = series.rule(taus, least)
    for i, bound in enumerate(series.truncation(taus, least, region)):
        error = abs(np.polynomial.chebyshev.chebval(w, table[:, i]) - np.exp(taus[i] * z))
        assert (error <= bound * np.maximum(abs(np.cos(degrees[i] * np.arccos(w))), 1)).all()


@pytest.mark.parametrize("turn", [30.0, 190.0])
def test_a_trace_that_grows_as_it_oscillates_is_seen(turn):
    A = beside_a_fast_rate(np.array([[25, turn], [-turn, 25]]))
    y = xpexp.expmv(A, np.append([1e-12, 0], np.ones(200)))
    assert np.allclose(y[:2], 1e-12 * np.exp(25) * np.array([np.cos(turn), -np.sin(turn)]), 0, 1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_no_lasting_mode_oscillates_faster_than_its_bound(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 30))
    jumps = np.roll(np.eye(n), 1, axis=0) + (rng.random((n, n)) < rng.choice([0, 0.1]))
    jumps = jumps * 10 ** (rng.uniform(1, 5) + rng.uniform(-1, 0, (n, n)) * rng.choice([0, 4]))
    A = jumps * rng.choice([1, 1 - 2 * (seed % 2)], (n, n)) - np.diag(jumps.sum(axis=0))
    values = scipy.linalg.eigvals(A)
    bound = Oscillations(tidy(A), None).frequency(decay=40, growth=1, wanted=rng.choice([1, 30]))
    fastest = abs(values.imag[values.real > -40]).max(initial=0)
    assert fastest <= bound + 1e-6
    for frequency in 0.3, 1, 3, 10, 30:
        solve = np.linalg.inv(np.eye(n) - A / frequency).dot
        assert fastest <= frequency or not has_slow_cycles(
            tidy(A), 1 / frequency, solve, 40, frequency
        )


def test_a_fast_cycle_is_not_damped():
    """Probability goes round a ring of states thrice, and has not yet spread out."""
    ring = 600 * (np.roll(np.eye(200), 1, axis=0) - np.eye(200))
    y = xpexp.expmv(beside_a_fast_rate(ring), np.append(np.eye(1, 200), np.full(200, 1e-9)))
    expected = scipy.stats.poisson.pmf(np.arange(1400), 600).reshape(7, 200).sum(axis=0)
    assert relative_error(y[:200], expected) < 1e-7


def test_it_needs_a_real_matrix():
    A = second_difference(30)
    for arguments in (A.dot, noise(30)), (1j * A, noise(30)), (A, noise(30), 1j):
        with pytest.raises(ValueError, match="method='resolvent' needs"):
            xpexp.expmv(*arguments, method="resolvent")


@pytest.fixture(scope="module")
def nuclides():
    decay = pytest.importorskip("radioactivedecay")
    data = decay.DEFAULTDATA
    rates, index = data.scipy_data.decay_consts, data.nuclide_dict
    A = scipy.sparse.diags_array(-rates).tolil()
    for parent, rate in enumerate(rates):
        for child, share in zip(data.progeny[parent], data.bfs[parent], strict=True):
            if child in index:
                A[index[child], parent] += share * rate
    return A.tocsr(), index


@pytest.mark.parametrize("t", [1.0, 1e3 * YEAR])
def test_each_nuclide_of_a_chain_is_right_in_the_whole_chart(nuclides, t):
    A, index = nuclides
    v = np.eye(1, A.shape[0], index["U-238"])[0]
    y = xpexp.expmv(A, v, t)
    chain = np.flatnonzero(y)
    assert len(chain) == 21
    # The fixed-point answer has 120 digits, and the last nuclides after a second need more.
    exact = exact_phi_sum(A[chain][:, chain].toarray(), [v[chain]], t)
    assert np.allclose(y[chain], exact, 1e-13, 1e-100)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("n", [3, 60])
def test_states_that_are_not_reached_take_no_part(backend, form, n):
    explosive = np.full((n, n), 1e6)
    A = form(scipy.linalg.block_diag(explosive, second_difference(n).toarray()))
    v = np.append(np.zeros(n), noise(n))
    y = backend.to_host(xpexp.expmv(A, v, [0.5, 1], backend=backend))
    assert not y[:, :n].any()
    assert relative_error(y[:, n:], heat([0.5, 1], v[n:])) < 1e-7


def test_a_source_reaches_states_too():
    A = scipy.sparse.block_diag([1e5 * second_difference(40)] * 3, "csr")
    v, source = np.eye(120)[[3, 100]]
    assert relative_error(xpexp.phiv(A, [v, source], 1e-2).y, phi_sum(A, [v, source], 1e-2)) < 1e-7


@pytest.mark.parametrize("method", ["auto", "krylov", "chebyshev", "rational", "resolvent"])
def test_probabilities_are_not_negative(backend, method):
    A, v = second_difference(120), np.eye(1, 120, 5)[0]
    options = {"method": method, "rtol": 1e-4, "backend": backend}
    y = backend.to_host(xpexp.expmv(A, v, 30.0, **options))
    assert y.min() >= 0
    assert relative_error(y, heat(30.0, v)) < 1e-3


def test_signs_are_kept_at_many_times_in_observations_and_by_plans():
    A, v, times = second_difference(600), np.eye(1, 600, 5)[0] + 1e-30, np.linspace(0, 300, 400)
    options = {"method": "rational", "rtol": 1e-4}
    assert xpexp.expmv(A, v, times[::40], **options).min() >= 0
    assert xpexp.expmv(A, v, times[::40], observe=np.min, **options).min() >= 0
    step = xpexp.plan(A, 300.0, rtol=1e-4, method="chebyshev")
    assert all(step(v).min() >= 0 for _ in range(3))
    assert relative_error(step(-v), -heat(300.0, v)) < 1e-3


def test_a_negative_entry_is_kept_where_it_is_true():
    A, v = second_difference(200), np.eye(1, 200, 5)[0]
    K, M = line(200)
    assert xpexp.expmv(A, v, -1.0).min() < -0.1
    assert xpexp.expmv(-A, v, 1.0).min() < -0.1
    assert xpexp.phiv(A, [v, -v[::-1]], 1.0).y.min() < -0.1
    assert xpexp.expmv(-K, v, 1e-6, mass=M).min() < -1e-3
