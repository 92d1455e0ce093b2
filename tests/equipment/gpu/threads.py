"""Run a kernel's text on real threads under ThreadSanitizer, with the arrays of a real launch."""

import contextlib
import ctypes
import itertools
import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xpexp_cupy import launch

_HEADER = Path(__file__).with_name("threads.h")
_ALIGNMENT = 512


class Race(AssertionError):
    pass


class Recorded(NamedTuple):
    """A launch on the simulated device. Its arrays lie end to end in one memory."""

    code: str
    kernel: str
    grid: tuple
    words: np.ndarray
    #: The places of the words that are offsets into that memory.
    pointers: np.ndarray
    before: bytes
    after: bytes
    #: The (offset, count, dtype) of each array.
    arrays: list


def _arrays(words):
    for x in words._alive:
        if isinstance(x, launch.Words):
            yield from _arrays(x)
        elif hasattr(x, "data") and x.size:
            yield x


def _record(started, start, device):
    arrays = [*_arrays(started.words)]
    blocks = sorted({(x.data.mem.ptr, x.data.mem.size) for x in arrays})
    offsets = [0, *itertools.accumulate(size + -size % _ALIGNMENT for _, size in blocks)]

    def moved(address):
        for (first, size), offset in zip(blocks, offsets, strict=False):
            if first <= address < first + size:
                return address - first + offset
        return None

    def memory():
        device.queues.finish_all()
        parts = (ctypes.string_at(*block) for block in blocks)
        return b"".join(part + bytes(-len(part) % _ALIGNMENT) for part in parts)

    words = started.slot()["words"][0].copy()
    pointers = np.flatnonzero([moved(word) is not None for word in words.tolist()])
    words[pointers] = [*map(moved, words[pointers].tolist())]
    before = memory()
    start(started)
    places = [(moved(x.data.ptr), x.size, x.dtype) for x in arrays]
    grid = (*started.grid, 1)[:2]
    code = started.module._module.code
    return Recorded(code, started.kernel, grid, words, pointers, before, memory(), places)


def _distance(grid):
    """Blocks can race with each other only if there are two, and each more is 256 threads."""
    return abs(np.prod(grid) - 2.4)


@contextlib.contextmanager
def recording(device):
    """Gives a dict that gets each kernel's last launch of those with nearest to two blocks."""
    found = {}
    start = launch.Launch.start

    def recorded(started):
        key = started.module._module.code, started.kernel
        if key in found and _distance(started.grid) > _distance(found[key].grid):
            start(started)
        else:
            found[key] = _record(started, start, device)

    launch.Launch.start = recorded
    try:
        yield found
    finally:
        launch.Launch.start = start


def kernels_in(code):
    """The struct of each one's arguments."""
    return dict(re.findall(r"^(?:BOUNDED_)?KERNEL\((\w+), ([\w<>]+)", code, re.MULTILINE))


def build(code, path):
    """The program for one module's text."""
    slots = itertools.count()

    def shared(declaration):
        names = re.findall(r"(\w+)\[", declaration[2])
        kind = declaration[1]
        return "".join(f"auto {x} = ({kind}*)own_block->shared[{next(slots)}];" for x in names)

    code = re.sub(r"__shared__ (\w+) ([^;]*);", shared, code)
    code = re.sub(r'asm\("fma.*', "c = std::fma(a, b, c);", code)
    code = re.sub(r'asm\("cvt.*', "to = x;", code)
    code = code.replace('extern "C"', "static")
    entries = (
        f'{{"{name}", [](const Word* words) {{ {name}(*(const {kind}*)words); }}}}'
        for name, kind in kernels_in(code).items()
    )
    text = f"{code}\ndecltype(kernels) kernels = {{{', '.join(entries)}}};"
    options = "-std=c++17", "-w", "-fsanitize=thread", "-pthread", "-include", _HEADER
    subprocess.run(["g++", *options, "-xc++", "-", "-o", path], input=text.encode(), check=True)
    return path


def run(program, recorded):
    """The memory afterwards. It raises `Race` if there is one."""
    sizes = *recorded.grid, len(recorded.words), len(recorded.pointers), len(recorded.before)
    result = subprocess.run(
        [program, recorded.kernel, *map(str, sizes)],
        input=recorded.words.tobytes() + recorded.pointers.tobytes() + recorded.before,
        env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1 symbolize=0 history_size=1"},
        capture_output=True,
        timeout=40,
    )
    if b"data race" in result.stderr:
        raise Race(recorded.kernel)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout
