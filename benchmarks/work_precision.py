"""Work against precision for a day of shallow water: every scheme, rk4 and SciPy's DOP853.

All run on the same kernels. The runs that decide the table are timed again, in turns.
"""

import argparse
import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.integrate
from common import best_time, reference_states, report, save_figure, table, time_at_error
from lean_rk4 import lean_rk4

import xpexp
from xpexp import shallow_water as sw
from xpexp.ode.schemes import SCHEMES
from xpexp.shallow_water.analysis.plots import new_figure

CASES = "rossby_haurwitz", "mountain", "galewsky"
ERRORS = 1e-4, 1e-5, 1e-6, 1e-7
EXPONENTIAL = [name for name in SCHEMES if name != "rk4"]
EXPLICIT = {"rk4": "-", "rk4, lean": "--", "DOP853": ":"}


@dataclass
class Point:
    error: float
    seconds: float
    job: Callable[[], np.ndarray]


def pairs(points: list[Point]) -> list[tuple[float, float]]:
    return [(point.error, point.seconds) for point in points]


class Contest:
    def __init__(self, case: str, level: int) -> None:
        self.model, self.truth = (
            sw.Model.from_case(case, level),
            reference_states(case, level, 1)[1],
        )
        self.curves = {name: self._ladder(name) for name in [*EXPONENTIAL, "rk4", "rk4, lean"]}
        tolerances = 1e-5, 1e-7, 1e-9
        self.curves["DOP853"] = [self._measure(self._dop853, rtol) for rtol in tolerances]
        self._time_again()

    def seconds(self, name: str, error: float) -> float:
        return time_at_error(pairs(self.curves[name]), error) or math.inf

    def ranking(self, error: float) -> list[str]:
        return sorted(EXPONENTIAL, key=lambda name: self.seconds(name, error))

    def _day(self, name: str, steps: int) -> np.ndarray:
        if name == "rk4, lean":
            return lean_rk4(self.model, steps)
        return sw.simulate(self.model, 1, name, 86400 / steps).y

    def _dop853(self, rtol: float) -> np.ndarray:
        model = self.model
        atol = rtol * np.repeat([300, 300, 300, 1e4], model.grid.size)
        options = {"t_eval": [86400], "rtol": rtol, "atol": atol}
        return scipy.integrate.solve_ivp(model.rhs, (0, 86400), model.y0, "DOP853", **options).y[
            :, 0
        ]

    def _measure(self, solve: Callable[..., np.ndarray], *arguments: Any) -> Point:
        job = functools.partial(solve, *arguments)
        seconds, y = best_time(job, 1)
        return Point(self.model.error_norms(y, self.truth).linf, seconds, job)

    def _ladder(self, name: str) -> list[Point]:
        """From the longest stable step, until the error is met or the run is far off the pace."""
        points: list[Point] = []
        explicit = name in EXPLICIT
        steps = (80 if explicit else 8) * 2.0 ** (self.model.grid.level - 6)
        patience = 4 if explicit else 0.9
        while not points or (points[-1].error > ERRORS[-1] and points[-1].seconds < patience):
            with contextlib.suppress(xpexp.ConvergenceError):
                if (point := self._measure(self._day, name, math.ceil(steps))).error < 1e-2:
                    points.append(point)
            steps *= 1.6 if points else 1.08
        return points

    def _time_again(self) -> None:
        deciding = {}
        for error in ERRORS:
            for name in [*self.ranking(error)[:2], "rk4, lean"]:
                points = self.curves[name]
                if met := [k for k, point in enumerate(points) if point.error <= error]:
                    deciding |= {id(p): p for p in points[max(met[0] - 1, 0) : met[0] + 1]}
        for point in 4 * list(deciding.values()):
            point.seconds = min(point.seconds, best_time(point.job, 1)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--level", type=int, default=6)
    level, figure, rows, data = parser.parse_args().level, new_figure(14, 5), [], {}
    for case, axes in zip(CASES, figure.subplots(1, 3, sharey=True), strict=True):
        contest = Contest(case, level)
        data[case] = {name: pairs(points) for name, points in contest.curves.items()}
        for error in ERRORS:
            best = contest.ranking(error)[0]
            ours, *theirs = (contest.seconds(name, error) for name in (best, *EXPLICIT))
            cells = [t if t < math.inf else None for t in (ours, *theirs)]
            rows.append([case, f"{error:.0e}", best, *cells, *(t / ours for t in theirs[:2])])
        for k, (name, points) in enumerate(data[case].items()):
            style = {"color": "k", "ls": EXPLICIT[name]} if name in EXPLICIT else {}
            axes.loglog(*zip(*points, strict=True), marker="osv"[k // 5], ms=4, label=name, **style)
        axes.set(title=case, xlabel="error in h after a day", ylabel="seconds", xlim=(2e-8, 1e-3))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    save_figure(figure, "work_precision")
    header = ["case", "error", "best scheme", "seconds", *EXPLICIT, "rk4 ÷ best", "lean ÷ best"]
    report("work_precision", table(header, rows), data)


if __name__ == "__main__":
    main()
