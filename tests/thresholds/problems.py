"""Problems that lean on a safeguard. Each checks its answer, and returns the work that it took."""

import math
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.special

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference
from tests.generated.actions import Action
from tests.generated.exact import exact_phi_sum
from tests.generated.gradients import Gradient
from tests.generated.odes import Ode
from tests.ode import problems as stiff


def generated(kind, seed):
    """A faulty one has to be refused."""
    posed = {"action": Action, "ode": Ode, "gradient": Gradient}[kind](seed)
    try:
        assert posed.excess() <= 1
    except (xpexp.XpexpError, xpexp.AccuracyWarning):
        if not posed.is_faulty:
            raise
    return 0


def _action(A, v, t, expected, rtol=1e-8, **options):
    result = xpexp.phiv(A, v if isinstance(v, list) else [v], t, rtol=rtol, **options)
    assert relative_error(result.y, expected) <= 10 * rtol
    return result.stats.matvecs + 20 * result.stats.factorisations


def diffusion(method, t, size=2500, rtol=1e-8, product=False, **options):
    A, v = second_difference(size), 1 + noise(size)
    return _action(A.dot if product else A, v, t, heat(t, v), rtol, method=method, **options)


def decades_of_time(method):
    return diffusion(method, np.geomspace(1, 1e6, 13), 500)


def times_far_apart():
    A, vectors, times = second_difference(50), [None, None, noise(50)], [1e-170, 1e10]
    y = xpexp.phiv(A, [None, noise(50)], times, method="rational").y
    assert relative_error(y[0], 1e-170 * vectors[2]) < 1e-7
    return 0


def scaled_vector(method, size):
    v = noise(100)
    y = xpexp.expmv(second_difference(100), size * v, 9.0, method=method)
    assert relative_error(y / size, heat(9.0, v)) < 1e-7
    return 0


def wrong_spectrum(half_width):
    spectrum = xpexp.Ellipse(-half_width, half_width)
    return diffusion("chebyshev", 40.0, 300, spectrum=spectrum)


def outlier():
    rates = np.append(np.linspace(-30, 0, 9000), -1e5)
    return _action(lambda x: rates * x, np.ones(9001), 1.0, np.exp(rates))


def advection(method, speed, size=2500, spread=1.0):
    ahead = scipy.sparse.eye_array(size, k=1) + scipy.sparse.eye_array(size, k=1 - size)
    A = spread * (ahead + ahead.T - 2 * scipy.sparse.eye_array(size)) + speed * (ahead - ahead.T)
    v = noise(size)
    rates = np.fft.fft(A.tocsc()[:, [0]].toarray().ravel())
    return _action(
        A.tocsr(), v, 1.0, np.fft.ifft(np.exp(rates) * np.fft.fft(v)).real, method=method
    )


def faint_wave(frequency):
    """A fast oscillation that a rational basis does not find by itself."""
    wave = scipy.sparse.csr_array([[0, frequency], [-frequency, 0.0]])
    A, v = scipy.sparse.block_diag([1e4 * second_difference(60), wave]), np.ones(62)
    v[-2:] = 1e-5
    return _action(A.tocsr(), v, 1.0, phi_sum(A, [v], 1.0), method="rational")


def queue(size=400):
    jobs = np.arange(size)
    moves = scipy.sparse.diags_array([np.full(size - 1, 200.0), 1.0 * jobs[1:]], offsets=[-1, 1])
    A = moves - scipy.sparse.diags_array(moves.sum(axis=0))
    stationary = np.exp(jobs * math.log(200) - 200 - scipy.special.gammaln(jobs + 1))
    return _action(A.tocsr(), np.eye(1, size)[0], 1e3, stationary, 1e-6, method="rational")


