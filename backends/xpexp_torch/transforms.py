"""Working on plain tensors while the caller is inside a `torch.func` transform.

The solvers need the tensors' memory, so the transforms are set aside. torch would then drop the
derivative of a tensor in a closure without a word, and so each operation is watched for one.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from xpexp.backend.autodiff import hidden_parameter

_set_aside: contextvars.ContextVar[Any] = contextvars.ContextVar("transforms", default=())


def active() -> Any:
    with pyfunctorch.temporarily_clear_interpreter_stack() as stack:
        return stack or _set_aside.get()


def is_tracked(x: Any) -> bool:
    inner = torch.func.debug_unwrap(x, recurse=False)
    if (x.requires_grad or inner.requires_grad) and torch.is_grad_enabled():
        return True
    if x.layout is not torch.strided:
        return False
    if inner is x:
        return forward_ad.unpack_dual(x).tangent is not None
    # A transform wraps every tensor that is made within it, constants too.
    stack = active()
    if len(stack) != 1 or torch._C._functorch.is_batchedtensor(x):
        return bool(stack)
    with (
        pyfunctorch.temporarily_clear_interpreter_stack(),
        pyfunctorch.temporarily_restore_interpreter_stack(stack),
    ):
        return forward_ad.unpack_dual(x).tangent is not None


def is_compiling() -> bool:
    """Whether tensors are stand-ins, from which a graph is being made."""
    return torch._guards.active_fake_mode() is not None


def is_batched(x: Any) -> bool:
    """Whether a `vmap` maps it, beneath any other transforms."""
    while not torch._C._functorch.is_batchedtensor(x):
        inner = torch.func.debug_unwrap(x, recurse=False)
        if inner is x:
            return False
        x = inner
    return True


class _TangentProbe(torch.autograd.Function):
    """It calls `found` if its tensor has a tangent. `unpack_dual` cannot read one under `vmap`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Any, found: Any) -> Any:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.found = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        ctx.found()
        return tangents[0].clone()


def _has_tangent(x: Any) -> bool:
    if x.layout is not torch.strided or not (x.is_floating_point() or x.is_complex()):
        return False
    interpreters = torch._C._functorch.get_interpreter_stack() or []
    if all(each.key() != torch._C._functorch.TransformType.Jvp for each in interpreters):
        return not is_batched(x) and forward_ad.unpack_dual(x).tangent is not None
    calls: list[bool] = []
    _TangentProbe.apply(x, lambda: calls.append(True))
    return bool(calls)


def has_derivative(x: Any) -> bool:
    """Unlike `is_tracked`, it is false for a tensor that is only mapped."""
    if _has_tangent(x):
        return True
    inner = torch.func.debug_unwrap(x, recurse=False)
    while inner is not x and not x.requires_grad:
        x = inner
        inner = torch.func.debug_unwrap(x, recurse=False)
    return x.requires_grad


def derivatives_taken() -> int:
    """By the transforms that are in force."""
    interpreters = torch._C._functorch.get_interpreter_stack() or []
    return sum(each.key() != torch._C._functorch.TransformType.Vmap for each in interpreters)


def with_leading_axis(x: Any, axis: int | None) -> Any:
    """That of a `vmap`, which has length 1 if `x` is not mapped."""
    return x.unsqueeze(0) if axis is None else x.movedim(axis, 0)


@contextlib.contextmanager
def outer_tangents(saved: Sequence[Any]) -> Iterator[list[Any]]:
    """For a `jvp` method. torch turns forward mode off there, and an outer one would get zero."""
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(x).primal for x in saved]


class _Watch(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        for x in tree_leaves((args, kwargs)):
            if (
                isinstance(x, torch.Tensor)
                and torch.func.debug_unwrap(x) is not x
                and is_tracked(x)
            ):
                raise hidden_parameter()
        return function(*args, **kwargs or {})


@contextlib.contextmanager
def set_aside(stack: Any) -> Iterator[None]:
    """`stack` is what `active` gave when the caller called."""
    if not stack or _set_aside.get():
        yield
        return
    token = _set_aside.set(stack)
    try:
        with pyfunctorch.temporarily_clear_interpreter_stack(), _Watch():
            yield
    finally:
        _set_aside.reset(token)
