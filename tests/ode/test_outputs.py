"""Many output times, and `observe=`."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.truth import heat, noise, second_difference
from tests.ode.test_propagate import RABI, rabi
from xpexp.ode.polynomials import NODES, lagrange


def spiral(t, y):
    """Its solution from 1 is exp(it), and it is not holomorphic, so the state is split."""
    return 1j * abs(y) ** 2 * y


def peak_bytes(job):
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("end", [6, -6])
@pytest.mark.parametrize("count", [30, 20_000])
def test_every_time_is_right(end, count):
    times = np.linspace(0, end, count)
    sol = xpexp.solve_ivp(spiral, (0, end), [1 + 0j], t_eval=times, dense_output=count > 30)
    assert np.array_equal(sol.t, times)
    assert np.allclose(sol.y[0], np.exp(1j * times), 0, 2e-5)


@pytest.mark.parametrize("end", [2, -2])
def test_the_solution_at_many_times_is_that_at_each(backend, end):
    sol = xpexp.solve_ivp(
        lambda t, y: -y, (0, end), [[1.0, 2]], dense_output=True, rtol=1e-3, backend=backend
    ).sol
    times = np.random.default_rng(0).permutation([*np.linspace(-1, 7, 60) * end / 2, *sol.ts])
    each = np.dstack([backend.to_host(sol(t)) for t in times])
    assert np.allclose(backend.to_host(sol(times)), each, 1e-9)
    order = np.argsort(end * times)
    assert np.allclose(backend.to_host(sol(times[order])), each[..., order], 1e-9)


def test_many_weights_are_exact_at_the_nodes():
    x = np.concatenate([NODES, [1e-320], np.linspace(0, 1, 30)])
    assert np.array_equal(lagrange(x)[:9], np.eye(9))
    assert np.allclose(lagrange(x) @ NODES**8, x**8, 0, 1e-14)


@pytest.mark.host_only
@pytest.mark.parametrize("job", ["t_eval", "sol", "propagate"])
def test_a_million_times_take_little_more_memory_than_their_result(job):
    times = np.linspace(0, 3, 10**6)
    dense = xpexp.solve_ivp(spiral, (0, 3), [1 + 0j, 1j], dense_output=True)
    y, peak = peak_bytes(
        {
            "t_eval": lambda: xpexp.solve_ivp(spiral, (0, 3), [1 + 0j, 1j], t_eval=times).y,
            "sol": lambda: dense.sol(times),
            "propagate": lambda: xpexp.propagate(RABI, (0, 3), [1, 0], t_eval=times).y,
        }[job]
    )
    assert peak < 1.8 * y.nbytes
    expected = rabi(times[777_777])[:, 0] if job == "propagate" else dense.sol(times[777_777])
    assert np.allclose(y[:, 777_777], expected, 0, 1e-6)


@pytest.mark.host_only
@pytest.mark.parametrize(
    "solver", ["solve_ivp", "propagate", pytest.param("cf4", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("by_function", [False, True])
def test_observations_keep_no_states(solver, by_function):
    n = 20_000
    A, y0, times = second_difference(n), noise(n), np.linspace(0, 30, 2000)
    row = scipy.sparse.eye_array(1, n, k=7)
    options = {"t_eval": times, "observe": (lambda y: y[7:8]) if by_function else row}
    if solver == "solve_ivp":
        options |= {"jac": A, "autonomous": True}
        sol, peak = peak_bytes(lambda: xpexp.solve_ivp(lambda t, y: A @ y, (0, 30), y0, **options))
    else:
        method = "cf4" if solver == "cf4" else None
        sol, peak = peak_bytes(
            lambda: xpexp.propagate(A, (0, 30), y0, method, rtol=1e-6, **options)
        )
    assert peak < 200 * y0.nbytes
    assert np.allclose(sol.y[0, ::333], [heat(t, y0)[7] for t in times[::333]], 0, 1e-5)


C = noise(3, 4, dtype=complex)


@pytest.mark.parametrize(
    ("observe", "of_states"),
    [
        (C, lambda y: C @ y.reshape(4, -1)),
        (C[0], lambda y: C[0] @ y.reshape(4, -1)),
        (scipy.sparse.coo_array(C), lambda y: C @ y.reshape(4, -1)),
        (scipy.sparse.coo_array(C[0]), lambda y: C[0] @ y.reshape(4, -1)),
        (C[:, :2], lambda y: np.einsum("ij,jkt->ikt", C[:, :2], y)),
        (scipy.sparse.csr_array(C[:, :2]), lambda y: np.einsum("ij,jkt->ikt", C[:, :2], y)),
        (lambda y: abs(y[0, 1]), lambda y: abs(y[0, 1])),
        (lambda y: [y[0, 0], y[1, 1]], lambda y: y[[0, 1], [0, 1]]),
    ],
)
@pytest.mark.parametrize("backend", ["numpy", "strict"], indirect=True)
@pytest.mark.parametrize("t_eval", [None, [], np.linspace(0, 0.5, 70)])
def test_an_observation_has_its_own_shape_with_time_last(backend, observe, of_states, t_eval):
    sol = xpexp.propagate(RABI, (0, 0.5), np.eye(2), None, t_eval, observe=observe, backend=backend)
    states = np.array([rabi(t) for t in [0, *sol.t]]).transpose(1, 2, 0)
    expected = of_states(states)[..., 1:]
    assert sol.y.shape == expected.shape
    assert np.allclose(backend.to_host(sol.y), expected, 0, 1e-7)


@pytest.mark.parametrize("shape", [(100,), (100, 2)])
def test_a_large_sparse_observation(backend, shape):
    rows, y0, times = scipy.sparse.eye_array(50, 100, k=3), noise(*shape), np.linspace(0, 1, 5)
    terms = [(xpexp.Diagonal(np.ones(100)), 0.1)]
    sol = xpexp.propagate(terms, (0, 1), y0, t_eval=times, observe=rows, backend=backend)
    assert np.allclose(backend.to_host(sol.y), y0[3:53, ..., None] * np.exp(times / 10))


def test_a_split_state_is_observed_on_a_device(backend):
    times = np.linspace(0, 0.2, 50)
    row = scipy.sparse.csr_array([[2j, 1]])
    options = {"t_eval": times, "observe": row, "rtol": 1e-4, "backend": backend}
    sol = xpexp.solve_ivp(spiral, (0, 0.2), [1 + 0j, 1], **options)
    assert np.allclose(backend.to_host(sol.y), (1 + 2j) * np.exp(1j * times), 0, 1e-3)


def test_events_and_the_dense_solution_still_have_states():
    def half(t, y):
        return y[0] - 0.5

    half.terminal = True
    times = np.linspace(0, 2, 201)
    sol = xpexp.solve_ivp(
        lambda t, y: -y, (0, 2), [1.0, 2], None, times, True, half, observe=lambda y: y.sum()
    )
    assert np.allclose(sol.y, 3 * np.exp(-times[:70]))
    assert np.allclose([sol.y_events[0][0], sol.sol(np.log(2))], [0.5, 1])


def test_a_function_may_overwrite_the_state_and_widen_its_dtype():
    def observe(y):
        value = 0 if y[0] == 1 else 1j * y[0]
        y[:] = np.nan
        return value

    sol = xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0], t_eval=[0, 0.5, 1], observe=observe)
    assert np.allclose(sol.y, [0, 1j * np.exp(-0.5), 1j * np.exp(-1)])


def test_a_failed_run_returns_the_times_that_it_reached():
    sol = xpexp.propagate(RABI, (0, 50), [1, 0], t_eval=np.linspace(0, 50, 500), max_steps=3)
    assert 1 < len(sol.t) == sol.y.shape[1] < 500
    assert np.allclose(sol.y[:, -1], rabi(sol.t[-1])[:, 0])


@pytest.mark.parametrize(
    ("observe", "message"),
    [(np.eye(3), "2 columns"), ([np.nan, 1], "NaN"), (lambda y: y[y > 0.9], "one shape")],
)
def test_a_bad_observation(observe, message):
    with pytest.raises(ValueError, match=message):
        xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0, 1], observe=observe)
