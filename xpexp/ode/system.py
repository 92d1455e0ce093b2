"""A system y' = F(t, y), as the schemes see it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import Array, Backend, Block, Operator
from ..backend.registry import move
from ..errors import InputError, InputTypeError, NonFiniteError
from ..phi.operators import OperatorSource, working_dtype
from ..phi.problem import Work
from .differences import difference_jacobian, time_derivative


class System:
    """The state may be held in another form than the caller's: see `encode` and `decode`."""

    autonomous = True

    def __init__(self, backend: Backend, total_size: int, dtype: np.dtype) -> None:
        self.backend, self.total_size, self.dtype = backend, total_size, dtype
        self.nfev = self.njev = 0
        self.work = Work()

    def encode(self, y: Array) -> Array:
        return y

    def decode(self, state: Array) -> Array:
        return state

    def rhs(self, t: float, state: Array) -> Array:
        """F as a new array."""
        raise NotImplementedError

    def point(self, t: float, state: Array) -> "Point":
        return Point(self, t, state)

    def jacobian(self, point: "Point") -> Operator:
        raise NotImplementedError

    def time_derivative(self, point: "Point", h: float) -> Array | None:
        return None if self.autonomous else time_derivative(self, point, h)


class Point:
    """The system about one state. A subclass may fuse the operations or lower their precision."""

    def __init__(self, system: System, t: float, y: Array) -> None:
        self.system, self.backend, self.t, self.y = system, system.backend, t, y
        self.slope = system.rhs(t, y)
        self.slope_norm, self.norm = self.backend.norms([self.slope, y])
        if not math.isfinite(self.slope_norm):
            raise NonFiniteError("the right-hand side returned NaN or Inf")
        #: The dtype of increments and of products with the Jacobian.
        self.dtype = system.dtype
        self._drift: tuple[Array | None] | None = None

    def prepare(self, h: float, tolerance: float) -> None:
        """Get ready for a step of length `h` whose increment may err by `tolerance`."""

    @functools.cached_property
    def jacobian(self) -> Operator:
        self.system.njev += 1
        return self.system.jacobian(self)

    def drift(self, h: float) -> Array | None:
        """∂F/∂t, or None if it is zero."""
        self._drift = self._drift or (self.system.time_derivative(self, h),)
        return self._drift[0]

    def moved(self, increments: Sequence[Array]) -> Array:
        return self.backend.combine([1] * (1 + len(increments)), [self.y, *increments])

    def remainder(self, dt: float, change: Array, slope: Array | None = None) -> Array:
        """F(t + dt, y + change) less its linear part. `slope` is that F, if it is known."""
        if slope is None:
            slope = self.system.rhs(self.t + dt, self.moved([change]))
        self.system.work.spend()
        terms = [(1.0, slope), (-1.0, self.slope), (-1.0, self.jacobian.apply(change))]
        if (drift := self.drift(dt)) is not None:
            terms.append((-dt, drift))
        return self.backend.combine(*zip(*terms, strict=True))

    def explicit_stage(
        self, dt: float, change: Array, factor: float, total: Block, share: float
    ) -> Array:
        """factor · F(t + dt, y + change), a `share` of which is added to ``total[0]``."""
        slope = self.system.rhs(self.t + dt, self.moved([change]))
        total[0] = self.backend.combine([1, share * factor], [total[0], slope])
        return self.backend.combine([factor], [slope])


class FunctionSystem(System):
    """The caller's functions, which may overwrite their argument and reuse their result."""

    def __init__(
        self,
        backend: Backend,
        fun: Callable[..., Any],
        y0: Array,
        jac: Any = None,
        dfdt: Callable[..., Any] | None = None,
        autonomous: bool = False,
    ) -> None:
        self._fun, self._jac, self._dfdt, self.autonomous = fun, jac, dfdt, autonomous
        self._length, self._outer = y0.shape[0], working_dtype(backend.dtype_of(y0))
        # Differences of a complex F, such as |y|² y, need only be linear over the reals.
        self._split = jac is None and self._outer.kind == "c"
        dtype = np.finfo(self._outer).dtype if self._split else self._outer
        total = sum(backend.team.everyone(self._length)) * (1 + self._split)
        super().__init__(backend, total, dtype)
        #: The size below which an entry counts as small, and the accuracy wanted of the solution.
        self.typical: Array | float = 1.0
        self.accuracy = 0.0
        self._constant: Operator | None = None
        if jac is not None and not is_function(jac):
            self._constant = OperatorSource(jac, backend, self._length, "jac").build(dtype)

    def encode(self, y: Array) -> Array:
        xp, y = self.backend.xp, self.backend.asarray(y, self._outer)
        return xp.concat([xp.real(y), xp.imag(y)]) if self._split else self.backend.copy(y)

    def decode(self, state: Array) -> Array:
        if not self._split:
            return self.backend.copy(state)
        wide = self.backend.asarray(state, self._outer)
        return wide[: self._length] + 1j * wide[self._length :]

    def spread(self, values: Array) -> Array:
        """Real values, one for each of the caller's unknowns, laid out like the state."""
        return self.backend.xp.concat([values, values]) if self._split else values

    def rhs(self, t: float, state: Array) -> Array:
        self.nfev += 1
        return self._checked("fun", self._fun(t, self.decode(state)))

    def _checked(self, name: str, result: Any) -> Array:
        backend = self.backend
        if isinstance(result, list | tuple) and result and backend.xp is not np:
            result = backend.xp.stack([backend.asarray(entry) for entry in result])
        result = move(backend, result, f"the result of {name}")
        if result.ndim == 0 and self._length == 1:
            result = backend.xp.reshape(result, (1,))
        if tuple(result.shape) != (self._length,):
            raise InputError(
                f"{name} returned shape {tuple(result.shape)} for a state of shape "
                f"({self._length},)"
            )
        if self._outer.kind != "c" and backend.dtype_of(result).kind == "c":
            raise InputTypeError(f"{name} returned complex values for a real y0; pass a complex y0")
        return self.encode(result)

    def jacobian(self, point: Point) -> Operator:
        if self._constant is not None:
            return self._constant
        if self._jac is None:
            return difference_jacobian(self, point, self.typical, self.accuracy)
        given = self._jac(point.t, self.decode(point.y))
        source = OperatorSource(given, self.backend, self._length, "the result of jac")
        return source.build(self.dtype, check_finite=False)

    def time_derivative(self, point: Point, h: float) -> Array | None:
        if self._dfdt is None:
            return super().time_derivative(point, h)
        return self._checked("dfdt", self._dfdt(point.t, self.decode(point.y)))


def is_function(jac: Any) -> bool:
    return callable(jac) and not hasattr(jac, "shape") and not hasattr(jac, "matvec")
