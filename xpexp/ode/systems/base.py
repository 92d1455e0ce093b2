"""A system y' = F(t, y), as the schemes see it."""

import math
from collections.abc import Sequence

import numpy as np

from ...backend import Array, Backend, Block, Operator
from ...errors import NonFiniteError
from ...linalg.operators import MatrixFree
from ...phi.checks import Checks
from ...phi.problem import Work
from ...phi.step_functions import StepFunctions
from ...phi.workspace import Notes

#: A difference for ∂F/∂t spans a fraction of its step. It is made again once the step is this many
#: times shorter, since it may have reached across the jump that shortened the step.
_STALE_DFDT = 30
#: Σ w x, as the pairs (w, x).
Weighted = Sequence[tuple[float, Array]]


class System:
    """The state may be held in another form than the caller's: see `encode` and `decode`."""

    autonomous = True
    #: Whether F is known to be linear in y.
    is_linear = False
    #: Whether the Jacobian may be wrong: it rests on what the caller wrote, or has few digits.
    has_given_jacobian = False
    #: Whether `Point.prepare` may have anything to do.
    prepares_points = True
    #: Whether `extend_precision` has been called.
    extended_precision = False
    #: The caller's functions that are taken to be linear, each with the name of its argument.
    linear_functions: tuple[tuple[str, MatrixFree], ...] = ()

    # The integrator sets these four.
    #: Whether a step is being attempted, as opposed to being read for output.
    in_trial = False
    #: Those of the attempt, on a device that queues its work.
    checks: Checks | None = None
    #: The times between which the current step may evaluate F.
    earliest = -math.inf
    latest = math.inf

    def __init__(self, backend: Backend, total_size: int, dtype: np.dtype) -> None:
        self.backend = backend
        #: The number of unknowns on all ranks.
        self.total_size = total_size
        self.dtype = dtype
        #: The relative rounding in F. It grows if F comes back in a narrower dtype than the state.
        self.eps = float(np.finfo(dtype).eps)
        self.nfev = 0
        self.njev = 0
        self.work = Work()
        #: Those of a constant operator, for as long as the step keeps its length.
        self.kept_functions: StepFunctions | None = None

    def encode(self, y: Array) -> Array:
        return y

    def decode(self, state: Array) -> Array:
        return state

    def rhs(self, t: float, state: Array) -> Array:
        """F as a new array. Outside its domain it holds NaN, or raises `DomainError`."""
        raise NotImplementedError

    def point(self, t: float, state: Array) -> "Point":
        return Point(self, t, state)

    def jacobian(self, point: "Point") -> Operator:
        raise NotImplementedError

    def time_derivative(self, point: "Point", h: float) -> Array | None:
        return None

    def fall_back(self, error: NonFiniteError) -> bool:
        """A step has failed. Return whether it is worth trying again with a new Jacobian."""
        return False

    def extend_precision(self) -> None:
        """Rounding in products with the Jacobian has begun to matter."""
        self.extended_precision = True

    def distrust_jacobian(self, t: float) -> None:
        """The given Jacobian has been found not to be the derivative of F."""


class Point:
    """The system about one state. A subclass may fuse the operations or lower their precision."""

    #: `Tolerance.as_norm` at this state, once the controller has found it.
    tolerance_norm: float | None = None

    def __init__(self, system: System, t: float, y: Array) -> None:
        self.system = system
        self.backend = system.backend
        self.t = t
        self.y = y
        self.rhs = system.rhs(t, y)
        self.rhs_norm, self.norm = self._measure()
        if not math.isfinite(self.rhs_norm):
            raise NonFiniteError("the right-hand side returned NaN or Inf")
        #: The dtype of increments and of products with the Jacobian.
        self.dtype = system.dtype
        self._jacobian: Operator | None = None
        self._dfdt: Array | None = None
        #: The length of the step for which `_dfdt` was made.
        self._dfdt_length = math.inf

    def _measure(self) -> list[float]:
        return self.backend.norms([self.rhs, self.y])

    def prepare(self, h: float, tolerance: float) -> None:
        """Get ready for a step of length `h` whose increment may err by `tolerance`."""

    @property
    def jacobian(self) -> Operator:
        if self._jacobian is None:
            self.system.njev += 1
            self._jacobian = self.linearise()
        return self._jacobian

    @property
    def notes(self) -> Notes:
        """For `Step.actions`."""
        return self.jacobian.facts.notes

    def linearise(self) -> Operator:
        return self.system.jacobian(self)

    def forget_jacobian(self) -> None:
        self._jacobian = None

    def dfdt(self, h: float) -> Array | None:
        """∂F/∂t for a step of length `h`, or None if it is zero."""
        if self._dfdt_length > _STALE_DFDT * abs(h):
            self._dfdt = self.system.time_derivative(self, h)
            self._dfdt_length = abs(h)
        return self._dfdt

    def moved(self, increments: Sequence[Array]) -> Array:
        return self.backend.combine((1.0,) * (1 + len(increments)), (self.y, *increments))

    def remainder(
        self, dt: float, change: Array, rhs: Array | None = None, less: Weighted = ()
    ) -> Array:
        """F(t + dt, y + change) − F − J change − dt ∂F/∂t − Σ w x, for the pairs (w, x) in `less`.

        `rhs` is the first term, if it is known.
        """
        system = self.system
        if rhs is None:
            rhs = system.rhs(self.t + dt, self.moved((change,)))
        system.work.spend()
        weights = [1.0, -1.0, -1.0]
        vectors = [rhs, self.rhs, (self._jacobian or self.jacobian).apply(change)]
        if dt:
            # The stages of one step must all use the same ∂F/∂t, however near the start they lie.
            dfdt = self.dfdt(dt) if self._dfdt_length == math.inf else self._dfdt
            if dfdt is not None:
                less = [(dt, dfdt), *less]
        for weight, vector in less:
            weights.append(-weight)
            vectors.append(vector)
        return self.backend.combine(weights, vectors)

    def explicit_stage(
        self, dt: float, change: Array, factor: float, total: Block, weight: float
    ) -> Array:
        """k = factor · F(t + dt, y + change). It also adds weight · k to ``total[0]``."""
        rhs = self.system.rhs(self.t + dt, self.moved([change]))
        total[0] = self.backend.combine([1, weight * factor], [total[0], rhs])
        return self.backend.combine([factor], [rhs])
