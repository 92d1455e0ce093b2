"""The GPU's sparse products: their results, their traffic, and the balance of their work."""

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.truth import noise, relative_error, second_difference
from xpexp.backend import Backend, Terms
from xpexp.linalg import phi_scalar
from xpexp_cupy import survey

pytestmark = pytest.mark.host_only


def laplacian(side):
    return scipy.sparse.kronsum(second_difference(side), second_difference(side), format="csr")


def bytes_a_row(device, simulated, matrix, dtype, columns=1):
    """For each column and each of eight Chebyshev terms."""
    A, size = device.sparse(matrix, dtype), matrix.shape[0] * columns
    A = A if columns == 1 else xpexp.linalg.operators.Stacked(A, columns)
    rows = device.asarray(noise(3, size, dtype=dtype))
    terms = Terms(0.1, 0.2, [-1.0] * 8, rows[:1], device.asarray(noise(8, 1, dtype=dtype)), [0] * 8)
    device.recur_through(A, rows[1], rows[2], terms)
    with simulated.tracing() as traffic:
        device.recur_through(A, rows[1], rows[2], terms)
    found = sum(launch.bytes for launch in traffic) / (8 * size)
    print(f"{found:.1f} bytes a row")
    return found


@pytest.mark.gpu_sample
def test_a_term_on_the_laplacian(device, simulated):
    assert 32 < bytes_a_row(device, simulated, laplacian(40), float) <= 36


def test_a_term_on_other_matrices(device, simulated, monkeypatch):
    varying = laplacian(40)
    varying.data *= 1 + noise(varying.nnz) / 9
    assert bytes_a_row(device, simulated, varying, float) <= 76
    assert bytes_a_row(device, simulated, 1j * laplacian(40), complex) <= 70
    assert bytes_a_row(device, simulated, varying, complex) <= 108  # its values stay real
    assert bytes_a_row(device, simulated, varying, float, columns=4) <= 44
    monkeypatch.setattr(survey, "LEAST_DIAGONAL", 10**9)
    assert 90 < bytes_a_row(device, simulated, laplacian(40), float) <= 97


def imbalance(device, simulated, size):
    """The busiest thread's loads and stores over the mean, in a chain with one dense row."""
    matrix = scipy.sparse.vstack([noise(1, size), second_difference(size).tocsr()[1:]], "csr")
    A, x = device.sparse(matrix, float), device.asarray(noise(size))
    A.magnitude()
    with simulated.tracing() as traffic:
        y = A.apply(x)
    assert relative_error(y.get(), matrix @ noise(size)) < 1e-13
    mean = sum(launch.accesses for launch in traffic) / sum(launch.threads for launch in traffic)
    found = max(launch.most_accesses for launch in traffic) / mean
    print(f"{found:.2f} times the mean, in {len(traffic)} launches")
    return found


@pytest.mark.parametrize("size", [pytest.param(2000, marks=pytest.mark.gpu_sample), 10**6])
def test_a_dense_row_is_shared_out(device, simulated, size):
    assert imbalance(device, simulated, size) <= 4


def test_a_dense_row_would_otherwise_be_serial(device, simulated, monkeypatch):
    monkeypatch.setattr(survey, "LONG_ROW", 10**6)
    assert imbalance(device, simulated, 2000) > 100


def random_matrix(seed):
    """Bands with gaps, or rows of wild lengths. Its entries may repeat, and are in no order."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(256, 500))
    width = size if seed % 4 else int(rng.integers(1, 700))
    if seed % 2:
        rows = np.repeat(np.arange(size), 4)
        columns = (rows + np.tile(rng.integers(-40, 40, 4), size)) % size
        keep = rng.random(len(rows)) < 0.9
        rows, columns = rows[keep], columns[keep]
        values = np.where(rng.random(len(rows)) < 0.01, rng.normal(size=len(rows)), 2.0)
        if seed % 3 == 0:
            columns[len(columns) // 3] = (columns[len(columns) // 3] + 100) % size  # a stray
    else:
        rows = np.repeat(np.arange(size), np.minimum(rng.zipf(1.8, size) - 1, 900))
        columns, values = rng.integers(0, width, len(rows)), rng.normal(size=len(rows))
    values = values * (1 + 2j) if seed % 5 == 0 else values
    starts = np.searchsorted(rows, np.arange(size + 1))
    return scipy.sparse.csr_array((values, columns, starts), (size, width))


@pytest.mark.parametrize("seed", range(12))
def test_any_matrix(device, seed):
    matrix = random_matrix(seed)
    dtype = complex if seed % 5 < 2 else float
    A, x = device.sparse(matrix, dtype), noise(matrix.shape[1], 3, dtype=dtype)
    assert relative_error(A.apply(device.asarray(x[:, 0])).get(), matrix @ x[:, 0]) < 1e-14
    assert relative_error(A.apply_block(device.asarray(x)).get().T, (matrix @ x).T) < 1e-14
    doubled = A.with_values(2 * A.values).apply_block(device.asarray(x))
    assert relative_error(doubled.get().T, 2 * (matrix @ x).T) < 1e-14
    sizes = scipy.sparse.csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    assert A.absolute_sums() == pytest.approx([sizes.sum(axis=k).max() for k in (0, 1)], rel=1e-7)


def test_the_facts_of_a_survey(device):
    matrix = (laplacian(17) * (1 + noise(289, dtype=complex))).tocsr()
    found, wanted = device.sparse(matrix, complex), Backend(np).sparse(matrix, complex)
    assert found.disc_box() == pytest.approx(wanted.disc_box())
    assert found.magnitude() == pytest.approx(wanted.magnitude())
    entries = noise(300) * (np.arange(300) % 3 > 0)
    for offset in 0, 1:
        matrix = scipy.sparse.csr_array(np.diag(entries, offset))
        diagonal = device.sparse(matrix, float).diagonal()
        assert diagonal is None if offset else np.array_equal(diagonal.get(), entries)


def test_a_missing_entry_is_not_a_zero(device):
    """An Inf beside a row's last entry would become NaN if it were multiplied by one."""
    x = np.where(np.arange(400) == 20, np.inf, 1.0)
    found = device.sparse(laplacian(20), float).apply(device.asarray(x)).get()
    assert np.array_equal(found, laplacian(20) @ x)


def test_subnormal_values_that_differ_are_no_constant(device):
    matrix = scipy.sparse.diags_array(np.float32(1e-42 * np.arange(1, 301))).tocsr()
    x = np.full(300, 1e30, "f4")
    assert np.allclose(
        device.sparse(matrix, "f4").apply(device.asarray(x)).get(), matrix @ x, atol=0
    )


def test_a_block_takes_one_pass_a_term(device, simulated):
    A, v = laplacian(40), noise(1600, 4)
    with simulated.measuring() as counts:
        found = xpexp.expmv(A, v, 1.5, backend=device, method="chebyshev")
    assert counts.graphs == 1
    assert relative_error(found.get(), xpexp.expmv(A, v, 1.5, rtol=1e-12)) < 1e-7


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_the_table_of_phi_functions(device, dtype):
    z = noise(200, dtype=complex) * np.geomspace(1e-9, 20, 200)
    z = np.append(z if dtype[0] == "c" else z.real, [0, -1e30]).astype(dtype)
    found = phi_scalar.device_table(device, device.asarray(z), 5).get()
    wanted = np.array(phi_scalar.phis(z.astype(np.promote_types(dtype, float)), 5))
    assert np.allclose(found, wanted, rtol=50 * np.finfo(dtype).eps, atol=1e-37)
