"""Mass matrices that are large, singular, or known only by their products."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import xpexp
from tests.equipment.models import Cube, by_contour, line
from tests.equipment.truth import noise, phi_sum, relative_error
from xpexp.linalg import iterative
from xpexp.linalg.mass import Mass, SingularMass

N = 15**3


@pytest.fixture(scope="module")
def cube():
    return Cube(15)


@pytest.fixture
def no_factors(monkeypatch):
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)


@pytest.fixture
def products(monkeypatch):
    """Those of each iterative solve."""
    counts, run = [], iterative.Iteration._run

    def counted(*arguments):
        found = run(*arguments)
        counts.append(found.iterations)
        return found

    monkeypatch.setattr(iterative.Iteration, "_run", counted)
    return counts


@pytest.mark.parametrize("method", ["auto", "rational", "resolvent"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_a_solid_is_not_factorised(cube, no_factors, method, rtol):
    u, load, times = noise(N), cube.M @ np.ones(N), [0.02, 0.05]
    y = xpexp.phiv(-cube.K, [u, load], times, mass=cube.M, rtol=rtol, method=method).y
    assert relative_error(y, [cube.heat(u, load, t) for t in times]) < rtol


@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_the_solves_are_no_tighter_than_the_result_needs(cube, products, method):
    def each_solve(rtol):
        products.clear()
        y = xpexp.expmv(-cube.K, noise(N), 0.005, mass=cube.M, rtol=rtol, method=method)
        assert relative_error(y, cube.heat(noise(N), np.zeros(N), 0.005)) < 10 * rtol
        return np.mean(products)

    assert each_solve(1e-3) < 0.75 * each_solve(1e-10)


@pytest.mark.parametrize("method", ["auto", "chebyshev", "rational"])
def test_loose_solves_do_not_spoil_a_result_that_decays(cube, method):
    rough = cube.of(lambda k: 1e-9 + (k > 1000), cube.M @ noise(N))
    y = xpexp.expmv(-cube.K, rough, 0.02, mass=cube.M, rtol=1e-3, method=method)
    assert relative_error(y, cube.heat(rough, np.zeros(N), 0.02)) < 1e-2


@pytest.mark.parametrize("method", ["auto", "rational"])
def test_a_flow_through_a_solid(cube, no_factors, method):
    A, u = -cube.K - 8 * cube.slope, noise(N)
    y = xpexp.expmv(A, u, 0.03, mass=cube.M, rtol=1e-6, method=method)
    inverse = lambda b: cube.of(np.ones_like, b)  # noqa: E731
    assert relative_error(y, xpexp.expmv(lambda v: inverse(A @ v), u, 0.03)) < 1e-6


@pytest.mark.parametrize("way", ["penalty", "rows"])
def test_a_solid_with_nodes_that_are_held(cube, no_factors, way):
    is_held = np.arange(N) < 15**2
    u, held, free = (
        np.where(is_held, 1, noise(N)),
        *map(scipy.sparse.diags_array, (1.0 * is_held, 1.0 * ~is_held)),
    )
    if way == "penalty":
        y = xpexp.phiv(-cube.K - 1e30 * held, [u, 1e30 * is_held], 0.05, mass=cube.M).y
    else:
        y = xpexp.phiv(-free @ cube.K - held, [u, 1.0 * is_held], 0.05, mass=free @ cube.M).y
    K, M = (matrix[~is_held] for matrix in (cube.K, cube.M))
    inner = xpexp.phiv(-K[:, ~is_held], [u[~is_held], -K @ is_held], 0.05, mass=M[:, ~is_held]).y
    assert relative_error(y, np.append(u[is_held], inner)) < 1e-7


@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-6, 0.0])
def test_an_iteration_bounds_its_error(backend, is_symmetric, accuracy):
    """An island of high conductivity gives a mode that a residual hardly shows."""
    n = 40
    slopes = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    conductivity = np.where(abs(np.arange(n - 1) - 20) < 3, 1e4, 1)
    S = slopes.T @ scipy.sparse.diags_array(conductivity) @ slopes + scipy.sparse.eye_array(n)
    S = (S + (not is_symmetric) * 0.3 * scipy.sparse.eye_array(n, k=1)).tocsr()
    assert iterative.looks_hermitian(S) == is_symmetric
    with backend.working():
        solve = iterative.Iteration(backend.sparse(S, float), S.diagonal(), is_symmetric, 500)
        x, error = solve(backend.asarray(1e200 * (S @ noise(n))), accuracy)
    assert relative_error(backend.to_host(x), 1e200 * noise(n)) <= error <= max(2 * accuracy, 1e-9)


def test_iterations_do_not_pass_a_singular_mass_as_regular():
    K = Cube(12).K
    with pytest.raises(SingularMass):
        Mass.of(xpexp.get_backend(), (K - scipy.sparse.diags_array(K.sum(axis=1))).tocsr())


def test_a_plate_goes_over_to_factors_once_they_pay(products):
    _, M = line(60)
    mass = Mass.of(xpexp.get_backend(), scipy.sparse.kron(M, M, "csr"))
    b = noise(3600)
    solutions = [mass.solve(b) for _ in range(100)]
    assert 2 < len(products) < 100
    assert relative_error(solutions[0], solutions[-1]) < 1e-13


@pytest.mark.parametrize("form", ["function", "object", "unsymmetric"])
def test_a_mass_that_is_an_operator(backend, form):
    K, M = (matrix.toarray() for matrix in line(6))
    M[0, 1] *= 1.5 if form == "unsymmetric" else 1
    product = backend.asarray(M).__matmul__
    mass = type("Mass", (), {"matvec": staticmethod(product)})() if form == "object" else product
    u, load = noise(2, 6)
    mass = mass if form == "object" else (lambda x: product(x))
    y = xpexp.phiv(-K, [u, load], 0.01, mass=mass, backend=backend).y
    inverse = np.linalg.inv(M)
    assert (
        relative_error(backend.to_host(y), phi_sum(-inverse @ K, [u, inverse @ load], 0.01)) < 1e-7
    )


def test_an_operator_with_a_solver_and_in_an_ode():
    K, M = line(80)
    u, mass = noise(80), scipy.sparse.linalg.aslinearoperator(M)
    expected = by_contour(-K, u, 0.01, M)

    def solve(gamma):
        return scipy.sparse.linalg.splu((M + gamma * K).tocsc()).solve

    assert relative_error(xpexp.expmv(-K, u, 0.01, mass=mass), expected) < 1e-7
    assert relative_error(xpexp.expmv(-K, u, 0.01, mass=mass, solve=solve), expected) < 1e-7
    sol = xpexp.solve_ivp(lambda t, y: -K @ y, (0, 0.01), u, jac=-K, mass=mass, solve=solve)
    assert relative_error(sol.y[:, -1], expected) < 1e-5


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        (lambda x: x * (np.arange(30) > 0), "singular"),
        (lambda x: x * np.linspace(-1, 1, 30), "not positive definite"),
        (lambda t, y: np.eye(30), "cannot depend on t"),
        (lambda t: np.eye(30), "cannot depend on t"),
        (lambda x: x + 1, "not linear"),
    ],
)
def test_an_operator_that_is_no_mass(mass, message):
    with pytest.raises(xpexp.XpexpError, match=message):
        xpexp.expmv(-np.eye(30), np.ones(30), mass=mass)


@pytest.fixture(scope="module")
def skfem():
    return pytest.importorskip("skfem")


@pytest.mark.parametrize("t", [1e-3, 0.1, 1e5])
def test_the_three_ways_to_impose_a_dirichlet_condition_agree(skfem, t):
    from skfem.models.poisson import laplace, mass, unit_load

    basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP2())
    K, M, f = (form.assemble(basis) for form in (laplace, mass, unit_load))
    x, y = basis.doflocs
    u, D = 1 + x + np.sin(np.pi * x) * np.sin(np.pi * y), basis.get_dofs()

    A, b, condensed, inner = skfem.condense(K, f, x=u.copy(), D=D)
    condensed[inner] = xpexp.phiv(-A, [u[inner], b], t, mass=M[inner][:, inner]).y
    assert (
        relative_error(condensed[inner], by_contour(-A, u[inner], t, M[inner][:, inner], b)) < 1e-7
    )
    for impose in skfem.enforce, skfem.penalize:
        A, b = impose(K, f, x=u, D=D)
        found = xpexp.phiv(-A, [u, b], t, mass=impose(K, M, D=D)[1]).y
        assert relative_error(found, condensed) < 1e-7


def circuit():
    """A capacitor joins the first two nodes, and an inductor's current is the last unknown."""
    M = np.array([[2.0, -2, 0, 0], [-2, 2, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0.1]])
    A = -np.array([[1.0, 0, 0, 0], [0, 3, -3, 0], [0, -3, 3.5, 1], [0, 0, -1, 0]])
    return A, M


