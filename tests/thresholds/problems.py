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
from tests.generated.gradients import Gradient
from tests.generated.odes import Ode
from tests.ode import problems as stiff
from xpexp.ode.assemble import assemble
from xpexp.ode.call import IvpCall
from xpexp.ode.control.adaptive import AdaptiveSteps
from xpexp.ode.polynomials import fit
from xpexp.phi.methods.chebyshev.ellipse import expansion
from xpexp.phi.methods.rational import frequencies
from xpexp.phi.problem import Problem
from xpexp.phi.solver import Solver
from xpexp.phi.verification import solve_verified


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


def wrong_spectrum(half_width, **options):
    spectrum = xpexp.Ellipse(-half_width, half_width)
    return diffusion("chebyshev", 40.0, 300, spectrum=spectrum, **options)


def outlier():
    rates = np.append(np.linspace(-30, 0, 9000), -1e5)
    return _action(lambda x: rates * x, np.ones(9001), 1.0, np.exp(rates))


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


def robertson_by_products():
    """No pattern passes its check, so the Jacobian stays matrix-free however stiff it is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xpexp.ode.jacobian.storage._CHECK_MARGIN", 0)
        return copies_of_robertson(33)


def steps_on_a_slow_manifold():
    fun, jac, span, y0 = stiff.robertson()
    return xpexp.solve_ivp(fun, span, y0, jac=jac, autonomous=True, rtol=1e-3, atol=1e-6).nsteps


def huge_state_on_a_device():
    A = 30 * second_difference(60)
    y0 = 1e170 * noise(60)
    options = {"linear": A, "phi": "chebyshev", "atol": 1e162, "backend": stiff.Queueing()}
    expected = scipy.linalg.expm(A.toarray() - np.eye(60)) @ y0
    return _ivp(lambda t, y: -y, (0, 1), y0, expected, **options)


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


def spring(force, start=0.2):
    """It looks linear at first, and then meets a push or a buffer."""

    def fun(t, y):
        push = math.exp(-((t - 31) ** 2)) if force == "push" else -8 * max(y[0] - 0.6, 0) ** 2
        return [y[1], -y[0] + 0.08 * y[1] + push]

    expected = _reference(fun, (0, 45), [start, 0], "DOP853", max_step=0.5)
    return _ivp(fun, (0, 45), [start, 0], expected, rtol=1e-5, atol=1e-5)


def long_oscillation():
    def fun(t, y):
        return [y[1], -y[0]]

    return _ivp(fun, (0, 3e4), [1.0, 0], [math.cos(3e4), -math.sin(3e4)], rtol=1e-5, atol=1e-5)


def stopped(cause):
    """A run that cannot go on has to say why, and soon."""

    def rounded(t, y):
        return 1e3 * (np.cos(t) - y.astype(np.float32).astype(float))

    fun, end, y0, options = {
        "chatters": (lambda t, y: [y[1], -y[0] - 0.6 * np.sign(y[1])], 50, [2.0, 0], {}),
        "noise": (rounded, 1e3, [1.0], {"rtol": 1e-11, "atol": 1e-14}),
        "blows up": (lambda t, y: y * y, 2, [1.0], {}),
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
    sol = xpexp.propagate(
        [A, (A, lambda t: np.cos(t / clock) / 2)], (0, 2 * clock), v, "cf6", rtol=1e-6
    )
    assert relative_error(sol.y[:, -1], heat(factor * (2 + math.sin(2) / 2), v)) < 1e-5
    return sol.nmatvec


def _torch():
    torch = pytest.importorskip("torch")
    return torch, lambda x: torch.tensor(x, dtype=torch.float64, requires_grad=True)


def gradient_of_an_action(method, scale):
    torch, tracked = _torch()
    A, (v, w) = scale * second_difference(30).toarray(), noise(2, 30)
    matrix = tracked(A)
    (xpexp.expmv(matrix, torch.tensor(v), method=method) @ torch.tensor(w)).backward()
    expected = scipy.linalg.expm_frechet(A.T, np.outer(w, v))[1]
    assert relative_error(matrix.grad.numpy().ravel(), expected.ravel()) < 1e-7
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


def late_coefficients():
    """Those of exp on [−2a, 0] are scaled Bessel functions, and are right to their own size."""
    table = expansion(xpexp.Ellipse(-50.0, 50.0), 0, (1.0,), np.dtype(float)).table[:, 0]
    exact = scipy.special.ive(np.arange(70), 50.0)
    assert np.allclose(table[:70], exact, rtol=1e-4, atol=0)
    return 0


def frequencies_from_products():
    """An estimate has to reach the fastest oscillation of a wave whose entries are not known."""
    rates = 1j * np.append(np.linspace(-1, 1, 400) ** 3, 0)
    operator = xpexp.get_backend().sparse(scipy.sparse.diags_array(rates), complex)
    assert frequencies._estimated(Problem(operator, 1.0, [rates], [1.0], 1e-8), 1.0) >= 1
    return 0


def counted_solves(error):
    """Returns how often the caller's solver is applied."""
    A, v = second_difference(200).toarray(), noise(200)
    calls = []

    def solve(gamma):
        inverse = np.linalg.inv(np.eye(200) - (1 + error) * gamma * A)
        return lambda b: calls.append(0) or inverse @ b

    _action(A.dot, v, 1e3, heat(1e3, v), solve=solve)
    return len(calls)


