"""The series against the φ functions, and each fused kernel against its portable default."""

import numpy as np
import pytest

import xpexp
from xpexp.backend import Backend
from xpexp.batch import series
from xpexp.batch.resolvent import Resolvent
from xpexp.linalg.phi_scalar import phi

PORTABLE = Backend(np, "cpu", "portable")
LEFT_HALF = (np.geomspace(0.3, 1e9, 400)[:, None] * 1j ** np.linspace(1, 2, 40)).ravel()


def value(coefficients, z):
    w = 1 / (1 - series.GAMMA * z)
    return w * np.polynomial.polynomial.polyval(1 - w, coefficients)


@pytest.mark.parametrize("c", [0.25, 0.7, 1.0])
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_the_estimate_bounds_the_error_of_the_series(k, c):
    z = LEFT_HALF
    errors = c**k * abs(value(series.phi_series(k, c), z) - phi(c * z, k))
    estimates = abs(value(series.truncation(k), z))
    rounding = 1e-12 / (1 + abs(z))
    assert np.all(errors <= 9 * estimates + rounding)
    assert np.all((errors <= 0.01 * estimates + rounding)[abs(z) <= 3])


def test_the_test_for_growth_has_no_false_alarm_and_no_gap():
    def factor(z):
        return abs(value(series.growth(2), z) / value(series.truncation(2), z))

    assert factor(LEFT_HALF[abs(LEFT_HALF) < 1e3]).max() < 1 + 1e-6
    assert factor(np.linspace(2.8, 32, 100)).min() > 3


def test_damping_is_near_phi_1_on_the_negative_axis():
    z = -np.geomspace(1e-3, 1e9, 100)
    ratios = value(series.damping(), z) / phi(z, 1)
    assert 0.8 < ratios.min() < ratios.max() < 1.4


@pytest.mark.parametrize(("size", "dtype"), [(1, "f8"), (3, "f8"), (4, "f4"), (13, "f8")])
def test_resolvents(fused_backend, size, dtype):
    backend = fused_backend
    rng = np.random.default_rng(size)
    members = 11
    jacobians = rng.normal(size=(size, size, members)).astype(dtype).transpose(2, 0, 1)
    h = (30 * rng.normal(size=members)).astype(dtype)
    h[:4] = 0
    jacobians[5, 0, 0] = 8 / h[5]  # a first pivot of zero
    jacobians[6] = np.nan
    table = rng.normal(size=(2, 4, 3)).astype(dtype)
    table[1, 3] = 0
    base, *sources = rng.normal(size=(4, size, members)).astype(dtype)

    def results(backend, kind):
        on = backend.asarray
        strided = backend.xp.permute_dims(on(jacobians.transpose(1, 2, 0)), (2, 0, 1))
        with backend.working():
            resolvent = kind(backend, strided, on(h), 1 / 8)
            given = on(table), [*map(on, sources)]
            found = [resolvent.changes(*given), *resolvent.stages(*given, on(base))]
        return np.array([*map(backend.to_host, found)])

    found = results(backend, backend.kernel("batch.resolvent"))
    expected = results(PORTABLE, Resolvent)
    regular = [0, 3, 4, *range(7, members)] + [5] * (size > 1)
    tolerance = 1e4 * np.finfo(dtype).eps
    assert np.allclose(found[..., regular], expected[..., regular], rtol=tolerance, atol=tolerance)
    assert np.isnan(found[[0, 2], ..., 6]).all()
    assert np.array_equal(found[1, 0, :, 6], base[:, 6])

    W = np.linalg.inv(np.eye(size) - h[7] / 8 * jacobians[7].astype(float))
    mixed = table[0] @ np.array(sources)[..., 7]
    x = h[7] * W @ sum(np.linalg.matrix_power(np.eye(size) - W, j) @ mixed[1 + j] for j in range(3))
    exact = [x, base[:, 7] + x, jacobians[7] @ x + mixed[0]]
    assert np.allclose(expected[:, 0, :, 7], exact, rtol=tolerance, atol=tolerance)


def test_a_stack_is_one_launch(device, simulated):
    A = device.asarray(np.random.default_rng(0).normal(size=(300, 2, 2)))
    flow = device.kernel("batch.flow")
    before = simulated.counts.launches
    found = flow(device, A)
    assert simulated.counts.launches == before + 1
    assert np.allclose(device.to_host(found), xpexp.expm(device.to_host(A)), rtol=1e-13)


def test_a_step_waits_for_the_gpu_once(device, simulated):
    y0 = device.asarray(np.ones((2, 1)))
    drive = [(np.array([[[-1.0]], [[-2]]]), np.cos)]

    def waits(solver, equation, steps):
        before = simulated.counts.syncs
        options = {"first_step": 1 / 64, "max_step": 1 / 64, "rtol": 1e-3, "batch": True}
        if solver is xpexp.solve_ivp:
            options["autonomous"] = True
        else:
            options["method"] = "cf6"
        assert solver(equation, (0, steps / 64), y0, **options).nsteps[0] == steps
        return simulated.counts.syncs - before

    for solver, equation in (xpexp.solve_ivp, lambda t, y: -y * y), (xpexp.propagate, drive):
        assert waits(solver, equation, 3) - waits(solver, equation, 1) == 2
