"""Refuses a derivative in the time of a switch, which fixed steps would give as zero.

A switch is a comparison that depends on t and not on the state. Where its operands are arrays, t
and the parameter must lie on different sides, so that a network's activations do not count.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from xpexp.backend.autodiff import Tensor, moving_switch

_JUMPS = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round"})
#: What a variable depends on: "t", "y", and the places of constants in the closure.
_Sources = frozenset[int | str]
_ARGUMENTS: _Sources = frozenset({"t", "y"})


def _follow(jaxpr: Any, inputs: Sequence[_Sources], switching: set[int | str]) -> list[_Sources]:
    """The sources of the outputs. Those of each switch are added to `switching`."""
    sources = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def of(variables: Sequence[Any]) -> list[_Sources]:
        return [frozenset() if isinstance(x, Literal) else sources[x] for x in variables]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        sides = of(equation.invars)
        joined: _Sources = frozenset().union(*sides)
        if name in _JUMPS and joined & _ARGUMENTS == {"t"}:
            is_apart = len(sides) == 2 and frozenset({"t"}) in sides
            if is_apart or equation.outvars[0].aval.size == 1:
                switching |= joined
        if name in _JUMPS or name == "stop_gradient":
            joined &= _ARGUMENTS
        outputs = [joined] * len(equation.outvars)
        if name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            constants: list[_Sources] = [frozenset()] * len(inner.consts)
            outputs = _follow(inner.jaxpr, [*constants, *sides], switching)
        sources.update(zip(equation.outvars, outputs, strict=True))
    return of(jaxpr.outvars)


@jax.custom_jvp
def _without_derivative(x: Tensor) -> Tensor:
    return x


@_without_derivative.defjvp
def _(values: Any, tangents: Any) -> Any:
    raise moving_switch()


def refuse(f: Callable[..., Any], t: Tensor, *state: Tensor) -> None:
    """The error comes when the derivative is taken, which may be after this trace has ended."""

    def run(*arguments: Tensor) -> None:
        f(*arguments)

    closed = jax.make_jaxpr(run)(t, *state)
    labels: list[int | str] = [*range(len(closed.consts)), "t", *["y"] * len(state)]
    switching: set[int | str] = set()
    _follow(closed.jaxpr, [frozenset({label}) for label in labels], switching)
    for k, x in enumerate(closed.consts):
        if k in switching and isinstance(x, jax.core.Tracer):
            _without_derivative(x)