def scripted(*answers):
    """A method that gives these (value, error) in turn, to a problem whose answer is 1."""
    queue = list(answers)
    asked = []

    class Scripted(xpexp.phi.Method):
        name = "scripted"

        def solve(self, problem):
            value, error = queue.pop(0)
            asked.append(problem.atol)
            return xpexp.phi.Answer([value * problem.vectors[0]], [error], self.name)

    solver = Solver("direct")
    solver.methods = [Scripted({})]
    operator = xpexp.get_backend().sparse(scipy.sparse.csr_array((1, 1)), float)
    found = solve_verified(solver, Problem(operator, 1.0, [np.ones(1)], [1.0], atol=1e-8))
    assert found.answer.values[0] == pytest.approx(1, abs=1e-7)
    return asked


def two_that_agree_by_chance():
    scripted((1.001, 1e-2), (1.001, 1e-2), (1.0, 1e-9))
    return 0


def second_solution_is_much_tighter():
    first, second = scripted((1.0, 4e-8), (1.0, 1e-9))
    assert second < first / 20
    return 0


def another_method_after_a_miss(first_time, second_time):
    def method(time, error):
        class Forecast(xpexp.phi.Method):
            trusted = False

            def forecast(self, problem):
                return time

            def solve(self, problem):
                return xpexp.phi.Answer([problem.vectors[0]], [error], "forecast")

        return Forecast({})

    solver = Solver()
    solver.methods = [method(first_time, 1.0), method(second_time, 0.0)]
    operator = xpexp.get_backend().sparse(scipy.sparse.csr_array((1, 1)), float)
    solve_verified(solver, Problem(operator, 1.0, [np.ones(1)], [1.0], atol=1e-8))
    return 0


def vectors_near_overflow():
    """t² v₂ is out of range, though the result is not."""
    v = noise(60)
    A = 1e-3 * second_difference(60).toarray() - np.eye(60)
    y = xpexp.phiv(A, [None, None, 1e303 * v], 1e4, method="krylov").y
    assert relative_error(y / 1e303, phi_sum(A, [None, None, v], 1e4)) < 1e-7
    return 0


def end_a_rounding_past_a_step():
    sol = xpexp.solve_ivp(lambda t, y: -y, (0, 0.3 + 1e-12), [1.0], dt=0.1)
    assert sol.nsteps == 3
    return 0


def step_lengths(errors):
    """Those that the controller proposes after steps with these errors, from a length of 1."""
    control = AdaptiveSteps(1.0)
    lengths = []
    for error in errors:
        control.accept(control.length, error, 5, 0, False)
        lengths.append(control.length)
    return lengths


def growth_of_an_exact_step():
    assert max(step_lengths([0.0])) <= 8
    return 0


def step_after_an_exact_one():
    """An estimate that was zero by chance must not shorten the step after the next."""
    first, second = step_lengths([0.0, 0.05])
    assert second > first
    return 0


def noisy_path():
    """Noise of a few tolerances is no feature to be resolved."""
    tolerance = assemble(IvpCall(fun=lambda t, y: y, t_span=(0, 1), y0=[1.0], rtol=1e-9)).tolerance

    def path(fractions):
        return [np.array([1 + 6e-9 * math.sin(1e9 * s * s)]) for s in fractions]

    return 9 * len(list(fit(path, np.ones(1), np.ones(1), tolerance, budget=3000)))
