"""The NumPy backend recycles its own long arrays, and leaves everyone else's alone."""

import tracemalloc

import numpy as np
import pytest
from numpy._core.multiarray import get_handler_name

import xpexp
from xpexp_numpy import compiled

pytestmark = pytest.mark.host_only
MEGABYTE = 2**20


@pytest.fixture
def numpy():
    return xpexp.get_backend("numpy")


def test_the_callers_arrays_come_from_numpys_own_allocator():
    handlers = set()

    def fun(t, y):
        handlers.update([get_handler_name(), get_handler_name(np.ones(50_000))])
        return -y

    xpexp.solve_ivp(fun, (0, 1), [1.0])
    assert handlers == {"default_allocator"}


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_a_long_array_is_aligned_and_its_memory_is_used_again(numpy, dtype):
    x = np.ones(10_001, dtype)
    address = numpy.copy(x).ctypes.data
    intruder = np.ones(x.nbytes + 64, np.uint8)  # which would get that memory, had it been freed
    assert address % 64 == 0
    assert numpy.combine([2], [x]).ctypes.data == address
    assert numpy.block(1, x.size, dtype).ctypes.data == address
    zeros = numpy.zeros(x.size, dtype)
    assert zeros.ctypes.data == address
    assert not zeros.any()
    assert intruder.all()


def test_a_view_keeps_its_memory(numpy):
    view = numpy.copy(np.arange(10_000.0))[5:].reshape(5, -1).T
    exported = memoryview(numpy.copy(np.arange(10_000.0)))
    others = [numpy.zeros(10_000, float) for _ in range(3)]
    assert view[0, 0] == exported[5] == 5
    assert not any(np.shares_memory(view, other) for other in others)


def test_the_spare_memory_is_bounded(numpy):
    """No page of these blocks is ever touched."""
    tracemalloc.start()
    try:
        with numpy.working():
            for rows in range(20, 60):
                with numpy.working():
                    numpy.block(rows, MEGABYTE, np.uint8)
            assert 64 * MEGABYTE < tracemalloc.get_traced_memory()[0] < 513 * MEGABYTE
            late = [numpy.block(rows, MEGABYTE, np.uint8) for rows in (30, 31, 32, 100)]
        assert compiled.kernels.spare_memory() <= 64 * MEGABYTE
        late.clear()
        assert tracemalloc.get_traced_memory()[0] < 65 * MEGABYTE
    finally:
        tracemalloc.stop()


def test_a_size_that_is_no_longer_used_is_freed(numpy):
    with numpy.working():
        numpy.block(40, MEGABYTE, np.uint8)
        for _ in range(100):
            numpy.zeros(10_000, float)
        assert compiled.kernels.spare_memory() < MEGABYTE


def test_impossible_sizes_are_refused(numpy):
    with pytest.raises(ValueError, match="negative"):
        numpy.block(-1, 10_000, float)
    with pytest.raises(ValueError, match="too big"):
        numpy.block(2**40, 2**40, float)