def inexact_solver(error):
    A, v = second_difference(200).toarray(), noise(200)

    def solve(gamma):
        return np.linalg.inv(np.eye(200) - (1 + error) * gamma * A).dot

    if error > 1:
        with pytest.raises(ValueError, match="does not invert"):
            xpexp.expmv(A.dot, v, 1e3, solve=solve)
        return 0
    return _action(A.dot, v, 1e3, heat(1e3, v), solve=solve)


def hopeless_action():
    with pytest.raises(xpexp.ConvergenceError, match="more products"):
        xpexp.expmv(second_difference(300).dot, noise(300), 1e12j, max_basis_bytes=3e4)
    return 0


def too_large_for_dense():
    with pytest.raises(ValueError, match="at most"):
        xpexp.expmv(lambda x: np.roll(x, 1), np.ones(4001), method="direct", max_matvecs=100)
    return 0


def too_little_memory():
    with pytest.raises(ValueError, match="must hold"):
        xpexp.expmv(second_difference(50), noise(50), max_basis_bytes=800, max_matvecs=500)
    return 0


def _ivp(fun, span, y0, expected, within=100, **options):
    sol = xpexp.solve_ivp(fun, span, y0, **options)
    assert sol.success, sol.message
    allowed = options.get("atol", 1e-9) + options.get("rtol", 1e-6) * abs(np.asarray(expected))
    assert np.all(abs(sol.y[:, -1] - expected) <= within * allowed)
    return sol.nfev + sol.nmatvec


def _reference(fun, span, y0, method="LSODA", **options):
    return scipy.integrate.solve_ivp(fun, span, y0, method, rtol=1e-10, atol=1e-14, **options).y[
        :, -1
    ]


def standard(name, with_jac=True, **options):
    fun, jac, span, y0 = getattr(stiff, name)()
    expected = _reference(fun, span, y0)
    return _ivp(fun, span, y0, expected, jac=jac if with_jac else None, **options)


def copies_of_robertson(count):
    fun, _, span, y0 = stiff.robertson()

    def copies(t, y):
        return fun(t, y.reshape(-1, 3).T).T.ravel()

    sol = xpexp.solve_ivp(copies, span, np.tile(y0, count), autonomous=True, max_steps=1000)
    assert np.allclose(sol.y[:, -1], np.tile(_reference(fun, span, y0), count), 1e-4, 1e-8)
    return sol.nfev


def line(size, shuffled=False, with_jac=False, spread=0.02, **options):
    """Fisher's equation, whose unknowns may be in any order."""
    order = np.random.default_rng(0).permutation(size) if shuffled else np.arange(size)
    L = (spread * size**2 * second_difference(size))[order][:, order]
    y0 = np.sin(np.pi * (order + 1) / (size + 1)) ** 4

    def fun(t, y):
        return L @ y + 9 * y * (1 - y)

    def jac(t, y):
        return L + scipy.sparse.diags_array(9 - 18 * y)

    expected = scipy.integrate.solve_ivp(fun, (0, 1), y0, "BDF", jac=jac, rtol=1e-8, atol=1e-10).y
    options = {"jac": jac if with_jac else None, "rtol": 1e-4, "atol": 1e-6} | options
    return _ivp(fun, (0, 1), y0, expected[:, -1], autonomous=True, **options)


def spring(force):
    """It looks linear at first, and then meets a push or a buffer."""

    def fun(t, y):
        push = math.exp(-((t - 31) ** 2)) if force == "push" else -8 * max(y[0] - 0.6, 0) ** 2
        return [y[1], -y[0] + 0.08 * y[1] + push]

    expected = _reference(fun, (0, 45), [0.2, 0], "DOP853", max_step=0.5)
    return _ivp(fun, (0, 45), [0.2, 0], expected, rtol=1e-5, atol=1e-5)


def long_oscillation():
    def fun(t, y):
        return [y[1], -y[0]]

    return _ivp(fun, (0, 3e4), [1.0, 0], [math.cos(3e4), -math.sin(3e4)], rtol=1e-5, atol=1e-5)


