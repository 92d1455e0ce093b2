"""Stepping by hand."""

from collections.abc import Callable
from typing import Any, Self

from ..backend import Array
from ..errors import InputError
from ..typing import ArrayLike
from .assemble import assemble
from .call import IvpCall, check_step_options
from .output.dense import DenseSolution, Segment
from .schemes import Scheme


class Stepper:
    """Advance y' = fun(t, y) from `t0` towards `t_bound`, one `step` at a time.

    Parameters
    ----------
    fun, y0, method
        As for `solve_ivp`, and so are the options that concern the steps.
    t0, t_bound : float
        The start, and the time that no step passes.

    Attributes
    ----------
    t : float
    y : array
        A copy of the current state.
    status : {"running", "finished", "failed"}
    nfev, njev, nlu, nmatvec, nsteps, nrejected : int
        As in `OdeResult`.

    Raises
    ------
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> stepper = xpexp.Stepper(lambda t, y: -y, 0, [1.0], 1)
    >>> while stepper.status == "running":
    ...     stepper.step()
    >>> stepper.y.round(6)
    array([0.367879])
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: ArrayLike | Array,
        t_bound: float,
        method: str | Scheme | None = None,
        **options: Any,
    ) -> None:
        check_step_options("Stepper", options)
        call = IvpCall(fun=fun, t_span=(t0, t_bound), y0=y0, method=method, **options)
        self._integrator = assemble(call)

    @classmethod
    def from_call(cls, call: IvpCall) -> Self:
        """For the library's own use. The call's options for output play no part."""
        stepper = object.__new__(cls)
        stepper._integrator = assemble(call)
        return stepper

    @property
    def status(self) -> str:
        return self._integrator.status

    @property
    def t_bound(self) -> float:
        return self._integrator.schedule.end

    @property
    def t(self) -> float:
        return self._integrator.t

    @property
    def nfev(self) -> int:
        return self._integrator.system.nfev

    @property
    def njev(self) -> int:
        return self._integrator.system.njev

    @property
    def nlu(self) -> int:
        return self._integrator.system.work.factorisations

    @property
    def nmatvec(self) -> int:
        return self._integrator.system.work.matvecs

    @property
    def nsteps(self) -> int:
        return self._integrator.steps

    @property
    def nrejected(self) -> int:
        return self._integrator.rejections

    @property
    def y(self) -> Any:
        system = self._integrator.system
        with system.backend.working():
            return system.decode(self._integrator.y)

    def step(self) -> str | None:
        """Take one step. If it fails, return the reason and keep the last good state."""
        if self.status != "running":
            raise InputError(f"this stepper has {self.status}; make a new one to go on")
        with self._integrator.system.backend.working():
            return self._integrator.advance()

    def dense_output(self) -> DenseSolution:
        """A function of time that gives the state within the latest step."""
        if self._integrator.latest is None:
            raise InputError("dense output needs a successful step first")
        system = self._integrator.system
        with system.backend.working():
            segment = Segment(self._integrator)
            solution = DenseSolution(system.backend, segment.start, self.y)
            solution._append(segment, segment.end, system.decode)
        return solution
