"""A program of the host as three primitives: its value, its tangent, and the transpose of that.

Each is lowered to a callback, in which no JAX runs. JAX's cotangents are the conjugates of the
program's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from xpexp.backend.autodiff import Layout, Program, Tensor, second_derivative

from .exponential import with_leading_axis

_Shapes = tuple[tuple[int, ...], ...]


def _primitive(
    name: str, on_host: Callable[..., list[np.ndarray]], layouts: Callable[..., list[Layout]]
) -> Primitive:
    def results(*operands: Any, **parameters: Any) -> list[Any]:
        return [jax.core.ShapedArray(*layout) for layout in layouts(operands, **parameters)]

    def run(*operands: Any, **parameters: Any) -> list[np.ndarray]:
        return on_host([np.asarray(x) for x in operands], **parameters)

    def call_back(*operands: Tensor, **parameters: Any) -> list[Tensor]:
        shapes = [jax.ShapeDtypeStruct(*layout) for layout in layouts(operands, **parameters)]
        return jax.pure_callback(lambda *arrays: run(*arrays, **parameters), shapes, *operands)

    def batched(operands: Any, axes: Any, **parameters: Any) -> tuple[list[Tensor], list[int]]:
        operands = [*map(with_leading_axis, operands, axes)]
        if "shapes" in parameters:  # each member has gradients of its own
            [count] = np.broadcast_shapes(*(x.shape[:1] for x in operands))
            parameters["shapes"] = tuple((count, *shape) for shape in parameters["shapes"])
        found = primitive.bind(*operands, **parameters)
        return found, [0] * len(found)

    primitive = Primitive(f"xpexp_{name}")
    primitive.multiple_results = True
    primitive.def_impl(lambda *x, **parameters: [*map(jax.numpy.asarray, run(*x, **parameters))])
    primitive.def_abstract_eval(results)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(call_back), cacheable=False)
    return primitive


def _result(operands: Sequence[Any], program: Program, moving: Sequence[int] = ()) -> list[Layout]:
    return [program.result([x.shape for x in operands])]


def _gradients(
    operands: Sequence[Any], program: Program, moving: Sequence[int], shapes: _Shapes
) -> list[Layout]:
    return [Layout(shape, operands[k].dtype) for k, shape in zip(moving, shapes, strict=True)]


def _jvp(arrays: list[np.ndarray], program: Program, moving: Sequence[int]) -> list[np.ndarray]:
    return [program.jvp(arrays[: -len(moving)], moving, arrays[-len(moving) :])]


def _vjp(
    arrays: list[np.ndarray], program: Program, moving: Sequence[int], shapes: _Shapes
) -> list[np.ndarray]:
    return [np.conj(x) for x in program.vjp(arrays[:-1], moving, arrays[-1].conj(), shapes)]


value = _primitive("value", lambda arrays, program: [program.value(arrays)], _result)
#: The operands of these are the program's, and then the tangents or the cotangent.
_tangent = _primitive("opaque_tangent", _jvp, _result)
_adjoint = _primitive("opaque_adjoint", _vjp, _gradients)


def _value_jvp(operands: Sequence[Tensor], tangents: Sequence[Any], program: Program) -> Any:
    given = {k: x for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    moving = tuple(k for k, x in given.items() if x.dtype != jax.dtypes.float0)
    changes = _tangent.bind(
        *operands, *(tangents[k] for k in moving), program=program, moving=moving
    )
    return value.bind(*operands, program=program), changes


def _transposed(cotangents: Any, *operands: Any, program: Program, moving: Sequence[int]) -> Any:
    points = operands[: -len(moving)]
    tangents = operands[-len(moving) :]
    shapes = tuple((x.aval if ad.is_undefined_primal(x) else x).shape for x in tangents)
    cotangent = ad.instantiate_zeros(cotangents[0])
    found = _adjoint.bind(*points, cotangent, program=program, moving=moving, shapes=shapes)
    pairs = zip(found, tangents, strict=True)
    return [None] * len(points) + [y if ad.is_undefined_primal(x) else None for y, x in pairs]


def _refuse(*arguments: Any, **parameters: Any) -> Any:
    raise second_derivative()


ad.primitive_jvps[value] = _value_jvp
ad.primitive_jvps[_tangent] = _refuse
ad.primitive_jvps[_adjoint] = _refuse
ad.primitive_transposes[_tangent] = _transposed