def threshold_in_state(level):
    """The rate jumps where the state passes a level, which a difference may straddle."""
    when = math.log(level / 0.1)
    return _ivp(
        lambda t, y: np.where(y < level, y, 0.2 * y),
        (0, 4),
        [0.1],
        level * np.exp(0.2 * (4 - when)),
    )


def ripples():
    """Burgers' equation with dispersion, in Fourier modes."""
    k = np.arange(33.0)
    y0 = np.fft.rfft(np.exp(np.cos(np.pi * np.arange(64) / 32))) / 64
    linear = 0.1j * k**3 - 0.01 * k**2

    def fun(t, y):
        return -32j * k * np.fft.rfft(np.fft.irfft(y) ** 2)

    expected = _reference(lambda t, y: linear * y + fun(t, y), (0, 0.5), y0, "DOP853")
    return _ivp(fun, (0, 0.5), y0, expected, linear=xpexp.Diagonal(linear), rtol=1e-5, atol=1e-5)


def pulse_beside_a_nonlinearity(centre):
    def fun(t, y):
        return np.sin(y) + 30 * math.exp(-(((t - centre) / 0.1) ** 2))

    expected = _reference(lambda t, y: fun(t, y) - y / 9, (0, 20), [0.1], max_step=0.05)
    return _ivp(fun, (0, 20), [0.1], expected, linear=[[-1 / 9]], rtol=1e-3, atol=1e-3)


def decay_series(seed):
    rng = np.random.default_rng(seed)
    rates, order = np.r_[1e-17, 10 ** rng.uniform(-12, 3, 7), 0], rng.permutation(9)
    A, y0 = (np.diag(rates[:-1], -1) - np.diag(rates))[np.ix_(order, order)], np.eye(9)[0, order]
    return _ivp(lambda t, y: A @ y, (0, 1e17), y0, exact_phi_sum(A, [y0], 1e17), jac=A)


def fast_equilibrium():
    A = np.array([[-1e12, 3e11, 0], [1e12, -3e11 - 1, 0], [0, 1, 0]])
    expected = exact_phi_sum(A, [np.array([1.0, 0, 0])], 30.0)
    return _ivp(lambda t, y: A @ y, (0, 30), [1.0, 0, 0], expected, jac=A, max_steps=3000)


def stopped(cause):
    """A run that cannot go on has to say why, and soon."""
    robertson = stiff.robertson()[0]

    def rounded(t, y):
        return 1e3 * (np.cos(t) - y.astype(np.float32).astype(float))

    fun, end, y0, options = {
        "chatters": (lambda t, y: [y[1], -y[0] - 0.6 * np.sign(y[1])], 50, [2.0, 0], {}),
        "noise": (rounded, 1e3, [1.0], {"rtol": 1e-11, "atol": 1e-14}),
        "blows up": (lambda t, y: y * y, 2, [1.0], {}),
        "changed its sign": (robertson, 1e20, [1.0, 0, 0], {}),
        "NaN or Inf": (lambda t, y: np.where(y > 1, -1, np.nan), 3, [2.0], {}),
    }[cause]
    sol = xpexp.solve_ivp(fun, (0, end), y0, **options)
    assert not sol.success
    assert cause in sol.message
    return sol.nfev


def wrong_jacobian():
    D, y0 = 50 * second_difference(20), np.full(20, 0.3)
    with pytest.warns(xpexp.AccuracyWarning, match="jac is not the derivative"):
        return xpexp.solve_ivp(lambda t, y: D @ y + 2 * y * (1 - y), (0, 3), y0, jac=D).nfev


def edge_of_the_domain():
    """The solution starts on an edge that is not zero, and moves along it."""

    def fun(t, y):
        return [math.sqrt(1 - y[0]) * y[1], -y[1]]

    return _ivp(fun, (0, 1), [1.0, 1.0], [1.0, math.exp(-1)])


