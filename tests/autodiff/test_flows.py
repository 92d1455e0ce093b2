import numpy as np
import pytest
import scipy.integrate

import xpexp
from tests.equipment.libraries import Jax, Torch
from tests.equipment.truth import noise, relative_error, second_difference
from xpexp.autodiff.replay import Checkpoints

TIGHT = {"rtol": 1e-9, "atol": 1e-12}
# The rules are the same for both libraries, and JAX has to compile each function.
JAX_IS_SLOW = pytest.mark.parametrize(
    "lib", [Torch, pytest.param(Jax, marks=pytest.mark.slow)], ids=["torch", "jax"], indirect=True
)


def both_modes(lib, f, inputs, truth, tolerance):
    """`truth` is the same function from another solver, whose differences are the reference."""
    inputs = [np.asarray(x) for x in inputs]
    moves = [
        abs(x).max() * noise(x.size, dtype=x.dtype, seed=k).reshape(x.shape)
        for k, x in enumerate(inputs)
    ]
    ends = [truth(*(x + h * d for x, d in zip(inputs, moves, strict=True))) for h in (1e-5, -1e-5)]
    change = (ends[0] - ends[1]) / 2e-5
    assert relative_error(lib.push(f, inputs, moves), change) < tolerance
    found = sum(np.vdot(g, d).real for g, d in zip(lib.pull(f, inputs, change), moves, strict=True))
    assert found == pytest.approx(np.vdot(change, change).real, rel=tolerance)


def scipy_solution(fun, span, y0, t_eval, method="DOP853"):
    return scipy.integrate.solve_ivp(fun, span, y0, method, t_eval, rtol=1e-12, atol=1e-14).y


@pytest.mark.parametrize("options", [{}, {"dt": 0.02}])
def test_the_libraries_own_checks(lib, options):
    def f(y0, k):
        def fun(t, y, k):
            return lib.xp.stack([k[0] * y[1], -k[1] * lib.xp.sin(y[0]) + lib.xp.cos(t)])

        return xpexp.solve_ivp(
            fun, (0.5, 0), y0, t_eval=[0.5, 0.2, 0], args=(k,), **TIGHT, **options
        ).y

    lib.check(f, ([1.0, 0.3], [1.0, 2.0]))


@pytest.mark.parametrize("with_jac", [False, True])
@JAX_IS_SLOW
def test_stiff_kinetics(lib, with_jac):
    def fun(t, y, k):
        a, b, c = 0.04 * k[0] * y[0], 1e4 * k[1] * y[1] * y[2], 3e7 * k[2] * y[1] ** 2
        return [b - a, a - b - c, c]

    def jac(t, y, k):
        a, b, c, d = 0.04 * k[0], 1e4 * k[1] * y[2], 1e4 * k[1] * y[1], 6e7 * k[2] * y[1]
        return [[-a, b, c], [a, -b - d, -c], [0.0, d, 0.0]]

    def f(k):
        options = {"args": (k,), "jac": jac if with_jac else None, "atol": 1e-12}
        return xpexp.solve_ivp(fun, (0, 40), lib.array([1.0, 0, 0]), t_eval=[1, 40], **options).y

    def truth(k):
        return scipy_solution(lambda t, y: fun(t, y, k), (0, 40), [1.0, 0, 0], [1, 40], "LSODA")

    both_modes(lib, f, [np.ones(3)], truth, 1e-5)


@pytest.mark.parametrize("form", ["whole", "linear"])
@JAX_IS_SLOW
def test_reaction_and_diffusion(lib, form):
    size = 120 if form == "whole" else 16  # beyond 100 the Jacobian is known by its products
    L = 30 * second_difference(size).toarray()
    own = lib.array(L)

    def f(y0, rate, spread):
        if form == "linear":
            fun, more = (lambda t, y, k: k * y * (1 - y)), {"linear": spread * own, "args": (rate,)}
        else:
            fun, more = (
                (lambda t, y, k, d: d * (own @ y) + k * y * (1 - y)),
                {"args": (rate, spread)},
            )
        return xpexp.solve_ivp(fun, (0, 1), y0, **more).y[:, -1]

    def truth(y0, k, d):
        return scipy_solution(lambda t, y: d * (L @ y) + k * y * (1 - y), (0, 1), y0, [1])[:, 0]

    x = np.linspace(0, np.pi, size)
    both_modes(lib, f, [np.sin(x), 2 + np.cos(x), 1.0], truth, 1e-5)


