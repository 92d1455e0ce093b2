"""Compile the CUDA kernels and launch them. RawKernel checks nothing, so this module does."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from xpexp.backend import Array, Term
from xpexp.errors import InputError, InputTypeError

THREADS = 256
VECTORS = "kernels/vectors"
OPTIONS = ("--std=c++17",)


def source(name: str, dtype: np.dtype, constants: Mapping[str, int] | None = None) -> str:
    """The text of <name>.cu, a path within this package, for one dtype."""
    defined = {
        "REAL": "double" if np.finfo(dtype).bits == 64 else "float",
        "IS_COMPLEX": int(dtype.kind == "c"),
        "THREADS": THREADS,
        **(constants or {}),
    }
    texts = [(files("xpexp_cupy") / f"{part}.cu").read_text() for part in ("kernels/common", name)]
    return "\n".join([*(f"#define {key} {value}" for key, value in defined.items()), *texts])


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS)


class Module:
    """One file's kernels in one dtype, compiled on first use and then cached by CuPy."""

    def __init__(self, cupy: Any, code: str, dtype: np.dtype) -> None:
        self._cupy, self.dtype = cupy, dtype
        self._code = code
        self._kernels: dict[str, Any] = {}

    def array(self, x: Array, size: int, dtype: Any = None) -> Array:
        """`x`, once it is known to be `size` contiguous values of the right dtype on the device."""
        dtype = self.dtype if dtype is None else dtype
        if not isinstance(x, self._cupy.ndarray) or x.dtype != dtype:
            found = f"{type(x).__module__}.{type(x).__name__} of {getattr(x, 'dtype', None)}"
            raise InputTypeError(
                f"a CUDA kernel needs a CuPy array of {np.dtype(dtype)}, not {found}"
            )
        if x.size != size or not x.flags.c_contiguous:
            raise InputError(
                f"a CUDA kernel needs {size} contiguous values, not shape {x.shape} with strides "
                f"{x.strides}"
            )
        return x

    def step(self, previous: Array, size: int, term: Term) -> tuple[Any, ...]:
        """The arguments with which every recurrence kernel ends."""
        count = term.weights.shape[0] - term.first
        return (
            self.array(previous, size),
            np.int64(size),
            *map(self.dtype.type, term[:3]),
            self.array(term.sums[term.first :], count * size),
            self.array(term.weights[term.first :], count),
            np.int32(count),
        )

    def launch(self, kernel: str, grid: int | tuple[int, int], *arguments: Any) -> None:
        if kernel not in self._kernels:
            self._kernels[kernel] = self._cupy.RawKernel(self._code, kernel, options=OPTIONS)
        shape = grid if isinstance(grid, tuple) else (grid,)
        if all(shape):
            self._kernels[kernel](shape, (THREADS,), arguments)