def fixed_steps(**options):
    L, v = second_difference(300), noise(300)
    sol = xpexp.solve_ivp(lambda t, y: L @ y, (0, 0.3 * 3), v, jac=L, dt=0.3, **options)
    assert sol.nsteps == 3
    assert relative_error(sol.y[:, -1], heat(0.9, v)) < 1e-6
    return sol.nmatvec


def too_many_fixed_steps():
    def fun(t, y):
        assert t < 1e-11
        return -y

    with pytest.raises(ValueError, match="steps over t_span"):
        xpexp.solve_ivp(fun, (0, 1), [1.0], dt=1e-12)
    return 0


def break_by_rounding():
    return _ivp(
        lambda t, y: [float(10 * t < 3)], (0, 1), [0.0], [0.3], 1e-6, breaks=[3 * 0.1], dt=0.5
    )


def unreachable_rtol(solver):
    if solver == "propagate":
        with pytest.raises(ValueError, match="out of reach"):
            xpexp.propagate([-np.eye(2)], (0, 1), np.ones(2), rtol=1e-15)
    else:
        with pytest.warns(xpexp.AccuracyWarning, match="rtol is too small"):
            xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0], rtol=1e-16)
    return 0


def grazing_event():
    def fun(t, y):
        return [y[1], -y[0]]

    sol = xpexp.solve_ivp(fun, (0, 20), [0, 1.0], events=lambda t, y: y[0] - 0.9999)
    assert len(sol.t_events[0]) == 6
    return sol.nfev


def dense_output_at_rounding():
    A = np.array([[0, 1.0], [-1, 0]])
    options = {"jac": A, "rtol": 2e-15, "atol": 1e-16, "dense_output": True}
    sol = xpexp.solve_ivp(lambda t, y: A @ y, (0, 30), [0, 1.0], **options)
    assert abs(sol.sol(17.0)[0] - math.sin(17)) < 1e-11
    return len(pickle.dumps(sol.sol))


def far_extrapolation():
    sol = xpexp.solve_ivp(lambda t, y: [1.0], (0, 1e-3), [1.0], dense_output=True)
    assert sol.sol(10.0)[0] == pytest.approx(11)
    return 0


def driven_pulse(form, size, width):
    levels = np.linspace(-1, 1, size)
    A0, A1 = (scipy.sparse.diags_array(x, format="csr") for x in (-1j * levels, 1j + 0 * levels))

    def shape(t):
        return math.exp(-(((t - 0.6137) / width) ** 2)) / width

    A = [A0, (A1, shape)] if form == "terms" else lambda t: A0 + shape(t) * A1
    sol = xpexp.propagate(A, (0, 1), np.ones(size), rtol=1e-5)
    assert relative_error(sol.y[:, -1], np.exp(1j * (math.sqrt(math.pi) - levels))) < 1e-3
    return sol.nfev + sol.nmatvec


def driven_line(factor, size=200, clock=1.0):
    A, v = factor / clock * second_difference(size), noise(size)
    sol = xpexp.propagate([A, (A, lambda t: np.cos(t / clock) / 2)], (0, 2 * clock), v, rtol=1e-6)
    assert relative_error(sol.y[:, -1], heat(factor * (2 + math.sin(2) / 2), v)) < 1e-5
    return sol.nmatvec


def _torch():
    torch = pytest.importorskip("torch")
    return torch, lambda x: torch.tensor(x, dtype=torch.float64, requires_grad=True)


def tangent_of_an_action(scale):
    """The change in A acts on a part of the state that is small."""
    torch, _ = _torch()
    A, v = 20 * second_difference(40).toarray(), np.exp(-np.arange(40.0))
    change = np.zeros((40, 40))
    change[30, 30] = scale
    arrays = (torch.tensor(A),), (torch.tensor(change),)
    found = torch.func.jvp(lambda A: xpexp.expmv(A, torch.tensor(v), method="krylov"), *arrays)[1]
    assert relative_error(found.numpy(), scipy.linalg.expm_frechet(A, change)[1] @ v) < 1e-7
    return 0


