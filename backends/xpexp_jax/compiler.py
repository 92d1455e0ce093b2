"""Compiles the caller's functions, which the solvers call thousands of times."""

import collections
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from xpexp._fork import PROCESS_LOCK
from xpexp.backend.autodiff import hidden_parameter

_MOST_PROGRAMS = 64
#: By their text, and not by their functions as `jax.jit` has it, so that a changed global counts.
_programs: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()


class Compiled:
    """`function`, compiled if JAX can trace it, for the length of one solve."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._has_run = False
        self._programs: dict[Hashable, Callable[..., Any] | None] = {}

    def __call__(self, t: float, *trees: Any) -> Any:
        with jax.core.eval_context():
            if self._has_run:
                key = tuple(x.dtype for x in jax.tree.leaves(trees))
                if key not in self._programs:
                    self._programs[key] = self._compile(float(t), trees)
                program = self._programs[key]
                if program is not None:
                    return program(float(t), *trees)
            # The first call is left to Python. It shows a closure over a tracer, and any error.
            value = self._in_python(t, jax.tree.map(_own, trees))
            self._has_run = True
            return value

    def _in_python(self, t: float, trees: Any) -> Any:
        try:
            return self._function(t, *trees)
        except jax.errors.UnexpectedTracerError as error:
            raise hidden_parameter() from error

    def _compile(self, t: float, trees: Any) -> Callable[..., Any] | None:
        try:
            jitted = jax.jit(lambda *arguments: self._function(*arguments), keep_unused=True)
            lowered = jitted.lower(t, *trees)
            text = lowered.as_text()
            if not _says_everything(text):
                return lowered.compile()
            places = tuple(getattr(x, "sharding", None) for x in jax.tree.leaves(trees))
            key = text, lowered.in_tree, lowered.out_tree, places
            program = _programs.get(key) or lowered.compile()
        except Exception:  # such as a branch on t. Python can still run that, or will report it.
            return None
        with PROCESS_LOCK:
            _programs[key] = program
            _programs.move_to_end(key)
            if len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
        return program


def _says_everything(text: str) -> bool:
    """Not so if the program calls back into Python, or has its constants passed beside it."""
    hoists_constants = getattr(jax.config, "jax_use_simplified_jaxpr_constants", False)
    return "callback" not in text and not hoists_constants


def _own(x: Any) -> Any:
    return jax.numpy.array(x) if isinstance(x, np.ndarray | np.generic) else x
