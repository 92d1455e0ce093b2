"""The tracers in a function's closure, which are the constants of its jaxpr."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from xpexp.backend.autodiff import Lifted, Tensor, hidden_parameter


class _Program(NamedTuple):
    jaxpr: Any
    constants: list[Any]
    results: Any


class _Closure:
    """The function is traced once for each kind of argument, while its tracers are still alive."""

    def __init__(self, f: Callable[..., Any]) -> None:
        self._f = f
        self._programs: dict[Hashable, _Program] = {}
        self.arrays: list[Tensor] = []

    def program(self, arguments: Sequence[Any]) -> tuple[_Program, list[Tensor]]:
        """With its inputs: JAX's arrays, and the first argument, which may be a time."""
        leaves, layout = jax.tree.flatten(tuple(arguments))
        places = [k for k, x in enumerate(leaves) if k == 0 or isinstance(x, jax.Array)]
        inputs = [leaves[k] for k in places]

        def of_inputs(*values: Tensor) -> Any:
            given = dict(zip(places, values, strict=True))
            return self._f(*layout.unflatten([given.get(k, x) for k, x in enumerate(leaves)]))

        key = tuple((jnp.shape(x), jnp.result_type(x)) for x in inputs)
        if key not in self._programs:
            closed, results = jax.make_jaxpr(of_inputs, return_shape=True)(*inputs)
            self._programs[key] = _Program(closed.jaxpr, closed.consts, jax.tree.structure(results))
        return self._programs[key], inputs

    def __call__(self, values: Sequence[Tensor], *arguments: Any) -> Any:
        program, inputs = self.program(arguments)
        given = {id(x): value for x, value in zip(self.arrays, values, strict=True)}
        if any(isinstance(x, jax.core.Tracer) and id(x) not in given for x in program.constants):
            raise hidden_parameter()
        constants = [given.get(id(x), x) for x in program.constants]
        return program.results.unflatten(jax.core.eval_jaxpr(program.jaxpr, constants, *inputs))


def lifted(f: Callable[..., Any], example: Sequence[Any]) -> Lifted:
    closure = _Closure(f)
    try:
        program, _ = closure.program(example)
    except (TypeError, ValueError):  # such as a branch on t, or a result that is SciPy's
        return Lifted([], lambda values, *arguments: f(*arguments))
    closure.arrays = [x for x in program.constants if isinstance(x, jax.core.Tracer)]
    return Lifted(closure.arrays, closure)
