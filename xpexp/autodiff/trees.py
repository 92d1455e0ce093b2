"""Nested containers: dicts, tuples, lists, dataclasses, and whatever JAX has been taught."""

import copy
import dataclasses
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError


class _Node(NamedTuple):
    children: Mapping[Any, Any]
    #: It takes others in their order.
    rebuild: Callable[[list[Any]], Any]


def _is_numbers(x: Any) -> bool:
    """Whether it is a number, or a list of them that stands for an array."""
    return all(map(_is_numbers, x)) if type(x) is list else np.isscalar(x)


def _node(x: Any) -> _Node | None:
    """None for a leaf."""
    if hasattr(x, "shape") or x is None or _is_numbers(x):
        return None
    if isinstance(x, Mapping):
        kind = OrderedDict if isinstance(x, OrderedDict) else dict
        return _Node(x, lambda values: kind(zip(x, values, strict=True)))
    if isinstance(x, list | tuple):
        return _Node(dict(enumerate(x)), getattr(x, "_make", type(x)))
    if "jax" in sys.modules:
        leaves, layout = sys.modules["jax"].tree.flatten(x)
        if not (len(leaves) == 1 and leaves[0] is x):
            return _Node(dict(enumerate(leaves)), layout.unflatten)
    if not dataclasses.is_dataclass(x):
        return None
    names = [field.name for field in dataclasses.fields(x)]

    def rebuild(values: list[Any]) -> Any:
        other = copy.copy(x)
        for name, value in zip(names, values, strict=True):
            object.__setattr__(other, name, value)
        return other

    return _Node({name: getattr(x, name) for name in names}, rebuild)


def _shape(x: Any) -> tuple[int, ...] | None:
    """That of the array that lists or tuples stand for, if they do."""
    if not isinstance(x, list | tuple):
        return tuple(getattr(x, "shape", ())) if _node(x) is None else None
    shapes = {() if isinstance(entry, float) else _shape(entry) for entry in x} or {()}
    shape = shapes.pop()
    return None if shapes or shape is None else (len(x), *shape)


def is_container(x: Any) -> bool:
    return _node(x) is not None


def is_nested(x: Any) -> bool:
    """Lists and tuples whose entries have one shape are an array, as NumPy has it."""
    if isinstance(x, np.ndarray):
        return False
    if hasattr(x, "_fields") and any(hasattr(entry, "shape") for entry in x):
        return not all(map(np.isscalar, x))
    return _shape(x) is None and not _is_numbers(x)


class Tree:
    def __init__(self, given: Any) -> None:
        self._node = _node(given)
        children = {} if self._node is None else self._node.children
        self._children = {key: Tree(child) for key, child in children.items()}
        self.leaves: list[Any] = [given] if self._node is None else []
        is_dict = isinstance(given, Mapping) and not isinstance(given, OrderedDict)
        #: Whether the leaves keep their order through any transform. JAX's sort a dict's keys.
        self.is_ordered: bool = not is_dict or len(children) < 2
        for child in self._children.values():
            self.leaves += child.leaves
            self.is_ordered &= child.is_ordered

    def leaves_of(self, other: Any, name: str) -> list[Any]:
        """Those of a container that is nested like this one, in the same order."""
        if self._node is None:
            return [other]
        node = _node(tuple(other) if isinstance(other, list) else other)
        if node is None or node.children.keys() != self._children.keys():
            raise InputError(
                f"{name} must be nested like y0, with the entries {list(self._children)}, but it "
                f"has {f'a {type(other).__name__}' if node is None else list(node.children)} there"
            )
        pairs = self._children.items()
        return [x for key, child in pairs for x in child.leaves_of(node.children[key], name)]

    def rebuilt(self, leaves: Sequence[Any]) -> Any:
        return self._taken_from(iter(leaves))

    def _taken_from(self, leaves: Iterator[Any]) -> Any:
        if self._node is None:
            return next(leaves)
        return self._node.rebuild([child._taken_from(leaves) for child in self._children.values()])
