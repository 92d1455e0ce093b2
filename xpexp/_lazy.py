"""Attributes that are computed when they are first read."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

__all__ = ["cached_property", "from_the_api"]


def from_the_api(package: str, *names: str) -> Callable[[str], object]:
    """The `__getattr__` of a package that offers these public solvers, which lie a layer above."""

    def __getattr__(name: str) -> object:
        if name not in names:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module("xpexp.api"), name)

    return __getattr__


class _CachedProperty:
    """`functools.cached_property` as it is from Python 3.12 on, with no lock.

    Python 3.11's holds one lock for all instances of a class, which a fork can leave held.
    Threads that race here may each compute the value, and all of them get the first one stored.
    """

    def __init__(self, compute: Callable[[object], object]) -> None:
        self.func = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> object:
        if instance is None:
            return self
        return instance.__dict__.setdefault(self._name, self.func(instance))


if TYPE_CHECKING:
    # Type checkers have rules of their own for this one: it can be assigned, and overridden.
    from functools import cached_property
else:
    cached_property = _CachedProperty
