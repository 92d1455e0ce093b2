"""Makes a rule known to JAX, and takes the derivatives of the caller's functions from it.

A `custom_vjp` would forbid forward mode. So the tangent is a linear primitive, whose transpose is
the adjoint. JAX's cotangents are the conjugates of the rules' own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from xpexp.backend.autodiff import Pure, Rule, second_derivative, untraceable
from xpexp.errors import DerivativeError


def traced() -> DerivativeError:
    return untraceable()


def _linear(name: str, apply: Callable[..., Sequence[Any]]) -> Primitive:
    """A primitive with the parameters `rule`, `moving` and `results`, the last being its avals."""
    primitive = Primitive(f"xpexp_{name}")
    primitive.multiple_results = True
    primitive.def_impl(apply)
    primitive.def_abstract_eval(lambda *operands, results, **rest: results)

    def batched(operands: Any, axes: Any, **parameters: Any) -> Any:
        """For jacrev and jacfwd, one row or column at a time."""
        pairs = list(zip(operands, axes, strict=True))
        count = next(x.shape[axis] for x, axis in pairs if axis is not None)
        rows = [
            primitive.bind(
                *(x if axis is None else jnp.take(x, k, axis) for x, axis in pairs), **parameters
            )
            for k in range(count)
        ]
        return [jnp.stack(column) for column in zip(*rows, strict=True)], [0] * len(rows[0])

    def refuse(error: Callable[[], Exception]) -> Callable[..., Any]:
        def raising(*arguments: Any, **parameters: Any) -> Any:
            raise error()

        return raising

    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = refuse(second_derivative)
    mlir.register_lowering(primitive, refuse(traced))
    return primitive


def _rule_jvp(*tangents: Any, rule: Rule, moving: tuple[bool, ...], results: Any) -> list[Any]:
    given = iter(tangents)
    return [rule.jvp([next(given) if moves else None for moves in moving])]


def _rule_vjp(cotangent: Any, *, rule: Rule, moving: tuple[bool, ...], results: Any) -> list[Any]:
    gradients = rule.vjp(jnp.conj(cotangent))
    return [jnp.conj(x) for x, moves in zip(gradients, moving, strict=True) if moves]


_tangent = _linear("tangent", _rule_jvp)
_adjoint = _linear("adjoint", _rule_vjp)


def _transposed(cotangents: Any, *operands: Any, **parameters: Any) -> list[Any]:
    unknown = [ad.is_undefined_primal(x) for x in operands]
    avals = [x.aval if free else jax.typeof(x) for x, free in zip(operands, unknown, strict=True)]
    parameters["results"] = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in avals)
    found = _adjoint.bind(ad.instantiate_zeros(cotangents[0]), **parameters)
    return [x if free else None for x, free in zip(found, unknown, strict=True)]


ad.primitive_transposes[_tangent] = _transposed


def attach(solve: Callable[[Sequence[Any]], Rule], inputs: Sequence[Any]) -> Any:
    def rule_at(values: Sequence[Any]) -> Rule:
        if any(isinstance(x, jax.core.Tracer) for x in values):
            raise traced()
        with jax.core.eval_context():
            values = [jnp.asarray(x) for x in values]
        return solve(values)

    def with_tangent(values: Any, tangents: Any) -> Any:
        rule = rule_at(values)
        moving = tuple(not isinstance(x, SymbolicZero) for x in tangents)
        given = [x for x, moves in zip(tangents, moving, strict=True) if moves]
        results = (jax.core.ShapedArray(rule.value.shape, rule.value.dtype),)
        return rule.value, _tangent.bind(*given, rule=rule, moving=moving, results=results)[0]

    function = jax.custom_jvp(lambda *values: rule_at(values).value)
    function.defjvp(with_tangent, symbolic_zeros=True)
    return function(*inputs)


def _inexact(f: Pure, t: Any, fixed: Any) -> Callable[..., Any]:
    return lambda *moving: 1.0 * jnp.asarray(f(t, moving, fixed))


def _like(x: Any, like: Any) -> Any:
    return (x if jnp.iscomplexobj(like) else x.real).astype(like.dtype).reshape(like.shape)


def jvp(f: Pure, t: Any, moving: Any, fixed: Any, tangents: Any) -> Any:
    return jax.jvp(_inexact(f, t, fixed), moving, tuple(map(_like, tangents, moving)))[1]


def vjp(f: Pure, t: Any, moving: Any, fixed: Any, cotangent: Any) -> Any:
    value, transposed = jax.vjp(_inexact(f, t, fixed), *moving)
    return tuple(map(jnp.conj, transposed(jnp.conj(_like(cotangent, value)))))
