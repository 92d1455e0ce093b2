"""The system y' = A(t) y, whatever the form in which A is given."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ...backend import Array, Backend, Block, Operator
from ...backend.contract import precision, scalar
from ...errors import InputError
from ...linalg.convert import OperatorSource, working_dtype
from ...linalg.operators import Stacked, rescaled
from ...linalg.probes import probe_vector
from ...linalg.sums import Combination, Sum, on_flat_block
from ...phi.problem import Problem
from ...phi.solver import Solver
from ...phi.verification import solve_verified
from ...phi.workspace import Workspace
from ...typing import OperatorLike
from ..coefficients import Polynomials
from ..jacobian.differences import time_derivative
from ..looks import shares, step_looks
from ..schedule import Window
from .base import Point
from .shaped import ShapedSystem

#: Whatever stands for A at one time.
Sample = TypeVar("Sample")
#: (the terms of a Taylor series, k) -> term k, from those before it.
Recurrence = Callable[[Block, int], Array]

#: cf6 goes back in time for a part of each step. Where a probe vector would decay by e to this
#: power over the span, that keeps its steps short, and other schemes take its place.
DISSIPATIVE = 300.0
#: The fraction of the tolerance that all the exponentials of a run may use together, so that a
#: unitary flow keeps its norm over any span. Rounding may take the second fraction in each.
_PHI_FRACTION = 0.3
_ROUNDING_FRACTION = 0.03
#: A is looked at this often in any step, at least.
_STEP_SCAN = 3
#: Interpolation errs by this fraction of A through rounding alone.
NOISE = 1e-13
#: An operator of a size between this and its inverse needs no rescaling, even in single precision.
_UNSCALED = 1e-8


class Attempt(Protocol):
    """What a system reads of the `Step` that a scheme is taking."""

    point: Point
    h: float
    end: float
    solver: Solver
    workspace: Workspace


class Lengths(NamedTuple):
    """Those of a series' terms, and of its sum."""

    terms: list[float]
    total: float


class _BarePoint(Point):
    """The time and the state alone, for steps that need no F."""

    def __init__(self, system: ShapedSystem, t: float, y: Array) -> None:
        self.system = system
        self.backend = system.backend
        self.t = t
        self.y = y
        self.dtype = system.dtype


