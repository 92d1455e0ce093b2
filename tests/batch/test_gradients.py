"""Batches of torch's and JAX's arrays, and their derivatives against closed forms."""

import numpy as np
import pytest
import scipy.linalg

import xpexp
from tests.autodiff.conftest import Jax, Torch

from .test_ensembles import RATES, by_lsoda, robertson
from .test_sweeps import LEVELS, RABI, UP, X, rabi

pytestmark = pytest.mark.filterwarnings("error::xpexp.AccuracyWarning")


#: JAX compiles the derivative of a step for some seconds.
both_libraries = pytest.mark.parametrize(
    "library", [Torch, pytest.param(Jax, marks=pytest.mark.slow)], ids=["torch", "jax"]
)


@pytest.fixture
def lib(library):
    return library()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def agree(lib, f, exact, inputs, rtol, forward=True):
    """Each mode against central differences of a closed form."""
    value = exact(*inputs)
    w = noise(*value.shape, seed=9).astype(value.dtype)
    gradients = lib.pull(f, inputs, w)
    moves = [noise(*np.shape(x), seed=k).astype(np.result_type(x)) for k, x in enumerate(inputs)]
    total = 0
    for k, move in enumerate(moves):
        ends = [exact(*inputs[:k], inputs[k] + s * move, *inputs[k + 1 :]) for s in (1e-6, -1e-6)]
        slope = (ends[0] - ends[1]) / 2e-6
        total = total + slope
        found = np.vdot(gradients[k], move).real
        assert abs(found - np.vdot(w, slope).real) <= rtol * np.linalg.norm(slope)
    if forward:
        assert np.linalg.norm(lib.push(f, inputs, moves) - total) <= rtol * np.linalg.norm(total)


@pytest.mark.parametrize("library", [Torch, Jax])
def test_plain_arrays_stay_the_librarys(lib):
    A = noise(3, 2, 2)
    kind = type(lib.array(A))
    found = [
        xpexp.expm(lib.array(A)),
        xpexp.expmv(lib.array(A), [1.0, 0]),
        xpexp.propagate([lib.array(RABI[0]), *RABI[1:]], (0, 1), UP, batch=True, rtol=1e-6).y,
    ]
    assert {type(x) for x in found} == {kind}
    assert np.allclose(found[0], scipy.linalg.expm(A))
    assert np.allclose(found[1], scipy.linalg.expm(A)[..., 0])
    assert np.allclose(found[2][..., -1], rabi(1)[..., 0], atol=1e-6)


@both_libraries
def test_an_ensemble_takes_the_librarys_jacobian(lib):
    sol = xpexp.solve_ivp(
        lambda t, y, k: robertson(t, y, k, lib.xp),
        (0, 1),
        lib.array(np.eye(3)[[0, 0, 0]]),
        args=(lib.array(RATES),),
        t_eval=[1],
        autonomous=True,
        batch=True,
    )
    assert np.allclose(sol.y, [by_lsoda(k, [1]) for k in RATES], rtol=1e-6, atol=1e-9)
    assert sol.nfev < 6 * sol.njev


@both_libraries
def test_stacks(lib):
    A = noise(3, 2, 2) * np.array([0, 1, 4])[:, None, None]
    agree(lib, xpexp.expm, scipy.linalg.expm, [A + 0j], 1e-7)

    def exact(A, v, t):
        bordered = np.zeros((3, 3, 3))
        bordered[:, :2] = np.concatenate([A, np.broadcast_to(v[:, None], (3, 2, 1))], axis=2)
        return scipy.linalg.expm(t * bordered)[:, :2] @ [*v, 1]

    agree(lib, lambda A, v, t: xpexp.phiv(A, [v, v], t).y, exact, [A, noise(2), 0.7], 1e-7)


@both_libraries
def test_a_large_member_puts_no_nan_in_its_gradient(lib):
    A = np.array([[[400.0, 1], [0, 0]], [[-1e4, 0], [0, 0]]])
    assert np.isfinite(lib.pull(xpexp.expm, [A], np.ones_like(A))[0]).all()


@pytest.mark.slow
def test_stacks_under_jit_and_vmap_give_nan_for_a_miss():
    jax = pytest.importorskip("jax")
    torch = pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", True)
    A = noise(3, 2, 2) * 3
    A[2] = [[0, 1e12], [-1e12, 0]]
    exact = scipy.linalg.expm(A[:2])
    assert np.allclose(torch.vmap(xpexp.expm)(torch.tensor(A))[:2], exact)
    found = jax.jit(lambda A: xpexp.expmv(A, [1.0, 0]))(A)
    assert np.allclose(found[:2], exact[..., 0])
    assert np.isnan(found[2]).all()
    A[2] = 1e3 * np.eye(2)
    gradients = jax.jit(jax.vmap(jax.grad(lambda A: xpexp.expm(A).trace())))(A)
    assert np.allclose(gradients[:2], exact.mT)
    assert np.isnan(gradients[2]).all()


