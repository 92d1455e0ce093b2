"""solve_ivp, with SciPy's conventions."""

import bisect
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._progress import Progress, reporting
from ..backend import Array, Backend
from ..errors import ConvergenceError, InputError
from ..phi.arguments import read_times
from ..typing import ArrayLike
from .arguments import ends_of
from .output.dense import DenseSolution, Segment, columns
from .output.events import Event, record_events
from .step import Scheme
from .stepper import Stepper


@dataclass
class OdeResult(Mapping[str, Any]):
    """The result of `solve_ivp`. Its fields can also be read as ``result["y"]``.

    Examples
    --------
    >>> sol = xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0, 2.0], t_eval=[0, 0.5, 1])
    >>> sol.success, sol.y.shape
    (True, (2, 3))
    """

    #: Times, on the host.
    t: np.ndarray
    #: States, with time as the last axis, on the backend that computed them.
    y: Array
    #: With `dense_output`, the solution as a function of time.
    sol: DenseSolution | None
    #: For each event, its times.
    t_events: list[np.ndarray] | None
    #: For each event, its states, with time as the first axis.
    y_events: list[Array] | None
    #: 0 at the end of the span, 1 if an event or the callback stopped the run, −1 on failure.
    status: int
    #: Why the run ended.
    message: str
    #: Whether `status` is not negative.
    success: bool
    #: Calls of `fun`.
    nfev: int
    #: Jacobians.
    njev: int
    #: Factorisations by the rational method.
    nlu: int
    #: Products and solves.
    nmatvec: int
    #: Accepted steps.
    nsteps: int
    #: Rejected steps.
    nrejected: int

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Any,
    y0: ArrayLike | Array,
    method: str | Scheme | None = None,
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: tuple[Any, ...] | None = None,
    *,
    dt: float | None = None,
    jac: Any = None,
    rtol: ArrayLike | Array = 1e-6,
    atol: ArrayLike | Array = 1e-9,
    autonomous: bool = False,
    backend: str | Backend | None = None,
    callback: Callable[[float, Array], Any] | None = None,
    progress: Progress = False,
    **options: Any,
) -> OdeResult:
    """Solve y' = fun(t, y) with an exponential integrator.

    The positional arguments, and the fields of the result, are those of SciPy's `solve_ivp`.
    Wrong arguments raise at once. A run that cannot go on returns ``success=False``, a message
    that names the cause, and the solution so far.

    Parameters
    ----------
    y0 : array
        Of any shape. `fun` sees that shape, and a matrix acts on the state flattened in C order.
    method : str or scheme
        Adaptive or fixed: exprb32, exprb42, exprb43, pexprb43, exprb53, exprb54, exprb54c.
        The default is exprb54c, or exprb43 with `dt`.
        Fixed only: exprb2, epi3, epi4, epi5, epi6, rk4.
        With `linear`: etd43 and etd65 (the default); fixed only: etd1, etdrk4, krogstad, hochost4.
    t_eval : sequence, optional
        Times to keep, in the direction of integration. By default every step is kept.
    dt : float, optional
        A fixed step length; the last step is shortened to end on time. By default steps adapt.
    jac : callable or operator, optional
        ``jac(t, y)`` returning any operator that `phiv` takes, or such an operator if it is
        constant. By default, finite differences.
    rtol, atol : float or array
        The local error allowed. With `dt` they bound only the error of the φ functions.
    autonomous : bool
        Says that `fun` does not depend on t, which saves an evaluation a step.
    backend : str or Backend, optional
        Moves `y0` there. By default the computation follows `y0`.
    callback : callable, optional
        ``callback(t, y)`` after each step. Returning True stops the run.
    progress : bool or callable
        True for a bar, or a function that takes the fraction done.
    linear : operator or Diagonal, optional
        L, to solve y' = L y + fun(t, y) with a semilinear scheme, which needs no Jacobian.
    mass : matrix, optional
        A constant, nonsingular M, to solve M y' in place of y'.
    jac_sparsity : matrix, optional
        Where the Jacobian can be nonzero. Without `jac` it is then built by coloured differences.
    solve : callable, optional
        As for `phiv`, with a constant `jac` or with `linear`.
    dfdt : callable, optional
        ∂fun/∂t as ``dfdt(t, y)``. By default, finite differences.
    first_step, max_step : float, optional
    max_steps, max_matvecs : int, optional
        Budgets. Adaptive runs stop at a million steps by default.
    phi : str
        The `method` of `phiv`.
    fun, t_span, dense_output, events, vectorized, args
        As in SciPy. With torch or JAX, `y` is differentiable in `y0`, `args` and `linear`.

    Returns
    -------
    OdeResult

    Raises
    ------
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> sol = xpexp.solve_ivp(lambda t, y: -1e6 * (y - np.cos(t)), (0, 1), [0.0])
    >>> sol.y[:, -1].round(4)
    array([0.5403])
    """
    t0, tf = ends_of(t_span)
    if vectorized and callable(fun):
        fun = functools.partial(on_one_column, fun)
    options |= {"dt": dt, "jac": jac, "rtol": rtol, "atol": atol, "autonomous": autonomous}
    stepper = Stepper(fun, t0, y0, tf, method, args=args, backend=backend, **options)
    return run(stepper, t_eval, dense_output, events, args, callback, progress)


