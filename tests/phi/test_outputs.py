"""Many output times, and observations in place of states."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, second_difference
from xpexp.linalg.trajectory import equal_spacing, trajectory
from xpexp.phi import stream

METHODS = ["auto", "direct", "krylov", "chebyshev", "rational"]
SPACINGS = {
    "equal": np.linspace(0, 30, 201),
    "offset": 7.3 + np.arange(100) / 9,
    "nearly equal": np.linspace(0, 30, 70) * (1 + 1e-7 * noise(70)),
    "decades": np.geomspace(1e-6, 30, 90),
    "shuffled, with repeats": np.round(30 * np.random.default_rng(0).random(150), 1),
    "both signs": np.linspace(-1, 9, 60),
}


def worst(found, expected):
    """The largest relative error at any time."""
    gaps = np.linalg.norm((found - expected).reshape(len(found), -1), axis=1)
    return (gaps / np.linalg.norm(expected.reshape(len(found), -1), axis=1)).max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("spacing", SPACINGS)
def test_each_time_keeps_the_tolerance(method, spacing):
    times, v = SPACINGS[spacing], noise(90)
    found = xpexp.expmv(second_difference(90), v, times, method=method, rtol=1e-9)
    assert worst(found, heat(times, v)) < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("columns", [(), (5,)])
def test_a_forced_system_that_is_not_normal(method, columns):
    A = second_difference(40) + scipy.sparse.eye_array(40, k=1) / 2
    vectors, times = [*noise(3, 40, *columns)], np.linspace(0, 6, 40)
    found = xpexp.phiv(A, vectors, times, method=method).y
    assert worst(found, np.array([phi_sum(A, vectors, t) for t in times])) < 1e-7


@pytest.mark.parametrize("times", [np.linspace(0, 300, 700), 300 * np.linspace(0, 1, 700) ** 2])
@pytest.mark.parametrize("factor", [1, 1j])
def test_windows(times, factor):
    v = noise(1000)
    result = xpexp.phiv(second_difference(1000), [v], factor * times, method="chebyshev")
    assert result.stats.substeps > 3
    assert worst(result.y, heat(factor * times, v)) < 1e-7


def test_windows_with_forcing():
    A, (v, b), times = second_difference(3000), noise(2, 3000), np.linspace(0, 50, 400)
    result = xpexp.phiv(A, [v, A @ b], times, method="chebyshev")
    assert result.stats.substeps > 1
    assert worst(result.y, heat(times, v + b) - b) < 1e-7


def test_a_budget_for_the_last_time_serves_them_all():
    A, v, times = second_difference(3000), noise(3000), np.linspace(0, 300, 700)
    budget = int(1.2 * xpexp.phiv(A, [v], 300.0).stats.matvecs)
    assert worst(xpexp.expmv(A, v, times, max_matvecs=budget), heat(times, v)) < 1e-7


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 3]))
def test_one_squaring_gives_every_time(seed, is_equal, pieces):
    rng = np.random.default_rng(seed)
    rates = rng.random((5, 5)) * 10 ** rng.uniform(-3, 3, 5)
    rates -= np.diag(rates.sum(axis=0))
    count = rng.integers(2, 40)
    times = rng.random() + (np.arange(count) / 7 if is_equal else np.sort(rng.random(count)))
    start = rng.random((2, 5))
    found = trajectory(rates, start, times, equal_spacing(times, times[-1]), pieces).states
    expected = [start @ scipy.linalg.expm(t * rates).T for t in times]
    assert np.allclose(found, expected, rtol=0, atol=1e-10)


def test_a_result_that_decays_below_rounding_is_refused_at_many_times():
    A, times = np.array([[-50.0, 50], [50, -50]]), np.linspace(0, 1, 30)
    with pytest.raises(xpexp.ConvergenceError, match="set atol"):
        xpexp.expmv(A, [1 + 1e-15, -1], times, method="direct")


def test_overflow_at_a_late_time():
    with pytest.raises(xpexp.ConvergenceError, match="overflows"):
        xpexp.expmv([[1.0, 1], [0, 2]], [1.0, 1], np.linspace(0, 400, 50))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dense", "sparse", "function"])
@pytest.mark.parametrize("t", [3.0, SPACINGS["shuffled, with repeats"], SPACINGS["both signs"]])
def test_observations(method, kind, t):
    v, C = noise(60), noise(3, 60)
    observe = {"dense": C, "sparse": scipy.sparse.csr_array(C), "function": lambda y: C @ y}[kind]
    found = xpexp.expmv(second_difference(60), v, t, observe=observe, method=method)
    assert np.allclose(found, heat(t, v) @ C.T, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "krylov", "rational"])
def test_observations_hold_few_vectors(method):
    size, times = 10_000, np.linspace(0, 20, 2000 if method != "rational" else 300)
    A, v = second_difference(size), noise(size)
    tracemalloc.start()
    found = xpexp.expmv(A, v, times, observe=lambda y: y[:4], method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * v.nbytes
    assert np.allclose(found[::99], heat(times[::99], v)[:, :4], atol=1e-6)


def test_observations_of_a_block_take_one_march():
    A, V, times = second_difference(3000), noise(3000, 3) * [1e-6, 0, 1e6], np.linspace(0, 9, 400)
    result = xpexp.phiv(A, [V], 1j * times, observe=lambda Y: Y[7])
    for k in range(3):
        expected = heat(1j * times, V[:, k])[:, 7]
        assert np.allclose(result.y[:, k], expected, rtol=0, atol=1e-7 * np.linalg.norm(V[:, k]))
    assert result.stats.matvecs < 300


@pytest.mark.parametrize("spoiled", [False, True])
def test_a_march_in_doubt_is_checked_on_a_sample(spoiled, monkeypatch):
    """If the sample shows an error, each time is solved for from zero."""
    receive, attempt = stream._Watcher.receive, stream.Solver.attempt

    def spoil(watcher, first, rows):
        return receive(watcher, first, [row * (1 + 1e-4 * spoiled) for row in rows])

    def doubt(solver, problem, *arguments):
        found = attempt(solver, problem, *arguments)
        found.answer.doubtful = isinstance(problem.receiver, stream._Watcher)
        return found

    monkeypatch.setattr(stream._Watcher, "receive", spoil)
    monkeypatch.setattr(stream.Solver, "attempt", doubt)
    v, times = noise(5000), np.linspace(0, 5, 320)
    result = xpexp.phiv(
        second_difference(5000), [v], times, observe=lambda y: y.sum(), method="krylov"
    )
    assert np.allclose(result.y, heat(times, v).sum(axis=1), rtol=0, atol=1e-5)
    assert (result.stats.matvecs > 120) == spoiled


def test_an_observer_that_overwrites_its_argument():
    def spoiling(y):
        first = y[0]
        y[:] = 0
        return first

    v, times = noise(5000), np.linspace(0, 5, 100)
    found = xpexp.expmv(second_difference(5000), v, times, observe=spoiling)
    assert np.allclose(found, heat(times, v)[:, 0], atol=1e-6)


@pytest.mark.parametrize("method", ["direct", "krylov", "chebyshev"])
@pytest.mark.parametrize("observe", [None, np.eye(30)])
def test_on_every_backend(backend, method, observe, monkeypatch):
    monkeypatch.setattr(xpexp.phi.outputs, "_HELD_ENTRIES", 0)
    v, times = noise(30), 1j * np.linspace(0, 1, 36)
    options = {"method": method, "backend": backend, "observe": observe}
    found = xpexp.expmv(second_difference(30), v, times, **options)
    assert worst(backend.to_host(found), heat(times, v)) < 1e-7
