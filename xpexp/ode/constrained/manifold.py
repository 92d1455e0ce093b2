"""The point of the constraints that has a given state x, by Newton's method."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...linalg.constraints import inconsistent, index_too_high
from ...linalg.mass import SingularMass
from .equation import Equation
from .linearisation import Linearisation

#: Newton's method ends at this many units of rounding, since F is differenced along the
#: constraints. Where `fun` has more rounding than that, it may stall at this fraction of the
#: tolerance.
_ROUNDING_UNITS = 4.0
_STALLED_FRACTION = 1e-3
_MOST_ITERATIONS = 40
#: The caller's Jacobian and its factors cost about as much as this many iterations.
_JACOBIAN_ITERATIONS = 3
#: Without `jac`, the constraints are differenced again when Newton's method slows down. If that
#: takes this many calls or fewer, it is also done once they miss a step's change by this fraction.
_CHEAP_DIFFERENCES = 30
_STALE = 0.01
#: A run ends once searches have failed in about this many steps in a row.
_MOST_TROUBLES = 30
#: A start may lie this many tolerances from the constraints, as the end of an earlier run may.
_CONSISTENT = 10.0


class Point(NamedTuple):
    t: float
    x: np.ndarray
    z: np.ndarray
    y: np.ndarray
    #: F.
    value: np.ndarray


class Manifold:
    """It stays on the branch of the start, since each search sets out from an accepted step.

    `rtol`, `atol` and `typical` have an entry for each unknown of y.
    """

    def __init__(
        self,
        equation: Equation,
        t: float,
        y: np.ndarray,
        rtol: np.ndarray,
        atol: np.ndarray,
        typical: np.ndarray,
    ) -> None:
        self.equation = equation
        self.coordinates = coordinates = equation.coordinates
        self._rtol = rtol[coordinates.columns]
        self._atol = atol[coordinates.columns]
        self._typical = typical
        #: Whether a search has failed since the latest accepted step.
        self.has_failed = False
        #: The recent steps in which one has, less those in which none has.
        self._troubles = 0
        #: The time and the z of each accepted step.
        self._times: list[float] = []
        self._path: list[np.ndarray] = []
        value = equation(t, y)
        if not np.isfinite(value).all():
            raise InputError("fun returned NaN or Inf at y0")
        start = Point(t, coordinates.state_of(y), y[coordinates.columns], y, value)
        try:
            self.linearisation = self._linearised(start)
        except SingularMass:
            raise index_too_high("solve_ivp solves index 1") from None
        self._latest = self.accepted = start
        self._make_consistent(start)

    def _make_consistent(self, start: Point) -> None:
        coordinates = self.coordinates
        residual = coordinates.null_rows @ start.value
        first = abs(self.linearisation.correction(residual))
        rounding = self.rounding(start.y)
        allowed = _CONSISTENT * (self._atol + self._rtol * abs(start.z) + rounding)
        found = self._search(start.t, start.x, start.z) if (first <= allowed).all() else None
        if found is None:
            worst = int((first / allowed).argmax())
            row = int(coordinates.rows[abs(residual).argmax()])
            raise inconsistent("y0", row, float(first[worst]), float(allowed[worst]))
        self._latest = found
        self.accept(start.t, start.x)

    def rounding(self, y: np.ndarray) -> np.ndarray:
        """That of each z."""
        terms = self.linearisation.terms(y) + abs(y[self.coordinates.columns])
        return _ROUNDING_UNITS * self.equation.system.eps * terms

    def _linearised(self, point: Point) -> Linearisation:
        equation = self.equation
        operator = equation.jacobian(point.t, point.y)
        if operator is None:
            slopes = equation.slopes(point.t, point.y, self._typical)
            return Linearisation(self.coordinates, slopes)
        matrix = equation.entries(operator)
        return Linearisation(self.coordinates, self.coordinates.null_rows @ matrix, matrix)

    def linearise(self, point: Point) -> bool:
        """Take the derivatives there, unless the constraints are singular."""
        try:
            self.linearisation = self._linearised(point)
        except (SingularMass, InputError):
            self.has_failed = True
            return False
        return True

    def at(self, t: float, x: np.ndarray) -> Point | None:
        """None if there is none near the latest accepted step."""
        latest = self._latest
        if latest.t == t and np.array_equal(latest.x, x):
            return latest
        accepted = self.accepted
        found = self._search(t, x, accepted.z + self.linearisation.following(x - accepted.x))
        if found is not None:
            self._latest = found
        return found

    def accept(self, t: float, x: np.ndarray) -> Point | None:
        point = self.at(t, x)
        self._troubles = self._troubles + 1 if self.has_failed else max(self._troubles - 1, 0)
        if point is None:
            return None
        linearisation = self.linearisation
        if linearisation.jacobian is None and len(self.equation.groups) <= _CHEAP_DIFFERENCES:
            change = point.z - self.accepted.z
            miss = abs(change - linearisation.following(x - self.accepted.x))
            if (miss > _STALE * abs(change) + self.rounding(point.y)).any():
                self.linearise(point)
        self.accepted = point
        self.has_failed = False
        self._times.append(t)
        self._path.append(point.z)
        return point

    @property
    def is_stuck(self) -> bool:
        """Whether the steps creep along the edge of the constraints, as where two branches meet."""
        return self._troubles > _MOST_TROUBLES

    def on_path(self, t: float, x: np.ndarray) -> Point | None:
        """At a time that the steps have passed, from the z of the steps on either side."""
        times = self._times
        sign = math.copysign(1.0, times[-1] - times[0])
        after = min(bisect.bisect_left(times, sign * t, key=lambda s: sign * s), len(times) - 1)
        guess = self._path[after]
        if after and times[after] != t:
            fraction = min((t - times[after - 1]) / (times[after] - times[after - 1]), 1.0)
            guess = fraction * guess + (1 - fraction) * self._path[after - 1]
        return self._search(t, x, guess)

    def _search(self, t: float, x: np.ndarray, z: np.ndarray) -> Point | None:
        """By the old derivatives, until new ones would cost less than the iterations they save."""
        coordinates = self.coordinates
        equation = self.equation
        is_given = self.linearisation.jacobian is not None
        price = _JACOBIAN_ITERATIONS + (0 if is_given else len(equation.groups))
        best: Point | None = None
        least = math.inf
        is_fresh = False
        for _ in range(_MOST_ITERATIONS):
            y = coordinates.join(x, z)
            point = Point(t, x, z, y, equation(t, y))
            step, size = self._step(point)
            if size <= 1:
                return point
            rate = size / least
            if not rate < 1:
                if best is None:
                    return None  # the state itself is outside the domain of fun
                if (abs(step) <= _STALLED_FRACTION * (self._atol + self._rtol * abs(z))).all():
                    return best
                if is_fresh:
                    z = (z + best.z) / 2
                    continue
            else:
                best = point
            is_fresh = rate > 0 and not math.log(size) < -price * math.log(rate)
            if is_fresh:
                if not self.linearise(best):
                    return None
                step, size = self._step(best)
            least = size
            z = best.z + step
        self.has_failed = True
        return None

    def _step(self, point: Point) -> tuple[np.ndarray, float]:
        """Newton's, and its size in units of the rounding of z."""
        step = self.linearisation.correction(self.coordinates.null_rows @ point.value)
        floor = self.equation.system.eps * self._atol
        return step, float((abs(step) / (self.rounding(point.y) + floor)).max())
