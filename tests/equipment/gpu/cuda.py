"""What CuPy asks of CUDA's runtime and driver. Each method has the name of CuPy's own function.

Work is done at once, so a wait is only counted. The devices cannot reach each other's memory.
"""

import collections
import contextlib
import ctypes
import itertools
import threading
from dataclasses import dataclass, field

import numpy as np

from .assembler import Kernel, Module
from .machine import library

_VERSION, _DEVICES = 13000, 2
_INVALID_VALUE, _NO_MEMORY, _INVALID_DEVICE, _DURING_CAPTURE = 1, 2, 101, 900
#: By their numbers in `cudaDeviceAttr`: the largest block, shared memory, the warp, the
#: multiprocessors and the compute capability.
_ATTRIBUTES = {1: 1024, 8: 49152, 10: 32, 16: 2, 75: 8, 76: 0}
#: This much of a new array is filled with NaN, and this much after it belongs to no array.
_POISONED, _GUARD = 1 << 24, 64


class KernelError(RuntimeError):
    """A GPU would refuse this launch, or the kernel would fault or hang."""


@dataclass
class Counts:
    #: Kernels that the host started one by one, graphs, and kernels that it put into graphs.
    launches: int = 0
    graphs: int = 0
    captured: int = 0
    syncs: int = 0
    #: Copies and fills that were queued.
    copies: int = 0
    largest_download: int = 0
    downloaded: int = 0
    #: The most that CuPy's pool held.
    peak_bytes: int = 0
    kernels: collections.Counter = field(default_factory=collections.Counter)
    #: The (device, stream) of each launch.
    places: set = field(default_factory=set)


class _Thread(threading.local):
    device = 0