@pytest.mark.parametrize("method", ["auto", "krylov", "rational", "supplied"])
def test_a_circuit_whose_source_ramps(backend, method):
    A, M = circuit()
    ramp = np.eye(4)[0]
    # The solution is a line, and the two finite modes that bring it to rest at the start.
    slope = -np.linalg.solve(A, ramp)
    offset = np.linalg.solve(A, M @ slope)
    rates, modes = scipy.linalg.eig(A, M)
    is_finite = abs(rates) < 1e6
    amounts = np.linalg.lstsq(modes[:, is_finite], -offset)[0]
    expected = (
        offset + 2 * slope + (modes[:, is_finite] @ (amounts * np.exp(2 * rates[is_finite]))).real
    )

    def solve(gamma):
        inverse = backend.asarray(np.linalg.inv(M - gamma * A))
        return lambda b: inverse @ b

    options = {"method": "rational", "solve": solve} if method == "supplied" else {"method": method}
    y = xpexp.phiv(A, [None, None, ramp], 2.0, mass=M, backend=backend, **options).y
    assert relative_error(backend.to_host(y), expected) < 1e-7


def test_each_vector_of_a_plan_or_a_block_must_be_consistent():
    A, M = np.array([[-1.0, 0], [2, -1]]), np.diag([1.0, 0])
    step = xpexp.plan(A, 1.0, mass=M)
    for _ in range(3):
        assert np.allclose(step([1.0, 2 + 1e-9]), np.exp(-1) * np.array([1, 2]), 1e-12, 0)
    for v in np.array([1.0, 2.001]), np.array([[1.0, 1], [2, 0]]):
        with pytest.raises(ValueError, match=r"inconsistent.*row 1"):
            step(v)


