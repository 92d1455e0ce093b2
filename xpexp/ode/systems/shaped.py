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

    def encode(self, y: Array) -> Array:
        xp = self.backend.xp
        y = xp.reshape(self.backend.asarray(y, self.outer_dtype), (-1,))
        return xp.concat([xp.real(y), xp.imag(y)]) if self.is_split else self.backend.copy(y)

    def decode(self, state: Array) -> Array:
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

    @property
    def has_mass(self) -> bool:
        return self.mass is not None

    def inside(self, t: float) -> float:
        """The nearest time at which the caller's functions may be evaluated in this step."""
        return min(max(t, self.earliest), self.latest)

    def unscaled_rhs(self, t: float, state: Array) -> Array:
        """`fun` itself, without M⁻¹."""
        self.nfev += 1
        if not self.earliest <= t <= self.latest:
            t = self.inside(t)
        try:
            result = self._fun(t, self.decode(state))
        except Exception as error:
            self.nfev += 1
            if is_outside_domain(error, lambda: self._fun(t, self.decode(state))):
                raise DomainError(f"fun raised {error!r}") from error
            raise
        return self.checked("fun", result)

    def rhs(self, t: float, state: Array) -> Array:
        value = self.unscaled_rhs(t, state)
        return value if self.mass is None else self.mass.solve(value)
