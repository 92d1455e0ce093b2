"""Cut the span into pieces, over each of which the coefficients of A(t) are polynomials.

A miss δ(t) in A moves the state by at most ∫ ‖δ‖ dt of its length, if the flow does not amplify.
That is known before any product is made. So pulses, jumps and kinks are all found here, for the
price of the caller's function alone, and every step sees a smooth equation.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev

from ..._lazy import cached_property
from ...errors import ConvergenceError, NonFiniteError
from ..coefficients import Polynomials
from ..looks import OFFSET, shares
from ..schedule import BREAK_MARGIN

#: A higher degree would lose more to rounding in the powers than it gains in length.
_DEGREE = 12
_NODES = -np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
#: The nodes, then the points at which a fit is checked, as fractions of the piece.
_FRACTIONS = np.concatenate([(_NODES + 1) / 2, [0, OFFSET**3, OFFSET, 1]])
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _DEGREE - k)) for k in range(_DEGREE + 1)]
).T
#: The mean miss at a kink is about this fraction of the last two Chebyshev coefficients.
_TAIL = 0.3
#: A fit errs by this fraction of a coefficient through rounding alone. Rounding of the times may
#: raise that to the second fraction.
_NOISE = 1e-13
_TIME_NOISE = 1e-10
#: Errors that need not cancel, from a dropped power or a crossed knot, share this fraction of the
#: tolerance over the whole span.
_LASTING = 0.2
#: The next piece is made for this fraction of the tolerance, within these changes of length.
_AIM = 0.2
_GROWTH = 0.7, 4.0
_RETRY = 0.25, 0.7
_FIRST_PIECES = 16
#: Halving an interval halves the change in a smooth function, and a jump keeps this much of it.
_KEPT_FRACTION = 0.75
#: A fit costs as much as about this many pieces between knots, so it must cross so many.
_LEAST_CROSSED = 8
#: Chebyshev coefficients are noise if four degrees leave this much of them, in so many fits.
_LEVEL = 0.1
_NOISY_FITS = 12


class Drive(Protocol):
    """The coefficients of A(t). `DrivenSystem` documents the attributes."""

    name: str
    eps: float
    scan: int
    calls_functions: bool
    knots: np.ndarray
    close_looks: np.ndarray

    def coefficients(self, times: np.ndarray) -> np.ndarray: ...
    def sampled_powers(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray: ...
    def sizes(self, coefficients: np.ndarray) -> np.ndarray: ...


class _Fit(NamedTuple):
    #: Their Chebyshev coefficients, with a column for each coefficient of A.
    series: np.ndarray
    #: The bound on the state's relative error. It is NaN if a value was not finite.
    error: float
    #: Where the caller's functions were evaluated, in order, and what they gave.
    times: np.ndarray
    values: np.ndarray


class Pieces:
    """They are asked for in order, from `start` towards `end`."""

    def __init__(self, system: Drive, start: float, end: float) -> None:
        self._system = system
        self._direction = math.copysign(1, end - start)
        self._span = abs(end - start)
        self._length = self._span / _FIRST_PIECES
        #: Those that have been found in the caller's functions and lie ahead, the nearest last.
        self._jumps: list[float] = []
        #: How far they can move the state, since each is placed only to the spacing of the times.
        self.blur = 0.0

        # These times have the sign that makes them ascend.
        first = self._direction * start
        knots = np.sort(self._direction * system.knots)
        inside = knots[(first < knots) & (knots < self._direction * end)]
        self._knots = np.concatenate([[first], inside, [self._direction * end]])
        looks = np.empty(0)
        if system.calls_functions and system.scan > 1:
            even = first + (np.arange(system.scan) + OFFSET) * (self._span / system.scan)
            looks = np.sort(np.concatenate([even, self._direction * system.close_looks]))
        self._looks = looks
        #: The values at the looks that have been taken, from that with the index `_first_seen` on.
        self._seen: np.ndarray | None = None
        self._first_seen = 0

        #: How many knots the next fit is to cross, and how many pieces to wait with it.
        self._crossed = _LEAST_CROSSED
        self._wait = 0
        self._patience = 1
        #: It rises with each fit that noise has held back, and falls with any other.
        self._noisy_fits = 0

    @property
    def is_noisy(self) -> bool:
        """Whether the pieces are short for noise in the caller's functions."""
        return self._noisy_fits >= _NOISY_FITS

    def starting(self, t: float, stop: float, rtol: float) -> Polynomials:
        """A piece that ends no later than `stop`, and moves the state by `rtol` at most."""
        direction = self._direction
        while self._jumps and direction * self._jumps[-1] <= direction * t:
            self._jumps.pop()
        if self._jumps:
            stop = self._earlier(stop, self._jumps[-1])
        place = int(self._knots.searchsorted(direction * t, "right"))
        self._wait -= 1
        if self._wait <= 0 and place + _LEAST_CROSSED < len(self._knots):
            piece = self._across_knots(t, stop, place, rtol)
            if piece is not None:
                return piece
        stop = self._earlier(stop, direction * float(self._knots[place]))
        if self._system.calls_functions:
            return self._fitted(t, stop, rtol)
        return self._between_knots(place - 1, stop)

    def _earlier(self, first: float, second: float) -> float:
        return first if self._direction * first <= self._direction * second else second

    # Samples

    @cached_property
    def _exact(self) -> tuple[np.ndarray, list[float], list[int]]:
        """For each interval between knots: its powers, the bound on ‖A‖, and the powers in use."""
        knots = self._direction * self._knots
        powers = self._system.sampled_powers(np.minimum(knots[1:], knots[:-1]), abs(np.diff(knots)))
        rates = self._system.sizes(abs(powers).sum(axis=1))
        is_used = powers.any(axis=2)
        counts = np.max(is_used * np.arange(powers.shape[1]), axis=1) + 1
        return powers, rates.tolist(), counts.tolist()

    def _between_knots(self, index: int, stop: float) -> Polynomials:
        powers, rates, counts = self._exact
        low, high = sorted((self._direction * self._knots[index : index + 2]).tolist())
        return Polynomials(stop, low, high - low, powers[index, : counts[index]], rates[index])

    def _across_knots(self, t: float, stop: float, place: int, rtol: float) -> Polynomials | None:
        """Close samples of a smooth function have knots that make no difference."""
        last = min(place + self._crossed, len(self._knots) - 1)
        end = self._earlier(stop, self._direction * float(self._knots[last]))
        last = int(self._knots.searchsorted(self._direction * end))
        if last - place < _LEAST_CROSSED:
            return None
        knots = self._knots[place:last]
        thirds = np.diff(knots)[:, None] * [0, OFFSET**2, 1 - OFFSET**3] + knots[:-1, None]
        allowed = _LASTING * rtol * abs(end - t) / self._span
        fit = self._fit(t, end, allowed, self._direction * np.append(thirds, knots[-1]))
        if fit.error <= allowed:
            self._crossed = math.ceil((last - place) * _factor(fit.error / allowed, _GROWTH))
            self._crossed = max(self._crossed, _LEAST_CROSSED)
            self._patience = 1
            return self._polynomials(fit, t, end, rtol)
        if last - place > _LEAST_CROSSED:
            self._crossed = max((last - place) // 2, _LEAST_CROSSED)
            return self._across_knots(t, stop, place, rtol)
        self._patience *= 2
        self._wait = self._patience * _LEAST_CROSSED
        return None

    # The caller's functions

    def _fitted(self, t: float, stop: float, rtol: float) -> Polynomials:
        while True:
            end = self._earlier(stop, t + self._direction * self._length)
            end = self._earlier(stop, end if end != t else math.nextafter(t, stop))
            length = abs(end - t)
            fit = self._fit(t, end, rtol)
            if fit.error <= rtol:
                proposed = length * _factor(fit.error / rtol, _GROWTH)
                self._length = max(proposed, self._length) if end == stop else proposed
                self._note_noise(fit, rtol)
                return self._polynomials(fit, t, end, rtol)
            jump = self._jump(fit)
            if jump is not None and jump != end:
                self._jumps.append(jump)
                stop = jump
                continue
            self._length = length * _factor(fit.error / rtol, _RETRY)
            if self._length < 4 * BREAK_MARGIN * math.ulp(t) or self._length < 1e-290:
                raise _failure(fit, self._system.name)

    def _note_noise(self, fit: _Fit, rtol: float) -> None:
        """The Chebyshev coefficients of a smooth function fall, and those of noise do not."""
        sizes = self._system.sizes(fit.series).tolist()
        is_level = sum(sizes[-2:]) > _LEVEL * sum(sizes[-6:-4])
        if is_level and fit.error > _LEVEL * _AIM * rtol:
            self._noisy_fits = min(self._noisy_fits + 1, 2 * _NOISY_FITS)
        else:
            self._noisy_fits = max(self._noisy_fits - 2, 0)

    def _fit(self, t: float, end: float, allowed: float, checks: np.ndarray | None = None) -> _Fit:
        """The looks are taken only if it passes without them."""
        system = self._system
        h = end - t
        low, high = sorted((t, end))
        # The ends are taken just inside, where a break cannot be felt.
        ulp = math.ulp(max(-low, high))
        margin = min(BREAK_MARGIN * ulp, abs(h) / 2)
        times = np.minimum(np.maximum(t + h * _FRACTIONS, low + margin), high - margin)
        if checks is not None:
            times = np.concatenate([times, checks])
        values = system.coefficients(times)
        at_nodes = values[: _DEGREE + 1]
        # A constant is taken out, so that it leaves the other terms exactly zero.
        series = _TO_CHEBYSHEV @ (at_nodes - at_nodes[0])
        sizes = abs(series)
        series[0] += at_nodes[0]
        largest = abs(at_nodes).max(axis=0)
        of_times = (_DEGREE * ulp / abs(h)) * sizes[1:].sum(axis=0)
        noise = max(_NOISE, 2 * system.eps) * largest + np.minimum(of_times, _TIME_NOISE * largest)
        tail = np.maximum(_TAIL * (sizes[-1] + sizes[-2]) - noise, 0)
        error = abs(h) * float(system.sizes(tail))

        if error <= allowed:
            looks, seen = self._looks_between(low + margin, high - margin)
            if seen is not None:
                times = np.concatenate([times, looks])
                values = np.concatenate([values, seen])
        order = (self._direction * times).argsort()
        times = times[order]
        values = values[order]
        if error <= allowed:
            fractions = (times - t) / h
            misses = abs(values - _chebyshev_rows(fractions) @ series) - noise
            mean = shares(fractions) @ system.sizes(np.maximum(misses, 0))
            error = float(np.maximum(error, abs(h) * mean))
        return _Fit(series, error, times, values)

    def _looks_between(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray | None]:
        """Their times and values. Each is evaluated once, however many fits it checks."""
        bounds = (low, high) if self._direction > 0 else (-high, -low)
        first, stop = self._looks.searchsorted(bounds).tolist()
        times = self._direction * self._looks[first:stop]
        if first >= stop:
            return times, None
        seen = None
        if self._seen is not None and first >= self._first_seen:
            seen = self._seen[first - self._first_seen :]
        known = 0 if seen is None else len(seen)
        if known < len(times):
            new = self._system.coefficients(times[known:])
            seen = new if seen is None else np.concatenate([seen, new])
        assert seen is not None
        self._seen = seen
        self._first_seen = first
        return times, seen[: len(times)]

    def _jump(self, fit: _Fit) -> float | None:
        """Follow the largest change between two samples, to the first time past it."""
        system = self._system
        changes = system.sizes(np.diff(fit.values, axis=0))
        k = int(changes.argmax())
        change = float(changes[k])
        if not 0 < change < math.inf:
            return None
        before, after = fit.times[k : k + 2].tolist()
        values = fit.values[[k, k, k + 1]]
        resolution = math.ulp(float(abs(fit.times).max()))
        while abs(after - before) > resolution:
            middle = (before + after) / 2
            values[1] = system.coefficients(np.array([middle]))[0]
            first, second = system.sizes(values[1:] - values[:-1]).tolist()
            # It grows without end at a pole, which is no jump.
            if not _KEPT_FRACTION * change < max(first, second) < change / _KEPT_FRACTION:
                return None
            change = max(first, second)
            if first > second:
                after = middle
                values[2] = values[1]
            else:
                before = middle
                values[0] = values[1]
        self.blur = max(self.blur, change * resolution)
        return after

    def _polynomials(self, fit: _Fit, t: float, end: float, rtol: float) -> Polynomials:
        """Without the highest terms, where those are rounding or make no difference."""
        system = self._system
        series = fit.series
        sizes = abs(series)
        tails = np.cumsum(sizes[::-1], axis=0)[::-1]
        is_dropped = tails <= 8 * system.eps * tails[0]
        is_dropped[system.sizes(tails) <= _LASTING * rtol / self._span] = True
        is_dropped[0] = False
        series = np.where(is_dropped, 0, series)
        count = _DEGREE + 1 - int(is_dropped.all(axis=1).sum())
        powers = _TO_POWERS[:count, :count] @ series[:count]
        half = (end - t) / 2 or end - t
        return Polynomials(end, t + half, half, powers, float(system.sizes(tails[0])))


def _chebyshev_rows(fractions: np.ndarray) -> np.ndarray:
    if len(fractions) > 100:
        return chebyshev.chebvander(2 * fractions - 1, _DEGREE)
    # For a few points the calls of the recurrence would cost more than cosines do.
    angles = np.arccos(np.minimum(np.maximum(2 * fractions - 1, -1), 1))
    return np.cos(angles[:, None] * np.arange(_DEGREE + 1))


def _factor(error: float, limits: tuple[float, float]) -> float:
    """The change of length, for an error in units of what is allowed."""
    least, most = limits
    if not error < math.inf:
        return least
    return min(max((_AIM / max(error, 1e-30)) ** (1 / _DEGREE), least), most)


def _failure(fit: _Fit, name: str) -> ConvergenceError:
    is_finite = np.isfinite(fit.values).all(axis=1)
    if not is_finite.all():
        return NonFiniteError(f"{name} returned NaN or Inf at t = {fit.times[~is_finite][0]:.9g}")
    return ConvergenceError(
        f"{name} changes too fast for the spacing of floating-point times, as at a singularity; "
        "remove that, shift t or loosen rtol"
    )
