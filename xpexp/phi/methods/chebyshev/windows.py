"""Many outputs, by a series for each window of them.

One series for all m outputs adds each of its d terms to each of them, which is m d n operations.
A window of w outputs needs fewer terms: d w / m if the operator oscillates, and d √(w / m) if it
diffuses. So shorter windows save operations on the outputs, and cost more products in all.

Where the outputs are equally spaced, all the windows have the same coefficients.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ....backend.contract import scalar
from ....backend.costs import HOST
from ....linalg.trajectory import equal_spacing
from ...march import State, Substep, Value, Values, march
from ...problem import PANEL, Answer, Problem
from ..degree import degree_of
from .ellipse import Ellipse, enclose
from .series import sum_series, term_time

#: The host's work on a window in calls, and on each coefficient of an output in entries.
_CALLS_A_WINDOW = 60
_ENTRIES_A_COEFFICIENT = 400
#: Further products are spent only to save more microseconds than this.
_LEAST_GAIN = 5000
#: The windows together take this fraction of the tolerance. Their errors need not decay as the
#: solution does, and a digit more costs few terms.
_WINDOWS_FRACTION = 0.03


class Windows:
    """`points` lie round the spectrum of Z."""

    def __init__(self, problem: Problem, points: np.ndarray) -> None:
        self._problem = problem
        self._points = points
        self._step = equal_spacing(np.array(problem.fractions), 1.0)
        #: ‖exp(sZ)‖ ≤ exp(s · rate), if the points lie round the field of values.
        self._rate = max(float(points.real.max()), 0.0)
        self._width = self._best_width()
        self._count = math.ceil(len(problem.fractions) / self._width)

    def solve(self) -> Answer:
        problem = self._problem
        if self._count > 1:
            return march(problem, self._advance, "chebyshev")
        answer = Answer([], [], "chebyshev")
        problem.deliver(answer, *sum_series(problem, self._ellipse(1.0)))
        problem.work.substeps += 1
        return answer

    def _ellipse(self, length: float) -> Ellipse:
        return enclose(length * self._points, self._problem.dtype.kind != "c")

    def _best_width(self) -> int:
        problem = self._problem
        count = len(problem.fractions)
        most = count if problem.receiver is None else int(min(count, problem.receiver.most_rows))
        # A budget counts products. Growth that may be spurious must not multiply errors.
        if problem.work.limit is not None or self._rate > -math.log(_WINDOWS_FRACTION):
            return most
        widths = [PANEL * 2**k for k in range(count.bit_length()) if PANEL * 2**k < most]
        best = min([most, *widths], key=self._time)
        return best if self._time(best) + _LEAST_GAIN < self._time(most) else most

    def _time(self, width: int) -> float:
        problem = self._problem
        costs = problem.backend.costs
        count = len(problem.fractions)
        windows = math.ceil(count / width)
        degree = degree_of(self._points * (width / count), problem.digits + 2)
        flops = 8 if problem.dtype.kind == "c" else 2
        mixing = count * degree * problem.total_size * flops * costs.flop
        tabled = count if self._step is None else width
        coefficients = tabled * degree * _ENTRIES_A_COEFFICIENT * HOST.entry
        each = _CALLS_A_WINDOW * costs.call + degree * term_time(problem)
        return windows * each + mixing + coefficients

    def _advance(self, start: State, waiting: Sequence[float]) -> Substep:
        problem = self._problem
        times = waiting[: self._width]
        length = times[-1] - start.s
        fractions = [(s - start.s) / length for s in times]
        if self._step is not None and start.s > 0:
            length = len(times) * self._step
            fractions = [(k + 1) / len(times) for k in range(len(times))]
        restarted = problem.vectors_at(start.s, start.y)
        share = _WINDOWS_FRACTION / self._count
        window = dataclasses.replace(
            problem,
            scale=scalar(problem.scale * length),
            vectors=[problem.sum([(length**k, v)]) for k, v in enumerate(restarted)],
            fractions=fractions,
            atol=share * problem.atol,
            rtol=share * problem.rtol,
            receiver=None,
        )
        report = problem.work.report
        problem.work.report = lambda done: report(start.s + done * length)
        try:
            sums = sum_series(window, self._ellipse(length))
        finally:
            problem.work.report = report
        growths = np.exp(np.minimum(self._rate * length * np.array(fractions), 600)).tolist()
        end = Value(times[-1], problem.backend.copy(sums.rows[-1]), sums.errors[-1], growths[-1])
        return Substep([Values(sums.rows, sums.errors, growths, sums.norms)], end)
