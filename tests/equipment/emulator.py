"""A stand-in for CuPy under which the real CuPy backend launches its real kernels on the CPU.

It is test equipment. It shows whether the kernels and their launches are right, never their speed.
"""

import contextlib
import ctypes
import functools
import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from xpexp_cupy import CupyBackend


@dataclass(frozen=True)
class Device(contextlib.AbstractContextManager):
    id: int

    def use(self):
        return self

    def __exit__(self, *exception):
        return None


def _unwrapped(x):
    if isinstance(x, np.ndarray):
        raise TypeError("a host array was mixed into a device operation")
    if isinstance(x, list | tuple):
        return type(x)(map(_unwrapped, x))
    return x.memory if isinstance(x, DeviceArray) else x


def _wrapped(x):
    if isinstance(x, tuple):
        return tuple(map(_wrapped, x))
    return DeviceArray(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    """Like CuPy's arrays, it neither converts to nor mixes with NumPy's."""

    device = Device(0)

    def __init__(self, memory):
        self.memory = memory

    def __getattr__(self, name):
        if name in ("dtype", "shape", "size", "ndim", "flags", "strides", "T"):
            return _wrapped(getattr(self.memory, name))
        if name in ("astype", "reshape", "item", "__dlpack__"):
            return lambda *args, **kwargs: _wrapped(getattr(self.memory, name)(*args, **kwargs))
        raise AttributeError(name)

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        return _wrapped(ufunc(*_unwrapped(inputs), **{k: _unwrapped(v) for k, v in kwargs.items()}))

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __array_namespace__(self, api_version=None):
        return XP

    def __getitem__(self, key):
        return _wrapped(self.memory[key])

    def __setitem__(self, key, value):
        self.memory[key] = _unwrapped(value)

    def __len__(self):
        return len(self.memory)

    def __bool__(self):
        raise TypeError("a hidden synchronisation")


class Namespace:
    __name__ = "emulated"

    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        found = getattr(self._module, name)
        if name == "linalg":
            return Namespace(found)

        def call(*args, **kwargs):
            kwargs.pop("device", None)
            return _wrapped(found(*_unwrapped(args), **kwargs))

        return found if isinstance(found, type) else call


XP = Namespace(np)


@functools.cache
def _library(code):
    names = re.findall(r"__global__ void (\w+)", code)
    header = Path(__file__).with_name("cuda_on_cpu.h")
    flags = ["-fsanitize=address", "-g"] if "libasan" in os.environ.get("LD_PRELOAD", "") else []
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(
            "\n".join([f'#include "{header}"', code, *(f"EXPORT({n})" for n in names)])
        )
        command = ["g++", "-std=c++17", "-O1", "-shared", "-fPIC", "-Wl,-Bsymbolic", *flags]
        environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
        subprocess.run([*command, source, "-o", library], check=True, env=environment)
        return ctypes.CDLL(str(library))


class RawKernel:
    """Unlike CuPy's, it checks each argument against the kernel's parameter."""

    def __init__(self, code, name, options=(), *, reverse):
        library, types = _library(code), (ctypes.c_int * 192)()
        count = getattr(library, f"signature_{name}")(types)
        self._parameters = [tuple(types[3 * k : 3 * k + 3]) for k in range(count)]
        self._launch, self._name, self._reverse = getattr(library, f"launch_{name}"), name, reverse

    def __call__(self, grid, block, args):
        values = []
        for k, (value, (pointer, kind, size)) in enumerate(
            zip(args, self._parameters, strict=True)
        ):
            assert isinstance(value, DeviceArray if pointer else np.generic), (self._name, k)
            assert size == 0 or value.dtype == f"{chr(kind)}{size}", (self._name, k, value.dtype)
            values.append(
                np.array(value.memory.ctypes.data, np.uintp) if pointer else np.array(value)
            )
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        x, y = (*grid, 1)[:2]
        assert min(grid) > 0 and y < 2**16 and block[0] <= 1024 and block[0] % 32 == 0
        assert self._launch(x, y, block[0], self._reverse, addresses), f"{self._name} diverged"


class OutOfMemoryError(MemoryError):
    pass


def _asarray(x, dtype=None, order=None):
    if isinstance(x, DeviceArray):
        return DeviceArray(np.asarray(x.memory, dtype, order))
    return DeviceArray(np.array(x, dtype, order=order))


def _empty(shape, dtype):
    return DeviceArray(np.full(shape, np.nan, dtype))  # so that reading it shows


def _csr_matrix(arrays, shape):
    return scipy.sparse.csr_array(_unwrapped(arrays), shape=shape)


def _super_lu(factors):
    return SimpleNamespace(solve=lambda b: _asarray(factors.solve(_unwrapped(b)), order="C"))


@functools.cache
def backend(reverse=False):
    if shutil.which("g++") is None:
        pytest.skip("the CUDA emulation needs g++")
    runtime = SimpleNamespace(
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda _: {"name": b"emulation", "totalGlobalMem": 0},
    )
    cuda = SimpleNamespace(
        Device=lambda number: Device(number or 0),
        runtime=runtime,
        memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        get_current_stream=lambda: SimpleNamespace(synchronize=lambda: None),
    )
    cupy = SimpleNamespace(
        cuda=cuda,
        ndarray=DeviceArray,
        RawKernel=functools.partial(RawKernel, reverse=reverse),
        asarray=_asarray,
        asnumpy=lambda x: np.array(_unwrapped(x)),
        empty=_empty,
    )
    sparse = SimpleNamespace(
        issparse=lambda _: False, csr_matrix=_csr_matrix, linalg=SimpleNamespace(SuperLU=_super_lu)
    )

    class Emulated(CupyBackend):
        libraries = staticmethod(lambda: (cupy, XP, sparse))

    return Emulated()
