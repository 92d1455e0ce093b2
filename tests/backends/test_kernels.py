"""The conformance suite on each backend, and on one that is wrong."""

import numpy as np
import pytest
import scipy.sparse

from tests.equipment import strict
from tests.equipment.truth import noise
from xpexp.backend import Backend
from xpexp.testing import CHECKS, check_backend, solvers
from xpexp_numpy import threads
from xpexp_numpy.calling import vector_kernels


@pytest.fixture(autouse=True)
def compile_at_any_size(monkeypatch):
    monkeypatch.setattr(threads, "COMPILED_SIZE", 1)


@pytest.mark.parametrize("name", CHECKS)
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
    matrix = scipy.sparse.random_array((200, 200), density=per_row / 200, rng=0).tocsr()
    x = noise(200, dtype=complex)
    assert np.allclose(Backend(np).sparse(matrix, complex) @ x, matrix @ x, atol=1e-12)


def test_sums_do_not_depend_on_the_threads():
    import numba

    x, kernels, before = noise(50_000), vector_kernels(), numba.get_num_threads()
    many = kernels.dot(x, x[::-1].copy())
    numba.set_num_threads(1)
    threads.recount()
    try:
        assert kernels.dot(x, x[::-1].copy()) == many
    finally:
        numba.set_num_threads(before)
