"""The host's own time on the CuPy path, beside NumPy's whole call: `python -m benchmarks.gpu_host`.

No GPU is needed, and none is timed. A job runs once on the simulated device, which keeps what it
downloads. It then runs with the device's work skipped and those downloads repeated, and the time
beneath CuPy is taken off. So a ratio is the most that an infinitely fast GPU could gain.
"""

import ctypes
import math
import time

import numpy as np
import scipy.sparse

import xpexp
from tests.equipment import gpu

SIDES = 100, 200, 400


class Host:
    """It must exist before the simulated device does."""

    def __init__(self):
        self.is_replaying = False
        self.downloads = []
        self.beneath = 0.0
        library = gpu.machine.library()
        bridge = library.bridge
        library.bridge = lambda call, *rest: bridge(self._timed(call), *rest)
        self._skip("_run")
        self._skip("graphLaunch")
        self._repeat_downloads()

    def _timed(self, call):
        def timed(*words):
            start = time.perf_counter()
            try:
                return call(*words)
            finally:
                self.beneath += time.perf_counter() - start

        ctypes.pythonapi.Py_IncRef(ctypes.py_object(timed))  # C holds it for good
        return timed

    def _skip(self, name):
        work = getattr(gpu.Cuda, name)

        def skipped(cuda, first, second, *rest):
            return None if self.is_replaying else work(cuda, first, second, *rest)

        setattr(gpu.Cuda, name, skipped)

    def _repeat_downloads(self):
        copy = gpu.Cuda.memcpyAsync

        def repeated(cuda, target, source, size, kind, stream):
            is_download = cuda._find(target)[1] is None
            if not self.is_replaying:
                copy(cuda, target, source, size, kind, stream)
                if is_download:
                    self.downloads.append(ctypes.string_at(target, size))
            elif is_download:
                ctypes.memmove(target, next(self._replayed), size)

        gpu.Cuda.memcpyAsync = repeated

    def seconds(self, job, repeats):
        import cupy

        self.downloads.clear()
        job()
        self.is_replaying = True
        least = math.inf
        with cupy.cuda.using_allocator(cupy.get_default_memory_pool().malloc):
            for _ in range(repeats):
                self._replayed = iter(self.downloads)
                self.beneath = 0.0
                least = min(least, seconds(job, 1) - self.beneath)
        self.is_replaying = False
        return least


def seconds(job, repeats):
    least = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        least = min(least, time.perf_counter() - start)
    return least


def jobs(backend, side):
    """Each has been run, and a plan so often that it is not reviewed while it is timed."""
    line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(side, side))
    A = backend.sparse(scipy.sparse.kronsum(line, line, format="csr"), float).native
    v = backend.asarray(1 + np.cos(np.arange(side**2) ** 2.0) / 2)
    for t in 1, 20:
        step = xpexp.plan(A, t)
        for _ in range(16):
            step(v)
        yield f"a planned expmv, t = {t}", lambda step=step: step(v), 14
    for method in "auto", "lanczos":
        xpexp.expmv(A, v, 20, method=method)
        yield f"expmv, t = 20, {method}", lambda m=method: xpexp.expmv(A, v, 20, method=m), 5


def main():
    host = Host()
    if not gpu.install():
        raise SystemExit("this needs CuPy and g++, on a machine with no GPU")
    on_cpu = [
        [seconds(job, repeats) for _, job, repeats in jobs(xpexp.get_backend("numpy"), side)]
        for side in SIDES
    ]
    sizes = " | ".join(f"NumPy's over that, {side**2:,} unknowns" for side in SIDES)
    print(f"| job | the host's µs | {sizes} |")
    for k, (name, job, repeats) in enumerate(jobs(xpexp.get_backend("cupy"), SIDES[0])):
        own = host.seconds(job, repeats)
        ratios = " | ".join(f"{times[k] / own:.2g}" for times in on_cpu)
        print(f"| {name} | {1e6 * own:.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
