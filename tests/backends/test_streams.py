"""Threads and streams on the simulated GPU, which does its work as late as CUDA allows."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import xpexp
from tests.equipment.truth import heat, noise, relative_error, second_difference
from xpexp.backend import Terms
from xpexp_cupy import graphs, streams

pytestmark = pytest.mark.host_only
SIZE = 300


@pytest.mark.gpu_sample
def test_the_streams_have_no_order_of_their_own(device, simulated):
    cupy = device.cupy
    x = device.asarray(np.zeros(4))
    first, second = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)
    for is_ordered in False, True:
        x[...] = 0
        cupy.cuda.Device().synchronize()
        with first:
            for _ in range(9):
                x += 1
            done = first.record()
        with second:
            if is_ordered:
                second.wait_event(done)
            assert (x.get()[0] == 9) == is_ordered
        first.synchronize()


def in_turns(cupy, jobs):
    """Each on a per-thread default stream. All queue their work before any of them waits."""
    everyone, turn = threading.Barrier(len(jobs)), threading.Lock()

    def run(job):
        with cupy.cuda.Stream.ptds:
            with turn:
                result = job()
            everyone.wait(60)
            return result.get()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


@pytest.mark.parametrize("shares", [pytest.param(False, marks=pytest.mark.gpu_sample), True])
def test_threads_keep_their_tables_apart(device, simulated, monkeypatch, shares):
    """If they share the graphs, one's arguments overwrite the other's."""
    backend = type(device)()
    if shares:
        monkeypatch.setattr(graphs._Kept, "__init__", lambda self: None)
        monkeypatch.setattr(graphs._Kept, "graphs", graphs.collections.OrderedDict(), raising=False)
        backend.graphs._kept = graphs._Kept()
    A, weights = backend.sparse(second_difference(SIZE), float), backend.asarray(np.ones((8, 1)))

    def job(rows):
        def run():
            terms = Terms(0.1, 0.2, [-1.0] * 8, rows[:1], weights, [0] * 8)
            backend.recur_through(A, rows[1], rows[2], terms)
            return rows[0]

        return run

    starts = noise(2, 3, SIZE)
    wanted = [job(backend.asarray(rows))().get() for rows in starts]
    jobs = [job(backend.asarray(rows)) for rows in starts]
    backend.synchronize()
    assert np.array_equal(in_turns(device.cupy, jobs), wanted) != shares


@pytest.mark.parametrize("waits", [True, False])
def test_a_stream_waits_for_diagonals_that_another_packs(device, simulated, monkeypatch, waits):
    if not waits:
        monkeypatch.setattr(streams.Milestone, "precede_current_stream", lambda self: None)
    cupy, matrix = device.cupy, second_difference(SIZE)
    A, x, out = device.sparse(matrix, float), device.asarray(noise(SIZE)), device.zeros(SIZE, float)
    A.magnitude()
    first, second = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)
    with first:
        A.apply(x)
    try:
        with second:
            is_right = np.allclose(A.apply(x, out).get(), matrix @ noise(SIZE))
    except RuntimeError:  # the memory is not yet the arrays'
        is_right = False
    assert is_right == waits


def test_threads_share_a_plan(device, simulated):
    step = xpexp.plan(second_difference(SIZE), 1.0, backend=device, method="chebyshev")
    vectors = [device.asarray(v) for v in noise(12, SIZE)]
    step(vectors[0])

    def call(v):
        with device.cupy.cuda.Stream.ptds:
            return step(v).get()

    with ThreadPoolExecutor(3) as pool:
        for v, y in zip(noise(12, SIZE), pool.map(call, vectors), strict=True):
            assert relative_error(y, heat(1.0, v)) < 1e-7


def test_another_librarys_stream_is_borrowed_and_given_back(device, simulated):
    cupy = device.cupy
    mine, theirs = cupy.cuda.Stream(), cupy.cuda.Stream()
    mine.use()
    try:
        for handle in theirs.ptr, 0:
            with simulated.measuring() as counts, device.on_stream(handle):
                device.combine([2], [device.asarray(noise(5))])
                device.synchronize()
            assert counts.places == {(0, handle)}
            assert cupy.cuda.get_current_stream() is mine
    finally:
        cupy.cuda.Stream.null.use()
