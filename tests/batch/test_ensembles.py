"""`solve_ivp` with batch=True."""

import numpy as np
import pytest
import scipy.integrate

import xpexp
from tests.equipment.strict import BACKEND, watching
from xpexp.batch import control

pytestmark = pytest.mark.filterwarnings("error::xpexp.AccuracyWarning")
RATES = np.array([0.04, 0.4, 0.004])


def solve(fun, span, y0, **options):
    return xpexp.solve_ivp(fun, span, y0, batch=True, **options)


def robertson(t, y, k, xp=np):
    lost = k * y[..., 0] - 1e4 * y[..., 1] * y[..., 2]
    made = 3e7 * y[..., 1] * y[..., 1]
    return xp.stack([-lost, lost - made, made], axis=-1)


def robertson_jac(t, y, k):
    zero = 0 * y[..., 0]
    lost = np.stack([k + zero, -1e4 * y[..., 2], -1e4 * y[..., 1]], axis=-1)
    made = np.stack([zero, 6e7 * y[..., 1], zero], axis=-1)
    return np.stack([-lost, lost - made, made], axis=-2)


def by_lsoda(k, times):
    options = {"args": (k,), "rtol": 1e-11, "atol": 1e-20, "tfirst": True, "mxstep": 10**5}
    return scipy.integrate.odeint(robertson, [1, 0, 0], [0, *times], **options)[1:].T


