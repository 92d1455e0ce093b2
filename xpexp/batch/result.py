"""What a batch keeps and returns."""

import enum
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..errors import InputError
from ..linalg.convert import is_function
from ..linalg.observer import read_observer
from ..ode.call import IvpCall
from ..ode.run import OdeResult
from ..typing import Observation

DEFAULT_STEP_BUDGET = 10**6
_SUCCESS = "The solver successfully reached the end of the integration interval."


class Cause(enum.IntEnum):
    """Why a member failed. Zero is for one that has not."""

    NOT_FINITE = 1
    UNDERFLOW = 2
    BUDGET = 3
    STALL = 4
    OVERFLOW = 5


_EXPLANATIONS = {
    Cause.NOT_FINITE: "the equation gave NaN or Inf; check that member's parameters and the domain "
    "of its functions",
    Cause.UNDERFLOW: "the step fell to the spacing of the times; the solution may blow up there, "
    "or a jump may need to be named in breaks",
    Cause.BUDGET: "the budget of steps was spent; raise max_steps",
    Cause.STALL: "the steps were so short that over a million more were needed; look for a switch "
    "that chatters or a fast oscillation, or set max_steps to go on",
    Cause.OVERFLOW: "the solution was about to overflow; check the sign and the units of A",
}


class Fates(NamedTuple):
    """On the host, with an entry for each member."""

    causes: np.ndarray
    reached: np.ndarray
    steps: np.ndarray
    rejections: np.ndarray


@dataclass
class BatchResult(OdeResult):
    """The `OdeResult` of a batch.

    `y` has the member as its first axis and time as its last, and is NaN after a member has failed.
    `status`, `nsteps` and `nrejected` are NumPy arrays with an entry for each member. `success`
    says whether all succeeded, and `message` names the first that did not. `nfev` and `njev` count
    calls on the whole batch.
    """

    #: The time that each member reached.
    t_reached: np.ndarray
    #: Why each member's run ended.
    messages: list[str]


class Stop(NamedTuple):
    """A time at which every member ends a step."""

    t: float
    is_output: bool
    is_break: bool


class Outputs:
    """The members meet at each output time, where their states are observed and kept."""

    def __init__(self, backend: Backend, call: IvpCall, y0: Array) -> None:
        """`y0` has the dtype of the run."""
        self._backend = backend
        self._call = call
        self._y0 = y0
        times = call.output_times
        self.times = np.array([*dict.fromkeys(call.span)]) if times is None else times
        self._observe = observation(backend, call.observe, y0)
        self._kept: list[Array] = []

    def stops(self) -> list[Stop]:
        """In the order of the run, from its start to its end."""
        span = self._call.span
        outputs = set(self.times.tolist())
        breaks = set(self._call.break_times)
        times = {*span, *outputs, *breaks, *self._call.stops}
        inside = sorted(
            (t for t in times if min(span) <= t <= max(span)), reverse=span.direction < 0
        )
        return [Stop(t, t in outputs, t in breaks) for t in inside]

    def keep(self, states: Array, has_arrived: Array) -> None:
        xp = self._backend.xp
        values = self._floating(self._observe(states))
        mask = xp.reshape(has_arrived, (-1,) + (1,) * (values.ndim - 1))
        self._kept.append(xp.where(mask, values, xp.full_like(values, math.nan)))

    def keep_each(self, states: Array) -> None:
        """For successive times along the first axis, which every member has reached."""
        xp = self._backend.xp
        count = states.shape[0]
        if self._call.observe is not None and is_function(self._call.observe):
            states = xp.reshape(states, (count, *self._y0.shape))
            self._kept += [self._floating(self._observe(states[k, ...])) for k in range(count)]
            return
        values = self._observe(xp.reshape(states, (-1, *self._y0.shape[1:])))
        values = xp.reshape(values, (count, self._y0.shape[0], *values.shape[1:]))
        self._kept += [values[k, ...] for k in range(count)]

    def _floating(self, values: Array) -> Array:
        """So that they can hold NaN."""
        if self._backend.dtype_of(values).kind in "fc":
            return values
        return self._backend.asarray(values, float)

    def result(self, fates: Fates, nfev: int, njev: int = 0) -> BatchResult:
        xp = self._backend.xp
        y = xp.stack(self._kept or [self._observe(self._y0)], axis=-1)
        failed = np.flatnonzero(fates.causes).tolist()
        messages = [_SUCCESS] * len(fates.causes)
        for member in failed:
            why = _EXPLANATIONS[Cause(fates.causes[member])]
            messages[member] = f"At t = {fates.reached[member]:.9g}, {why}."
        message = _SUCCESS
        if failed:
            message = (
                f"{len(failed)} of {len(messages)} members failed; see status and messages. The "
                f"first is member {failed[0]}. {messages[failed[0]]}"
            )
        each: dict[str, Any] = {
            "status": np.where(fates.causes == 0, 0, -1),
            "success": np.bool_(not failed),
            "nsteps": fates.steps,
            "nrejected": fates.rejections,
        }
        return BatchResult(
            t=self.times,
            y=y if self._kept else y[..., :0],
            sol=None,
            t_events=None,
            y_events=None,
            message=message,
            nfev=nfev,
            njev=njev,
            nlu=njev,
            nmatvec=0,
            t_reached=fates.reached,
            messages=messages,
            **each,
        )

    def of_nothing(self) -> BatchResult:
        """The result where there are no members, or no unknowns."""
        self._kept = [self._observe(self._y0) for _ in self.times]
        zeros = np.zeros(self._y0.shape[0], int)
        return self.result(Fates(zeros, zeros + self._call.span.end, zeros, zeros), 0)


def observation(backend: Backend, given: Observation | None, y0: Array) -> Any:
    """The function of a batch of states that `observe=` stands for.

    A matrix acts on each member. A function gets the whole batch, as `fun` does.
    """
    if given is None:
        return lambda states: states
    xp = backend.xp
    members, *shape = y0.shape
    dtype = backend.dtype_of(y0)
    if not is_function(given):
        of_each = read_observer(backend, given, tuple(shape), dtype)
        size = math.prod(shape)
        return lambda states: of_each.of_rows(xp.reshape(states, (states.shape[0], size)))
    of_all = read_observer(backend, given, tuple(y0.shape), dtype)

    def observed(states: Array) -> Array:
        values = of_all.of_rows(xp.reshape(states, (1, -1)))[0, ...]
        if tuple(values.shape[:1]) != (members,):
            raise InputError(
                f"observe gets the whole batch, of shape {tuple(y0.shape)}, and must keep the "
                f"member as the first axis, but it returned shape {tuple(values.shape)}"
            )
        return values

    return observed
