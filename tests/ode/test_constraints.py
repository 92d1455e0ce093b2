"""Singular mass matrices, large ones, and a caller's solver for a Jacobian that varies."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import xpexp
from tests.equipment.models import Cube, line
from tests.equipment.truth import noise, relative_error
from xpexp.linalg.pencil import Pencil

SEMI_EXPLICIT = np.diag([1.0, 0])


def robertson(t, y):
    back, fast = 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([back - 0.04 * y[0], 0.04 * y[0] - back - fast, y[0] + y[1] + y[2] - 1])


def robertson_jacobian(t, y):
    first = np.array([-0.04, 1e4 * y[2], 1e4 * y[1]])
    return np.array([first, -first - [0, 6e7 * y[1], 0], np.ones(3)])


TIMES = np.geomspace(1e-5, 1e7, 13)


@pytest.fixture(scope="module")
def concentrations():
    def ordinary(t, y):
        return np.append(robertson(t, y)[:2], 3e7 * y[1] ** 2)

    options = {"t_eval": TIMES, "rtol": 1e-12, "atol": 1e-22}
    return scipy.integrate.solve_ivp(ordinary, (0, 1e7), [1, 0, 0], "LSODA", **options).y


@pytest.mark.parametrize("jac", [None, robertson_jacobian])
@pytest.mark.parametrize(("rtol", "atol"), [(1e-4, 1e-9), (1e-7, 1e-14)])
def test_robertson_with_its_conservation_law(concentrations, jac, rtol, atol):
    options = {"jac": jac, "rtol": rtol, "atol": atol, "t_eval": TIMES, "autonomous": True}
    sol = xpexp.solve_ivp(robertson, (0, 1e7), [1, 0, 0], mass=np.diag([1, 1, 0]), **options)
    assert sol.success
    assert (abs(sol.y - concentrations) <= 10 * (atol + rtol * concentrations)).all()
    assert abs(sol.y.sum(axis=0) - 1).max() < 1e-14
    assert sol.nsteps < 600


def test_an_error_counts_by_what_it_does_to_an_algebraic_unknown():
    """z is the small part of x, which x's own tolerance would leave with no digit."""

    def fun(t, y):
        return [-1e6 * (y[0] - 1) ** 2, y[0] - 1 - y[1]]

    options = {"mass": SEMI_EXPLICIT, "rtol": 1e-5, "atol": 1e-14}
    sol = xpexp.solve_ivp(fun, (0, 9), [1 + 1e-6, 1e-6], **options)
    assert np.isclose(sol.y[1, -1], 1e-7, 1e-4, 0)


def circle(t, y, rate=1.0):
    """x = sin t and z = cos t, until z is zero."""
    return [rate * y[1], y[0] * y[0] + y[1] * y[1] - 1]


@pytest.mark.parametrize(("method", "order"), [("exprb2", 2), ("exprb43", 4), ("epi3", 3)])
def test_a_scheme_keeps_its_order(method, order):
    def error(dt):
        options = {"dt": dt, "mass": SEMI_EXPLICIT, "jac": lambda t, y: [[0, 1], 2 * y]}
        sol = xpexp.solve_ivp(circle, (0, 1), [0, 1], method, rtol=1e-10, **options)
        return abs(sol.y[:, -1] - [np.sin(1), np.cos(1)]).max()

    assert abs(np.log2(error(1 / 20) / error(1 / 40)) - order) < 0.3


@pytest.mark.parametrize("end", [0.7, -0.7])
def test_every_output_lies_on_the_constraints(end):
    def half(t, y, rate):
        return y[1] - 0.5

    def never(t, y, rate):
        return y[1] + 5

    half.terminal = True
    seen = []
    options = {"mass": SEMI_EXPLICIT, "args": (2.0,), "rtol": 1e-8}
    sol = xpexp.solve_ivp(
        circle,
        (0, end),
        [0, 1],
        events=[half, never],
        dense_output=True,
        callback=lambda t, y: seen.append(y),
        **options,
    )
    assert np.allclose(abs(sol.t_events[0]), np.pi / 6)
    assert np.allclose(abs(sol.y_events[0]), [[0.75**0.5, 0.5]])
    assert len(sol.y_events[1]) == 0
    times = np.linspace(0, 0.7 * end, 9)
    for states in sol.y, sol.sol(times), np.transpose(seen):
        assert abs((states**2).sum(axis=0) - 1).max() < 1e-14
    assert np.allclose(sol.sol(times), [np.sin(2 * times), np.cos(2 * times)])
    assert sol.sol(0.1 * end).shape == (2,)
    observed = xpexp.solve_ivp(
        circle, times[[0, -1]], [0, 1], t_eval=times, observe=[[0, 1.0]], **options
    )
    assert np.allclose(observed.y, [np.cos(2 * times)])