def test_each_member_agrees_with_its_single_solve(backend):
    k = backend.asarray(RATES)
    options = {"t_eval": [0, 0.001, 0.004], "rtol": 1e-3, "atol": 1e-7, "autonomous": True}
    y0 = backend.asarray(np.eye(3)[[0, 0, 0]])
    sol = solve(robertson, (0, 0.004), y0, args=(k, backend.xp), first_step=2e-4, **options)
    assert sol.success
    assert sol.status.tolist() == [0, 0, 0]
    for y, rate in zip(backend.to_host(sol.y), RATES, strict=True):
        alone = xpexp.solve_ivp(robertson, (0, 0.004), [1, 0, 0], args=(rate,), **options)
        assert np.allclose(y, alone.y, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("jac", [robertson_jac, None])
def test_robertson_over_eleven_decades(jac):
    times = [1, 1e5, 1e11]
    options = {"t_eval": times, "rtol": 1e-5, "atol": [1e-12, 1e-16, 1e-12], "autonomous": True}
    sol = solve(robertson, (0, 1e11), np.eye(3)[[0, 0, 0]], args=(RATES,), jac=jac, **options)
    assert np.allclose(sol.y, [by_lsoda(k, times) for k in RATES], rtol=2e-4, atol=1e-12)
    assert np.allclose(sol.y.sum(axis=1), 1, rtol=0, atol=1e-8)
    assert sol.nsteps.max() < 1000


@pytest.mark.parametrize("method", ["exprb32", "exprb42", "exprb43", "exprb53", "exprb54", None])
def test_each_scheme_has_its_order(method):
    """Steps of `max_step`, which a loose tolerance accepts."""
    y0 = np.array([[1.0], [0.3]])
    errors = []
    for h in 1 / 32, 1 / 64:
        options = {"method": method, "first_step": h, "max_step": h, "rtol": 0.1}
        options["dfdt"] = lambda t, y: 3 * np.sin(3 * t)[:, None] * y * y
        options["jac"] = lambda t, y: -2 * np.cos(3 * t)[:, None] * y
        sol = solve(lambda t, y: -np.cos(3 * t)[:, None] * y * y, (0, 1), y0, **options)
        errors.append(abs(sol.y[..., -1] - 1 / (1 / y0 + np.sin(3) / 3)).max())
    assert np.log2(errors[0] / errors[1]) > int((method or "exprb54c")[5]) - 0.3


def test_members_have_their_own_steps_and_do_not_feel_each_other():
    mu = np.array([0.1, 1, 30, 3, 0.0])

    def run(mu):
        def fun(t, y):
            return np.stack([y[:, 1], mu * (1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0]], axis=1)

        return solve(fun, (0, 5), np.tile([2.0, 0], (len(mu), 1)), autonomous=True)

    whole = run(mu)
    alone = run(mu[3:4])
    assert len(set(whole.nsteps)) > 3
    assert whole.t.tolist() == [0, 5]
    assert alone.nsteps[0] == whole.nsteps[3]
    assert np.allclose(alone.y[0], whole.y[3], rtol=1e-9, atol=0)


def test_a_failure_harms_no_other():
    def fun(t, y):
        assert np.isfinite(y).all()
        rates = y * y
        rates[1] = np.nan
        rates[2] = np.sqrt(0.7 - t[2])
        return rates

    sol = solve(fun, (0, 2), [[1.0], [1], [1], [0.25]], t_eval=[0, 0.5, 2], rtol=1e-5)
    assert sol.status.tolist() == [-1, -1, -1, 0]
    assert not sol.success
    assert "3 of 4 members failed" in sol.message
    assert "blow up" in sol.messages[0]
    assert all("NaN or Inf" in message for message in sol.messages[1:3])
    assert np.allclose(sol.t_reached, [1, 0, 0.7, 2], atol=1e-4)
    assert np.isnan(sol.y[:, 0]).sum(axis=1).tolist() == [1, 2, 1, 0]
    assert np.allclose(sol.y[3, 0], 1 / (4 - sol.t), rtol=1e-5)
    assert sol.nrejected[1] == 1


def test_nan_just_after_the_start_ends_the_member_soon():
    sol = solve(lambda t, y: np.sqrt(-t)[:, None] + y, (0, 1), [[1.0]])
    assert "NaN or Inf" in sol.message
    assert sol.nrejected[0] < 50


def test_budgets(monkeypatch):
    def chatter(t, y):
        return -np.array([[1.0], [0.1]]) * np.sign(y)

    sol = solve(chatter, (0, 5), [[1.0], [1]], max_steps=80, autonomous=True)
    assert sol.status.tolist() == [-1, 0]
    assert sol.nsteps[0] == 80
    assert "max_steps" in sol.message
    monkeypatch.setattr(control, "_STALL_ATTEMPTS", 100)
    sol = solve(chatter, (0, 5), [[1.0], [1]], autonomous=True)
    assert sol.status.tolist() == [-1, 0]
    assert "chatters" in sol.message


def test_no_pulse_is_stepped_over():
    centres = np.linspace(0.1, 0.9, 200)
    width = 1 / 200

    def fun(t, y):
        return (np.exp(-(((t - centres) / width) ** 2)) / width)[:, None]

    assert np.allclose(solve(fun, (0, 1), np.ones((200, 1))).y[:, 0, -1], 1 + np.pi**0.5, rtol=1e-5)


def test_the_looks_leave_no_gap_of_a_fiftieth_of_the_span():
    centres = np.linspace(0.5, 0.6, 100)
    sol = solve(lambda t, y: np.maximum(1 - 100 * abs(t - centres), 0), (0, 1), np.ones(100))
    assert np.allclose(sol.y[:, -1], 1.01, rtol=1e-4)


def test_no_sunrise_or_switch_is_stepped_over():
    """Each may fall after the last stage of a step, where the defect alone shows it."""
    dawn = np.linspace(0.2, 0.999, 300)
    sol = solve(lambda t, y: np.maximum(t - dawn, 0), (0, 1), np.zeros(300))
    assert np.allclose(sol.y[:, -1], (1 - dawn) ** 2 / 2, rtol=2e-5, atol=2e-8)

    def clocked(t, y):
        return np.stack([np.ones(300), np.maximum(y[:, 0] - dawn, 0)], axis=1)

    sol = solve(clocked, (0, 1), np.zeros((300, 2)), autonomous=True)
    assert np.allclose(sol.y[:, 1, -1], (1 - dawn) ** 2 / 2, rtol=2e-5, atol=2e-8)


@pytest.mark.parametrize("after", [0.02, 0.5, 0.99])
def test_a_jacobian_differenced_across_a_jump_does_not_freeze_the_solution(after):
    def fun(t, y):
        return np.stack([np.where(y[:, 0] < 1, 1, after), np.ones(20)], axis=1)

    y0 = np.column_stack([1 - np.geomspace(1e-10, 1e-8, 20), np.ones(20)])
    sol = solve(fun, (0, 1), y0, autonomous=True, first_step=0.5)
    assert np.allclose(sol.y[..., -1], [1 + after, 2], rtol=1e-4)


@pytest.mark.parametrize("first_step", [None, 1.0])
def test_an_oscillation_is_followed_and_a_dead_mode_is_not(first_step):
    rates = np.array([3j, 200j, -1 + 60j, -1e9, 20])
    y0 = np.array([1, 1e-3, 1, 1, 1e-3], complex)
    options = {"jac": rates[:, None, None], "first_step": first_step, "autonomous": True}
    sol = solve(lambda t, y: rates * y, (0, 1), y0, **options)
    assert np.allclose(sol.y[:, -1], y0 * np.exp(rates), rtol=2e-6, atol=1e-9)
    assert sol.nsteps[3] < 40


def test_a_seed_below_atol_still_grows():
    y0 = np.geomspace(1e-16, 1e-10, 7)
    sol = solve(lambda t, y: 50 * y * (1 - y), (0, 0.6), y0, autonomous=True)
    assert np.allclose(sol.y[:, -1], 1 / (1 + (1 / y0 - 1) * np.exp(-30)), rtol=2e-2)


def test_a_complex_function_that_is_not_holomorphic():
    y0 = np.array([[1 + 1j, 0.5], [2j, 0.1]])
    sol = solve(lambda t, y: 1j * abs(y) ** 2 * y, (1, 0), y0, atol=np.full(2, 1e-9))
    assert np.allclose(sol.y[..., -1], y0 * np.exp(-1j * abs(y0) ** 2), rtol=2e-5)


def test_single_precision_and_shaped_members():
    y0 = np.linspace(0.1, 2, 30, dtype="f4").reshape(5, 2, 3)
    sol = solve(lambda t, y: 50 * y * (1 - y), (0, 0.05), y0, t_eval=[0.05], rtol=1e-4)
    assert sol.y.dtype == "f4"
    assert np.allclose(sol.y[..., 0], 1 / (1 + (1 / y0 - 1) * np.exp(-2.5)), rtol=1e-4)


def test_a_break_is_seen_from_each_side():
    seen = []

    def fun(t, y):
        seen.extend(t)
        return np.where(t <= 0.3, 1.0, -1.0)

    sol = solve(fun, (0, 1), np.zeros(2), breaks=[0.3])
    assert np.allclose(sol.y[:, -1], -0.4, rtol=1e-13)
    assert not sol.nrejected.any()
    assert 0 <= min(seen) <= max(seen) <= 1


def test_observe_and_progress():
    options = {"t_eval": [0.5, 1], "args": (RATES,)}
    y0 = np.eye(3)[[0, 0, 0]]
    fractions = []
    states = solve(robertson, (0, 1), y0, progress=fractions.append, **options).y
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    C = np.array([[1.0, 2, 3], [0, 1, 0]])
    assert np.allclose(solve(robertson, (0, 1), y0, observe=C, **options).y, C @ states)
    found = solve(robertson, (0, 1), y0, observe=lambda y: y[:, 2] ** 2, **options).y
    assert np.array_equal(found, states[:, 2] ** 2)


def test_functions_may_overwrite_and_reuse_arrays():
    out = np.empty((2, 1))

    def fun(t, y):
        out[:] = -y * y
        y[:] = t[:] = np.nan
        return out

    y0 = np.array([[1.0], [3]])
    assert np.allclose(solve(fun, (0, 1), y0).y[..., -1], y0 / (1 + y0))
    assert y0.tolist() == [[1], [3]]


def test_a_transposed_jac_is_found_out():
    def wrong(t, y, k):
        return robertson_jac(t, y, k).mT

    with pytest.warns(xpexp.AccuracyWarning, match="jac is not the derivative"):
        sol = solve(robertson, (0, 10), np.eye(3)[[0, 0, 0]], jac=wrong, args=(RATES,))
    assert np.allclose(sol.y[..., 1:], [by_lsoda(k, [10]) for k in RATES], rtol=1e-5)


def test_a_jac_that_would_freeze_the_solution_leaves_no_trace():
    with pytest.warns(xpexp.AccuracyWarning, match="jac is not the derivative"):
        sol = solve(lambda t, y: -y, (0, 1), [[1.0]], jac=[[-1e12]])
    assert np.allclose(sol.y[..., -1], np.exp(-1))


def test_a_kink_is_no_fault_of_jac():
    def jac(t, y):
        return -1e3 * (y > 1)

    assert solve(lambda t, y: -1e3 * np.maximum(y - 1, 0), (0, 1), [[1.0]], jac=jac).success


@pytest.mark.parametrize(("rtol", "each"), [(1e-6, 1), (1e-8, 2)])
def test_the_evaluations_that_differences_take(rtol, each):
    options = {"args": (RATES,), "autonomous": True, "rtol": rtol}
    sol = solve(robertson, (0, 1), np.eye(3)[[0, 0, 0]], **options)
    assert sol.nfev == 1 + (5 + 3 * each) * sol.njev


def test_differences_stay_inside_the_domain():
    """One member starts at the upper end of it, and the other decays towards the lower."""

    def fun(t, y):
        return np.where((y < 0) | (y > 1), np.nan, -y)

    y0 = np.array([1, 1e-20])
    assert np.allclose(solve(fun, (0, 1), y0).y[:, -1], y0 / np.e, rtol=1e-5, atol=0)


def test_one_wait_a_step():
    y0 = BACKEND.asarray(np.array([[1.0], [30]]))
    with watching() as traffic:
        sol = solve(lambda t, y: -y * y, (0, 1), y0, jac=lambda t, y: -2 * y, rtol=1e-3)
    rounds = max(sol.nsteps + sol.nrejected)
    assert rounds > 15
    assert len(traffic.to_host) <= rounds + 5


def test_nothing_to_do():
    assert solve(lambda t, y: y, (0, 1), np.ones((0, 3))).y.shape == (0, 3, 2)
    assert solve(lambda t, y: y, (0, 1), np.ones((2, 3)), t_eval=[]).y.shape == (2, 3, 0)
    assert solve(lambda t, y: y, (1, 1), np.ones((2, 1))).y.tolist() == [[[1]], [[1]]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"events": lambda t, y: t}, "events="),
        ({"dense_output": True}, "dense_output="),
        ({"dt": 0.1}, "dt="),
        ({"linear": np.eye(3)}, "linear="),
        ({"mass": np.eye(3)}, "mass="),
        ({"callback": print}, "callback="),
        ({"vectorized": True}, "vectorized="),
        ({"jac_sparsity": np.eye(3)}, "jac_sparsity="),
        ({"phi": "krylov"}, "phi="),
        ({"method": "epi3"}, "cannot use epi3; choose from exprb32"),
        ({"t_span": (0, np.inf)}, "finite"),
        ({"fun": lambda t, y: y.T}, r"shape \(3, 2\) for a batch"),
        ({"fun": lambda t, y: 1j * y}, "complex y0"),
        ({"jac": lambda t, y: np.ones((3, 3, 2))}, r"\(2, 3, 3\)"),
        ({"observe": lambda y: y[0]}, "member as the first axis"),
        ({"atol": np.ones(2)}, "atol must be"),
    ],
)
def test_what_is_refused_is_named(options, words):
    call = {"fun": lambda t, y: -y, "t_span": (0, 1), "y0": np.ones((2, 3)), **options}
    with pytest.raises(xpexp.XpexpError, match=words):
        xpexp.solve_ivp(**call, batch=True)
