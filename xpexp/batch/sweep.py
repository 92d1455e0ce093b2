"""`propagate` for a batch.

The members of a sweep share their drive, so they share their steps: the caller's functions get one
time, as in a single solve. Each member has its own error, and the largest sets the step. One that
fails is dropped, and the others go on. The steps here are a Magnus scheme's, and each waits for the
device once. `piecewise` adds those of the series.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._progress import reporting
from ..backend import Array, Backend
from ..backend.contract import precision
from ..backend.registry import resolve_backend
from ..errors import InputError
from ..ode.assemble import read_norm_tolerances
from ..ode.call import IvpCall
from ..ode.control import AdaptiveSteps
from ..ode.looks import close_looks, step_looks
from ..ode.run import check_that_it_ends
from ..ode.schedule import Schedule
from ..ode.schemes import find_scheme
from ..ode.schemes.magnus import CF4, Magnus
from .ensemble import TAKEN, read_batch
from .generator import Generator, exponents
from .magnus import Piece, Plan, scan
from .refusals import refuse_all_but
from .result import DEFAULT_STEP_BUDGET, BatchResult, Cause, Fates, Outputs
from .stacks import norms

#: cf6 goes back in time for a part of each step. Where the mean eigenvalue of a member would decay
#: by e to this power over the span, that keeps its steps short, and cf4 is the default.
_DISSIPATIVE = 300.0
#: A is looked at this often in any step, at least.
_STEP_LOOKS = 3
#: The first step, as a fraction of the span.
_FIRST_STEP = 0.01
#: A norm within this factor of the largest number is about to overflow.
_HEADROOM = 1e6


def refuse_options(call: IvpCall) -> None:
    refuse_all_but(call, (*TAKEN, "A", "dt", "scans"), "propagate with batch=True")


def advanced(backend: Backend, generators: Sequence[Array], y: Array) -> Array:
    """y after the exponential of each in turn."""
    xp = backend.xp
    members, size, columns = y.shape
    flow = backend.kernel("batch.flow")
    for matrices in generators:
        if matrices.shape[0] == members:
            y = flow(backend, matrices, y)
        else:  # one matrix serves all the members, as its columns
            block = xp.reshape(xp.permute_dims(y, (1, 0, 2)), (1, size, members * columns))
            block = xp.reshape(flow(backend, matrices, block), (size, members, columns))
            y = xp.permute_dims(block, (1, 0, 2))
    return y


class _Attempt(NamedTuple):
    y: Array
    #: The pieces that led to it, each with the states that it started from.
    pieces: list[tuple[Piece, Array]]
    #: On the host, for each member: its error in units of the tolerance, the norm of its state, and
    #: whether its coefficients were finite.
    errors: np.ndarray
    sizes: np.ndarray
    is_defined: np.ndarray


class Sweep:
    """One run. The derivative layer overrides `on_piece` and `on_output` to record it."""

    def __init__(self, call: IvpCall) -> None:
        refuse_options(call)
        check_that_it_ends(call)
        self._call = call
        self._backend = resolve_backend(call.backend, call.y0)

    def on_piece(self, piece: Piece, y: Array, is_alive: np.ndarray) -> None:
        """For each product of exponentials that is accepted, with the states before it."""

    def on_output(self) -> None:
        """At each output time."""

    def run(self) -> BatchResult:
        call = self._call
        backend = self._backend
        xp = backend.xp
        with reporting(call.progress, "propagate") as report, backend.working():
            y0 = read_batch(backend, call)
            if y0.ndim not in (2, 3):
                raise InputError(
                    f"y0 must have shape (B, n) or (B, n, k) for a batch, not {tuple(y0.shape)}; "
                    "repeat a common start with tile"
                )
            if 0 in y0.shape:
                return Outputs(backend, call, y0).of_nothing()
            self.generator = Generator(backend, call, y0)
            y0 = backend.asarray(y0, self.generator.dtype)
            self._outputs = Outputs(backend, call, y0)
            y = xp.reshape(y0, (*y0.shape[:2], -1))
            self._prepare(tuple(y.shape))
            while self._stops:
                stop = self._stops[0]
                if self.t != stop.t and not self._fates.causes.all():
                    y = self._step(y)
                    report(abs(self.t - call.span.start) / call.span.length)
                    continue
                self._stops.popleft()
                if stop.is_output:
                    has_arrived = backend.asarray(self._fates.reached == stop.t)
                    self._outputs.keep(xp.reshape(y, y0.shape), has_arrived)
                    self.on_output()
            return self._outputs.result(self._fates, self.generator.nfev)

    def _prepare(self, shape: tuple[int, ...]) -> None:
        """For states of the shape (B, n, k)."""
        call = self._call
        members = shape[0]
        dtype = self.generator.dtype
        lengths = call.step_lengths
        self._plan = Plan(self._scheme(), estimates=lengths.fixed is None)
        first = min(lengths.first or _FIRST_STEP * call.span.length, lengths.longest)
        self._control = AdaptiveSteps(first, lengths.longest, predicts=True)
        self._is_retrying = False
        self._schedule = Schedule(*call.span, breaks=call.break_times, stops=call.stops)
        self._close_looks = close_looks(*call.span, call.break_times, self.generator.scan)
        #: Those that lie ahead.
        self._stops = deque(self._outputs.stops())
        self.t = call.span.start
        causes, steps, rejections = np.zeros((3, members), int)
        self._fates = Fates(causes, np.full(members, self.t), steps, rejections)

        self._rtol, atol = read_norm_tolerances(call, dtype)
        self._atol = atol + float(np.finfo(dtype).smallest_normal) ** 0.9

    def _scheme(self) -> Magnus:
        call = self._call
        scheme = find_scheme(call.method, "linear")
        if not isinstance(scheme, Magnus):
            raise InputError(f"a batch cannot use {scheme.name}; choose cf4 or cf6")
        if call.method is not None:
            return scheme
        backend = self._backend
        xp = backend.xp
        generator = self.generator
        times = generator.probes
        spans = np.eye(len(times)) * (call.span.end - call.span.start)
        weights = backend.asarray(spans, generator.dtype)
        samples = xp.stack(exponents(backend, weights, generator.matrices, generator.values(times)))
        means = backend.to_host(xp.linalg.trace(samples)).real / samples.shape[-1]
        return CF4 if np.any(means < -_DISSIPATIVE) else scheme

    def _step(self, y: Array) -> Array:
        """One attempt, after which the states are those at `t`."""
        return self._magnus_step(y, self._stops[0].t, self._call.scans)

    def _magnus_step(self, y: Array, stop: float, scans: bool) -> Array:
        backend = self._backend
        fates = self._fates
        end = self._proposed(stop)
        attempt = self._attempt(y, end, scans)
        self._end(~attempt.is_defined, Cause.NOT_FINITE)
        self._is_retrying = not self._judge(attempt, abs(end - self.t), self._is_retrying)
        is_alive = fates.causes == 0
        if self._is_retrying:
            fates.rejections[is_alive] += 1
            return y
        for piece, start in attempt.pieces:
            self.on_piece(piece, start, is_alive)
        self._arrive(end, attempt.sizes)
        if is_alive.all():
            return attempt.y
        return backend.xp.where(backend.asarray(is_alive[:, None, None]), attempt.y, y)

    def _arrive(self, end: float, sizes: np.ndarray) -> None:
        """Count a step that has been accepted, and has left the members with these norms."""
        fates = self._fates
        is_alive = fates.causes == 0
        self.t = end
        fates.reached[is_alive] = end
        fates.steps[is_alive] += 1
        if end != self._call.span.end:
            largest = float(np.finfo(self.generator.dtype).max)
            self._end(sizes > largest / _HEADROOM, Cause.OVERFLOW)
            self._end(fates.steps >= self._budget(), Cause.BUDGET)

    def _norms(self, states: Array) -> Array:
        return norms(self._backend, self._backend.xp.reshape(states, (states.shape[0], -1)))

    def _budget(self) -> float:
        default = DEFAULT_STEP_BUDGET if self._plan.estimates else math.inf
        return self._call.step_budget or default

    def _proposed(self, stop: float) -> float:
        span = self._call.span
        dt = self._call.step_lengths.fixed
        if dt is None:
            length = max(self._control.length or 0.0, self._least_length())
            end = self.t + span.direction * length
        else:  # the next point of the grid, which rounding must not put just short of a stop
            count = math.floor(abs(self.t - span.start) / dt + 1e-6) + 1
            end = span.start + span.direction * count * dt
            if abs(stop - end) < 1e-6 * dt:
                return stop
        return stop if span.direction * (end - stop) >= 0 else end

    def _least_length(self) -> float:
        return 10 * math.ulp(max(abs(self.t), precision(np.dtype(float)) * self._call.span.length))

    def _judge(self, attempt: _Attempt, length: float, is_retrying: bool) -> bool:
        control = self._control
        if not self._plan.estimates:
            self._end(~np.isfinite(attempt.sizes), Cause.OVERFLOW)
            return True
        errors = np.where(np.isfinite(attempt.errors), attempt.errors, math.inf)
        proposed = control.length or length
        if proposed <= self._least_length():
            self._end(errors > 1, Cause.UNDERFLOW)
        error = float(errors[self._fates.causes == 0].max(initial=0))
        power = self._plan.scheme.error_power
        if error > 1:
            control.reject(min(length, proposed), error, power)
            return False
        control.accept(length, error, power, 0, is_retrying)
        if length < 0.999 * proposed and not is_retrying:  # a stop cut it short
            control.length = max(proposed, control.length or 0.0)
        return True

    def _end(self, fails: np.ndarray, cause: Cause) -> None:
        causes = self._fates.causes
        causes[fails & (causes == 0)] = cause

    def _looks(self, end: float, scans: bool) -> np.ndarray:
        """The fractions of the step at which A is searched for pulses."""
        h = end - self.t
        count = _STEP_LOOKS
        close = np.empty(0)
        if scans:
            count = max(math.ceil(self.generator.scan * abs(h) / self._call.span.length), count)
            close = self._close_looks
        return step_looks(count, close, self.t, end, h)

    def _attempt(self, y: Array, end: float, scans: bool) -> _Attempt:
        backend = self._backend
        xp = backend.xp
        generator = self.generator
        plan = self._plan
        h = end - self.t
        window = self._schedule.window(self.t)

        def times_at(fractions: np.ndarray) -> list[float]:
            """Strictly inside the step, where a jump at either end cannot be felt."""
            ends = np.sort([self.t, end])
            inside = np.clip(self.t + fractions * h, *np.nextafter(ends, ends[::-1]))
            return np.clip(inside, *window).tolist()

        def along(pieces: Sequence[Piece]) -> list[Array]:
            states = [y]
            for piece in pieces:
                weights = backend.asarray(piece.weights, generator.dtype)
                found = exponents(backend, weights, generator.matrices, piece.values)
                states.append(advanced(backend, found, states[-1]))
            return states

        times = times_at(plan.fractions)
        values = generator.values(times)
        solution, other = plan.pieces(h, times, values)
        *starts, y_end = along(solution)
        sizes = self._norms(y_end)
        errors = xp.zeros_like(sizes)
        if plan.estimates:
            errors = plan.weight * self._norms(y_end - along(other)[-1])
            looks = self._looks(end, scans)
            missed = scan(backend, generator, plan, values, looks, times_at)
            if missed is not None:
                reach = xp.abs(y) + xp.abs(y_end)
                unseen = xp.sum(missed[:, :, :, None] * reach[:, None, :, :], axis=2)
                errors = xp.maximum(errors, 0.5 * abs(h) * self._norms(unseen))
                values = [*values, missed[None, ...]]
            errors = errors / (self._atol + self._rtol * sizes)
        is_defined = sizes != -1
        for samples in values:
            if samples is not None:
                is_defined = is_defined & xp.all(xp.isfinite(samples), axis=(0, 2, 3))
        found = backend.to_host(xp.stack([errors, sizes, xp.astype(is_defined, sizes.dtype)]))
        pieces = list(zip(solution, starts, strict=True))
        return _Attempt(y_end, pieces, found[0], found[1], found[2] == 1)
