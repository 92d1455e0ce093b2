"""Evaluate a call of `phiv`: solve and verify each of its problems, and gather the answers."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._progress import reporting
from ..backend import Array
from ..backend.registry import resolve_backend
from ..errors import ConvergenceError
from ..linalg.probes import check_hermitian
from .call import PhiCall, PhiResult, PhiStats
from .operands import Operands
from .problem import Answer, Problem, overflow
from .solver import Solver
from .split import Part, Ray, column, pose, rays, times_power_of_two
from .verification import SLACK, solve_verified
from .workspace import Claim

#: A panel of columns has up to this many entries, so that its vectors stay in the cache, and a
#: narrower one than the second figure gains nothing over the threaded product with one column.
#: Both move the blocks of benchmarks/expmv.py.
_PANEL_ENTRIES = 2**17
_NARROWEST_PANEL = 4


def evaluate(call: PhiCall) -> PhiResult:
    backend = resolve_backend(call.backend, call.A, call.mass, *call.vectors)
    with (
        backend.working(),
        Claim(call.workspace) as workspace,
        reporting(call.progress, "phiv") as report,
    ):
        return Evaluation(Operands(call, backend, workspace), report).result()


class _Panel(NamedTuple):
    """The answer for several columns that were solved as one problem."""

    #: For each fraction, an array of shape (n, columns).
    values: list[Array]
    #: For each column, whether it is within its tolerance.
    passed: np.ndarray


class Evaluation:
    """Each column on each ray of times is one problem. Columns of like size may share one."""

    def __init__(
        self, operands: Operands, report: Callable[[float], object] = lambda done: None
    ) -> None:
        self.operands = operands
        self.backend = operands.backend
        self.solver = Solver(operands.call.method)
        #: The relative tolerance by which a panel's columns are judged.
        self.accepted_rtol = operands.rtol
        self._report = report
        self._columns = operands.largest.shape[1]
        self._unchecked_hermitian = operands.call.hermitian
        self._error = 0.0
        #: The names of those that gave a result, in order.
        self._methods: dict[str, None] = {}

    def answer(self, problem: Problem) -> Answer:
        """The answer for one column, which is within the tolerance."""
        if self._unchecked_hermitian:
            check_hermitian(problem.operator, abs(problem.scale), problem.work.spend)
            self._unchecked_hermitian = False
        return solve_verified(self.solver, problem).answer

    def result(self) -> PhiResult:
        times = self.operands.times
        y = self._at(np.atleast_1d(times))
        work = self.operands.work
        method = "+".join(self._methods) or "direct"
        stats = PhiStats(work.matvecs, work.substeps, self._error, method, work.factorisations)
        return PhiResult(y if times.ndim else y[0, ...], stats)

    def _at(self, times: np.ndarray) -> Array:
        """The results, with the times as the first axis."""
        operands = self.operands
        backend = self.backend
        xp = backend.xp
        start = operands.vectors[0]
        if start is None:
            start = xp.reshape(self._zeros(self._columns), operands.shape)
        if not len(times):
            return backend.copy(start[None, ...][:0, ...])
        outputs = [start] * len(times)
        all_rays = rays(times) if self._columns and operands.total_size else []
        for done, ray in enumerate(all_rays):
            values = self._along(ray, done / len(all_rays), 1 / len(all_rays))
            for place, which in ray.places:
                outputs[place] = values[which]
        self._report(1.0)
        y = xp.stack(outputs)
        is_finite = bool(backend.to_host(xp.all(xp.isfinite(y))))
        if not all(backend.team.everyone(is_finite)):
            raise overflow(operands.dtype)
        operands.check_linear_at(y)
        return y

    def _zeros(self, columns: int = 1) -> Array:
        return self.backend.zeros(self.operands.shape[0] * columns, self.operands.dtype)

    def _along(self, ray: Ray, done: float, weight: float) -> list[Array]:
        """The result at each fraction of a ray, which is that `weight` of the call's progress."""
        xp = self.backend.xp
        width = self._panel_width(ray)
        parts: list[list[Array]] = []
        for first in range(0, self._columns, width):
            count = min(width, self._columns - first)
            start = done + weight * first / self._columns
            length = weight * count / self._columns
            self.operands.work.report = functools.partial(self._advance, start, length)
            if count == 1:
                parts.append(self._column(ray, first))
            else:
                parts += self._columns_together(ray, first, count)
        if len(self.operands.shape) == 1:
            return parts[0]
        values = []
        for pieces in zip(*parts, strict=True):
            blocks = [piece[:, None] if piece.ndim == 1 else piece for piece in pieces]
            values.append(blocks[0] if len(blocks) == 1 else xp.concat(blocks, axis=1))
        return values

    def _advance(self, start: float, length: float, fraction: float) -> None:
        self._report(start + fraction * length)

    def _column(self, ray: Ray, index: int) -> list[Array]:
        posed = pose(self.operands, column(self.operands, index), ray)
        if posed is None:
            return [self._zeros()] * len(ray.fractions)
        answer = self.answer(posed.problem)
        self._error = max(self._error, max(answer.errors) * 2.0**posed.exponent)
        self._methods[answer.method] = None
        return [times_power_of_two(self.backend, value, posed.exponent) for value in answer.values]

    def _panel_width(self, ray: Ray) -> int:
        """As many columns as the cache holds, if that is forecast to be faster than one by one."""
        operands = self.operands
        operator = operands.operator
        if self._columns < _NARROWEST_PANEL or not operator.multiplies_blocks:
            return 1
        if self.backend.team.size > 1 or operands.work.limit is not None or operands.call.hermitian:
            return 1
        # Reading a dense matrix once for many columns gains more than the cache does.
        width = max(_PANEL_ENTRIES // operator.size, int(operator.entries_per_row) // 8)
        width = min(width, self._columns)
        if width < _NARROWEST_PANEL:
            return 1
        largest = column(operands, int(operands.largest.max(axis=0).argmax()))
        alone = pose(operands, largest, ray)
        together = pose(operands, largest._replace(columns=width), ray)
        if alone is None or together is None:
            return 1
        one = self.solver.choice(alone.problem)
        many = self.solver.choice(together.problem)
        if one is None or many is None:
            return 1
        is_faster = many.time < width * one.time if one.time else one.method.stacks_columns
        if not is_faster:
            return 1
        panels = math.ceil(self._columns / width)
        return math.ceil(self._columns / panels)  # panels of equal width

    def _columns_together(self, ray: Ray, first: int, count: int) -> list[list[Array]]:
        """The values of the whole panel, or else of each column. One that fails is solved alone."""
        panel = self._panel(ray, first, count)
        if panel is not None and panel.passed.all():
            return [panel.values]
        parts = []
        for k in range(count):
            if panel is not None and panel.passed[k]:
                parts.append([value[:, k] for value in panel.values])
            else:
                parts.append(self._column(ray, first + k))
        return parts

    def _panel(self, ray: Ray, first: int, count: int) -> _Panel | None:
        """Columns scaled to one size, as one problem, whose error bounds that of each."""
        operands = self.operands
        backend = self.backend
        xp = backend.xp
        largest = operands.largest[:, first : first + count]
        powers = abs(ray.end) ** np.arange(len(largest))
        is_zero = np.asarray(~largest.any(axis=0))
        units = np.where(is_zero, 1, (powers[:, None] * largest).max(axis=0))
        limit = math.sqrt(np.finfo(operands.dtype).max)
        if is_zero.all() or not (1 / limit < units.min() and units.max() < limit):
            return None

        scales = backend.asarray(units, np.finfo(operands.dtype).dtype)
        sizes = (largest / units).max(axis=1).tolist()
        vectors: list[Array | None] = []
        for vector, size in zip(operands.vectors, sizes, strict=True):
            if vector is None or size == 0:
                vectors.append(None)
            else:
                vectors.append(xp.reshape(vector[:, first : first + count] / scales, (-1,)))
        atols = operands.call.atol / units
        # The panel is √count times as long as a column, and all its error may lie in one.
        rtol = max(operands.rtol / math.sqrt(count), min(operands.rtol, 1e-14))
        posed = pose(operands, Part(vectors, sizes, atols.min(), rtol, count), ray)
        assert posed is not None
        try:
            answer = self.solver.answer(posed.problem)
        except ConvergenceError:
            return None  # the column at fault will say so
        if answer.doubtful:
            return None

        values = [xp.reshape(value, (-1, count)) for value in answer.values]
        norms = backend.to_host(xp.stack([xp.linalg.vector_norm(v, axis=0) for v in values]))
        errors = np.array(answer.errors)
        allowed = SLACK * (atols + self.accepted_rtol * norms)
        is_accurate = (errors[:, None] <= allowed).all(axis=0) & ~is_zero
        if is_accurate.any():
            self._error = max(self._error, float(errors.max() * units[is_accurate].max()))
            self._methods[answer.method] = None
        passed = (is_accurate | is_zero) & np.isfinite(norms).all(axis=0)
        return _Panel([value * scales for value in values], passed)
