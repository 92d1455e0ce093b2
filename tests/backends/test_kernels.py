"""Each backend's fused operations against the portable defaults."""

import numpy as np
import pytest
import scipy.sparse

from tests.equipment.truth import noise
from xpexp import shallow_water as sw
from xpexp.backend import Backend, Term
from xpexp.shallow_water.equations.stencil import spread
from xpexp.shallow_water.mesh.tiles import build_tiles
from xpexp_numpy import threads

PORTABLE = Backend(np)
every_dtype = pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])


@pytest.fixture(autouse=True)
def compile_at_any_size(monkeypatch):
    monkeypatch.setattr(threads, "COMPILED_SIZE", 1)


def agree(backend, operation, dtype):
    found, expected = operation(backend), operation(PORTABLE)
    for a, b in zip(found, expected, strict=True):
        a = backend.to_host(a)
        assert a.dtype == b.dtype
        assert np.abs(a - b).max() <= 200 * np.finfo(dtype).eps * np.abs(b).max()


def block(backend, count, size, dtype, seed=0):
    rows = backend.block(count, size, dtype)
    for i, row in enumerate(noise(count, size, seed=seed, dtype=dtype)):
        rows[i] = backend.asarray(row)
    return rows


def term(backend, sums, dtype):
    weights = backend.asarray(noise(3, dtype=dtype))
    return Term(*noise(3, seed=5, dtype=dtype).tolist(), sums, weights, first=1)


@every_dtype
@pytest.mark.parametrize("size", [1, 255, 2100])
def test_vector_operations(fused_backend, dtype, size):
    def operation(b):
        rows, sums = block(b, 6, size, dtype), block(b, 3, size, dtype, seed=1)
        weights = b.asarray(noise(3, seed=2, dtype=dtype))
        return [
            b.local_dots([(rows[0], rows[1]), (rows[2], rows[2])]),
            b.local_gram(rows, 1, 5),
            *(b.combine(noise(k, dtype=dtype), [rows[i] for i in range(k)]) for k in (1, 2, 6)),
            b.accumulate(rows, 2, weights),
            b.accumulate(rows, 2, weights, b.copy(rows[0])),
            b.recurrence(rows[0], rows[1], b.copy(rows[2]), term(b, sums, dtype)),
            *(sums[i] for i in range(3)),
        ]

    agree(fused_backend, operation, dtype)


def test_mixed_precision(fused_backend):
    def operation(b):
        wide, narrow = b.asarray(noise(700)), b.asarray(noise(700, seed=1, dtype="float32"))
        return [
            b.combine([1, 2, 3], [wide, narrow, narrow]),
            b.combine([0.1], [wide], np.float32),
            b.local_dots([(wide, narrow)]),
        ]

    agree(fused_backend, operation, "float32")


@every_dtype
@pytest.mark.parametrize("per_row", [0.5, 9, 150, "banded"])
def test_sparse_operations(fused_backend, dtype, per_row):
    size = 200 if per_row == 150 else 1100
    if per_row == "banded":
        matrix = sum(scipy.sparse.eye_array(size, k=k, format="csr") for k in (-1050, -1, 0, 7))
    else:
        matrix = scipy.sparse.random_array((size, size), density=per_row / size, rng=0).tocsr()
    matrix.data = noise(matrix.nnz, dtype=dtype)

    def operation(b):
        A, rows, sums = b.sparse(matrix, dtype), block(b, 2, size, dtype), block(b, 3, size, dtype)
        product, other = A.apply(rows[0]), A.with_values(2 * A.values).apply(rows[0])
        return [product, other, A.recur(rows[0], rows[1], term(b, sums, dtype)), sums[0], sums[2]]

    agree(fused_backend, operation, dtype)
    x = noise(size, dtype=dtype)
    assert np.allclose(PORTABLE.sparse(matrix, dtype) @ x, matrix @ x, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("level", [0, 3, 6])
@pytest.mark.parametrize("damping", [0.0, 1e-3])
def test_stencils(fused_backend, dtype, level, damping):
    grid = sw.Grid(level, radius=1.0)
    tiles = build_tiles(grid, PORTABLE.team)

    def operation(b):
        stencil = b.stencil(tiles, dtype)
        packed = np.zeros((6, stencil.size), dtype)
        packed[:, spread(tiles.slots)] = noise(6, grid.size, 4)
        state, x, previous = (b.asarray(row.copy()) for row in packed[:3])
        flow, frequency = stencil.expand_about(state, 3.0, 2.0, damping * grid.spacing**3)
        sums = b.asarray(packed[3:])
        step = term(b, sums, dtype)
        linear = stencil.sweep(flow, x, b.copy(previous), step, nonlinear=False)
        difference = stencil.sweep(flow, x, previous, step, nonlinear=True)
        return [flow.vorticity, frequency, linear, difference, sums, stencil.clear_ghosts(x)]

    agree(fused_backend, operation, dtype)


def test_sums_do_not_depend_on_the_threads():
    import numba

    x, kernels, before = noise(50_000), threads.kernels(), numba.get_num_threads()
    many = kernels.dot(x, x[::-1].copy())
    numba.set_num_threads(1)
    threads.recount()
    try:
        assert kernels.dot(x, x[::-1].copy()) == many
    finally:
        numba.set_num_threads(before)
