"""A program of the host as one operation, for autograd, `torch.func` and `torch.compile`.

The derivatives are those of an `autograd.Function`, since a bare custom operator would give a wrong
tangent under `torch.func.jvp`. The operator within it is only what a compiled graph calls.
"""

import ast
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from xpexp.backend.autodiff import Program, Tensor, second_derivative

from . import transforms

#: Those that compiled graphs call, by their text.
_programs: dict[str, Program] = {}


@dataclasses.dataclass(frozen=True)
class _Task:
    """The value, or a derivative in the operands that are `moving`.

    A tangent takes theirs after the operands. An adjoint takes the cotangent, and has `shapes`.
    """

    moving: tuple[int, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()

    def run(self, program: Program, tensors: Sequence[Tensor]) -> list[Tensor]:
        arrays = [x.numpy(force=True) for x in tensors]
        count = len(self.moving)
        if self.shapes:
            found = program.vjp(arrays[:-1], self.moving, arrays[-1], self.shapes)
        elif self.moving:
            found = [program.jvp(arrays[:-count], self.moving, arrays[-count:])]
        else:
            found = [program.value(arrays)]
        return [torch.from_numpy(x).to(tensors[0].device) for x in found]

    def empty_results(self, program: Program, tensors: Sequence[Tensor]) -> list[Tensor]:
        if self.shapes:
            return [tensors[k].new_empty(s) for k, s in zip(self.moving, self.shapes, strict=True)]
        shape, dtype = program.result([tuple(x.shape) for x in tensors])
        return [tensors[0].new_empty(shape, dtype=getattr(torch, np.dtype(dtype).name))]


@torch.library.custom_op("xpexp::opaque", mutates_args=())
def _operation(program: str, task: str, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    return _Task(*ast.literal_eval(task)).run(_programs[program], tensors)


@_operation.register_fake
def _(program: str, task: str, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    return _Task(*ast.literal_eval(task)).empty_results(_programs[program], tensors)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(program: Program, task: _Task, *tensors: Tensor) -> tuple[Tensor, ...]:
        if not transforms.is_compiling():
            return tuple(task.run(program, tensors))
        _programs[repr(program)] = program
        shapes = tuple(tuple(map(int, shape)) for shape in task.shapes)
        return tuple(_operation(repr(program), repr((task.moving, shapes)), list(tensors)))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.program, context.task, *tensors = inputs
        context.set_materialize_grads(False)
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor | None) -> Any:
        if context.task.moving:
            raise second_derivative()
        operands = context.saved_tensors
        gradients = {}
        if cotangents[0] is not None:
            moving = tuple(k for k, moves in enumerate(context.needs_input_grad[2:]) if moves)
            task = _Task(moving, tuple(tuple(operands[k].shape) for k in moving))
            found = _Opaque.apply(context.program, task, *operands, cotangents[0])
            gradients = dict(zip(moving, found, strict=True))
        return None, None, *map(gradients.get, range(len(operands)))

    @staticmethod
    def jvp(context: Any, *tangents: Tensor | None) -> Any:
        if context.task.moving:
            raise second_derivative()
        given = {k: x for k, x in enumerate(tangents[2:]) if x is not None}
        with transforms.outer_tangents(context.saved_tensors) as operands:
            return _Opaque.apply(context.program, _Task(tuple(given)), *operands, *given.values())

    @staticmethod
    def vmap(info: Any, axes: Any, program: Program, task: _Task, *tensors: Tensor) -> Any:
        # Each member has gradients of its own.
        task = _Task(task.moving, tuple((info.batch_size, *shape) for shape in task.shapes))
        found = _Opaque.apply(program, task, *map(transforms.with_leading_axis, tensors, axes[2:]))
        return found, (0,) * len(found)


def value(program: Program, operands: Sequence[Tensor]) -> Tensor:
    return _Opaque.apply(program, _Task(), *operands)[0]
