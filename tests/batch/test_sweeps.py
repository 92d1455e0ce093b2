"""`propagate` with batch=True."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special

import xpexp

X = np.array([[0, 1.0], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0, -1])
LEVELS = np.array([0.5, 1.0, 4.0])
UP = np.tile([1.0, 0], (3, 1))
#: A spin in a field that turns at the rate 2, with a level splitting for each member.
RABI = [
    -1j * LEVELS[:, None, None] * Z,
    (-0.3j * X, lambda t: math.cos(2 * t)),
    (-0.3j * Y, lambda t: math.sin(2 * t)),
]


def rabi(t):
    """The propagators, from the frame in which that field stands still."""
    still = (LEVELS[:, None, None] - 1) * Z + 0.3 * X
    return scipy.linalg.expm(-1j * t * Z) @ scipy.linalg.expm(-1j * t * still)


def sweep(A, span, y0, **options):
    return xpexp.propagate(A, span, y0, batch=True, **options)


def test_each_member_agrees_with_the_closed_form(backend):
    sol = sweep(RABI, (0, 1), UP, t_eval=[0.4, 1], rtol=1e-6, backend=backend)
    exact = np.stack([rabi(t)[..., 0] for t in sol.t], axis=-1)
    assert sol.status.tolist() == [0, 0, 0]
    assert np.allclose(backend.to_host(sol.y), exact, rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["cf4", "cf6"])
def test_propagators_backwards_from_a_function(method):
    def A(t):
        return RABI[0] + sum(f(t) * matrix for matrix, f in RABI[1:])

    sol = sweep(A, (3, 0), rabi(3), method=method)
    assert sol.y.shape == (3, 2, 2, 2)
    assert np.allclose(sol.y[..., -1], np.eye(2), rtol=0, atol=3e-7)


@pytest.mark.parametrize(("method", "order"), [("cf4", 4), ("cf6", 6)])
def test_fixed_steps_show_the_order(method, order):
    runs = [sweep(RABI, (0, 3), UP, method=method, dt=dt) for dt in (0.2, 0.1)]
    errors = [abs(sol.y[..., -1] - rabi(3)[..., 0]).max() for sol in runs]
    assert runs[1].nsteps.tolist() == [30] * 3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def test_short_pulses_at_each_members_own_time():
    centres = np.array([17.3, 55.1, 90.7])
    areas = np.array([0.3, 1, 2])

    def pulse(t, width):
        return areas * np.exp(-(((t - centres) / width) ** 2)) / (width * np.pi**0.5)

    sol = sweep(
        [(scipy.sparse.csr_array(-1j * X), pulse)], (0, 100), UP, args=(0.02,), observe=Z[0]
    )
    assert np.allclose(sol.y[:, -1], np.cos(areas), rtol=0, atol=1e-7)


def test_a_break_and_a_matrix_that_all_share():
    y0 = np.arange(6.0).reshape(3, 2)
    sol = sweep([Z, (X, lambda t: t >= 1)], (0, 2), y0, breaks=[1])
    assert np.allclose(sol.y[..., -1], y0 @ scipy.linalg.expm(Z) @ scipy.linalg.expm(Z + X), 1e-13)
    assert not sol.nrejected.any()


def test_a_stiff_dissipative_member_takes_the_scheme_that_goes_forward():
    A = [np.array([1, 1e5])[:, None, None] * (X - np.eye(2)), (Z, math.cos)]
    default, cf4 = (sweep(A, (0, 1), UP[:2], method=name, rtol=1e-3) for name in (None, "cf4"))
    assert np.allclose(default.y, cf4.y, rtol=1e-3)
    assert default.nsteps[0] <= 2 * cf4.nsteps[0] + 10


def test_a_failure_harms_no_other():
    def rates(t):
        return np.array([np.cos(t), np.sqrt(0.7 - t), 1e3, np.cos(t) / (t - 0.8) ** 2])

    sol = sweep([(np.eye(1), rates)], (0, 1), np.ones((4, 1)), t_eval=[0.5, 1], rtol=1e-5)
    assert sol.status.tolist() == [0, -1, -1, -1]
    assert "NaN or Inf" in sol.messages[1]
    assert "overflow" in sol.messages[2]
    assert np.isnan(sol.y[:, 0]).sum(axis=1).tolist() == [0, 1, 1, 1]
    assert np.allclose(sol.y[0, 0], np.exp(np.sin(sol.t)), rtol=1e-5)


def test_a_step_that_cannot_shrink_enough_drops_the_member():
    jumps = np.array([1e12, 1])
    A = [(-1j * np.eye(1), lambda t: jumps * (t > 1e6 + 0.3))]
    sol = sweep(A, (1e6, 1e6 + 1), np.ones((2, 1)), rtol=1e-6)
    assert sol.status.tolist() == [-1, 0]
    assert np.allclose(sol.y[1, 0, -1], np.exp(-0.7j), rtol=1e-5)
    assert "max_steps" in sweep(RABI, (0, 3), UP, max_steps=4).message


def test_rounding_in_the_scan_is_no_pulse():
    sol = sweep([(1e9 * (X - np.eye(2)), lambda t: 0.3)], (0, 1), UP, max_steps=20)
    assert np.allclose(sol.y[..., -1], 0.5, rtol=1e-6)


def test_a_coefficient_is_not_asked_at_the_ends():
    sol = sweep([(np.eye(1), lambda t: math.sin(t) / t)], (0, 1), np.ones((2, 1)))
    assert np.allclose(sol.y[..., -1], np.exp(scipy.special.sici(1)[0]), rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y0": [1.0, 0]}, r"\(B, n\)"),
        ({"y0": UP[:2]}, "2 members of 2 unknowns"),
        ({"A": [(X, lambda t: np.ones(2))]}, "one for each of the 3 members"),
        ({"A": [np.nan * X]}, "NaN or Inf"),
        ({"A": [(X, lambda t: 1j if t > 0.95 else 1)]}, "turned complex"),
        ({"events": lambda t, y: t}, "events="),
        ({"dense_output": True}, "dense_output="),
        ({"rtol": 1e-17}, "out of reach"),
    ],
)
def test_what_is_refused_is_named(options, words):
    with pytest.raises(xpexp.XpexpError, match=words):
        xpexp.propagate(**{"A": RABI, "t_span": (0, 1), "y0": UP, **options}, batch=True)


def test_a_sampled_pulse_that_is_shorter_than_any_step():
    pulse = xpexp.Sampled([0, 0.5123, 0.5124], [[0, 1e4, 0], [0, 2e4, 0]], order=0)
    sol = xpexp.propagate([(-np.eye(1), pulse)], (0, 1), np.ones((2, 1)), batch=True)
    assert np.allclose(sol.y[:, 0, -1], np.exp([-1, -2]))


def test_tracked_samples_have_a_gradient():
    torch = pytest.importorskip("torch")
    values = torch.ones(2, dtype=torch.float64, requires_grad=True)
    y0 = torch.ones(1, 1, dtype=torch.float64)
    sol = sweep([(-np.eye(1), xpexp.Sampled([0, 1], values, order=1))], (0, 1), y0)
    sol.y[0, 0, -1].backward()
    assert np.allclose(values.grad, -np.exp(-1) / 2)
