"""Work on different streams has no order. These give it one where it is needed."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple


class Milestone:
    """The point that a device's current stream has reached."""

    def __init__(self, cupy: Any, device: Any) -> None:
        self._cupy = cupy
        self._device_id = device.id
        #: A per-thread default stream has the same handle in every thread.
        self._thread = threading.get_ident()
        with cupy.cuda.Device(device.id):
            self._stream = cupy.cuda.get_current_stream()
            self._event = self._stream.record(cupy.cuda.Event(disable_timing=True))

    def precede_current_stream(self) -> None:
        """What is queued from now on runs after it. The host does not wait."""
        stream = self._cupy.cuda.get_current_stream(self._device_id)
        if stream is not self._stream or threading.get_ident() != self._thread:
            with self._cupy.cuda.Device(self._device_id):
                stream.wait_event(self._event)


class _Foreign(NamedTuple):
    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle


@contextlib.contextmanager
def using_stream(cupy: Any, handle: int) -> Iterator[None]:
    """Make another library's stream on the current device CuPy's current one."""
    before = cupy.cuda.get_current_stream()
    if before.ptr == handle:
        yield
        return
    # `with stream` would forget one that the caller has chosen with `use`.
    stream = cupy.cuda.Stream.from_external(_Foreign(handle)) if handle else cupy.cuda.Stream.null
    stream.use()
    try:
        yield
    finally:
        before.use()