@pytest.mark.parametrize("semilinear", [False, True])
def test_a_complex_system_that_is_not_analytic(lib, semilinear):
    d = -1j * np.arange(4.0) ** 2

    def f(y0, g):
        rates, linear = lib.array(d * (not semilinear)), xpexp.Diagonal(d) if semilinear else None

        def fun(t, y, g):
            return rates * y + 1j * g * y * y.conj() * lib.xp.roll(y, 1)

        return xpexp.solve_ivp(fun, (0, 0.5), y0, t_eval=[0.5], args=(g,), linear=linear).y

    def truth(y0, g):
        return scipy_solution(
            lambda t, y: d * y + 1j * g * abs(y) ** 2 * np.roll(y, 1), (0, 0.5), y0, [0.5]
        )

    both_modes(lib, f, [noise(4, dtype=complex) / 2, 0.7], truth, 1e-5)


@pytest.mark.parametrize("form", ["terms", "function", "block"])
@JAX_IS_SLOW
def test_a_driven_system(lib, form):
    H0, H1 = -1j * np.diag([1.0, -1, 2]), -1j * (np.eye(3, k=1) + np.eye(3, k=-1))

    def pulse(t, a):
        return a[0] * t / (0.2 + t * t) + a[1] * (t > 0.4)

    def f(y0, a, drift):
        A = [drift * lib.array(H0), (lib.array(H1), lambda t, a, _: pulse(t, a))]
        if form == "function":
            A = lambda t, a, drift: drift * lib.array(H0) + pulse(t, a) * lib.array(H1)  # noqa: E731
        start = lib.xp.stack([y0, 2 * y0]).T if form == "block" else y0
        y = xpexp.propagate(A, (0, 1), start, t_eval=[0.7, 1], breaks=[0.4], args=(a, drift)).y
        return y[:, 1] - y[:, 0] if form == "block" else y

    def truth(y0, a, drift):
        def fun(t, y):
            return (drift * H0 + pulse(t, a) * H1) @ y

        middle = scipy_solution(fun, (0, 0.4), y0, [0.4])[:, 0]
        return scipy_solution(fun, (0.4 + 1e-16, 1), middle, [0.7, 1])

    both_modes(lib, f, [noise(3, dtype=complex), [1.0, 0.5], 1.2], truth, 2e-7)


def test_jacobian_products_come_from_the_library(lib):
    L, y0 = lib.array(30 * second_difference(150).toarray()), lib.array(noise(150))
    sol = xpexp.solve_ivp(lambda t, y: L @ y - y**3, (0, 0.1), y0, autonomous=True)
    assert type(sol.y) is type(y0)
    assert sol.nfev < sol.nmatvec / 3


def test_plain_solves_keep_events_and_dense_output(lib):
    def half(t, y, k):
        return y[0] - 0.5

    half.terminal = True
    # The function leaves the library, so differences must take the place of its derivative.
    options = {"events": half, "dense_output": True, "args": (lib.array(2.0),)}
    sol = xpexp.solve_ivp(
        lambda t, y, k: lib.array([-float(k) * y[0].item()]), (0, 9), lib.array([1.0]), **options
    )
    assert sol.t_events[0] == pytest.approx(np.log(2) / 2)
    assert type(sol.sol(0.1)) is type(sol.y_events[0]) is type(sol.y)
    assert float(sol.sol(0.1)[0]) == pytest.approx(np.exp(-0.2))


@pytest.mark.parametrize("transforms", [False, True])
def test_what_is_not_served_says_what_to_do(lib, transforms):
    lib.transforms = transforms
    y0 = lib.array([1.0])
    faults = {
        "args=": lambda k: xpexp.solve_ivp(
            lambda t, y: -k * y if 0.51 < t < 0.6 else -y, (0, 1), k * y0, max_step=0.05
        ),
        "respect to dt": lambda k: xpexp.solve_ivp(lambda t, y: -y, (0, 1), y0, dt=k),
        "t_eval": lambda k: xpexp.solve_ivp(lambda t, y: -y, (0, 1), k * y0, dense_output=True),
        "own operations|with stack": lambda k: xpexp.solve_ivp(
            lambda t, y: lib.array([-y[0].item()]), (0, 1), k * y0
        ),
    }
    for message, f in faults.items():
        for mode in lib.pull, lib.push:
            with pytest.raises(xpexp.DerivativeError, match=message):
                mode(lambda k, f=f: f(k).y[:, -1], [0.5], [1.0])


@pytest.mark.parametrize("steps", [1, 100, 10_000, 200_000])
def test_memory_grows_as_the_root_of_the_steps(steps):
    checkpoints = Checkpoints(0, None)
    for t in range(1, steps + 1):
        checkpoints.see(t, None)
    stretches = [stretch.times for stretch in checkpoints.stretches()]
    assert [t for times in stretches for t in times[1:]] == [*range(1, steps + 1)]
    assert len(stretches) + 9 * max(map(len, stretches)) < 100 + 9 * steps**0.5
