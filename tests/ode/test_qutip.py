"""QuTiP's objects, against its own solvers, and states that have a shape."""

import os
import sys

import numpy as np
import pytest
import scipy.linalg

import xpexp
from tests.equipment.processes import run
from tests.equipment.truth import ROOT, noise

qutip = pytest.importorskip("qutip")

TIGHT = {"method": "vern9", "rtol": 1e-11, "atol": 1e-13, "nsteps": 10**6}
a = qutip.destroy(5)
# Nothing here is real or symmetric, so that a transposed matrix would show.
H0, DRIVE, JUMPS = a.dag() * a + 0.2j * (a**2 - a.dag() ** 2), a + a.dag(), [0.3 * a]
KET = qutip.coherent(5, 0.5 + 0.4j)
RHO = 0.7 * KET.proj() + 0.3 * qutip.fock_dm(5, 1)
METERS = [a.dag() * a, a]
TIMES, KNOTS = np.linspace(0, 3, 61), np.linspace(0, 3, 16)


def matrices(states):
    return np.dstack([state.full() for state in states])


@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_lindblad_equation_agrees_with_mesolve(order):
    H = qutip.QobjEvo([H0, [DRIVE, noise(16)]], tlist=KNOTS, order=order)
    expected = qutip.mesolve(H, RHO, TIMES, JUMPS, e_ops=METERS, options=TIGHT).expect
    meters = [*METERS, qutip.qeye(5)]
    sol = xpexp.propagate(qutip.liouvillian(H, JUMPS), (0, 3), RHO, t_eval=TIMES, observe=meters)
    assert np.allclose(sol.y[:2], expected, 0, 1e-7)
    assert np.allclose(sol.y[2], 1, 0, 1e-12)
    assert sol.nfev < 100  # the knots are known, so there is no search


@pytest.mark.parametrize("state", [RHO, RHO.full(), KET])
@pytest.mark.parametrize("form", ["list", "evo", "function", "evo of a function"])
def test_a_density_matrix_goes_in_and_comes_out(form, state):
    L0, L1 = qutip.liouvillian(H0, JUMPS), qutip.liouvillian(DRIVE)

    def cosine(t):
        return np.cos(t)

    def L(t):
        return L0 + np.cos(t) * L1

    A = {
        "list": [L0, [L1, cosine]],
        "evo": [L0, qutip.QobjEvo([L1, cosine])],
        "function": L,
        "evo of a function": qutip.QobjEvo(L),
    }[form]
    times = [0, 0.1, 0.3]
    start = KET.proj() if state is KET else RHO
    expected = qutip.mesolve([H0, [DRIVE, cosine]], start, times, JUMPS, options=TIGHT).states
    sol = xpexp.propagate(A, (0, 0.3), state, t_eval=times)
    assert np.allclose(sol.y, matrices(expected), 0, 1e-8)


def test_every_output_sees_the_matrix(backend):
    L = qutip.liouvillian(H0, JUMPS)
    expected = matrices(qutip.mesolve(H0, RHO, [0, 0.25, 0.5], JUMPS, options=TIGHT).states)
    seen = []

    def event(t, rho):
        return backend.to_host(rho)[0, 1].imag - expected[0, 1, 1].imag

    options = {"events": event, "dense_output": True, "callback": lambda t, rho: seen.append(rho)}
    sol = xpexp.propagate(L, (0, 0.5), RHO, observe=np.eye(25)[1], backend=backend, **options)
    assert np.allclose(backend.to_host(sol.y)[-1], expected[0, 1, 2])
    assert np.allclose(backend.to_host(sol.sol([0, 0.25, 0.5])), expected)
    assert np.allclose(backend.to_host(sol.y_events[0])[0], expected[..., 1])
    assert np.allclose(backend.to_host(seen[-1]), expected[..., 2])
    sol = xpexp.propagate(L, (0, 0.5), RHO, observe=lambda rho: rho[0, 1], backend=backend)
    assert np.allclose(backend.to_host(sol.y)[-1], expected[0, 1, 2])


