"""Take each step by the scheme that is cheapest there.

The Taylor series costs least a step, but its steps are no longer than a few times 1 / ‖A‖. Those of
an exponential scheme follow how fast A changes, if it suits the problem: a Magnus scheme where the
flow oscillates, and a Rosenbrock scheme where it is stiff and dissipative. No cheap test tells
whether one does. So now and then one is tried, at the length at which it would pay, and it stays
for as long as it does pay. The waits between trials double, which bounds what they waste.

Where A is constant, one exponential is exact. Where it has no polynomials, as when it is a large
function of t, the exponential schemes alone compete.
"""

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...backend import Array
from ...errors import BudgetError, ConvergenceError, NonFiniteError
from ..coefficients import Polynomials
from ..control import AdaptiveSteps, Controller
from ..control.base import Proposal
from ..polynomials import POINTS_A_PIECE, Batch, SeriesPath
from ..schedule import BREAK_MARGIN, Window
from ..schemes import find_scheme
from ..schemes.base import Path, Result, Scheme, Step
from ..schemes.magnus import CF4, CF6
from ..systems.base import Point
from ..systems.driven import DISSIPATIVE, DrivenSystem
from ..tolerance import Tolerance
from .pieces import Pieces
from .series import MOST_TERMS, Expansion, Series, states_of

#: A step of an exponential scheme costs about this many of the series, and a state within such a
#: step about one. It is for speed, and moves benchmarks/driven.py.
COST = 5.0
#: A trial needs this many times its length to be left of the span, to be worth its risk.
_AT_STAKE = 12
#: The steps between the first two trials, and the most between any.
FIRST_WAIT = 16
LONGEST_WAIT = 256
#: The change in the length of exact steps, after one that has passed and one that has failed.
_GROWTH = 8.0
_RETRY = 0.2
#: The terms of a series may fill this many bytes, as a Krylov basis may.
_SERIES_BYTES = 2**31
#: The pieces must be as accurate as ‖A‖ calls for, and a Magnus step only as ‖Ay‖ does. So noise in
#: A ends the pieces if the first is this many times the second.
_UNFELT = 30.0
#: With no polynomials, A is sampled at these fractions of a Rosenbrock step to check the looks.
_SAMPLED = (0.5 - np.cos(np.pi * np.arange(1, 8) / 8) / 2).tolist()


def fits_series(size: int, dtype: np.dtype) -> bool:
    return MOST_TERMS * size * dtype.itemsize <= _SERIES_BYTES


def takes_series(system: DrivenSystem[object]) -> bool:
    return system.has_series and fits_series(system.total_size, system.dtype)


@dataclass
class _Rival:
    """An exponential scheme, and the control of its length."""

    scheme: Scheme
    control: AdaptiveSteps


