"""The arguments of `solve_ivp`, `propagate` and `Stepper`, listed once and read once.

A field holds what the caller passed, untouched, so that the derivative layer can see which inputs
are tracked, and can swap them with `dataclasses.replace`. A cached property holds the checked form
of a field. What can only be checked against the state is checked in `assemble`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from .._lazy import cached_property
from .._progress import Progress
from ..backend import Array, Backend
from ..errors import InputError, InputTypeError, check_count, check_number
from ..linalg.convert import warn_of_unit
from ..phi.call import read_times
from ..typing import ArrayLike, Observation, OperatorLike, ShiftedSolver
from .control.defect import TIME_SAMPLES
from .jacobian.sources import Linearise
from .schemes import Scheme

#: y' = fun(t, y), y' = L y + fun(t, y), or y' = A(t) y.
Form = Literal["general", "semilinear", "linear"]
#: g(t, y, *args), with SciPy's optional attributes `terminal` and `direction`.
EventFunction = Callable[..., Any]

DEFAULT_RTOL = 1e-6
DEFAULT_ATOL = 1e-9


class Span(NamedTuple):
    start: float
    end: float

    @property
    def length(self) -> float:
        return abs(self.end - self.start)

    @property
    def direction(self) -> float:
        return -1.0 if self.end < self.start else 1.0


class StepLengths(NamedTuple):
    #: None for adaptive steps.
    fixed: float | None
    first: float | None
    longest: float


@dataclass(frozen=True, kw_only=True, eq=False)
class StepOptions:
    """The keywords of `Stepper`. `solve_ivp` documents them."""

    args: tuple[Any, ...] | None = None
    jac: OperatorLike | None = None
    jac_sparsity: OperatorLike | None = None
    dfdt: Callable[..., Any] | None = None
    linear: OperatorLike | None = None
    mass: OperatorLike | None = None
    solve: ShiftedSolver | None = None
    autonomous: bool = False
    breaks: ArrayLike = ()
    #: For `propagate`, None stands for the default of the state's precision.
    rtol: ArrayLike | Array | None = DEFAULT_RTOL
    atol: ArrayLike | Array = DEFAULT_ATOL
    dt: float | None = None
    first_step: float | None = None
    max_step: float = math.inf
    max_steps: int | None = None
    max_matvecs: int | None = None
    phi: str = "auto"
    backend: str | Backend | None = None


STEP_OPTIONS = frozenset(field.name for field in dataclasses.fields(StepOptions))


def check_step_options(caller: str, options: dict[str, Any]) -> None:
    """Refuse a keyword that is not an option, such as a field that only the library may set."""
    unknown = sorted(options.keys() - STEP_OPTIONS)
    if unknown:
        raise InputTypeError(
            f"{caller}() got an unexpected keyword argument {unknown[0]!r}; the options are "
            f"{', '.join(sorted(STEP_OPTIONS))}"
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class IvpCall(StepOptions):
    """One initial-value problem, with the options of its steps and of its output."""

    t_span: Any
    y0: ArrayLike | Array
    #: `solve_ivp` and `Stepper` give `fun`, and `propagate` gives `A`.
    fun: Callable[..., Any] | None = None
    A: Any = None
    vectorized: bool = False
    method: str | Scheme | None = None

    t_eval: ArrayLike | Array | None = None
    dense_output: bool = False
    events: EventFunction | Sequence[EventFunction] | None = None
    callback: Callable[[float, Array], Any] | None = None
    progress: Progress = False
    observe: Observation | None = None

    # The derivative layer alone sets the rest.
    #: It is given no `args`, and is used if there is neither `jac` nor `jac_sparsity`.
    linearise: Linearise | None = None
    #: Times at which a step must end although the equation is smooth there.
    stops: Sequence[float] = ()
    #: Whether `propagate` searches A(t) for short pulses. A replay with `stops` need not.
    scans: bool = True
    #: The least number of times over the span at which a function of time is sampled.
    time_samples: float = TIME_SAMPLES

    @cached_property
    def form(self) -> Form:
        if self.A is not None:
            return "linear"
        if not callable(self.fun):
            raise InputTypeError(f"fun must be a function fun(t, y), not {type(self.fun).__name__}")
        if self.linear is None:
            return "general"
        if not (self.jac is None and self.dfdt is None and self.jac_sparsity is None):
            raise InputError("with linear=, no derivative of fun is used; leave out jac and dfdt")
        return "semilinear"

    @cached_property
    def span(self) -> Span:
        span = read_span(*ends_of(self.t_span))
        if self.form == "linear" and math.isinf(span.end):
            raise InputError("t_span must be finite")
        return span

    @cached_property
    def step_lengths(self) -> StepLengths:
        for name in "dt", "first_step", "max_step":
            warn_of_unit(getattr(self, name), name)
        longest = math.inf
        if self.max_step != math.inf:
            longest = check_number("max_step", self.max_step)
        if self.dt is not None:
            fixed = check_number("dt", self.dt)
            if self.first_step is not None or fixed > longest:
                raise InputError(
                    "dt fixes the step, so first_step and a smaller max_step do not apply"
                )
            return StepLengths(fixed, None, longest)
        if self.first_step is None:
            return StepLengths(None, None, longest)
        first = check_number("first_step", self.first_step)
        if first > self.span.length > 0:
            raise InputError(
                f"first_step={self.first_step} exceeds bounds: it is longer than the time span, "
                f"{self.span.length}"
            )
        return StepLengths(None, min(first, longest), longest)

    @cached_property
    def step_budget(self) -> int | None:
        return None if self.max_steps is None else check_count("max_steps", self.max_steps)

    @cached_property
    def product_budget(self) -> int | None:
        return None if self.max_matvecs is None else check_count("max_matvecs", self.max_matvecs)

    @cached_property
    def break_times(self) -> list[float]:
        """In ascending order. They may lie outside the span."""
        if isinstance(self.breaks, tuple) and not self.breaks:
            return []
        times = np.atleast_1d(read_times(self.breaks, "breaks"))
        if times.dtype.kind == "c":
            raise InputError("breaks must be real times")
        return sorted(set(times.tolist()))

    @cached_property
    def output_times(self) -> np.ndarray | None:
        """A copy of `t_eval`, on the host."""
        if self.t_eval is None:
            return None
        times = read_times(self.t_eval)
        if times.ndim != 1 or times.dtype.kind == "c":
            raise InputError("t_eval must be a one-dimensional sequence of real times")
        if np.any((times < min(self.span)) | (times > max(self.span))):
            raise InputError(f"t_eval must lie within t_span, {tuple(self.span)}")
        if np.any(self.span.direction * np.diff(times) <= 0):
            raise InputError(
                "t_eval must be sorted in the direction of integration, with no repeats"
            )
        return times

    @cached_property
    def event_functions(self) -> list[EventFunction]:
        if self.events is None:
            return []
        given: Any = self.events
        functions = list(given) if np.iterable(given) else [given]
        for function in functions:
            if not callable(function):
                raise InputTypeError(f"each event must be a function g(t, y), not {function!r}")
        return functions


def ends_of(t_span: Any) -> tuple[Any, Any]:
    """The two entries as they are. They may be on a device, where NumPy could not count them."""
    if isinstance(t_span, list | tuple):
        shape = (len(t_span),)
    elif hasattr(t_span, "shape"):
        shape = tuple(t_span.shape)
    else:
        shape = np.shape(t_span)
    if shape != (2,):
        raise InputError(f"t_span must be a pair (t0, tf), not {t_span!r}")
    return t_span[0], t_span[1]


def read_span(t0: Any, t_bound: Any) -> Span:
    warn_of_unit(t0, "t_span")
    warn_of_unit(t_bound, "t_span")
    try:
        if any(isinstance(t, np.timedelta64 | np.datetime64) for t in (t0, t_bound)):
            raise TypeError  # float would give a count of ticks
        span = Span(float(t0), float(t_bound))
    except (TypeError, ValueError):
        raise InputTypeError(f"times must be real numbers, not {t0!r} and {t_bound!r}") from None
    if not math.isfinite(span.start) or math.isnan(span.end):
        raise InputError(f"the time span must be finite, not {tuple(span)}")
    return span