def test_a_run_that_reaches_a_fold_says_so():
    """x rises past 1, where z has no value."""
    sol = xpexp.solve_ivp(lambda t, y: [1, y @ y - 1], (0, 2), [0, 1], mass=SEMI_EXPLICIT)
    assert not sol.success
    assert "constraints" in sol.message
    assert np.isclose(sol.t[-1], 1, 1e-3)


def test_a_run_does_not_creep_towards_a_point_where_two_branches_meet():
    sol = xpexp.solve_ivp(circle, (0, 1), [0.6, 0.8], mass=SEMI_EXPLICIT, max_steps=300)
    assert (sol.status, "constraints" in sol.message) == (-1, True)
    assert sol.nsteps < 300


def test_it_runs_on_each_backend(backend):
    def fun(t, y):
        return backend.xp.stack([-y[1], y[1] - 2 * y[0]])

    sol = xpexp.solve_ivp(fun, (0, 1), [1.0, 2], mass=SEMI_EXPLICIT, backend=backend)
    assert np.allclose(backend.to_host(sol.y)[:, -1], np.exp(-2) * np.array([1, 2]))


def test_it_takes_tensors():
    torch = pytest.importorskip("torch")
    start = torch.tensor([0.0, 1], dtype=torch.float64)
    options = {"mass": torch.diag(start.flip(0)), "dense_output": True}
    sol = xpexp.solve_ivp(lambda t, y: torch.stack(circle(t, y)), (0, 1), start, **options)
    assert np.allclose(sol.y[:, -1].numpy(), [np.sin(1), np.cos(1)])
    assert np.allclose(sol.sol(0.5).numpy(), [np.sin(0.5), np.cos(0.5)])


def test_a_complex_state_of_any_shape():
    def fun(t, y):
        return np.array([1j * y[1], y[0] - y[1]])

    sol = xpexp.solve_ivp(fun, (0, 1), np.ones((2, 3), complex), mass=xpexp.Diagonal([[1], [0]]))
    assert np.allclose(sol.y[..., -1], np.exp(1j))


@pytest.mark.parametrize("way", ["jac", "differences", "sparsity", "linear", "solve"])
def test_a_dirichlet_value_that_moves(way):
    """Rows of M are cleared, as scikit-fem's enforce does. The solution is given, and is forced."""
    n = 160
    K, M = line(n)
    x, is_held = np.linspace(0, 1, n), np.arange(n) == 0
    free, held = (scipy.sparse.diags_array(1.0 * rows) for rows in (~is_held, is_held))
    L, M = -0.01 * free @ K - held, free @ M

    def exact(t):
        return np.cos(3 * t + 2 * x)

    def rest(t, u):
        return M @ (exact(t) ** 3 - u**3 - 3 * np.sin(3 * t + 2 * x)) - L @ exact(t)

    def jac(t, u):
        return L - 3 * M * u**2

    def solve(gamma, J):
        return scipy.sparse.linalg.splu((M - gamma * J).tocsc()).solve

    options = {
        "jac": {"jac": jac},
        "sparsity": {"jac_sparsity": jac(0, x + 1)},
        "linear": {"linear": L},
        "solve": {"jac": jac, "solve": solve},
    }.get(way, {})
    fun = rest if way == "linear" else lambda t, u: L @ u + rest(t, u)
    sol = xpexp.solve_ivp(fun, (0, 0.3), exact(0), mass=M, rtol=1e-5, atol=1e-5, **options)
    assert sol.success
    assert abs(sol.y[:, -1] - exact(0.3)).max() < 1e-4
    assert np.allclose(sol.y[0], np.cos(3 * sol.t), 0, 1e-14)


