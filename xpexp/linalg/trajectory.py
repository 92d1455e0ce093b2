"""exp(sZ) y at many s, for a small matrix on the host, from one scaling and squaring.

The squaring passes through E_k = exp(2^k δ Z), for a δ with ‖δZ‖ ≤ 1/2. Write s = r + Σ b_k 2^k δ
in binary, with r < δ. Then exp(sZ) y is a Taylor series for r, times the E_k whose bit b_k is set.
Each E_k acts on all the states that need it in one matrix product.

If the times are h apart, δ is h over a power of 2. Only the first state is then found that way,
and each E_k from exp(hZ) on doubles the number of states.
"""

import math
from typing import NamedTuple

import numpy as np

from .host import one_thread
from .phi_dense import TAYLOR_DEGREE, UNDERFLOW, graded_squares, halvings_of, one_norm

#: Times count as equally spaced if they are within this many units of rounding of that.
_SPACING_UNITS = 4


class Trajectory(NamedTuple):
    #: Shaped (times, columns, n).
    states: np.ndarray
    #: For each time, about the largest entry of |exp(sZ)| |y|, to which rounding is relative.
    bounds: np.ndarray


def equal_spacing(times: np.ndarray, scale: float) -> float | None:
    """The step between increasing times, if it is constant but for rounding at that `scale`."""
    step = float(times[-1] - times[0]) / max(len(times) - 1, 1)
    gaps = abs(times[0] + step * np.arange(len(times)) - times)
    return step if step > 0 and gaps.max() <= _SPACING_UNITS * math.ulp(1.0) * scale else None


def trajectory(
    matrix: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    step: float | None,
    pieces: int = 1,
    top: int | None = None,
) -> Trajectory:
    """`start` has a row for each column. `step` is the times' spacing, if that is equal.

    An odd number of `pieces` divides δ, and so changes the rounding errors. The bounds are those of
    the `top` so many entries.
    """
    is_doubled = step is not None and pieces == 1
    unit = step if step is not None and is_doubled else float(times[-1]) / pieces
    halvings = halvings_of(unit * one_norm(matrix))
    delta = math.ldexp(unit, -halvings)
    # In units of δ. A float holds its bits exactly, however large it is.
    counts = (times[:1] if is_doubled else times) / delta
    levels = math.frexp(times[-1] / delta)[1]
    columns, size = start.shape
    states = np.empty((len(times), columns, size), np.result_type(matrix, start))
    known = len(counts)
    magnitudes = abs(start).T
    bounds = [magnitudes[:top].max()]
    with one_thread(size):
        states[:known] = _taylor(delta * matrix, start, counts % 1)
        for level, flow in zip(range(levels), graded_squares(delta * matrix), strict=False):
            bounds.append(((abs(flow[:top]) + UNDERFLOW) @ magnitudes).max())
            has_bit = np.ldexp(counts, -level) % 2 >= 1
            if has_bit.any():
                moved = slice(known) if is_doubled else has_bit
                states[moved] = _times(states[moved], flow)
            if is_doubled and level >= halvings and known < len(times):
                count = min(known, len(times) - known)
                states[known : known + count] = _times(states[:count], flow)
                known += count
    levels_at = np.ldexp(delta, np.arange(levels))
    return Trajectory(states, _between_levels(times, levels_at, np.array(bounds, float)))


def _times(states: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (states.reshape(-1, len(matrix)) @ matrix.T).reshape(states.shape)


def _taylor(matrix: np.ndarray, start: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """exp(r matrix) start, for each r below 1."""
    if not fractions.any():
        return start
    terms = [start]
    for k in range(1, TAYLOR_DEGREE + 1):
        terms.append(terms[-1] @ matrix.T / k)
    return np.tensordot(np.vander(fractions, len(terms), increasing=True), terms, 1)


def _between_levels(times: np.ndarray, levels_at: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """`bounds` are those at 0 and at the levels. Their logarithm is taken as linear in between.

    For a normal matrix it is convex, so that errs on the safe side. A hump, where the flow grows
    and then falls back, amplifies both the errors and the state that they are relative to.
    """
    knots = np.append(0, levels_at)
    logarithms = np.log(bounds + 1e-300)
    if len(knots) > 1:
        slope = (logarithms[-1] - logarithms[-2]) / (knots[-1] - knots[-2])
        logarithms = np.append(logarithms, logarithms[-1] + slope * knots[-1])
        knots = np.append(knots, 2 * knots[-1])
    hump = max(logarithms.max() - max(logarithms[0], logarithms[-1]), 0)
    return np.exp(np.interp(times, knots, logarithms) + hump)
