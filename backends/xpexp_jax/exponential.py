"""The exponential as a primitive, whose number of squarings can then depend on the values.

Reverse mode cannot pass a loop of unknown length, but forward mode can, and it gives the Fréchet
derivatives D^k exp(A)[E_1, ..., E_k]. These are closed under both modes. The derivative of one in A
is the next. And since tr(X D^k exp(A)[E_1, ...]) is symmetric in X and all the E_j, its transpose
in E_j takes W to the transpose of the same derivative with Wᵀ in the place of E_j.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from xpexp.backend.autodiff import Tensor

from .batch import MOST_FUSED

#: For so many real matrices, XLA's reduction is slower than its terms written out, which take
#: longer to compile. It is for speed, and moves benchmarks/traced.py.
_MANY_MEMBERS = 64

#: Its operands are A and the E_j, each of shape (B, n, n).
frechet = Primitive("xpexp_frechet")


def _in_lanes(left: Tensor, right: Tensor) -> Tensor:
    if jnp.iscomplexobj(left) or left.shape[-1] < _MANY_MEMBERS:
        return (left[:, :, :, None, :] * right[:, None, :, :, :]).sum(axis=2)
    terms = [left[:, :, k, None, :] * right[:, None, k, :, :] for k in range(left.shape[1])]
    return sum(terms[1:], terms[0])


def _evaluate(A: Tensor, *directions: Tensor, portable: Callable[..., Tensor]) -> Tensor:
    if not directions:
        return portable(A, _in_lanes if A.shape[-1] <= MOST_FUSED else None)
    *others, last = directions
    return jax.jvp(lambda X: _evaluate(X, *others, portable=portable), [A], [last])[1]


def _jvp(operands: Sequence[Tensor], tangents: Sequence[Any], **parameters: Any) -> Any:
    terms = []
    for k, tangent in enumerate(tangents):
        if not isinstance(tangent, ad.Zero):
            changed = [*operands[:k], tangent, *operands[k + 1 :]] if k else [*operands, tangent]
            terms.append(frechet.bind(*changed, **parameters))
    return frechet.bind(*operands, **parameters), functools.reduce(jnp.add, terms)


def _transposed(cotangent: Any, *operands: Any, **parameters: Any) -> list[Tensor | None]:
    W = ad.instantiate_zeros(cotangent)
    changed = [W.mT if ad.is_undefined_primal(x) else x for x in operands]
    gradient = frechet.bind(*changed, **parameters).mT
    return [gradient if ad.is_undefined_primal(x) else None for x in operands]


def _batched(operands: Sequence[Tensor], axes: Sequence[int | None], **parameters: Any) -> Any:
    pairs = zip(operands, axes, strict=True)
    stacks = jnp.broadcast_arrays(*(with_leading_axis(x, axis) for x, axis in pairs))
    count, members, size, _ = stacks[0].shape
    if not count:
        return stacks[0], 0
    found = frechet.bind(*(x.reshape(count * members, size, size) for x in stacks), **parameters)
    return found.reshape(stacks[0].shape), 0


def with_leading_axis(x: Tensor, axis: int | None) -> Tensor:
    """That of a `vmap`, which has length 1 if `x` is not mapped."""
    return jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0)


frechet.def_impl(jax.jit(_evaluate, static_argnames="portable"))
frechet.def_abstract_eval(lambda A, *directions, portable: A.update(weak_type=False))
ad.primitive_jvps[frechet] = _jvp
ad.primitive_transposes[frechet] = _transposed
batching.primitive_batchers[frechet] = _batched
mlir.register_lowering(frechet, mlir.lower_fun(_evaluate, multiple_results=False))