class DrivenSystem(ShapedSystem, Generic[Sample]):
    """The state may be a block of columns.

    If it `has_series`, A is linear in a few numbers, its coefficients, with stored matrices.
    """

    is_linear = True
    autonomous = False
    #: How often A is looked at over the span, for what a step's own samples miss.
    scan: int
    #: What the caller knows the functions as.
    name: str
    has_series = False
    #: Whether any coefficient comes from a function, and not from samples.
    calls_functions = True
    #: The times at which sampled coefficients change their polynomials, and those where they jump.
    knots = np.empty(0)
    jumps = np.empty(0)
    #: The looks beside the breaks, in ascending order.
    close_looks = np.empty(0)
    #: Whether the controller makes its own points, for the steps that need F.
    has_bare_points = False
    #: The polynomials that stand for A in the present step, if it has any.
    piece: Polynomials | None = None
    #: If it has none, the times between which F may be evaluated.
    window = Window(-math.inf, math.inf)

    def __init__(self, backend: Backend, y0: Array, dtypes: Sequence[np.dtype | None]) -> None:
        if y0.ndim > 2:
            raise InputError(f"y0 must have shape (n,) or (n, k), not {tuple(y0.shape)}")
        dtype = working_dtype(backend.dtype_of(y0))
        if any(other is not None and other.kind == "c" for other in dtypes):
            dtype = np.result_type(dtype, np.complex64)
        super().__init__(backend, y0, dtype)
        self._columns = math.prod(self.shape[1:])
        #: The length of the run, and its tolerances.
        self.span = 1.0
        self.rtol = 0.0
        self.atol = 0.0
        #: A length of state below which digits are lost to underflow.
        self.least_size = float(np.finfo(dtype).smallest_normal) ** 0.9

    def operators(self, times: Sequence[float]) -> Iterable[tuple[str, Operator]]:
        """The caller's, with their names. A function of time is asked at `times`."""
        raise NotImplementedError

    def _at(self, t: float) -> Sample:
        raise NotImplementedError

    def _kept(self, t: float) -> Sample:
        """A sample that is to be used after others have been taken."""
        return self._at(t)

    def _times(self, sample: Sample, y: Array) -> Array:
        raise NotImplementedError

    def _combined(self, weights: np.ndarray, samples: list[Sample]) -> Combination:
        raise NotImplementedError

    def _missed(self, looks: "Looks[Sample]", states: list[Array]) -> list[Array]:
        """Vectors as long as the mean of ‖(other − Σ row · known) y‖, for the states y."""
        raise NotImplementedError

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        """The caller's, with a row for each time. They may be NaN or Inf."""
        raise NotImplementedError

    def sampled_powers(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """[i, m, j] multiplies s^m in coefficient j at starts[i] + s lengths[i], before a knot."""
        raise NotImplementedError

    def sizes(self, coefficients: np.ndarray) -> np.ndarray:
        """A bound on the 2-norm of the operator that each row stands for."""
        raise NotImplementedError

    def recurrence(self, powers: np.ndarray) -> Recurrence:
        """For dy/ds = Σ B_m s^m y, where row m holds the coefficients of B_m."""
        raise NotImplementedError

    def lengths(self, terms: Block, total: Array) -> Lengths:
        """In the norm of the tolerance, for one wait."""
        *of_terms, of_total = self.backend.norms([*terms, total])
        return Lengths(of_terms, of_total)

    def _from_coefficients(self, coefficients: np.ndarray) -> Sample:
        raise NotImplementedError

    def _dense_recurrence(self, entries: np.ndarray) -> Recurrence:
        """Row m holds those of B_m. A term is one product of [B_D ... B_0] with the last ones."""
        xp = self.backend.xp
        spend = self.work.spend
        size = self.shape[0]
        count = len(entries)
        side_by_side = entries[::-1].reshape(count, size, size).transpose(1, 0, 2)
        matrix = self.backend.asarray(side_by_side.reshape(size, -1), self.dtype)
        shape = (-1, *self.shape[1:])

        def following(terms: Block, k: int) -> Array:
            spend()
            last = terms[max(k - count, 0) : k]
            used = matrix if k >= count else matrix[:, (count - k) * size :]
            if isinstance(last, list):
                return xp.reshape(used @ xp.reshape(xp.stack(last), shape), (-1,)) / k
            return used.dot(last.reshape(shape)).ravel() / k  # type: ignore[union-attr]

        return following

    def _stacked(self, operator: Operator) -> Operator:
        return operator if self._columns == 1 else Stacked(operator, self._columns)

    def point(self, t: float, state: Array) -> Point:
        return _BarePoint(self, t, state) if self.has_bare_points else Point(self, t, state)

    def _inside(self, t: float) -> float:
        return min(max(t, self.window.earliest), self.window.latest)

    def rhs(self, t: float, state: Array) -> Array:
        return self._times(self._at(self._inside(t)), state)

    def jacobian(self, point: Point) -> Operator:
        operator, phase = self._combined(np.ones(1), [self._kept(self._inside(point.t))])
        if phase != 1:
            operator = Sum([operator]).combined(np.array([phase])).operator
        return on_flat_block(operator, self._columns)

    def time_derivative(self, point: Point, h: float) -> Array | None:
        if self.piece is None:
            return time_derivative(self, self.rhs, point, h)  # type: ignore[arg-type]
        scale = self.piece.scale
        slopes = self.piece.about(point.t, scale)[1] / scale
        return self._times(self._from_coefficients(slopes), point.y)

    def sample(self, step: Attempt, fraction: float) -> Sample:
        return self._kept(_strictly_inside(step, fraction))

    def exponentials(
        self,
        step: Attempt,
        h: float,
        weights: np.ndarray,
        samples: list[Sample],
        y: Array,
        key: str,
        fractions: Sequence[float] = (1.0,),
    ) -> list[Array]:
        """exp(s h Σ weights[m] A(t_m)) y at ascending fractions s, of which the last is 1.

        Exponentials with one `key` are alike.
        """
        operator, phase = self._combined(weights, samples)
        scale = scalar(h * phase)
        box = operator.spectrum
        if box is None or not _UNSCALED < abs(box).max() < 1 / _UNSCALED:
            operator, scale = rescaled(operator, scale)
        fraction = _PHI_FRACTION * abs(h * weights.sum()) / self.span
        least_rtol = 4 * precision(self.dtype)
        problem = Problem(
            self._stacked(operator),
            scale,
            vectors=[y],
            fractions=list(fractions),
            atol=fraction * self.atol,
            rtol=max(fraction * self.rtol, least_rtol),
            work=self.work,
            workspace=step.workspace,
            total_size=self.total_size,
            slot=key,
        )
        accepted_rtol = max(_ROUNDING_FRACTION * self.rtol, 30 * least_rtol)
        accepted_atol = _ROUNDING_FRACTION * self.atol
        verified = solve_verified(step.solver, problem, accepted_rtol, accepted_atol)
        return [verified.answer.values[k] for k in range(len(fractions))]

    def unseen(self, step: Attempt, seen: dict[float, Sample], y: Array) -> list[Array]:
        """What A does between the samples that is no polynomial through them, as errors in y.

        `seen` holds the samples by their fractions of the step.
        """
        known = {0.0: self.sample(step, 0), **seen, 1.0: self.sample(step, 1)}
        count = _STEP_SCAN
        close = np.empty(0)
        if self.calls_functions and self.piece is None:
            count = max(math.ceil(self.scan * abs(step.h) / self.span), count)
            close = self.close_looks
        fractions = step_looks(count, close, step.point.t, step.end, step.h)
        looks = Looks(
            known=list(known.values()),
            others=(self._at(_strictly_inside(step, s)) for s in fractions.tolist()),
            rows=_interpolating_weights(np.array(list(known)), fractions),
            shares=shares(fractions),
        )
        return [abs(step.h) * miss for miss in self._missed(looks, [step.point.y, y])]

    def decay(self, t: float) -> float:
        """−Re ⟨x, A x⟩ / ⟨x, x⟩ for a probe x, which is large if A is stiff and dissipative."""
        x = probe_vector(self.backend, self.length, self.dtype)
        inner, square = self.backend.dots([(x, self.rhs(t, x)), (x, x)])
        return float(-inner.real / square.real)


class Looks(NamedTuple, Generic[Sample]):
    """Those within one step."""

    #: The step's own samples, and A at the looks.
    known: list[Sample]
    others: Iterable[Sample]
    #: For each look, the weights of the known samples in the polynomial through them.
    rows: np.ndarray
    #: The part of the step that each look stands for.
    shares: np.ndarray


def _strictly_inside(step: Attempt, fraction: float) -> float:
    """A time in the step at which a break at either end cannot be felt."""
    low, high = sorted((step.point.t, step.end))
    t = step.point.t + fraction * step.h
    return min(max(t, math.nextafter(low, high)), math.nextafter(high, low))


def _interpolating_weights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point of [0, 1], a row of weights on the values at the nodes."""
    at_nodes = np.polynomial.chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1)
    at_points = np.polynomial.chebyshev.chebvander(2 * points - 1, len(nodes) - 1)
    return np.linalg.solve(at_nodes.T, at_points.T).T


def source_of(backend: Backend, A: OperatorLike, y0: Array, name: str) -> OperatorSource:
    source = OperatorSource(A, backend, y0.shape[0], name)
    if source.is_function and source.dtype is None:
        source.probe(backend.zeros(y0.shape[0], working_dtype(backend.dtype_of(y0))) + 1)
    return source
