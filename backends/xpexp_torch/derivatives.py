"""Makes a rule known to autograd, and takes the derivatives of the caller's functions from it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from xpexp.backend.autodiff import (
    Differentiable,
    Pure,
    Rule,
    is_read_by_dynamo,
    second_derivative,
    untraceable,
)

from . import transforms


@contextlib.contextmanager
def _tracking(backwards: bool) -> Iterator[None]:
    """torch stops tracking inside a custom function, where a closure would then go unnoticed."""
    with torch.set_grad_enabled(backwards), forward_ad._set_fwd_grad_enabled(True):
        yield


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(solve: Any, *inputs: Any) -> Any:
        return solve(inputs)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.solve = inputs[0]
        context.set_materialize_grads(False)
        # Saving them makes torch raise if one is changed in place before the backward pass.
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(context: Any, cotangent: Any) -> Any:
        inputs = context.saved_tensors
        if cotangent is None:
            return None, *[None] * len(inputs)
        return None, *_Linear.apply(lambda w: context.solve.rule.vjp(*w), 1, cotangent, *inputs)

    @staticmethod
    def jvp(context: Any, _: Any, *tangents: Any) -> Any:
        def tangent_of(changes: Sequence[Any]) -> list[Any]:
            return [context.solve.rule.jvp(changes)]

        return _Linear.apply(tangent_of, len(tangents), *tangents, *context.saved_tensors)[0]

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> Any:
        raise untraceable()


class _Linear(torch.autograd.Function):
    """A derivative applied to the first `count` tensors. The rest are where it was taken."""

    @staticmethod
    def forward(apply: Any, count: int, *tensors: Any) -> Any:
        if is_read_by_dynamo():  # a compiled function has called for the backward pass
            apply = torch.compiler.disable(apply)
        return tuple(apply([x if x is None else x.detach() for x in tensors[:count]]))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> Any:
        raise second_derivative()

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        raise second_derivative()

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> Any:
        """For jacrev and jacfwd, one row or column at a time."""
        pairs = list(zip(inputs, axes, strict=True))
        rows = [
            _Linear.apply(*(x if axis is None else x.select(axis, k) for x, axis in pairs))
            for k in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*rows, strict=True))), (0,) * len(rows[0])


def attach(solve: Callable[[Sequence[Any]], Rule], inputs: Sequence[Any]) -> Any:
    backwards = torch.is_grad_enabled()
    stack = transforms.active()

    def run(values: Sequence[Any]) -> Any:
        plain = [x.detach() for x in values]
        with _tracking(backwards), transforms.set_aside(stack):
            run.rule = solve(plain)  # type: ignore[attr-defined]
        return run.rule.value.detach()  # type: ignore[attr-defined]

    return _Solve.apply(run, *inputs)


def with_any_time(f: Pure) -> Pure:
    """t is a number, unless the function turns out to need a tensor, as `torch.sin` does."""
    needs_tensor = False

    def timed(t: Any, moving: tuple[Any, ...], fixed: tuple[Any, ...]) -> Any:
        nonlocal needs_tensor
        if not needs_tensor:
            try:
                return f(t, moving, fixed)
            except TypeError as error:
                if "Tensor" not in str(error) or "float" not in str(error):
                    raise
                needs_tensor = True
        return f(torch.tensor(t, dtype=torch.float64), moving, fixed)

    return timed


def linearised(
    library: Differentiable, f: Pure, adjoint: bool, t: float, moving: Any, fixed: Any
) -> Callable[..., Any]:
    """One graph serves all the products at a point, which costs less than forward mode would."""
    with torch.inference_mode(False), torch.enable_grad():
        points = [library.outward(x).clone().requires_grad_() for x in moving]
        # The function may overwrite its argument.
        value = f(t, tuple(x.clone() for x in points), fixed)
        if not isinstance(value, torch.Tensor):
            value = library.asarray(value)
        outputs = [value]
        inputs = points
        if not adjoint:
            # The adjoint is linear in its vector, and its own adjoint is the Jacobian.
            inputs = [torch.zeros_like(value, requires_grad=value.requires_grad)]
            outputs = _gradients([value], points, inputs, create_graph=True)

    def product(given: Any) -> Any:
        pairs = zip([given] if adjoint else given, outputs, strict=True)
        vectors = [_like(library.outward(x), like) for x, like in pairs]
        found = tuple(library.inward(x.detach()) for x in _gradients(outputs, inputs, vectors))
        return found if adjoint else found[0]

    return product


def _like(x: Any, like: Any) -> Any:
    return (x if like.is_complex() else x.real).to(like.dtype).reshape(like.shape)


def _gradients(outputs: Any, inputs: Any, vectors: Any, **options: Any) -> list[Any]:
    used = [(y, x) for y, x in zip(outputs, vectors, strict=True) if y.requires_grad]
    if not used:
        return [torch.zeros_like(x) for x in inputs]
    outputs, vectors = zip(*used, strict=True)
    options |= {"retain_graph": True, "allow_unused": True, "materialize_grads": True}
    return list(torch.autograd.grad(outputs, inputs, vectors, **options))
