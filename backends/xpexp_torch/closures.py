"""The tracked tensors that a function takes from elsewhere, such as a module's weights.

They are found by watching its operations, and others are put in their places in the same way. One
that goes past unseen still raises an error, since the function's result is then tracked.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from xpexp.backend.autodiff import Lifted, Tensor

from . import transforms
from .derivatives import with_any_time


def tensors_in(tree: object) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, torch.Tensor)]


class _Find(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        #: These are kept, so that no other tensor gets the id of one.
        self._made: dict[int, Tensor] = {}

    def see(self, tree: object) -> None:
        for x in tensors_in(tree):
            if id(x) not in self._made and transforms.is_tracked(x):
                self.found[id(x)] = x

    def ignore(self, tree: object) -> None:
        self._made |= {id(x): x for x in tensors_in(tree)}

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.see((args, kwargs))
        result = f(*args, **kwargs or {})
        self.ignore(result)
        return result


class _Swap(TorchFunctionMode):
    def __init__(self, values: dict[int, Tensor]) -> None:
        super().__init__()
        self._values = values

    def swapped(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self.swapped, x))
        return self._values.get(id(x), x)

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self.swapped(x) for name, x in (kwargs or {}).items()}
        return f(*map(self.swapped, args), **named)


def called(f: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    first, *rest = arguments
    return with_any_time(lambda t, moving, fixed: f(t, *moving))(first, tuple(rest), ())


def lifted(f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> Lifted:
    find = _Find()
    for example in examples:
        # Its arguments are no part of its closure, even where one of them is there as well.
        plain = tree_map_only(torch.Tensor, lambda x: x.detach().clone(), example)
        find.ignore(plain)
        # The first state may be outside the function's domain at a later time.
        with contextlib.suppress(ArithmeticError, ValueError):
            with find:
                result = called(f, plain)
            find.see(result)
    arrays = list(find.found.values())

    def call(values: Sequence[Tensor], *arguments: Any) -> Any:
        swap = _Swap({id(x): value for x, value in zip(arrays, values, strict=True)})
        with swap:
            return swap.swapped(f(*arguments))

    return Lifted(arrays, call)
