"""Two simulated GPUs beneath the real CuPy. They interpret the PTX that NVRTC makes.

They show whether kernels and launches are right, and how many there are, and never their speed.
``python -m tests.equipment.gpu MODULE ARGUMENTS`` runs a module on them.
"""

import ctypes
import importlib.util
import os
import shutil
import sys

from . import libraries, machine
from .cuda import Cuda, KernelError

__all__ = ["KernelError", "install", "simulated"]

#: The devices, once they are installed.
simulated = None


def install():
    """Put them beneath CuPy, unless a real GPU works or they cannot be built. Returns whether."""
    global simulated
    if simulated or not (importlib.util.find_spec("cupy") and shutil.which("g++")):
        return bool(simulated)
    from cupy_backends.cuda.api import driver, runtime

    if runtime.driverGetVersion():
        return False
    assert "cupy" not in sys.modules, "CuPy has read its tables already"
    cuda = Cuda(runtime)
    for module in runtime, driver:
        for name, capsule in module.__pyx_capi__.items():
            if hasattr(Cuda, name):
                vars(module)[name] = getattr(cuda, name)
                _redirect(capsule, getattr(cuda, name))
    libraries.replace(cuda)
    # CUB comes as machine code.
    os.environ.update(
        CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="", CUPY_CACHE_DIR=str(machine.CACHE)
    )
    import cupy

    cupy.cuda.set_allocator(cuda.allocate_array)
    simulated = cuda
    return True


def _redirect(capsule, method):
    """The capsule holds a C pointer, and is named for its signature."""
    result, _, parameters = repr(capsule).split('"')[1].partition("(")
    kinds = [p for p in parameters[:-1].split(", ") if "__pyx" not in p and p != "void"]

    def read(word, kind):
        if "*" in kind:
            return ctypes.cast(word, ctypes.py_object).value
        narrow = {"int": ctypes.c_int, "unsigned int": ctypes.c_uint}.get(kind)
        return narrow(word).value if narrow else word

    def call(*words):
        return method(*map(read, words, kinds))

    ctypes.pythonapi.Py_IncRef(ctypes.py_object(call))  # C holds it for good
    on_error = 0 if result.startswith("intptr_t") else -1
    pointer = machine.library().bridge(call, "*" in result, on_error)
    ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), ctypes.c_void_p(pointer))
