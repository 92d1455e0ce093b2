"""The simulated GPU is right, and sees the faults that it is there to see."""

import numpy as np
import pytest

from tests.equipment.gpu import KernelError
from tests.equipment.truth import noise
from xpexp_cupy import launch


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_cupys_own_operations_agree_with_numpy(device, dtype):
    def compute(xp, x):
        y = xp.exp(3 * x) / (1 + abs(x) ** 1.5) + xp.cos(40 * x.real)
        return y.sum(axis=0)[::-1] * xp.sqrt(abs(y).max()) + (x.T @ x)[0]

    x = noise(70, 33, dtype=dtype)
    found = device.to_host(compute(device.xp, device.asarray(x)))
    assert np.allclose(found, compute(np, x), rtol=300 * np.finfo(dtype).eps, atol=0)


@pytest.mark.gpu_sample
def test_a_read_past_an_array_is_a_fault(device, simulated):
    kernels, x = device.module(launch.VECTORS, float), device.asarray(np.ones(300))
    kernels.launch("add_partials", 1, x, 300, x)
    with pytest.raises(KernelError, match="out of bounds"):
        kernels.launch("add_partials", 1, x, 301, x)
        device.synchronize()
    with device.cupy.cuda.Device(1):
        far = device.cupy.empty(1)
        device.cupy.cuda.Device().synchronize()
    with pytest.raises(KernelError, match="another device"):
        kernels.launch("add_partials", 1, x, 300, far)
        device.synchronize()


def test_a_missing_barrier_shows_in_one_order(device, simulated, monkeypatch):
    code = launch.source(launch.VECTORS, np.dtype(float))
    code = code.replace(
        "__syncthreads();\n    if (threadIdx.x % threads", "if (threadIdx.x % threads"
    )
    kernels, sums = launch.Module(device.cupy, device.device, code, np.dtype(float)), []
    for reverse in False, True:
        monkeypatch.setattr(simulated, "reverse", reverse)
        x = device.asarray(np.ones(256))
        kernels.launch("add_partials", 1, x, 256, x)
        sums.append(float(x[0]) == 256)
    assert sums == [False, True]


def test_a_shuffle_that_some_threads_miss_is_a_fault(device, simulated):
    code = """extern "C" __global__ void parted(int* x) {
        if (threadIdx.x % 2) x[threadIdx.x] = __shfl_down_sync(0xffffffff, x[0], 1);
    }"""
    with pytest.raises(KernelError, match="only some threads"):
        device.cupy.RawKernel(code, "parted")((1,), (32,), (device.zeros(32, "int32"),))
        device.synchronize()


def test_cupy_flushes_subnormal_numbers(device):
    assert float((device.asarray(np.float32([1e-30])) * np.float32(1e-10))[0]) == 0