@both_libraries
def test_an_ensemble(lib):
    times = np.array([0, 0.3, 1])

    def exact(y0, rates, size):
        grown = np.exp(-rates[:, None, None] * times)
        return 2 * (1 / (1 / size + (1 / y0[..., None] - 1 / size) * grown))[:, 0]

    def solved(y0, rates, size):
        def fun(t, y, rates, size):
            return rates[:, None] * y * (1 - y / size)

        options = {"args": (rates, size), "t_eval": times, "autonomous": True, "rtol": 1e-5}
        return xpexp.solve_ivp(fun, (0, 1), y0, observe=[2.0], batch=True, **options).y

    agree(lib, solved, exact, [np.array([[0.3], [2]]), np.array([2.0, 30]), 1.5], 1e-4)


@both_libraries
def test_the_steps_suit_the_tangent_where_the_solution_is_at_rest(lib):
    def solved(push):
        def fun(t, y, push):
            return lib.xp.stack([20 * y[:, 1], push - 20 * y[:, 0]], 1)

        y0 = lib.array(np.zeros((1, 2)))
        options = {"args": (push,), "autonomous": True, "rtol": 1e-4, "batch": True}
        return xpexp.solve_ivp(fun, (0, 1), y0, **options).y[:, 0, -1]

    [gradient] = lib.pull(solved, [np.zeros(1)], np.ones(1))
    assert np.allclose(gradient, (1 - np.cos(20)) / 20, rtol=1e-4)


@both_libraries
def test_a_sweep(lib):
    """The amplitude is zero for one member, which then needs no steps of its own."""

    def exact(y0, levels, amplitudes):
        angles = 2 * levels + amplitudes * np.sin(2 * 9) / 9
        return (scipy.linalg.expm(-1j * angles[:, None, None] * X) @ y0[..., None])[..., 0]

    def solved(y0, levels, amplitudes):
        A = [-1j * levels[:, None, None] * lib.array(X), (-1j * X, lambda t, a: a * np.cos(9 * t))]
        options = {"args": (amplitudes,), "rtol": 1e-5, "batch": True}
        return xpexp.propagate(A, (0, 2), y0, **options).y[..., -1]

    agree(lib, solved, exact, [UP + 0j, LEVELS, np.zeros(3)], 1e-4)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def test_a_sweep_in_a_matrix_that_is_zero(torch):
    drive = torch.zeros(2, 2, dtype=torch.complex128, requires_grad=True)
    A = [RABI[0], (drive, lambda t: np.cos(5 * t))]
    y = xpexp.propagate(A, (0, 2), UP, batch=True, rtol=1e-6).y
    y[:, 1, -1].real.sum().backward()
    phases = [(np.exp(2j * w) - 1) / (2j * w) for w in (5 - 2 * LEVELS, -5 - 2 * LEVELS)]
    assert np.allclose(drive.grad[1, 0], np.conj(np.exp(2j * LEVELS) * sum(phases)).sum(), 1e-5)


def test_a_failed_member_leaves_the_others_gradients(torch):
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    y0 = torch.tensor([[0.25], [5.0]], dtype=torch.float64)
    options = {"args": (rate,), "rtol": 1e-3, "autonomous": True, "max_steps": 25, "batch": True}
    sol = xpexp.solve_ivp(lambda t, y, rate: rate * y * y, (0, 1), y0, **options)
    assert sol.status.tolist() == [0, -1]
    sol.y[0, 0, -1].backward()
    assert rate.grad.item() == pytest.approx(1 / 9, rel=1e-3)


def test_a_jump_that_moves_is_not_silent(torch):
    level = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    y0 = torch.zeros(1, 1, dtype=torch.float64)
    options = {"args": (level,), "rtol": 1e-4, "autonomous": True, "batch": True}
    with pytest.warns(xpexp.AccuracyWarning, match="jump"):
        xpexp.solve_ivp(lambda t, y, level: 1 + 1.0 * (y > level), (0, 1), y0, **options)


def test_what_has_no_derivative_is_refused(torch):
    rate = torch.tensor(1.0, requires_grad=True)
    y0 = torch.ones(2, 1)
    for call, words in [
        ({"fun": lambda t, y, k: -k.detach() * y, "args": (rate,)}, "hidden"),
        ({"t_span": (0, rate)}, "t_span"),
    ]:
        call = {"fun": lambda t, y: -y, "t_span": (0, 1), **call}
        with pytest.raises(xpexp.DerivativeError, match=words):
            xpexp.solve_ivp(**call, y0=y0, batch=True)


def test_a_parameter_in_the_closure_of_an_ensemble(torch):
    rate = torch.tensor(1.0, requires_grad=True)
    sol = xpexp.solve_ivp(lambda t, y: -rate * y, (0, 1), torch.ones(2, 1), rtol=1e-3, batch=True)
    sol.y[..., -1].sum().backward()
    assert rate.grad.item() == pytest.approx(-2 / np.e, rel=1e-3)
