"""Very stiff operators, mass matrices, blocks and repeated calls."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.stats

import xpexp
from tests.equipment.truth import heat, noise, phi_sum, relative_error, second_difference
from xpexp.linalg.red_black import red_black_factors
from xpexp.phi.methods.rational import basis
from xpexp.phi.methods.rational.estimate import Modes


def test_the_work_does_not_grow_with_stiffness():
    A, v = second_difference(100_000), 1 + noise(100_000)
    mild, stiff = (xpexp.phiv(A, [v], t, rtol=1e-6) for t in (1e5, 2.5e9))
    assert relative_error(stiff.y, heat(2.5e9, v)) < 1e-5
    assert (stiff.stats.method, stiff.stats.factorisations) == ("rational", 1)
    assert stiff.stats.matvecs <= 2 * mild.stats.matvecs


def test_a_queue_reaches_its_stationary_distribution():
    jobs = np.arange(3000)
    moves = scipy.sparse.diags_array([np.full(2999, 2000.0), 1.0 * jobs[1:]], offsets=[-1, 1])
    Q = moves - scipy.sparse.diags_array(moves.sum(axis=0))
    y = xpexp.expmv(Q, np.eye(1, 3000)[0], 1e4, rtol=1e-6)
    assert relative_error(y, scipy.stats.poisson.pmf(jobs, 2000)) < 1e-5


def test_one_factorisation_serves_several_times_and_vectors(backend):
    A, vectors, times = 1e4 * second_difference(150), list(noise(3, 150)), [0.4, 0.7, 1]
    result = xpexp.phiv(A, vectors, times, method="rational", backend=backend)
    assert relative_error(backend.to_host(result.y), phi_sum(A, vectors, times)) < 1e-7
    assert result.stats.factorisations == 1


def test_a_cube_is_not_factorised():
    line = second_difference(40)
    A = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    assert xpexp.phiv(A, [noise(40**3)], 500).stats.factorisations == 0


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_half_of_a_grid_is_eliminated_at_once(dtype):
    places = np.random.default_rng(0).permutation(101**2)
    grid = scipy.sparse.kronsum(second_difference(101), second_difference(101), "csr")
    S = (scipy.sparse.eye_array(101**2) - 3 * grid).tocsr()[places][:, places].astype(dtype)
    solve, x = red_black_factors(S).solve, noise(101**2, 2, dtype=dtype)
    assert solve(S @ x).dtype == dtype
    assert relative_error(solve(S @ x).T, x.T) < 100 * np.finfo(dtype).eps
    with pytest.raises(ArithmeticError):
        red_black_factors((S - 2 * scipy.sparse.eye_array(101**2)).tocsr())
    triangle = scipy.sparse.coo_array(([-1.0, -1], ([0, 102], [102, 0])), grid.shape)
    assert red_black_factors((triangle - grid).tocsr()) is None


def test_a_very_stiff_plate():
    line, v = second_difference(150), noise(150, 150)
    result = xpexp.phiv(scipy.sparse.kronsum(line, line), [v.ravel()], 1e4, method="rational")
    assert relative_error(result.y, heat(1e4, heat(1e4, v).T).T.ravel()) < 1e-7


def test_a_solver_of_ones_own():
    n, shifts = 5000, []
    A, v = second_difference(n), noise(n)
    rates = -4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2

    def solve(gamma):
        shifts.append(gamma)
        return lambda b: scipy.fft.idst(scipy.fft.dst(b, 1) / (1 - gamma * rates), 1)

    assert relative_error(xpexp.expmv(A.dot, v, 1e6, solve=solve), heat(1e6, v)) < 1e-7
    assert len(shifts) == 1
    with pytest.raises(ValueError, match="solve"):
        xpexp.expmv(A.dot, v, 1e6, solve=lambda gamma: lambda b: b)


@pytest.mark.parametrize("method", ["auto", "krylov", "chebyshev", "rational", "direct"])
def test_a_mass_matrix(backend, method):
    A = 30 * second_difference(50)
    M, (v, f) = scipy.sparse.eye_array(50) + A / 180, noise(2, 50)
    y = xpexp.phiv(A, [v, f], 0.5, mass=M, method=method, backend=backend).y
    inverse = np.linalg.inv(M.toarray())
    assert relative_error(backend.to_host(y), phi_sum(inverse @ A, [v, inverse @ f], 0.5)) < 1e-7


@pytest.mark.parametrize("M", [np.diag([1.0, 1, 0]), np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_singular_mass_matrix_is_noticed(M, form):
    with pytest.raises(ValueError, match=r"inconsistent.* singular mass"):
        xpexp.expmv(-np.eye(3), [1.0, 3, 2], mass=form(M))
    with pytest.raises(ValueError, match=r"inconsistent.* singular mass"):
        xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0, 3, 2], mass=form(M))


def test_a_product_alone_cannot_be_factorised():
    with pytest.raises(ValueError, match="method='rational' needs"):
        xpexp.expmv(second_difference(50).dot, noise(50), method="rational")


@pytest.mark.parametrize("n", [400, 5000])
def test_each_column_of_a_block_keeps_its_own_tolerance(n):
    B = noise(n, 30) * np.logspace(-12, 12, 30)
    B[:, 3] = np.sin(np.pi * (n // 3) * np.arange(1, n + 1) / (n + 1))  # it decays by e⁻¹⁰
    assert relative_error(xpexp.expmv(second_difference(n), B, 10).T, heat(10, B.T)) < 1e-7


def test_a_workspace_keeps_the_factors_until_the_matrix_changes():
    A, v, options = second_difference(3000), noise(3000), {"workspace": xpexp.Workspace()}
    counts = [xpexp.phiv(A, [v], 1e6, **options).stats.factorisations for _ in range(2)]
    assert counts == [1, 0]
    A.data *= 0.5
    assert relative_error(xpexp.expmv(A, v, 1e6, **options), heat(5e5, v)) < 1e-7
    A.data[3000] -= 1e-3
    assert relative_error(xpexp.expmv(A, v, 1e6, **options), xpexp.expmv(A, v, 1e6)) < 1e-7


@pytest.mark.parametrize("rate", [60.0, 690.0, 709.5, 1e4])
@pytest.mark.parametrize("weight", [1.0, 1e-17])
def test_a_spurious_ritz_value_does_not_loosen_the_tolerance(monkeypatch, rate, weight):
    """Where one appears depends on rounding, so one is planted at the first size that is tried."""
    diagonalise, sizes = basis.diagonalise, []

    def with_one_more(hessenberg, gamma, eps):
        values, parts, condition = diagonalise(hessenberg, gamma, eps)
        sizes.append(len(values))
        if len(sizes) == 1:
            values[0], parts[0] = rate, weight * parts[0]
        return Modes(values, parts, condition)

    monkeypatch.setattr(basis, "diagonalise", with_one_more)
    v = 1e9 * noise(200)
    result = xpexp.phiv(second_difference(200), [v], 1e3, method="rational")
    assert relative_error(result.y, heat(1e3, v)) < 1e-7
    assert result.stats.factorisations == 1  # so no second solution was needed
