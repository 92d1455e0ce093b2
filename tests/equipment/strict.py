"""array-api-strict's second device, which stands in for a GPU and counts what crosses to it."""

import contextlib
from dataclasses import dataclass, field
from unittest import mock

import array_api_strict as xp
import numpy as np
from array_api_strict._array_object import Array

from xpexp.backend import Backend

BACKEND = Backend(xp, xp.Device("device1"), "strict")


@dataclass
class Traffic:
    #: The sizes of the arrays that went each way. Each one to the host is a synchronisation.
    to_host: list = field(default_factory=list)
    to_device: list = field(default_factory=list)


@contextlib.contextmanager
def watching():
    """Count at the array type, so that a float() or an if that bypasses the contract shows."""
    traffic = Traffic()

    def counted(original):
        def method(self, *args, **kwargs):
            traffic.to_host.append(self.size)
            return original(self, *args, **kwargs)

        return method

    def asarray(x, original=xp.asarray, **kwargs):
        if not isinstance(x, Array):
            traffic.to_device.append(np.size(x))
        return original(x, **kwargs)

    with contextlib.ExitStack() as stack:
        for name in ("__float__", "__bool__", "__int__", "__complex__", "__index__", "__dlpack__"):
            stack.enter_context(mock.patch.object(Array, name, counted(getattr(Array, name))))
        stack.enter_context(mock.patch.object(xp, "asarray", asarray))
        yield traffic
