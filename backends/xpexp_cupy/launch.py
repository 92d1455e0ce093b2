"""Compile the CUDA kernels and launch them. RawKernel checks nothing, so this module does."""

import contextlib
import contextvars
import struct
from collections.abc import Iterator, Mapping
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from xpexp.backend import Array, Block, Term
from xpexp.errors import InputError, InputTypeError

THREADS = 256
#: The separate vectors that one launch takes, and the 8-byte words that hold its arguments.
BATCH = 8
WORDS = 48
VECTORS = "kernels/vectors"
OPTIONS = ("--std=c++17",)
_ARGUMENTS = np.dtype([("words", np.int64, WORDS)])


def source(name: str, dtype: np.dtype, constants: Mapping[str, int] | None = None) -> str:
    """The text of <name>.cu, a path within this package, for one dtype."""
    real = "double" if np.finfo(dtype).bits == 64 else "float"
    defined = {
        "REAL": real,
        "REAL2": f"{real}2",
        "IS_COMPLEX": int(dtype.kind == "c"),
        "THREADS": THREADS,
        "BATCH": BATCH,
        "WORDS": WORDS,
        **(constants or {}),
    }
    package = files("xpexp_cupy")
    texts = [(package / f"{part}.cu").read_text("utf-8") for part in ("kernels/common", name)]
    return "\n".join([*(f"#define {key} {value}" for key, value in defined.items()), *texts])


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS)


class Words:
    """Arguments as a kernel's struct holds them. Those that never change are packed once.

    An array is a pointer and None is the null one. An int is a length, a float a double, and a
    complex a `Scalar`.
    """

    def __init__(self, *arguments: Any) -> None:
        self._alive = arguments
        self.packed = b"".join(map(_pack, arguments))


class Step(Words):
    """The struct with which the arguments of every recurrence kernel start."""

    #: The places of the words that change from one term to the next.
    GAMMA = 7
    SUMS = 9
    WEIGHTS = 10
    COUNT = 11
    OWED = 12


class PairedTerm(NamedTuple):
    """A `Term` that also adds `current` to the sums, with the weights that are `owed`."""

    alpha: complex
    beta: complex
    gamma: complex
    sums: Block
    weights: Array
    first: int
    owed: Array


def _pack(argument: Any) -> bytes:
    if isinstance(argument, Words):
        return argument.packed
    if isinstance(argument, complex):
        return struct.pack("dd", argument.real, argument.imag)
    if isinstance(argument, float):
        return struct.pack("d", argument)
    if argument is None or isinstance(argument, int):
        return struct.pack("q", argument or 0)
    return struct.pack("q", argument.data.ptr)


def by_value(packed: bytes) -> np.ndarray:
    """As the one argument of a kernel."""
    return np.frombuffer(packed.ljust(8 * WORDS, b"\0"), _ARGUMENTS)


class Launch(NamedTuple):
    module: "Module"
    kernel: str
    grid: tuple[int, ...]
    words: Words
    takes_step: bool

    def slot(self) -> np.ndarray:
        return by_value(self.words.packed)

    def start(self) -> None:
        self.module.function(self.kernel)(self.grid, (THREADS,), (self.slot(),))


_recorded: contextvars.ContextVar[list[Launch] | None] = contextvars.ContextVar("launches")


@contextlib.contextmanager
def recording() -> Iterator[list[Launch]]:
    """Launches within this are listed, and not started."""
    launches: list[Launch] = []
    token = _recorded.set(launches)
    try:
        yield launches
    finally:
        _recorded.reset(token)


@contextlib.contextmanager
def unrecorded() -> Iterator[None]:
    """For set-up, which has to run even if it is first needed during a recording."""
    token = _recorded.set(None)
    try:
        yield
    finally:
        _recorded.reset(token)


class Module:
    """One file's kernels in one dtype on one device, compiled once and then cached by CuPy."""

    def __init__(self, cupy: Any, device: Any, code: str, dtype: np.dtype) -> None:
        self._cupy = cupy
        self._device = device
        self.dtype = dtype
        self._module = cupy.RawModule(code=code, options=OPTIONS)
        self._functions: dict[str, Any] = {}

    def array(self, x: Any, size: int, dtype: Any = None) -> Array:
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
        if size and x.data.device_id != self._device.id:
            raise InputError(
                f"an array is on GPU {x.data.device_id}, and the work on GPU {self._device.id}; "
                "move them to one"
            )
        return x

    def step(self, current: Array, previous: Array, size: int, term: Term | PairedTerm) -> Step:
        count = term.weights.shape[0] - term.first
        owed = self.array(term.owed[term.first :], count) if isinstance(term, PairedTerm) else None
        return Step(
            self.array(current, size),
            self.array(previous, size),
            size,
            *map(complex, term[:3]),
            self.array(term.sums[term.first :], count * size),
            self.array(term.weights[term.first :], count),
            count,
            owed,
        )

    def function(self, kernel: str) -> Any:
        if kernel not in self._functions:
            self._functions[kernel] = self._module.get_function(kernel)
        return self._functions[kernel]

    def launch(self, kernel: str, grid: int | tuple[int, int], *arguments: Any) -> None:
        """On the device's current stream."""
        shape = grid if isinstance(grid, tuple) else (grid,)
        if not all(shape):
            return
        launch = Launch(self, kernel, shape, Words(*arguments), isinstance(arguments[0], Step))
        if (launches := _recorded.get(None)) is not None:
            launches.append(launch)
        elif self._cupy.cuda.runtime.getDevice() == self._device.id:
            launch.start()
        else:
            with self._cupy.cuda.Device(self._device.id):
                launch.start()