@pytest.mark.parametrize(
    ("A", "M", "message"),
    [
        (np.eye(3, k=1) + np.eye(3, k=-2), np.diag([1.0, 1, 0]), "index above 1"),
        (np.diag([-1.0, 0]), np.diag([1.0, 0]), "no unique solution"),
        (np.eye(2), np.zeros((2, 2)), "zero"),
        (lambda v: -v, np.diag([1.0, 0]), "stored matrices"),
    ],
)
def test_a_singular_system_that_cannot_be_solved_is_named(A, M, message):
    with pytest.raises(ValueError, match=message):
        xpexp.expmv(A, np.zeros(len(M)), mass=M)


@pytest.fixture(scope="module")
def stokes(skfem):
    """Taylor–Hood elements in a closed box: the viscosity, the divergence, the mass and a force."""
    from skfem.helpers import dot
    from skfem.models.general import divergence
    from skfem.models.poisson import vector_laplace

    velocity = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementVector(skfem.ElementTriP2()))
    inner = velocity.complement_dofs(velocity.get_dofs())
    forms = vector_laplace, skfem.BilinearForm(lambda u, v, w: dot(u, v))
    K, M = (form.assemble(velocity)[inner][:, inner] for form in forms)
    B = divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1()))[:, inner]
    return K, B, M, skfem.LinearForm(lambda v, w: w.x[0] * v[1]).assemble(velocity)[inner]


def saddle(K, B, M, sign=1):
    A = scipy.sparse.block_array([[-K, B.T], [sign * B, None]])
    return A, scipy.sparse.block_diag([M, scipy.sparse.csr_array((B.shape[0],) * 2)])


@pytest.mark.parametrize("sign", [1, -1])
def test_stokes_flow(stokes, sign):
    K, B, M, force = stokes
    B = B[1:]  # the pressure is zero at the first node
    A, mass = saddle(K, B, M, sign)
    free = scipy.linalg.null_space(B.toarray())
    start, zeros, times = noise(free.shape[1]), np.zeros(B.shape[0]), [1e-3, 0.05]
    y = xpexp.phiv(A, [np.append(free @ start, zeros), np.append(force, zeros)], times, mass=mass).y

    inverse = np.linalg.inv(free.T @ M @ free)
    rates, load = -inverse @ free.T @ K @ free, inverse @ free.T @ force
    for found, x in zip(y, phi_sum(rates, [start, load], times), strict=True):
        imbalance = M @ free @ (rates @ x + load) + K @ free @ x - force
        pressure = np.linalg.lstsq(B.T.toarray(), imbalance)[0]
        assert relative_error(found, np.append(free @ x, pressure)) < 1e-8


def test_stokes_flow_that_is_ill_posed_is_named(stokes):
    K, B, M, _ = stokes
    A, mass = saddle(K, B, M)
    with pytest.raises(ValueError, match="pressure is free"):
        xpexp.expmv(A, np.zeros(A.shape[0]), mass=mass)
    A, mass = saddle(K, B[1:], M)
    with pytest.raises(ValueError, match="inconsistent"):
        xpexp.expmv(A, noise(A.shape[0]), mass=mass)
    with pytest.raises(ValueError, match="index 2"):
        xpexp.expmv(A, np.zeros(A.shape[0]), mass=mass, method="krylov")