@pytest.mark.parametrize("constraint", ["elliptic", "pointwise"])
def test_a_field_that_is_tied_to_the_state(constraint):
    """u' = −K u / 100 − u z, where S z = u. Only for a diagonal S is the Jacobian in u sparse."""
    n = 90
    K, one = (n + 1) * line(n)[0], scipy.sparse.eye_array(n)
    S = (one + K / 20 if constraint == "elliptic" else 2 * one).tocsc()
    field = scipy.sparse.linalg.splu(S).solve

    def fun(t, y):
        u, z = y.reshape(2, n)
        return np.append(-K @ u / 100 - u * z, u - S @ z)

    def jac(t, y):
        u, z = map(scipy.sparse.diags_array, y.reshape(2, n))
        return scipy.sparse.block_array([[-K / 100 - z, -u], [one, -S]])

    u = 3 * np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) ** 3
    mass = scipy.sparse.diags_array(np.repeat([1.0, 0], n))
    sol = xpexp.solve_ivp(fun, (0, 1), np.append(u, field(u)), mass=mass, jac=jac)
    expected = scipy.integrate.solve_ivp(
        lambda t, u: -K @ u / 100 - u * field(u), (0, 1), u, "DOP853", rtol=1e-10, atol=1e-12
    ).y[:, -1]
    assert relative_error(sol.y[:, -1], np.append(expected, field(expected))) < 1e-5


def test_what_cannot_be_solved_is_named():
    def pendulum(t, y):
        return [y[2], y[3], -y[4] * y[0], -y[4] * y[1] - 1, y[0] ** 2 + y[1] ** 2 - 1]

    with pytest.raises(ValueError, match="index above 1"):
        xpexp.solve_ivp(pendulum, (0, 1), [1, 0, 0, 0, 0], mass=np.diag([1, 1, 1, 1, 0]))
    with pytest.raises(ValueError, match=r"inconsistent.*row 1"):
        xpexp.solve_ivp(circle, (0, 1), [0, 1.001], mass=SEMI_EXPLICIT)
    with pytest.raises(ValueError, match="Stepper does not"):
        xpexp.Stepper(circle, 0, [0, 1], 1, mass=SEMI_EXPLICIT)
    near = xpexp.solve_ivp(circle, (0, 1), [0, 1 + 1e-7], mass=SEMI_EXPLICIT)
    assert np.isclose(near.y[1, 0], 1, 1e-14, 0)


def test_an_exception_of_fun_is_the_callers_own():
    def fun(t, y):
        if t > 0.5:
            raise ZeroDivisionError
        return circle(t, y)

    with pytest.raises(ZeroDivisionError):
        xpexp.solve_ivp(fun, (0, 1), [0, 1], mass=SEMI_EXPLICIT)


class Reaction:
    """M u' = −K u − M u³ + f in a solid, where f makes one mode decay as e^(−t)."""

    def __init__(self, n):
        cube = Cube(n)
        self.K, self.M = cube.K, cube.M
        self.start = cube.of(lambda k: k == k.min(), cube.M @ np.ones(n**3))

    def fun(self, t, u):
        exact = np.exp(-t) * self.start
        return self.K @ (exact - u) + self.M @ (exact**3 - u**3 - exact)

    def jac(self, t, u):
        return (-self.K - 3 * self.M * u**2).tocsr()

    def error(self, **options):
        options |= {"mass": self.M, "rtol": 1e-4, "atol": 1e-4, "jac": self.jac}
        sol = xpexp.solve_ivp(self.fun, (0, 0.5), self.start, **options)
        return relative_error(sol.y[:, -1], np.exp(-0.5) * self.start)


def test_the_steps_of_a_nonlinear_solid_are_not_factorised(monkeypatch):
    monkeypatch.setattr(Pencil, "_shifted", None)
    assert Reaction(15).error(phi="rational") < 1e-3


def test_multigrid_serves_a_jacobian_that_varies():
    pyamg = pytest.importorskip("pyamg")
    problem, given = Reaction(7), []

    def solve(gamma, J):
        given.append(J.diagonal())
        levels = pyamg.ruge_stuben_solver(scipy.sparse.csr_matrix(problem.M - gamma * J))
        J.data[:] = np.nan
        return lambda b: levels.solve(b, tol=1e-6, accel="gmres")

    assert problem.error(solve=solve) < 1e-3
    assert not np.allclose(given[0], given[-1])
    with pytest.raises(ValueError, match=r"solve\(γ, J\)"):
        problem.error(solve=lambda gamma: None)


@pytest.mark.parametrize("jac", ["constant", "dense", "pattern"])
def test_the_solver_is_given_each_kind_of_jacobian(jac):
    K, u = line(40)[0].toarray(), noise(40)

    def solve(gamma, J):
        return np.linalg.inv(np.eye(40) - gamma * J).dot

    options = {"constant": {"jac": -K}, "dense": {"jac": lambda t, y: -K}}.get(
        jac, {"jac_sparsity": K}
    )
    sol = xpexp.solve_ivp(lambda t, y: -K @ y, (0, 1), u, solve=solve, **options)
    assert sol.nlu > 0
    assert relative_error(sol.y[:, -1], xpexp.expmv(-K, u)) < 1e-5
