"""No CPU kernel leaves its arrays or writes to an input, whatever it is given."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import xpexp
from tests.equipment.truth import noise, second_difference
from xpexp.backend import Term
from xpexp_numpy.compiled import kernels

pytestmark = pytest.mark.host_only
SIZE = 2100


@pytest.fixture
def numpy():
    return xpexp.get_backend("numpy")


def passes_over(indptr, indices, values):
    x = np.ones(SIZE)
    term = Term(1, 1, 1, np.zeros((1, SIZE)), np.ones(1))
    rows = indptr, indices, values
    return [
        lambda: kernels.sparse_product(rows, x, np.empty(SIZE)),
        lambda: kernels.sparse_recurrence(rows, x, np.ones(SIZE), term),
        lambda: kernels.by_diagonals(*rows, 32),
        lambda: kernels.by_slices(*rows, SIZE),
        lambda: kernels.wide_product(*rows, x),
    ]


@given(st.data(), st.sampled_from([np.int32, np.int64]), st.sampled_from(["indptr", "indices"]))
def test_a_bad_index_is_refused_by_every_pass(data, index, name):
    matrix = second_difference(SIZE).tocsr()
    arrays = {"indptr": matrix.indptr.astype(index), "indices": matrix.indices.astype(index)}
    assert kernels.indices_in_bounds(*arrays.values(), SIZE)
    limits = np.iinfo(index)
    too_large = SIZE if name == "indices" else matrix.nnz + 1
    place = data.draw(st.integers(0, len(arrays[name]) - 1))
    arrays[name][place] = data.draw(st.sampled_from([-1, too_large, limits.min, limits.max]))
    assert not kernels.indices_in_bounds(*arrays.values(), SIZE)
    for run in passes_over(*arrays.values(), matrix.data):
        with pytest.raises(ValueError, match="index out of range"):
            run()


def test_rows_that_run_backwards_are_refused():
    matrix = second_difference(SIZE).tocsr()
    matrix.indptr[[7, 8]] = matrix.indptr[[8, 7]]
    for run in passes_over(matrix.indptr, matrix.indices, matrix.data):
        with pytest.raises(ValueError, match="index out of range"):
            run()


def test_a_wide_matrix_cannot_take_a_step_of_a_recurrence(numpy):
    A = numpy.sparse(scipy.sparse.eye_array(5, 900, k=800), float)
    term = Term(1, 1, 1, np.zeros((1, 5)), np.ones(1))
    for _ in range(4):  # by rows, and then by slices
        with pytest.raises(ValueError, match=r"out of range|each column"):
            A.recur(np.ones(5), np.ones(5), term)


@pytest.mark.parametrize("bad", [-1, SIZE, 2**62])
def test_gathers_check_their_places(numpy, bad):
    x, good = np.ones(SIZE), np.arange(SIZE)
    places = np.append(good[:-1], bad)
    with pytest.raises(ValueError, match="range"):
        numpy.product_sum([x], [x], places)
    for rows, columns in (places, good), (good, places):
        with pytest.raises(ValueError, match="range"):
            numpy.sampled_products(rows, columns, [x], [x])


def test_ranges_of_rows_are_checked(numpy):
    block, x = noise(3, 8), noise(8)
    for run in [
        lambda: numpy.project_out(block, -1, x),
        lambda: numpy.project_out(block, 3, x),
        lambda: numpy.local_gram(block, 3, 2),
        lambda: numpy.local_gram(block, 0, 1),
        lambda: numpy.local_projections(block, -2, x),
        lambda: numpy.accumulate(block, 1, np.ones(0), x),
        lambda: numpy.recurrence(x, x, x.copy(), Term(1, 1, 1, block, np.ones(3), first=-1)),
    ]:
        with pytest.raises(IndexError, match="too few rows"):
            run()


def test_read_only_arrays_can_be_read_and_not_written(numpy):
    block = noise(3, 8)
    block.flags.writeable = False
    assert np.allclose(numpy.accumulate(block, 0, np.ones(3)), block.sum(axis=0))
    assert np.allclose(numpy.local_gram(block, 0, 3), block @ block[1:].T)
    with pytest.raises(TypeError, match="writes only"):
        numpy.project_out(block, 1, noise(8))
