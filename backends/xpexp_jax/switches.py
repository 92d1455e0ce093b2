"""Refuses a derivative in the time of a switch, which fixed steps would give as zero."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from xpexp.backend.autodiff import Tensor, moving_switch
from xpexp.backend.switches import STATE, TIME, SwitchFinder, Value

#: These jump though their results are floats. Any other that jumps gives integers or booleans.
_ROUNDINGS = frozenset({"sign", "floor", "ceil", "round", "rem"})
#: These differ only at single points.
_POINT_TESTS = frozenset({"eq", "ne", "is_finite"})
_COPIES = frozenset({"broadcast_in_dim", "convert_element_type", "copy"})


def _has_floats(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


class _Reader(SwitchFinder):
    def follow(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        """The outputs of a jaxpr. `inputs` may start with its constants."""
        jaxpr = getattr(program, "jaxpr", program)
        variables = [*jaxpr.constvars, *jaxpr.invars]
        constants = [Value() for _ in variables[len(inputs) :]]
        values = dict(zip(variables, [*constants, *inputs], strict=True))

        def value_of(x: Any) -> Value:
            if not isinstance(x, Literal):
                return values[x]
            is_real_number = not np.ndim(x.val) and not np.iscomplexobj(x.val)
            return self.constant(float(x.val)) if is_real_number else Value()

        for equation in jaxpr.eqns:
            outputs = self._outputs(equation, [*map(value_of, equation.invars)])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [*map(value_of, jaxpr.outvars)]

    def _outputs(self, equation: Any, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        params = equation.params
        if name in ("jit", "pjit", "remat2", "checkpoint"):
            return self.follow(params["jaxpr"], operands)
        if name == "cond":
            branches = [self.follow(branch, operands[1:]) for branch in params["branches"]]
            return [Value(self.use([operands[0], *each])) for each in zip(*branches, strict=True)]
        if name == "scan":
            return self._loop(params["jaxpr"], operands, params["num_consts"], params["num_carry"])
        if name == "while":
            count = params["cond_nconsts"]
            carried = len(equation.outvars)
            ends = self._loop(
                params["body_jaxpr"], operands[count:], params["body_nconsts"], carried
            )
            goes_on = self.follow(params["cond_jaxpr"], [*operands[:count], *ends])
            return [Value(self.use([x, *goes_on])) for x in ends]
        if name in _COPIES and _has_floats(equation.outvars[0]) >= _has_floats(equation.invars[0]):
            return operands[:1]
        if name == "select_n" and len(operands) == 3:
            name = "where"
            operands = [operands[0], operands[2], operands[1]]
        if name == "integer_pow":
            name = "pow"
            operands = [*operands, self.constant(params["y"])]
        outputs = []
        for has_floats in map(_has_floats, equation.outvars):
            jumps = name in _ROUNDINGS or not (has_floats or name in _POINT_TESTS)
            has_derivative = has_floats and name != "stop_gradient"
            outputs.append(self.result(name, operands, jumps, has_derivative))
        return outputs

    def _loop(self, body: Any, operands: list[Value], first: int, count: int) -> list[Value]:
        """So many operands from the `first` are carried, and gather sources until none is new."""
        sources = [self.use([x]) for x in operands]
        carried = slice(first, first + count)
        while True:
            found = [self.use([x]) for x in self.follow(body, [*map(Value, sources)])]
            grown = [a | b for a, b in zip(sources[carried], found[:count], strict=True)]
            if grown == sources[carried]:
                return [*map(Value, grown + found[count:])]
            sources[carried] = grown


@jax.custom_jvp
def _without_derivative(x: Tensor) -> Tensor:
    return x


@_without_derivative.defjvp
def _(values: Any, tangents: Any) -> Any:
    raise moving_switch()


def refuse(f: Callable[..., Any], t: Tensor, *state: Tensor) -> None:
    """The error comes when the derivative is taken, which may be after this trace has ended."""

    def arrays(*arguments: Tensor) -> list[Tensor]:
        return [x for x in jax.tree.leaves(f(*arguments)) if isinstance(x, jax.Array)]

    closed = jax.make_jaxpr(arrays)(t, *state)
    labels: list[int | str] = [*range(len(closed.consts)), TIME, *[STATE] * len(state)]
    reader = _Reader()
    reader.use(reader.follow(closed, [Value(frozenset({label})) for label in labels]))
    for k, x in enumerate(closed.consts):
        if k in reader.movers and isinstance(x, jax.core.Tracer):
            _without_derivative(x)
