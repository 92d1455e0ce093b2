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

from xpexp.backend.autodiff import Lifted, Tensor, moving_switch

from . import transforms
from .derivatives import with_any_time

_JUMPS = frozenset({
    *("lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"),
    *("sign", "sgn", "signbit", "heaviside", "floor", "ceil", "round", "trunc", "frac"),
})  # fmt: skip
#: Operations that jump, or that take a value away from the derivative.
_BREAKING = _JUMPS | frozenset({
    *("remainder", "fmod", "mod", "floordiv", "floor_divide", "searchsorted", "bucketize"),
    *("argmax", "argmin", "detach", "item", "tolist", "numpy", "array", "tensor"),
    *("bool", "int", "long"),
})  # fmt: skip


def _tensors(tree: object) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, torch.Tensor)]


class _Find(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        #: These are kept, so that no other tensor gets the id of one.
        self._made: dict[int, Tensor] = {}

    def see(self, tree: object) -> None:
        for x in _tensors(tree):
            if id(x) not in self._made and transforms.is_tracked(x):
                self.found[id(x)] = x

    def ignore(self, tree: object) -> None:
        self._made |= {id(x): x for x in _tensors(tree)}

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


class _FindBreaks(TorchFunctionMode):
    has_found = False

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(f, "__name__", "")
        is_breaking = name == "__float__" or name.strip("_") in _BREAKING
        if is_breaking and any(map(transforms.is_tracked, _tensors((args, kwargs)))):
            self.has_found = True
        return f(*args, **kwargs or {})


class _RefuseSwitches(TorchFunctionMode):
    """A switch is a comparison that depends on t and not on the state.

    Where its operands are arrays, t and the parameter must lie on different sides, so that a
    network's activations do not count.
    """

    def __init__(self, t: Tensor, state: Sequence[Tensor]) -> None:
        super().__init__()
        self._of_time = {id(t): t}
        self._of_state = {id(y): y for y in state}

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = f(*args, **kwargs or {})
        sides = _tensors((args, kwargs))
        made = {id(x): x for x in _tensors(result)}
        if any(id(x) in self._of_state for x in sides):
            self._of_state |= made
        elif any(id(x) in self._of_time for x in sides):
            self._of_time |= made
            if getattr(f, "__name__", "").strip("_") in _JUMPS:
                moving = filter(transforms.has_derivative, sides)
                if any(id(x) not in self._of_time or x.numel() == 1 for x in moving):
                    raise moving_switch()
        return result


def refuse_switches(f: Callable[..., Any], t: Tensor, *state: Tensor) -> None:
    copies = [y.clone() for y in state]
    # A function that needs t as a number is left to the run.
    with contextlib.suppress(TypeError), _RefuseSwitches(t, copies):
        f(t, *copies)


def _called(f: Callable[..., Any], arguments: Sequence[Any]) -> Any:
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
                result = _called(f, plain)
            find.see(result)
    arrays = list(find.found.values())

    def call(values: Sequence[Tensor], *arguments: Any) -> Any:
        swap = _Swap({id(x): value for x, value in zip(arrays, values, strict=True)})
        with swap:
            return swap.swapped(f(*arguments))

    return Lifted(arrays, call)


def is_smooth(f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> bool:
    find = _FindBreaks()
    for example in examples:
        try:
            with find:
                _called(f, example)
        except (ArithmeticError, ValueError):
            return False
    return not find.has_found