class Chooser(Controller):
    """`scheme` is the one to be run with it.

    If `is_watched`, something may end the run early, so exact steps grow as others do.
    """

    estimates = True

    def __init__(
        self,
        system: DrivenSystem[object],
        start: float,
        end: float,
        first_step: float | None,
        max_step: float,
        is_watched: bool,
    ) -> None:
        self.scheme = _Chosen(self)
        self._system = system
        self._end = end
        self._max_step = max_step
        self._longest = first_step or max_step
        self._pieces = Pieces(system, start, end) if takes_series(system) else None
        self._series = Series(system)
        #: The longest exact step.
        self._exact_length = 0.0 if is_watched else math.inf
        self._incumbent: _Rival | None = None
        if self._pieces is None:
            self._incumbent = self._rival_of(CF4, first_step)
        self._trials = itertools.count()
        self._wait = FIRST_WAIT if self._pieces is None else 0
        self._patience = FIRST_WAIT

        # What takes the present attempt. If neither does, it is an exact exponential.
        self._expansion: Expansion | None = None
        self._rival: _Rival | None = None
        #: The system about the start, with F, which only a rival needs, and the rival's step.
        self._point: Point | None = None
        self._step: Step | None = None

    def propose(self, point: Point, tolerance: Tolerance, end: float) -> Proposal:
        t = point.t
        piece = self._piece_at(point, end)
        self._expansion = None
        self._rival = None
        if piece is None:
            low, high = sorted((t, end))
            margin = min(BREAK_MARGIN * math.ulp(max(-low, high)), (high - low) / 2)
            self._system.window = Window(low + margin, high - margin)
            stop = end
            self._rival = self._rival_for(t, min(abs(end - t), self._max_step), 0.0)
        else:
            stop = within(t, piece.end, self._longest)
            room = abs(stop - t)
            pace = self._series.length(piece)
            if len(piece.powers) == 1:
                self._exact_length = self._exact_length or _GROWTH * pace
                if min(room, self._exact_length) > pace:
                    stop = within(t, stop, max(self._exact_length, 16 * math.ulp(t)))
                    return Proposal(stop - t, stop)
            elif room > COST * pace / 2:
                self._rival = self._rival_for(t, room, pace)
            if self._rival is None:
                self._expansion = self._series.step(piece, t, point.y, stop)
                return Proposal(self._expansion.end - t, self._expansion.end)
        assert self._rival is not None
        if self._point is None or self._point.t != t:
            self._point = Point(self._system, t, point.y)
        return self._rival.control.propose(self._point, tolerance, stop)

    def _piece_at(self, point: Point, stop: float) -> Polynomials | None:
        system = self._system
        t = point.t
        last = system.piece
        if self._pieces is None or (last is not None and last.end != t):
            return last
        size = system.backend.norm(point.y)
        if last is not None and self._pieces.is_noisy and not system.knots.size:
            speed = system.backend.norm(system.rhs(t, point.y))
            if _UNFELT * speed < last.rate * size:
                self._incumbent = self._rival_of(self._schemes(t)[-1], 2 * abs(last.scale))
                self._pieces = None
                system.piece = None
                return None
        rtol = min(system.rtol + system.atol / size, 1.0) if size else 1.0
        system.piece = self._pieces.starting(t, stop, rtol)
        return system.piece

    def _schemes(self, t: float) -> list[Scheme]:
        """Those that may suit the flow there. The last is a Magnus scheme."""
        if (self._end - t) * self._system.decay(t) > DISSIPATIVE:
            return [find_scheme(None), CF4]
        return [CF6]

    def _rival_of(self, scheme: Scheme, length: float | None) -> _Rival:
        control = AdaptiveSteps(length, self._max_step, predicts=True, keeps_length=True)
        return _Rival(scheme, control)

    def _rival_for(self, t: float, room: float, pace: float) -> _Rival | None:
        """The incumbent, or one on trial. `pace` is the length of a step of the series."""
        incumbent = self._incumbent
        paying = COST * pace
        if incumbent is not None:
            length = incumbent.control.length or 0.0
            if length < paying / 2:
                incumbent = None
                self._incumbent = None
            else:
                paying = 2 * length
        paying = max(paying, 1000 * math.ulp(t))
        self._wait -= 1
        if self._wait > 0 or paying > room or _AT_STAKE * paying > abs(self._end - t):
            return incumbent

        self._wait = self._patience
        self._patience = min(2 * self._patience, LONGEST_WAIT)
        schemes = self._schemes(t)
        others = [each for each in schemes if incumbent is None or each is not incumbent.scheme]
        if not others:
            return incumbent
        return self._rival_of(others[next(self._trials) % len(others)], paying)

    def phi_tolerance(self, point: Point, tolerance: Tolerance, proposal: Proposal) -> float:
        assert self._rival is not None
        return self._rival.control.phi_tolerance(point, tolerance, proposal)

    def take(self, step: Step) -> Result:
        """The attempt that has been proposed."""
        if self._expansion is not None:
            return Result(self._expansion.y, self._expansion)
        system = self._system
        rival = self._rival
        if rival is None:
            result = _exact_step(system, step)
        else:
            assert self._point is not None
            self._step = dataclasses.replace(step, point=self._point)
            result = rival.scheme.step(self._step)
            if rival.scheme.form != "linear":
                result.errors = [*result.errors, *_further_errors(system, self._step, result.y)]
        if system.piece is not None:
            assert result.path is not None
            result.path = _LongPath(system, self._series, step, result.path)
        return result

    def judge(self, scheme: Scheme, tolerance: Tolerance, step: Step, result: Result) -> bool:
        rival = self._rival
        if rival is not None:
            assert self._step is not None
            if not rival.control.judge(rival.scheme, tolerance, self._step, result):
                return False
            self._incumbent = rival
        elif self._expansion is None:
            self._exact_length = max(self._exact_length, _GROWTH * abs(step.h))
        self._longest = self._max_step
        return True

    def fail(self, step: Step, error: ConvergenceError) -> None:
        if self._rival is not None:
            self._rival.control.fail(step, error)
            return
        is_spent = isinstance(error, BudgetError) and self._system.work.limit is not None
        if is_spent or abs(step.h) <= 32 * math.ulp(step.point.t):
            raise error
        self._exact_length = _RETRY * abs(step.h)


