"""Checks that fork or look at the whole process, and so run in one of their own."""

import contextlib
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path

import numpy as np
import threadpoolctl

import xpexp
from xpexp._fork import PROCESS_LOCK
from xpexp._lazy import cached_property
from xpexp.backend import Backend
from xpexp.linalg.host import ONE_THREAD


def in_child(check):
    child = os.fork()
    if not child:
        signal.alarm(20)
        try:
            check()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    assert status == 0, f"the child of {check.__qualname__} ended with status {status}"


@contextlib.contextmanager
def thread_within(work, seconds=None):
    """Another thread runs work(pause), and stays in `pause` for that long or to the block's end."""
    arrived, leave = threading.Event(), threading.Event()

    def pause():
        arrived.set()
        leave.wait(seconds)

    thread = threading.Thread(target=work, args=[pause])
    thread.start()
    assert arrived.wait(60)
    try:
        yield
    finally:
        leave.set()
        thread.join()


def blas_threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {pool["num_threads"] for pool in pools}


def fork_during_a_lazy_import():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "xpexp_slow.py").write_text("import sys\nsys.pause()\nis_whole = True\n")
        sys.path.append(folder)

        def product(v):
            import xpexp_slow

            assert xpexp_slow.is_whole
            return -v

        def work(pause):
            sys.pause = pause
            xpexp.expmv(product, np.ones(3))

        with thread_within(work, 0.2):
            in_child(lambda: xpexp.expmv(product, np.ones(3)))


def fork_while_the_lock_is_held():
    def work(pause):
        with PROCESS_LOCK:
            pause()

    with thread_within(work, 0.2):
        in_child(ONE_THREAD.__enter__)


def fork_while_blas_is_limited():
    def work(pause):
        with ONE_THREAD:
            pause()

    def limit_is_lifted():
        assert blas_threads() == before

    with ONE_THREAD:  # loads SciPy's BLAS
        pass
    before = blas_threads()
    with thread_within(work):
        assert blas_threads() == {1}
        in_child(limit_is_lifted)
    limit_is_lifted()


def fork_while_a_backend_is_made():
    def work(pause):
        xpexp.register_backend("slow", lambda: pause() or Backend(np))
        xpexp.get_backend("slow")

    xpexp.register_backend("plain", lambda: Backend(np))
    with thread_within(work):
        in_child(lambda: xpexp.get_backend("plain"))


def fork_while_a_property_is_computed():
    class Lazy:
        def __init__(self, compute):
            self.compute = compute

        @cached_property
        def value(self):
            return self.compute()

    with thread_within(lambda pause: Lazy(pause).value):
        in_child(lambda: Lazy(int).value)


def nothing_is_left_in_the_process():
    environment, threads = dict(os.environ), threading.enumerate()
    xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0], progress=True)
    assert threading.enumerate() == threads
    assert multiprocessing.get_start_method(allow_none=True) is None
    with threadpoolctl.threadpool_limits(1):
        for ranks in 1, 2:
            xpexp.get_backend("numpy").for_rank(0, ranks)
            assert blas_threads() == {1}
    assert os.environ == environment


def exit_beside_daemon_threads():
    def work():
        backend, x = xpexp.get_backend("numpy"), np.ones(100_000)
        while True:
            backend.combine([1, 2], [x, x])

    for _ in range(2):
        threading.Thread(target=work, daemon=True).start()
    time.sleep(0.05)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
        print(name, flush=True)
