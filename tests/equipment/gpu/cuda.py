"""What CuPy asks of CUDA's runtime and driver. Each method has the name of CuPy's own function.

Work joins its stream's queue. It is done at once or, if `defers` is set, as late as CUDA allows.
The devices cannot reach each other's memory.
"""

import collections
import contextlib
import ctypes
import itertools
import threading
from dataclasses import dataclass, field

import numpy as np

from .assembler import Kernel, Module
from .machine import library, tracing
from .queues import Queues

_VERSION, _DEVICES = 13000, 2
_NOT_READY = 600
#: The handles of the legacy default stream, and of each thread's own.
_LEGACY, _PER_THREAD = (0, 1), 2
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
    largest_upload: int = 0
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
        self.queues, self.defers = Queues(), False
        #: Each event's latest record, and each graph's latest launch.
        self._marks = {}
        self._traffic = None
        self._blocking = collections.defaultdict(set)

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

    @contextlib.contextmanager
    def tracing(self):
        """Gives a list that gets the `Traffic` of each kernel."""
        self.queues.finish_all()
        self._traffic = traffic = []
        try:
            yield traffic
            self.queues.finish_all()
        finally:
            self._traffic = None

    def _stream(self, handle):
        if handle == _PER_THREAD:
            return self.getDevice(), threading.get_ident()
        return (self.getDevice(), "legacy") if handle in _LEGACY else handle

    def _put(self, stream, work=None, after=()):
        """The legacy stream waits for its device's blocking streams, and they wait for it."""
        name, legacy = self._stream(stream), self._stream(0)
        if name == legacy:
            after = [*after, *map(self.queues.latest, self._blocking[legacy])]
        elif stream == _PER_THREAD or name in self._blocking[legacy]:
            self._blocking[legacy].add(name)
            after = [*after, self.queues.latest(legacy)]
        task = self.queues.put(name, work, after)
        if not self.defers:
            self.queues.finish(task)
        return task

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
            self.queues.finish_all()
            library().claim(pointer, pointer, pointer + self._memory.pop(pointer)[1].size, 0)

    freeHost = free

    def allocate_array(self, size):
        """From CuPy's own pool, with the array's exact bounds made known to the machine."""
        import cupy

        memory = cupy.get_default_memory_pool().malloc(size and size + _GUARD)
        start, device = memory.ptr, self.getDevice()

        def claim():
            library().claim(start, start + size, start + size + _GUARD, device)
            ctypes.memset(start, 0xFF, min(size, _POISONED))

        if size:  # the pool hands out a block while its stream may still be using it
            self._put(cupy.cuda.get_current_stream().ptr, claim)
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
        (to, to_end), (home, end) = self._find(target), self._find(source)
        if to is None:
            self.counts.largest_download = max(self.counts.largest_download, size)
            self.counts.downloaded += size
        elif home is None:
            self.counts.largest_upload = max(self.counts.largest_upload, size)
        # Pageable memory is read before the call returns, and written before it does.
        source = source if end else ctypes.string_at(source, size)
        task = self._put(stream, lambda: ctypes.memmove(target, source, size))
        if not to_end:
            self.queues.finish(task)

    def memcpy(self, target, source, size, kind):
        self.memcpyAsync(target, source, size, kind, 0)
        if None in (self._find(target)[0], self._find(source)[0]):
            self.streamSynchronize()

    def memcpyPeer(self, target, target_device, source, source_device, size, stream=0):
        self.memcpyAsync(target, source, size, None, stream)

    memcpyPeerAsync = memcpyPeer

    def memset(self, pointer, value, size, stream=0):
        self._queue(stream, size, pointer)
        self._put(stream, lambda: ctypes.memset(pointer, value, size))

    memsetAsync = memset

    # Streams, events and graphs

    def streamCreate(self, non_blocking=0, priority=0):
        handle = self._keep(self.getDevice())
        if not non_blocking:
            self._blocking[self._stream(0)].add(handle)
        return handle

    streamCreateWithFlags = streamCreateWithPriority = streamCreate

    def streamDestroy(self, stream):
        self.queues.finish(self.queues.latest(stream))
        for streams in self._blocking.values():
            streams.discard(stream)
        self._drop(stream)

    def eventCreate(self, *options):
        return self._keep(self.getDevice())

    eventCreateWithFlags = eventCreate

    def eventDestroy(self, handle):
        self._marks.pop(handle, None)
        self._drop(handle)

    graphExecDestroy = eventDestroy
    graphDestroy = moduleUnload = _drop
    graphUpload = _nothing

    def eventRecord(self, event, stream):
        self._marks[event] = self._put(stream)

    def streamWaitEvent(self, stream, event, *flags):
        self._put(stream, after=[self._marks.get(event)])

    def eventQuery(self, event):
        return 0 if self.queues.is_done(self._marks.get(event)) else _NOT_READY

    def streamQuery(self, stream):
        return 0 if self.queues.is_done(self.queues.latest(self._stream(stream))) else _NOT_READY

    def streamSynchronize(self, stream=0):
        self._check(stream not in self._capturing, _DURING_CAPTURE)
        self.counts.syncs += 1
        self.queues.finish(self._put(stream))

    def eventSynchronize(self, event):
        self.counts.syncs += 1
        self.queues.finish(self._marks.get(event))

    def deviceSynchronize(self):
        self.counts.syncs += 1
        self.queues.finish_all()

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
        with self.queues.lock:  # the launches of one graph run in order, whatever their streams
            self._put(stream, after=[self._marks.get(graph)])
            for launch in self._objects[graph]:
                self._run(stream, *launch)
            self._marks[graph] = self._put(stream)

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
        reverse, traffic = self.reverse, self._traffic

        def run():
            with contextlib.nullcontext() if traffic is None else tracing(kernel.name, traffic):
                if fault := kernel.run(image, shape, shared, device, reverse):
                    raise KernelError(fault)

        self._put(stream, run)