def run(
    stepper: Stepper,
    t_eval: Any,
    dense_output: bool,
    events: Any,
    args: tuple[Any, ...] | None,
    callback: Callable[[float, Array], Any] | None,
    progress: Progress,
) -> OdeResult:
    """Step to the end, and collect the output."""
    t0, tf = stepper.t, stepper.t_bound
    if (
        math.isinf(tf)
        and events is None
        and callback is None
        and stepper._integrator.system.total_size
    ):
        raise InputError("t_span must be finite, unless an event or a callback ends the run")
    status, message = 0, "The solver successfully reached the end of the integration interval."
    with reporting(progress, "solve_ivp") as report, stepper._integrator.system.backend.working():
        output = _Output(stepper, t_eval, dense_output, events, args)
        while stepper.status == "running" and status == 0:
            try:
                if (failure := stepper._advance()) is not None:
                    status, message = -1, failure
                elif output.record_step():
                    status, message = 1, "A termination event occurred."
            except ConvergenceError as error:
                status, message = -1, f"In the output before t = {stepper.t:.9g}, {error}."
            if status == 0 and callback is not None and callback(stepper.t, stepper.y):
                status, message = 1, "The callback stopped the run."
            report((stepper.t - t0) / (tf - t0))
        return output.result(status, message)


def on_one_column(fun: Callable[..., Any], t: float, y: Array, *args: Any) -> Any:
    result = fun(t, y[..., None], *args)
    return (result if hasattr(result, "shape") else np.asarray(result))[..., 0]


class _NoStates(np.ndarray):
    """For an event that never occurred. Its shape is (0,), as in SciPy, but ``[:, i]`` works."""

    @classmethod
    def like(cls, states: np.ndarray) -> "_NoStates":
        return states.reshape(0).view(cls)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key[0] if isinstance(key, tuple) and key else key]


class _Output:
    """Collects what the caller asked to keep."""

    def __init__(
        self, stepper: Stepper, t_eval: Any, dense_output: bool, events: Any, args: Any
    ) -> None:
        self._stepper, self._integrator = stepper, stepper._integrator
        self.system = system = self._integrator.system
        t, state, self._direction = stepper.t, self._integrator.y, self._integrator.direction
        self._wanted = None if t_eval is None else self._read_t_eval(t_eval)
        self._ahead = [] if self._wanted is None else (self._direction * self._wanted).tolist()
        starts = self._wanted is None or t in self._wanted[:1]
        self._times, self._states = [t] * starts, [system.decode(state)] * starts
        self._solution = (
            DenseSolution(system.backend, t, system.decode(state)) if dense_output else None
        )
        functions = [] if events is None else events if np.iterable(events) else [events]
        self._events = [Event(function, args, system, t, state) for function in functions]
        self._has_events = events is not None

    def _read_t_eval(self, t_eval: Any) -> np.ndarray:
        times, span = read_times(t_eval), (self._stepper.t, self._stepper.t_bound)
        if times.ndim != 1 or times.dtype.kind == "c":
            raise InputError("t_eval must be a one-dimensional sequence of real times")
        if np.any((times < min(span)) | (times > max(span))):
            raise InputError(f"t_eval must lie within t_span, {span}")
        if np.any(self._direction * np.diff(times) <= 0):
            raise InputError(
                "t_eval must be sorted in the direction of integration, with no repeats"
            )
        return times

    def record_step(self) -> bool:
        """Keep the output of the latest step, and say whether an event has ended the run."""
        integrator = self._integrator
        made: list[Segment] = []

        def segment() -> Segment:
            made[:] = made or [Segment(integrator)]
            return made[0]

        is_empty = integrator.latest is None
        stop = record_events(self._events, segment()) if self._events and not is_empty else None
        end = integrator.t if stop is None else stop
        times = [end]
        if self._wanted is not None:
            count = bisect.bisect_right(self._ahead, self._direction * end)
            times = self._wanted[len(self._times) : count].tolist()
        if times:
            at_end = is_empty or times == [integrator.t]
            states = [integrator.y] * len(times) if at_end else segment().states(times)
            self._times += times
            self._states += map(self.system.decode, states)
        if self._solution is not None and not is_empty:
            self._solution._append(segment(), end, self.system.decode)
        return stop is not None

    def result(self, status: int, message: str) -> OdeResult:
        stepper, system, like = self._stepper, self.system, self._stepper.y
        backend = system.backend
        at_events = [
            backend.xp.moveaxis(columns(backend, [*map(system.decode, e.states)], like), -1, 0)
            for e in self._events
        ]
        if backend.xp is np:
            at_events = [states if len(states) else _NoStates.like(states) for states in at_events]
        return OdeResult(
            t=np.array(self._times),
            y=columns(backend, self._states, like),
            sol=self._solution,
            t_events=[np.array(e.times) for e in self._events] if self._has_events else None,
            y_events=at_events if self._has_events else None,
            status=status,
            message=message,
            success=status >= 0,
            nfev=stepper.nfev,
            njev=stepper.njev,
            nlu=stepper.nlu,
            nmatvec=stepper.nmatvec,
            nsteps=stepper.nsteps,
            nrejected=stepper.nrejected,
        )
