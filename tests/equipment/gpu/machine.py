"""Builds and loads the device's C++."""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from ctypes import c_char_p, c_int, c_int64, c_uint64, c_void_p, py_object
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
#: The library and CuPy's PTX are kept here, since they take a while to compile.
CACHE = HERE.parents[2] / ".gpu_cache"
_OPTIONS = "-std=c++17", "-O2", "-march=native", "-ffp-contract=off", "-fno-math-errno", "-w"


@functools.cache
def library():
    sources = sorted(HERE.glob("*.cpp"))
    target = subprocess.check_output(["g++", *_OPTIONS, "-dM", "-E", "-xc++", os.devnull])
    text = b"".join(path.read_bytes() for path in [*sources, *sorted(HERE.glob("*.h"))])
    path = CACHE / f"machine-{hashlib.sha256(target + text).hexdigest()[:12]}.so"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            built = Path(folder, path.name)
            subprocess.run(
                ["g++", *_OPTIONS, "-shared", "-fPIC", *sources, "-o", built], check=True
            )
            built.replace(path)
    loaded = ctypes.PyDLL(str(path))  # it keeps the GIL, so kernels run one at a time
    for name, result, *parameters in [
        ("find_operation", c_void_p, c_char_p),
        ("claim", None, c_uint64, c_uint64, c_uint64, c_int),
        ("launch", c_char_p, *[c_void_p] * 5, c_int64, c_int, c_int, c_void_p),
        ("start_trace", None),
        ("end_trace", None, c_void_p),
        ("bridge", c_void_p, py_object, c_int, c_int64),
    ]:
        getattr(loaded, name).restype, getattr(loaded, name).argtypes = result, parameters
    return loaded


class Traffic(NamedTuple):
    """One launch's use of the device's memory."""

    kernel: str
    #: In whole sectors of 32 bytes. One that is read, or written, several times counts once.
    bytes: int
    threads: int
    #: Loads and stores, in all and by the busiest thread.
    accesses: int
    most_accesses: int


@contextlib.contextmanager
def tracing(kernel, found):
    library().start_trace()
    try:
        yield
    finally:
        figures = (c_int64 * 4)()
        library().end_trace(figures)
        found.append(Traffic(kernel, *figures))
