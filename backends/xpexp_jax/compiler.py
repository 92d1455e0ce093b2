"""Compiles the caller's functions, which the solvers call thousands of times."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

#: The first calls are left to Python. They show a closure over a tracer, and any error, plainly.
_PLAIN_CALLS = 1
_MOST_PROGRAMS = 64
#: By their text, and not by their functions as `jax.jit` has it, so that a changed global counts.
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()


class Compiled:
    """`function`, compiled if JAX can trace it, for the length of one solve."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._calls = function, 0
        self._programs: dict[Any, Any] = {}

    def __call__(self, t: float, *trees: Any) -> Any:
        self._calls += 1
        with jax.core.eval_context():
            if self._calls > _PLAIN_CALLS:
                key = tuple(x.dtype for x in jax.tree.leaves(trees))
                if key not in self._programs:
                    self._programs[key] = self._compile(float(t), trees)
                if (program := self._programs[key]) is not None:
                    return program(float(t), *trees)
            return self._function(t, *jax.tree.map(_own, trees))

    def _compile(self, t: float, trees: Any) -> Any:
        # Whatever stops the trace, such as a branch on t, Python can still run or will report.
        with contextlib.suppress(Exception):
            lowered = jax.jit(
                lambda *arguments: self._function(*arguments), keep_unused=True
            ).lower(t, *trees)
            places = tuple(getattr(x, "sharding", None) for x in jax.tree.leaves(trees))
            key = lowered.as_text(), lowered.in_tree, lowered.out_tree, places
            _programs[key] = _programs.pop(key, None) or lowered.compile()
            if len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
            return _programs[key]
        return None


def _own(x: Any) -> Any:
    return jax.numpy.array(x) if isinstance(x, np.ndarray | np.generic) else x