class Cuda:
    def __init__(self, runtime):
        self._runtime, self._thread = runtime, _Thread()
        self.counts, self.reverse, self.capacity = Counts(), False, 4 << 30
        self._handles, self._objects = itertools.count(8), {}
        #: For each allocation, its device (None for the host's) and its memory.
        self._memory = {}
        self._capturing = {}

    def _check(self, condition, status=_INVALID_VALUE):
        if not condition:
            raise self._runtime.CUDARuntimeError(status)

    def _keep(self, thing):
        self._objects[handle := next(self._handles)] = thing
        return handle

    def _drop(self, handle):
        self._objects.pop(handle, None)

    def _nothing(self, *arguments):
        return 0

    @contextlib.contextmanager
    def measuring(self):
        import cupy

        cupy.get_default_memory_pool().free_all_blocks()
        before, self.counts = self._used(), Counts()
        try:
            yield self.counts
        finally:
            self.counts.peak_bytes = max(self.counts.peak_bytes - before, 0)
            self.counts = Counts()

    # Devices

    _ensure_context = deviceCanAccessPeer = _nothing

    def driverGetVersion(self):
        return _VERSION

    runtimeGetVersion = driverGetVersion

    def _getCUDAMajorVersion(self):
        return _VERSION // 1000

    def getDeviceCount(self):
        return _DEVICES

    def getDevice(self):
        return self._thread.device

    ctxGetDevice = getDevice

    def ctxGetCurrent(self):
        return 1 + self.getDevice()

    def setDevice(self, device):
        self._check(0 <= device < _DEVICES, _INVALID_DEVICE)
        self._thread.device = device

    def deviceGetAttribute(self, attribute, device):
        return _ATTRIBUTES.get(attribute, 0)

    def getDeviceProperties(self, device):
        about = {"name": b"a simulated GPU", "totalGlobalMem": self.capacity}
        return about | {"major": 8, "minor": 0, "warpSize": 32}

    # Memory

    def _used(self):
        return sum(
            memory.size for home, memory in self._memory.values() if home == self.getDevice()
        )

    def memGetInfo(self):
        return self.capacity - self._used(), self.capacity

    def _allocate(self, size, home):
        memory = np.empty(size + 512, np.uint8)
        memory = memory[-memory.ctypes.data % 512 :][:size]
        self._memory[memory.ctypes.data] = home, memory
        return memory.ctypes.data

    def malloc(self, size):
        self._check(size <= self.memGetInfo()[0], _NO_MEMORY)
        self.counts.peak_bytes = max(self.counts.peak_bytes, self._used() + size)
        return self._allocate(size, self.getDevice())

    def hostAlloc(self, size, flags):
        return self._allocate(size, None)

    def free(self, pointer):
        if pointer:
            library().claim(pointer, pointer, pointer + self._memory.pop(pointer)[1].size, 0)

    freeHost = free

    def allocate_array(self, size):
        """From CuPy's own pool, with the array's exact bounds made known to the machine."""
        import cupy

        memory = cupy.get_default_memory_pool().malloc(size and size + _GUARD)
        if size:
            library().claim(
                memory.ptr, memory.ptr + size, memory.ptr + size + _GUARD, self.getDevice()
            )
            ctypes.memset(memory.ptr, 0xFF, min(size, _POISONED))
        return memory

    def _find(self, pointer):
        """The home and the end of the allocation that holds it."""
        for start, (home, memory) in [*self._memory.items()]:
            if 0 <= pointer - start < memory.size:
                return home, start + memory.size
        return None, None

    def pointerGetMemoryType(self, pointer):
        home, end = self._find(pointer)
        return 0 if end is None else 1 if home is None else 2

    def pointerGetAttributes(self, pointer):
        home, kind = self._find(pointer)[0], self.pointerGetMemoryType(pointer)
        return self._runtime.PointerAttributes(-1 if home is None else home, pointer, pointer, kind)

    def _queue(self, stream, size, *pointers):
        self._check(stream not in self._capturing, _DURING_CAPTURE)
        ends = [self._find(pointer)[1] for pointer in pointers]
        self._check(all(not end or p + size <= end for p, end in zip(pointers, ends, strict=True)))
        self.counts.copies += 1

    def memcpyAsync(self, target, source, size, kind, stream):
        self._queue(stream, size, target, source)
        if self._find(target)[0] is None:
            self.counts.largest_download = max(self.counts.largest_download, size)
            self.counts.downloaded += size
        ctypes.memmove(target, source, size)

    def memcpy(self, target, source, size, kind):
        self.memcpyAsync(target, source, size, kind, 0)
        self.counts.syncs += None in (self._find(target)[0], self._find(source)[0])

    def memcpyPeer(self, target, target_device, source, source_device, size, stream=0):
        self.memcpyAsync(target, source, size, None, stream)

    memcpyPeerAsync = memcpyPeer

    def memset(self, pointer, value, size, stream=0):
        self._queue(stream, size, pointer)
        ctypes.memset(pointer, value, size)

    memsetAsync = memset

    # Streams, events and graphs

    def streamCreate(self, *options):
        return self._keep(self.getDevice())

    streamCreateWithFlags = streamCreateWithPriority = streamCreate
    eventCreate = eventCreateWithFlags = streamCreate
    streamDestroy = eventDestroy = graphDestroy = graphExecDestroy = moduleUnload = _drop
    streamQuery = eventQuery = eventRecord = streamWaitEvent = graphUpload = _nothing

    def streamSynchronize(self, stream=0):
        self._check(stream not in self._capturing, _DURING_CAPTURE)
        self.counts.syncs += 1

    deviceSynchronize = eventSynchronize = streamSynchronize

    def streamBeginCapture(self, stream):
        self._check(stream in self._objects, _DURING_CAPTURE)  # not a default stream
        self._capturing[stream] = []

    def streamIsCapturing(self, stream):
        return int(stream in self._capturing)

    def streamEndCapture(self, stream):
        return self._keep(self._capturing.pop(stream))

    def graphInstantiate(self, graph):
        return self._keep(self._objects[graph])

    def graphLaunch(self, graph, stream):
        self.counts.graphs += 1
        for launch in self._objects[graph]:
            self._run(stream, *launch)

    # Kernels

    def moduleLoadData(self, image):
        self._check(not self._capturing, _DURING_CAPTURE)
        text = image if isinstance(image, str) else image.rstrip(b"\0").decode()
        return self._keep((Module(text), self.getDevice()))

    def moduleGetFunction(self, module, name):
        module, device = self._objects[module]
        return self._keep((Kernel(module, name), device))

    def funcGetAttribute(self, attribute, function):
        return 0 if attribute else _ATTRIBUTES[1]

    def launchKernel(self, function, *shape_and_more):
        *shape, shared, stream, arguments, _ = shape_and_more
        kernel, device = self._objects[function]
        if min(shape) < 1 or max(shape[1:3]) > 65535 or np.prod(shape[3:]) > _ATTRIBUTES[1]:
            raise KernelError(f"{kernel.name}: no GPU takes the grid and block {shape}")
        launch = kernel, device, kernel.bind(arguments), shape, shared
        if stream in self._capturing:
            self.counts.captured += 1
            self._capturing[stream].append(launch)
        else:
            self.counts.launches += 1
            self.counts.kernels[kernel.name] += 1
            self._run(stream, *launch)

    def _run(self, stream, kernel, device, image, shape, shared):
        if not device == self.getDevice() == self._objects.get(stream, device):
            raise KernelError(
                f"{kernel.name}: it, the stream and the thread have different devices"
            )
        self.counts.places.add((device, stream))
        if fault := kernel.run(image, shape, shared, device, self.reverse):
            raise KernelError(fault)
