"""The conformance suite on each backend, and on one that is wrong."""

import numpy as np
import pytest
import scipy.sparse

from tests.equipment import strict
from tests.equipment.truth import noise
from xpexp import get_backend
from xpexp.backend import Backend
from xpexp.linalg import phi_dense, phi_scalar
from xpexp.linalg.bands import band_factors
from xpexp.linalg.pencil import Pencil
from xpexp.phi.methods.rational import estimate
from xpexp.shallow_water.equations import wide_stencil
from xpexp.shallow_water.mesh import tiles
from xpexp.testing import CHECKS, check_backend, solvers
from xpexp_numpy import compiled, threads


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "solve_ivp")) for name in CHECKS],
)
def test_conformance(fused_backend, name):
    CHECKS[name](fused_backend)


@pytest.mark.parametrize("name", solvers.CHECKS)
def test_the_solvers_keep_to_the_array_api(name):
    CHECKS[name](strict.BACKEND)


def test_a_wrong_operation_is_named():
    class Unconjugated(Backend):
        def local_gram(self, block, start, stop):
            return np.conj(super().local_gram(block, start, stop))

    with pytest.raises(AssertionError, match=r"vectors-complex64-255: .* local_gram differs"):
        check_backend(Unconjugated(np))


@pytest.mark.parametrize("per_row", [0.5, 9, 150])
def test_the_portable_sparse_product(per_row):
    matrix = scipy.sparse.random_array(
        (200, 200), density=per_row / 200, random_state=np.random.default_rng(0)
    ).tocsr()
    x = noise(200, dtype=complex)
    assert np.allclose(Backend(np).sparse(matrix, complex) @ x, matrix @ x, atol=1e-12)


def test_the_kernels_for_any_processor(monkeypatch):
    for name in (
        "backend._fused",
        "csr.kernels",
        "shallow_water.stencil.kernels",
        "shallow_water.wide_stencil.kernels",
    ):
        monkeypatch.setattr(f"xpexp_numpy.{name}", compiled.load("baseline"))
    check_backend("numpy")


def test_the_kernels_have_the_constants_of_their_defaults():
    constants = {name: value for name, value in vars(compiled.kernels).items() if name.isupper()}
    assert len(constants) > 10
    of_phi = {
        "PHI_SERIES_TERMS": phi_scalar.SERIES_TERMS,
        "PHI_TAYLOR_DEGREE": phi_dense.TAYLOR_DEGREE,
    }
    assert constants.items() <= (vars(tiles) | wide_stencil.LAYOUT | of_phi).items()


def test_results_do_not_depend_on_the_threads(monkeypatch):
    backend, x, found = get_backend("numpy"), noise(200_000), []
    matrix = scipy.sparse.random_array(
        (x.size, x.size), density=2e-5, random_state=np.random.default_rng(0)
    ).tocsr()
    for count in 1, 2, 7:
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        with backend.working():
            A = backend.sparse(matrix, float)
            products = [A.apply(x) for _ in range(4)]  # by rows, and then by slices
            found.append(tuple((y.tobytes(), backend.dots([(x, y)])[0]) for y in products))
    assert len(set(found)) == 1
    assert np.allclose(products[0], matrix @ x)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("scale", [1, np.pi, 1j])
def test_rows_of_any_length(index, scale):
    """Empty, repeated, unsorted and very long, with values that float32 does and does not hold."""
    rng = np.random.default_rng(0)
    lengths = rng.choice([0, 1, 2, 9, 1500], 2051, p=[0.3, 0.3, 0.2, 0.19, 0.01])
    starts = np.append(0, np.cumsum(lengths)).astype(index)
    columns, values = rng.integers([[700], [9]], size=(2, starts[-1]))
    matrix = scipy.sparse.csr_array((scale * values, columns.astype(index), starts), (2051, 700))
    A, x = get_backend("numpy").sparse(matrix, complex), noise(700, dtype=complex)
    for _ in range(4):
        assert np.allclose(A.apply(x), matrix @ x)


def test_kernels_check_their_arrays():
    backend, x = get_backend("numpy"), noise(8)
    assert np.array_equal(
        backend.combine([1, 2], [x[::2], np.arange(4)]), x[::2] + 2 * np.arange(4)
    )
    with pytest.raises(ValueError, match="needs 8 values, not 7"):
        backend.combine([1, 1], [x, x[1:]])
    with pytest.raises(IndexError, match="too few rows"):
        backend.accumulate(noise(2, 8), 1, np.ones(2))
    with pytest.raises(TypeError, match="contiguous"):
        backend.accumulate(noise(2, 4), 0, np.ones(3), x[::2])


@pytest.mark.parametrize("scale", [1, 1j])
def test_diagonals_that_are_constant_or_absent_in_places(scale):
    size, backend = 5000, get_backend("numpy")
    step = np.where(np.arange(size) < 2500, 0.0, 3.0)
    diagonals = [step, np.ones(size), noise(size), step[::-1], np.full(size, 2.0), step + 1]
    matrix = scipy.sparse.dia_array((diagonals, [-1500, -2, 0, 1, 7, 3000]), (size, size)).tocsr()
    A, x = backend.sparse(scale * matrix, complex), noise(size, dtype=complex)
    assert np.allclose(A.apply(x), scale * matrix @ x)
    parts = [A.with_values(A.values), A.with_values(noise(matrix.nnz) * (matrix.data == 1))]
    total = A.combination([2, 1j], parts, complex)
    assert np.allclose(total.apply(x), 2 * parts[0].native @ x + 1j * (parts[1].native @ x))


