"""Watches a function's operations for those that jump, or that take a value from the derivative."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from xpexp.backend.autodiff import Tensor, moving_switch
from xpexp.backend.switches import STATE, TIME, SwitchFinder, Value

from . import transforms
from .closures import called, tensors_in

#: These jump though their results are floats. Any other that jumps gives integers or booleans.
_ROUNDINGS = frozenset({
    *("sign", "sgn", "copysign", "heaviside", "threshold", "hardshrink"),
    *("floor", "ceil", "round", "trunc", "fix", "frac"),
    *("remainder", "fmod", "mod", "rmod", "imod"),
    *("floor_divide", "floordiv", "rfloordiv", "ifloordiv"),
})  # fmt: skip
#: These differ only at single points.
_POINT_TESTS = frozenset({"eq", "ne", "isnan", "isinf", "isfinite"})
_COPIES = frozenset({"to", "type", "type_as", "float", "double", "clone"})


class _Operation:
    """One that has been run."""

    def __init__(self, f: Any, args: Sequence[Any], kwargs: Any) -> None:
        self.kwargs = kwargs or {}
        self.result = f(*args, **self.kwargs)
        self.name = name = getattr(f, "__name__", "").strip("_")
        self.outputs = tensors_in(args[0] if name == "setitem" else self.result)
        # A tensor that lends only its shape or its dtype is no operand.
        if name == "to" or name.endswith("_as"):
            args = args[:1]
        elif name.endswith("_like") or name.startswith("new_"):
            args = args[1:]
        leaves = tree_leaves((args, self.kwargs))
        self.operands = [x for x in leaves if isinstance(x, torch.Tensor | int | float)]

    def jumps(self, output: Tensor) -> bool:
        if self.name in _ROUNDINGS or self.kwargs.get("rounding_mode"):
            return True
        return not (output.is_floating_point() or output.is_complex() or self.name in _POINT_TESTS)

    @property
    def gives_numbers(self) -> bool:
        """Whether it takes a tensor's values out of torch."""
        if self.outputs:
            return False
        is_conversion = self.name in ("bool", "int", "index", "item", "tolist")
        return is_conversion or isinstance(self.result, float | complex | np.ndarray)


class _FindBreaks(TorchFunctionMode):
    has_found = False

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = _Operation(f, args, kwargs)
        outputs = operation.outputs
        if any(map(transforms.is_tracked, tensors_in(operation.operands))):
            detaches = bool(outputs) and not any(map(transforms.is_tracked, outputs))
            if detaches or operation.gives_numbers or any(map(operation.jumps, outputs)):
                self.has_found = True
        return operation.result


def is_smooth(f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> bool:
    find = _FindBreaks()
    for example in examples:
        try:
            with find:
                called(f, example)
        except (ArithmeticError, ValueError):
            return False
    return not find.has_found


class _FindSwitches(TorchFunctionMode):
    def __init__(self, t: Tensor, state: Sequence[Tensor]) -> None:
        super().__init__()
        self.finder = SwitchFinder()
        #: Each tensor is kept, so that no other gets its id.
        self._seen = {id(y): (y, Value(frozenset({STATE}))) for y in state}
        self._seen[id(t)] = t, Value(frozenset({TIME}))

    def value_of(self, x: Any) -> Value:
        if not isinstance(x, torch.Tensor):
            return self.finder.constant(float(x))
        if id(x) not in self._seen:
            sources = ["parameter"] if transforms.has_derivative(x) else []
            self._seen[id(x)] = x, Value(frozenset(sources))
        return self._seen[id(x)][1]

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation = _Operation(f, args, kwargs)
        operands = [*map(self.value_of, operation.operands)]
        if operation.gives_numbers:
            self.finder.use(operands)
        name = operation.name
        # Keywords change the meaning of an operation, and the method `where` has another order.
        if len(operands) != len(args) or kwargs or (name == "where" and f is not torch.where):
            name = ""
        for x in operation.outputs:
            jumps = operation.jumps(x)
            if operation.name == "zeros_like":
                value = self.finder.constant(0)
            elif operation.name in _COPIES and not jumps:
                value = operands[0]
            else:
                value = self.finder.result(name, operands, jumps, transforms.has_derivative(x))
            self._seen[id(x)] = x, value
        return operation.result


def refuse(f: Callable[..., Any], t: Tensor, *state: Tensor) -> None:
    copies = [y.clone() for y in state]
    find = _FindSwitches(t, copies)
    # A function that needs t as a number is left to the run.
    with contextlib.suppress(TypeError):
        with find:
            result = f(t, *copies)
        find.finder.use([*map(find.value_of, tensors_in(result))])
    if find.finder.movers:
        raise moving_switch()