def test_a_ket_and_its_expectations(backend):
    H = qutip.QobjEvo([H0, [DRIVE, lambda t, w: np.sin(w * t)]], args={"w": 2})
    times = TIMES[:9]
    expected = qutip.sesolve(H, KET, times, e_ops=METERS, options=TIGHT).expect
    for observe, values in (METERS, expected), (a, expected[1]):
        sol = xpexp.propagate(-1j * H, (0, 0.4), KET, None, times, observe=observe, backend=backend)
        assert sol.y.shape == np.shape(values)
        assert np.allclose(backend.to_host(sol.y), values, 0, 1e-7)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("term", "args"),
    [
        ([-1j * DRIVE, lambda t, w: np.sin(w * t)], {"w": 2}),
        ([-1j * DRIVE, lambda t, args: np.sin(args["w"] * t)], {"w": 2}),
        ([-1j * DRIVE, lambda t, args: np.sin(2 * t)], None),
        ([-1j * DRIVE, lambda t, w: np.sin(w * t)], (2,)),
        (qutip.QobjEvo([-1j * DRIVE, lambda t, w: np.sin(w * t)], args={"w": 9}), {"w": 2}),
        pytest.param([-1j * DRIVE, "sin(w * t)"], {"w": 2}, marks=pytest.mark.slow),
    ],
)
def test_coefficients_take_their_arguments_as_in_qutip(term, args):
    H = [H0, [DRIVE, lambda t: np.sin(2 * t)]]
    expected = qutip.sesolve(H, KET, [0, 1], options=TIGHT).final_state.full()[:, 0]
    sol = xpexp.propagate([-1j * H0, term], (0, 1), KET, args=args)
    assert np.allclose(sol.y[:, -1], expected, 0, 1e-7)


def test_the_other_solvers_take_them():
    L = qutip.liouvillian(H0, JUMPS)
    expected = matrices(qutip.mesolve(H0, RHO, [0, 1, 2], JUMPS, options=TIGHT).states)
    assert np.allclose(xpexp.expmv(L, RHO, [0, 1, 2]), expected.transpose(2, 0, 1))
    ket = ((-1j * H0).expm() * KET).full()[:, 0]
    assert np.allclose(xpexp.expmv(H0, KET, -1j), ket)
    sol = xpexp.solve_ivp(lambda t, y: 0 * y, (0, 1), KET, linear=-1j * H0)
    assert np.allclose(sol.y[:, -1], ket)

    def fun(t, rho):
        return L(qutip.Qobj(rho)).full()

    sol = xpexp.solve_ivp(fun, (0, 1), RHO, t_eval=[1], observe=a, rtol=1e-4)
    assert np.allclose(sol.y, np.trace(a.full() @ expected[..., 1]), 0, 1e-3)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda L: xpexp.propagate(-1j * H0, (0, 1), RHO), "liouvillian"),
        (lambda L: xpexp.expmv(-1j * H0, RHO), "liouvillian"),
        (lambda L: xpexp.propagate([L, [DRIVE, np.cos]], (0, 1), RHO), "mixes"),
        (lambda L: xpexp.propagate(qutip.to_choi(L), (0, 1), RHO), "to_super"),
        (lambda L: xpexp.propagate(-1j * H0.full(), (0, 1), RHO), "liouvillian"),
        (lambda L: xpexp.expmv(-1j * H0.full(), RHO), "liouvillian"),
        (lambda L: xpexp.propagate(L, (0, 1), RHO, observe=qutip.qeye(3)), "expectation"),
        (lambda L: xpexp.propagate(L, (0, 1), RHO, observe=[KET]), "proj"),
        (lambda L: xpexp.expmv(qutip.QobjEvo(L), np.ones(25)), "propagate"),
        (lambda L: xpexp.solve_ivp(lambda t, y: y, (0, 1), RHO, linear=L), "stacked"),
    ],
)
def test_what_would_be_misread_is_refused(job, message):
    with pytest.raises((ValueError, TypeError), match=message):
        job(qutip.liouvillian(H0, JUMPS))


def test_qutip_is_not_imported():
    code = "import sys, xpexp; xpexp.propagate([[1.0]], (0, 1), [1.0], observe=[1.0])"
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "backends"]))}
    result = run(sys.executable, "-c", f"{code}; assert 'qutip' not in sys.modules", env=paths)
    assert result.returncode == 0, result.stderr


def test_a_function_of_a_shaped_state(backend):
    H, rho = H0.full(), RHO.full()
    on_device = backend.asarray(H)

    def commutator(rho):
        return -1j * (on_device @ rho - rho @ on_device)

    U = scipy.linalg.expm(-0.5j * H)
    found = xpexp.expmv(commutator, rho, [0, 0.5], columns=False, backend=backend)
    assert np.allclose(backend.to_host(found), [rho, U @ rho @ U.conj().T])


def test_a_shaped_state_under_a_matrix_or_a_diagonal():
    v, d = noise(2, 3, 2), noise(3, 1)
    assert np.allclose(xpexp.expmv(xpexp.Diagonal(d), v, columns=False), np.exp(d) * v)
    A = noise(12, 12)
    expected = (scipy.linalg.expm(A) @ v.ravel()).reshape(v.shape)
    assert np.allclose(xpexp.expmv(A, v, columns=False), expected)


@pytest.mark.filterwarnings("error")
def test_a_function_of_a_square_matrix_has_to_say_which_it_is():
    with pytest.warns(UserWarning, match="columns=False"):
        xpexp.expmv(lambda v: -v, np.eye(2))
    assert np.allclose(xpexp.expmv(lambda v: -v, np.eye(2), columns=True), np.eye(2) / np.e)