def agree(kernel, *arguments, rtol):
    found = getattr(compiled.kernels, kernel.__name__)(*arguments)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, kernel.__wrapped__(*arguments), rtol, 1e-300)
    return found


@pytest.mark.parametrize("phase", [1, -1, 1j, -0.6 + 0.8j])
@pytest.mark.parametrize("order", [0, 1, 4, 7])
def test_phi_functions_of_numbers(order, phase):
    sizes = [0, *np.geomspace(1e-30, 500, 3000), *[1e9, 1e200] * (phase.real <= 0)]
    agree(phi_scalar.phi_table, phase * np.array(sizes), order, rtol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("size", "scale"), [(1, 1e-9), (3, 1), (12, 1e7)])
def test_phi_functions_of_small_matrices(size, scale, dtype):
    matrix = scale * (noise(size, size, dtype=dtype) - size * np.eye(size))
    norm = abs(matrix).sum(axis=0).max()
    table = compiled.kernels.doubling_table(matrix.T, norm, 0.9, 4, 2)
    assert np.allclose(
        table, phi_dense.doubling_table.__wrapped__(matrix.T, norm, 0.9, 4, 2), 1e-9, 1e-15
    )
    vectors = list(noise(3, size, dtype=dtype))
    agree(phi_dense.table_action, table[0] + 0.1, noise(4, 3), -0.7, vectors, rtol=1e-10)


@pytest.mark.parametrize("kinds", [(float, float), (float, complex), (complex, complex)])
@pytest.mark.parametrize("split", [4, 9])
def test_the_errors_of_an_interpolant(kinds, split):
    columns = np.triu(noise(7, 10, dtype=kinds[0])) + 0.3 * np.eye(7, 10, -1)
    given = abs(noise(10)), noise(2, 6, dtype=kinds[0]), *noise(3, 9, dtype=kinds[1])
    arguments = columns, *given[:3], np.concatenate(given[3:]), split, 20.0
    assert agree(estimate.worst_errors, *arguments, rtol=1e-11)[0].all()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [1, 2, 9])
@pytest.mark.parametrize("fused", [True, False])
def test_a_function_in_ritz_modes(monkeypatch, dtype, size, fused):
    if not fused:
        monkeypatch.setattr("xpexp.linalg.host.fused_host_kernel", lambda name: None)
    hessenberg = 0.5 * np.eye(size) + 0.1 * np.triu(noise(size, size, dtype=dtype), -1)
    rates, modes, condition = estimate.diagonalise(hessenberg, 0.2, 1e-16)
    weights, z = np.array([1, -2, 0.5]), (np.eye(size) - np.linalg.inv(hessenberg)) / 0.2
    found, largest = estimate.in_modes(rates, modes, weights, (0.1, 1.0), dtype is float)
    assert condition == pytest.approx(np.linalg.norm(modes, axis=1).sum())
    for s, row, most in zip((0.1, 1.0), found, largest, strict=True):
        scaled = weights * s ** np.arange(3)
        assert row.dtype == dtype
        assert np.allclose(row, phi_dense.phi_columns(s * z, 2) @ scaled, 1e-10, 1e-12)
        assert most == pytest.approx(abs(scaled @ phi_scalar.phis(s * rates, 2)).max())


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize("kind", ["definite", "dominant", "with exchanges"])
@pytest.mark.parametrize(("size", "width"), [(1, 1), (2, 3), *((40, w) for w in (1, 2, 6, 12, 13))])
def test_solves_with_a_band(size, width, kind, dtype):
    matrix = np.triu(np.tril(noise(size, size, dtype=dtype), width), -width)
    if kind == "definite":
        matrix = matrix + matrix.conj().T
    if kind != "with exchanges":
        matrix = matrix + np.diag(abs(matrix).sum(axis=0) + 1 + abs(noise(size))).astype(dtype)
    bands, (i, j) = np.zeros((2 * width + 1, size), dtype), matrix.nonzero()
    bands[width + i - j, j] = matrix[i, j]
    solve = band_factors(bands, kind == "definite").solve
    for b in noise(size, dtype=dtype), noise(size, 2, dtype=dtype):
        x = solve(b)
        assert x.dtype == dtype
        assert abs(matrix @ x - b).max() < 300 * np.finfo(dtype).eps * max(abs(x).max(), 1)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, np.asarray])
def test_a_residual_keeps_what_cancels_in_double(form):
    matrix = np.eye(1500)
    matrix[-1, [0, 1, -1]] = 2.0**60, 3, -(2.0**60)
    residual = Pencil(form(matrix)).residual(0.5, 2 * np.ones(1500), np.ones(1500))
    assert residual.tolist() == [1.5] * 1499 + [2.5]
