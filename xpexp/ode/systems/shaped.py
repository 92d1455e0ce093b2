"""The boundary between the solver and the caller's functions.

A function gets a copy of the state, which it may overwrite, and its result is copied, so that it
may fill one array again and again.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import Array, Backend
from ...backend.registry import move
from ...errors import InputError, InputTypeError
from ...linalg.convert import OperatorSource
from ...linalg.mass import Mass
from ..domain import DomainError, is_outside_domain
from .base import System


class ShapedSystem(System):
    """The caller's states have any shape, and here they are flat.

    A complex state that is `split` is held as its real parts followed by its imaginary ones.
    """

    def __init__(self, backend: Backend, y0: Array, dtype: np.dtype, split: bool = False) -> None:
        self.shape = tuple(y0.shape)
        #: The number of the caller's unknowns on this rank, and their dtype.
        self.length = math.prod(self.shape)
        self.outer_dtype = dtype
        self.is_split = split
        total = sum(backend.team.everyone(self.length))
        if split:
            super().__init__(backend, 2 * total, np.finfo(dtype).dtype)
        else:
            super().__init__(backend, total, dtype)
        #: Whether states are plain NumPy arrays, whose checks can take a short cut.
        self._is_plain = backend.xp is np and not split
        self._is_plain_vector = self._is_plain and len(self.shape) == 1

    def encode(self, y: Array) -> Array:
        xp = self.backend.xp
        y = xp.reshape(self.backend.asarray(y, self.outer_dtype), (-1,))
        return xp.concat([xp.real(y), xp.imag(y)]) if self.is_split else self.backend.copy(y)

    def decode(self, state: Array) -> Array:
        if self._is_plain_vector:
            return state.copy()  # type: ignore[attr-defined]
        if self._is_plain:
            return state.reshape(self.shape).copy()  # type: ignore[attr-defined]
        xp = self.backend.xp
        if not self.is_split:
            return xp.reshape(self.backend.copy(state), self.shape)
        parts = self.backend.asarray(state, self.outer_dtype)
        return xp.reshape(parts[: self.length] + 1j * parts[self.length :], self.shape)

    def spread(self, values: Array) -> Array:
        """Real values, one for each of the caller's unknowns, laid out like the state."""
        return self.backend.xp.concat([values, values]) if self.is_split else values

    def checked(self, name: str, result: Any) -> Array:
        """A copy of what the function `name` returned, laid out like the state."""
        is_plain = self._is_plain and type(result) is np.ndarray
        if is_plain and result.dtype == self.outer_dtype and result.shape == self.shape:
            return result.flatten()
        backend = self.backend
        if isinstance(result, list | tuple) and result and backend.xp is not np:
            result = backend.xp.stack([backend.asarray(entry) for entry in result])
        result = move(backend, result, f"the result of {name}")
        if tuple(result.shape) != self.shape and not (result.ndim == 0 and self.length == 1):
            raise InputError(
                f"{name} returned shape {tuple(result.shape)} for a state of shape {self.shape}"
            )
        dtype = backend.dtype_of(result)
        if dtype.kind == "c" and self.outer_dtype.kind != "c":
            raise InputTypeError(f"{name} returned complex values for a real y0; pass a complex y0")
        if dtype != self.outer_dtype and dtype.kind in "fc" and name == "fun":
            self.eps = max(self.eps, float(np.finfo(dtype).eps))
        return self.encode(result)

    def source(self, matrix: Any, name: str) -> OperatorSource:
        """For one unknown, a number stands for the matrix."""
        is_number = self.length == 1 and np.isscalar(matrix)
        if is_number or getattr(matrix, "shape", None) in ((), (1,)):
            matrix = self.backend.xp.reshape(move(self.backend, matrix, name), (1, 1))
        elif self.length == 1 and isinstance(matrix, list | tuple) and np.shape(matrix) == (1,):
            matrix = [matrix]
        return OperatorSource(matrix, self.backend, self.length, name, self.shape)


class FunctionSystem(ShapedSystem):
    """A system whose `rhs` is M⁻¹ fun(t, y)."""

    def __init__(
        self,
        backend: Backend,
        fun: Callable[..., Any],
        y0: Array,
        dtype: np.dtype,
        autonomous: bool,
        split: bool = False,
    ) -> None:
        super().__init__(backend, y0, dtype, split)
        self._fun = fun
        self.autonomous = autonomous
        self.mass: Mass | None = None
        #: The same function, for many states along a last axis, if the caller has promised that.
        self.fun_of_columns: Callable[..., Any] | None = None

    @property
    def is_vectorized(self) -> bool:
        return self.fun_of_columns is not None

    @property
    def has_mass(self) -> bool:
        return self.mass is not None

    def inside(self, t: float) -> float:
        """The nearest time at which the caller's functions may be evaluated in this step."""
        return t if self.earliest <= t <= self.latest else min(max(t, self.earliest), self.latest)

    def unscaled_rhs(self, t: float, state: Array) -> Array:
        """`fun` itself, without M⁻¹."""
        return self.checked("fun", self.evaluate(t, state))

    def evaluate(self, t: float, state: Array) -> Any:
        """What `fun` returns, which has yet to be checked and copied."""
        self.nfev += 1
        if not self.earliest <= t <= self.latest:
            t = self.inside(t)
        try:
            return self._fun(t, self.decode(state))
        except Exception as error:
            self.nfev += 1
            if is_outside_domain(error, lambda: self._fun(t, self.decode(state))):
                raise DomainError(f"fun raised {error!r}") from error
            raise

    def unscaled_rhs_of_rows(self, t: float, states: Array) -> Array:
        """`unscaled_rhs` of each row, in one call if `fun` is vectorized."""
        backend = self.backend
        xp = backend.xp
        count = states.shape[0]
        fun = self.fun_of_columns
        if fun is None:
            return xp.stack([self.unscaled_rhs(t, states[k, :]) for k in range(count)])

        def evaluate() -> Any:
            self.nfev += 1
            columns = backend.copy(backend.asarray(states.T, self.outer_dtype))
            if self.is_split:
                columns = columns[: self.length, :] + 1j * columns[self.length :, :]
            return fun(self.inside(t), xp.reshape(columns, (*self.shape, count)))

        try:
            result = evaluate()
        except Exception as error:
            if is_outside_domain(error, evaluate):
                raise DomainError(f"fun raised {error!r}") from error
            raise
        if isinstance(result, list | tuple) and result and xp is not np:
            result = xp.stack([backend.asarray(entry) for entry in result])
        result = move(backend, result, "the result of fun")
        if tuple(result.shape) != (*self.shape, count):
            self.fun_of_columns = None  # it takes one column, and no more
            return self.unscaled_rhs_of_rows(t, states)
        rows = xp.reshape(backend.asarray(result, self.outer_dtype), (self.length, count)).T
        return xp.concat([xp.real(rows), xp.imag(rows)], axis=1) if self.is_split else rows

    def rhs(self, t: float, state: Array) -> Array:
        value = self.checked("fun", self.evaluate(t, state))
        return value if self.mass is None else self.mass.solve(value)
