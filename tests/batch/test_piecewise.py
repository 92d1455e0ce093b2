"""Sweeps whose steps are taken by the series."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import xpexp
from tests.batch.test_sweeps import RABI, UP, X, Z, rabi, sweep
from xpexp.batch import piecewise


def test_a_step_passes_over_output_times(backend):
    times = np.linspace(0, 2, 200)
    sol = sweep(RABI, (0, 2), UP, t_eval=times, rtol=1e-6, backend=backend)
    exact = np.stack([rabi(t)[..., 0] for t in times], axis=-1)
    assert np.allclose(backend.to_host(sol.y), exact, rtol=0, atol=1e-6)
    assert sol.nsteps[0] < 20


@pytest.mark.parametrize("observe", [None, Z, lambda y: abs(y[:, 0]) > 0.9])
def test_outputs_within_a_step_come_a_few_at_a_time(observe, monkeypatch):
    monkeypatch.setattr(piecewise, "_HELD_ENTRIES", 3 * UP.size)
    options = {"t_eval": np.linspace(3, 0, 60), "observe": observe}
    sol, magnus = (sweep(RABI, (3, 0), UP, method=name, **options) for name in (None, "cf6"))
    assert np.allclose(sol.y, magnus.y, rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_each_member_keeps_the_tolerance_in_its_own_norm(seed):
    """They start and end many decades apart, and have coefficients of their own."""
    rng = np.random.default_rng(seed)
    members = 4
    size = int(rng.integers(2, 5))
    columns = int(rng.integers(1, 3))
    decay = np.array([0, 3, 30, 60])[:, None, None] * np.eye(size)
    H = rng.normal(size=(members, size, size))
    still = 1j * (H + H.mT) - decay
    moving = rng.normal(size=(1 if seed % 2 else members, size, size))
    speeds = rng.uniform(1, 8, members)
    y0 = rng.normal(size=(members, size, columns)) * 10.0 ** rng.integers(-80, 80, (members, 1, 1))
    times = np.linspace(0, 2, 41)

    A = [still, (moving, lambda t: np.cos(speeds * t))]
    sol = sweep(A, (0, 2), y0, t_eval=times, rtol=1e-7)
    for b in range(members):

        def undamped(t, y, b=b):
            matrix = still[b] + decay[b] + math.cos(speeds[b] * t) * moving[b % len(moving)]
            return (matrix @ y.reshape(size, columns)).ravel()

        unit = abs(y0[b]).max()
        start = y0[b].ravel() / unit + 0j
        exact = scipy.integrate.solve_ivp(
            undamped, (0, 2), start, "DOP853", times, rtol=1e-12, atol=1e-13
        ).y
        found = sol.y[b].reshape(exact.shape) / unit * np.exp(decay[b, 0, 0] * times)
        assert (np.linalg.norm(found - exact, axis=0) < 1e-6 * np.linalg.norm(exact, axis=0)).all()


def test_a_member_that_is_zero_holds_no_other_back():
    y0 = UP * np.array([1, 0, 1])[:, None]
    sol, whole = (sweep(RABI, (0, 3), start, t_eval=np.linspace(0, 3, 50)) for start in (y0, UP))
    assert not sol.y[1].any()
    assert np.allclose(sol.y[::2], whole.y[::2], rtol=0, atol=1e-7)
    assert sol.nsteps[0] <= whole.nsteps[0] + 2


def test_a_large_constant_matrix_goes_to_the_magnus_scheme():
    A = -1e5j * np.array([1, 2])[:, None, None] * X
    sol = sweep([A], (0, 1), UP[:2])
    assert np.allclose(sol.y[..., -1], scipy.linalg.expm(A)[..., 0], rtol=0, atol=1e-8)
    assert sol.nsteps[0] < 20


def test_a_coefficient_that_ceases_to_be_shared():
    def rates(t):
        return np.array([1.0, 2]) if t > 0.95 else 1.0

    sol = sweep([(np.eye(1), rates)], (0, 1), np.ones((2, 1)), breaks=[0.95])
    assert np.allclose(sol.y[:, 0, -1], np.exp([1, 1.05]), rtol=1e-7)


def test_a_jump_that_is_not_named_costs_few_steps():
    sol = sweep([Z, (X, lambda t: t >= 0.7)], (0, 2), UP)
    exact = scipy.linalg.expm(1.3 * (Z + X)) @ scipy.linalg.expm(0.7 * Z)
    assert np.allclose(sol.y[..., -1], exact[:, 0], rtol=1e-8)
    assert sol.nsteps[0] < 15


@pytest.mark.parametrize("method", [None, "cf4", "cf6"])
def test_a_pulse_that_is_named_by_its_start(method):
    width = 1e-5

    def pulse(t):
        s = (t - 40) / width
        return 2 / width * math.sin(math.pi * s) ** 2 if 0 < s < 1 else 0.0

    sol = sweep([(-1j * X, pulse)], (0, 100), UP, breaks=[40], method=method, rtol=1e-6)
    assert np.allclose(sol.y[:, 0, -1], math.cos(1), atol=1e-5)


def test_max_step_holds():
    assert sweep(RABI, (0, 1), UP, max_step=0.02).nsteps[0] >= 50


def test_samples_must_have_a_row_for_each_member():
    pulse = xpexp.Sampled([0, 1], np.ones((2, 2)), order=1)
    with pytest.raises(ValueError, match="one for each of the 3 members"):
        sweep([(X, pulse)], (0, 1), UP)