class _Chosen(Scheme):
    name = "auto"
    order = 1
    form = "linear"

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser

    @property
    def error_power(self) -> int:
        return 1

    def step(self, step: Step) -> Result:
        return self._chooser.take(step)


def within(t: float, stop: float, length: float) -> float:
    """`stop`, or the time that is `length` from t towards it if that is nearer."""
    if abs(stop - t) <= length:
        return stop
    end = t + math.copysign(length, stop - t)
    return math.nextafter(end, t) if abs(end - t) > length else end


def _further_errors(system: DrivenSystem[object], step: Step, y: Array) -> list[Array]:
    """What a Rosenbrock scheme's estimate leaves out: its φ actions' misses, and unseen pulses."""
    errors = []
    size = system.backend.norm(y)
    missed = step.missed(size)
    if missed and size:
        errors.append(missed / size * y)
    if system.piece is None:
        errors += system.unseen(step, {s: system.sample(step, s) for s in _SAMPLED}, y)
    return errors


def _exact_step(system: DrivenSystem[object], step: Step) -> Result:
    samples = [system.sample(step, 0.5)]

    reached = 0.0
    state = step.point.y

    def path(fractions: Sequence[float]) -> list[Array]:
        """It goes on from the last call, if that ended earlier."""
        nonlocal reached, state
        if fractions[0] <= reached:
            reached = 0.0
            state = step.point.y
        extent = fractions[-1] - reached
        own = [(s - reached) / extent for s in fractions]
        h = extent * step.h
        states = system.exponentials(step, h, np.ones(1), samples, state, "exact", own)
        reached = fractions[-1]
        state = states[-1]
        return states

    [y] = path([1.0])
    if not math.isfinite(system.backend.norm(y)):
        raise NonFiniteError("the state has become NaN or Inf")
    return Result(y, path)


class _LongPath(SeriesPath):
    """Within a step of an exponential scheme. For many times, the series crosses the step again."""

    def __init__(self, system: DrivenSystem[object], series: Series, step: Step, own: Path) -> None:
        assert system.piece is not None
        self._system = system
        self._piece = system.piece
        self._series = copy.copy(series)
        self._step = step
        self._own = own
        self._series_steps = abs(step.h) / series.length(system.piece)
        self.worth_in_pieces = self._series_steps / (2 * POINTS_A_PIECE)

    def batches(self, fractions: np.ndarray) -> Iterator[Batch] | None:
        if len(fractions) < self._series_steps * fractions[-1]:
            return None
        return self._marched(fractions)

    def _marched(self, fractions: np.ndarray) -> Iterator[Batch]:
        step = self._step
        series = copy.copy(self._series)
        t = step.point.t
        y = step.point.y
        reached = 0.0
        done = 0
        while done < len(fractions):
            expansion = series.step(self._piece, t, y, step.end)
            t = expansion.end
            y = expansion.y
            before = reached
            reached = 1.0 if t == step.end else (t - step.point.t) / step.h
            stop = int(fractions.searchsorted(reached, "right"))
            if stop > done:
                yield from expansion.batches((fractions[done:stop] - before) / (reached - before))
            done = stop

    def __call__(self, fractions: Sequence[float]) -> list[Array]:
        batches = self.batches(np.array(fractions))
        return self._own(fractions) if batches is None else states_of(self._system.backend, batches)
