"""A system y' = F(t, y), as the schemes see it."""

import math
from collections.abc import Sequence

import numpy as np

from ...backend import Array, Backend, Block, Operator
from ...errors import NonFiniteError
from ...phi.problem import Work
from ...phi.workspace import Notes

#: ∂F/∂t from differences is made again once the step is this many times shorter than it was for.
_STALE_DFDT = 30


class System:
    """The state may be held in another form than the caller's: see `encode` and `decode`."""

    autonomous = True
    #: Whether F is known to be linear in y.
    is_linear = False
    #: Whether the Jacobian is the caller's, and so may be wrong.
    has_given_jacobian = False
    #: Whether `widen` has been called.
    wide = False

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
        return None

    def notes_on(self, jacobian: Operator) -> Notes:
        """Where φ methods keep what they work out about it."""
        return {}

    def retreat(self, point: "Point") -> bool:
        """NaN has appeared. Return whether the same step is worth trying again, with more care."""
        return False

    def widen(self) -> None:
        """Rounding in products with the Jacobian has begun to matter."""
        self.wide = True

    def distrust_jacobian(self, t: float) -> None:
        """The given Jacobian has been found not to be the derivative of F."""


class Point:
    """The system about one state. A subclass may fuse the operations or lower their precision."""

    def __init__(self, system: System, t: float, y: Array) -> None:
        self.system, self.backend, self.t, self.y = system, system.backend, t, y
        self.rhs = system.rhs(t, y)
        self.rhs_norm, self.norm = self._measure()
        if not math.isfinite(self.rhs_norm):
            raise NonFiniteError("the right-hand side returned NaN or Inf")
        #: The dtype of increments and of products with the Jacobian.
        self.dtype = system.dtype
        self._jacobian: Operator | None = None
        self._dfdt: tuple[float, Array | None] | None = None

    def _measure(self) -> list[float]:
        return self.backend.norms([self.rhs, self.y])

    def prepare(self, h: float, tolerance: float) -> None:
        """Get ready for a step of length `h` whose increment may err by `tolerance`."""

    @property
    def jacobian(self) -> Operator:
        if self._jacobian is None:
            self.system.njev += 1
            self._jacobian = self.linearise()
            #: What the φ methods have worked out about the Jacobian.
            self.notes = self.system.notes_on(self._jacobian)
        return self._jacobian

    def linearise(self) -> Operator:
        return self.system.jacobian(self)

    def forget_jacobian(self) -> None:
        self._jacobian = None

    def dfdt(self, h: float) -> Array | None:
        """∂F/∂t for a step of length `h`, or None if it is zero."""
        if self._dfdt is None or self._dfdt[0] > _STALE_DFDT * abs(h):
            self._dfdt = abs(h), self.system.time_derivative(self, h)
        return self._dfdt[1]

    def moved(self, increments: Sequence[Array]) -> Array:
        return self.backend.combine([1] * (1 + len(increments)), [self.y, *increments])

    def remainder(
        self,
        dt: float,
        change: Array,
        rhs: Array | None = None,
        less: Sequence[tuple[float, Array]] = (),
    ) -> Array:
        """F(t + dt, y + change) less its linear part, and less some multiples of other vectors.

        `rhs` is that F, if it is known.
        """
        if rhs is None:
            rhs = self.system.rhs(self.t + dt, self.moved([change]))
        self.system.work.spend()
        weights, vectors = [1.0, -1.0, -1.0], [rhs, self.rhs, self.jacobian.apply(change)]
        if dt and (dfdt := self._dfdt[1] if self._dfdt else self.dfdt(dt)) is not None:
            less = [(dt, dfdt), *less]
        for weight, vector in less:
            weights.append(-weight)
            vectors.append(vector)
        return self.backend.combine(weights, vectors)

    def explicit_stage(
        self, dt: float, change: Array, factor: float, total: Block, share: float
    ) -> Array:
        """factor · F(t + dt, y + change), a `share` of which is added to ``total[0]``."""
        rhs = self.system.rhs(self.t + dt, self.moved([change]))
        total[0] = self.backend.combine([1, share * factor], [total[0], rhs])
        return self.backend.combine([factor], [rhs])