def gradient_of_an_action(method, scale):
    torch, tracked = _torch()
    A, (v, w) = scale * second_difference(30).toarray(), noise(2, 30)
    matrix = tracked(A)
    (xpexp.expmv(matrix, torch.tensor(v), method=method) @ torch.tensor(w)).backward()
    expected = scipy.linalg.expm_frechet(A.T, np.outer(w, v))[1]
    assert relative_error(matrix.grad.numpy().ravel(), expected.ravel()) < 1e-7
    return 0


def tangent_of_a_stiff_decay():
    """The forcing suggests a tangent that is a million times the true one."""
    torch, _ = _torch()

    def final(p):
        def fun(t, y, p):
            return -1e6 * (y - p * math.sin(20 * t))

        return xpexp.solve_ivp(fun, (0, 1), 0 * p[None], args=(p,), t_eval=[1]).y[0, 0]

    zero = torch.zeros((), dtype=torch.float64)
    found = torch.func.jvp(final, (zero,), (zero + 1,))[1].item()
    assert found == pytest.approx(math.sin(20) - 2e-5 * math.cos(20), rel=1e-5)
    return 0


def slope_in_a_stiff_problem():
    _, tracked = _torch()
    end = tracked(1.0)
    xpexp.solve_ivp(lambda t, y: -1e12 * (y - math.cos(t)), (0, end), end.new_ones(1)).y[
        0, -1
    ].backward()
    assert end.grad.item() == pytest.approx(-math.sin(1), rel=1e-5)
    return 0


def closure_that_changes_in_mid_course():
    """The change is felt only at states that lie between the first and the last."""
    torch, tracked = _torch()
    y0, brake = tracked([1.0]), [0.0]
    sol = xpexp.solve_ivp(lambda t, y: y - brake[0] * torch.relu(1 - (y - 4) ** 2), (0, 2), y0)
    brake[0] = 1.0
    with pytest.raises(xpexp.DerivativeError, match="has changed"):
        sol.y[0, -1].backward()
    return 0


def detach_within_a_window():
    _, tracked = _torch()
    p = tracked(1.0)

    def fun(t, y, p):
        return -p * y + (p.detach() if 0.6 < t < 0.7 else 0.0)

    sol = xpexp.solve_ivp(fun, (0, 1), p.new_ones(1), args=(p,), breaks=[0.6, 0.7], dt=0.2)
    with pytest.raises(xpexp.DerivativeError, match="hidden from the library"):
        sol.y[0, -1].backward()
    return 0


def event_far_from_a_switch(when, jump):
    """An event elsewhere does not declare the switch."""
    _, tracked = _torch()
    y0 = tracked([0.0])
    sol = xpexp.solve_ivp(
        lambda t, y: 1 + jump * (y > 0.5).double(), (0, 1), y0, events=lambda t, y: y[0] - when
    )
    with pytest.raises(xpexp.DerivativeError, match="jumps at"):
        sol.y[0, -1].backward()
    return 0


def smooth_function_of_many_unknowns():
    """Its rounding falls on every entry, small ones too, and must not pass for a fault."""
    torch, tracked = _torch()
    p, rates = tracked(0.5), torch.linspace(0, 1, 2049, dtype=torch.float64)

    def fun(t, y, p):
        return -p * torch.fft.irfft(rates * torch.fft.rfft(y)) + torch.tanh(3 * y)

    y0 = torch.exp(-(torch.linspace(-6, 6, 4096, dtype=torch.float64) ** 2))
    xpexp.solve_ivp(fun, (0, 1e-3), y0, args=(p,), autonomous=True).y[:, -1].sum().backward()
    assert abs(p.grad.item()) < 1e-3
    return 0
