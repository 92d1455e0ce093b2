"""Evaluate a call of `phiv`: solve and verify each of its problems, and gather the answers."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._progress import reporting
from ..backend import Array, Operator
from ..backend.registry import resolve_backend
from ..errors import ConvergenceError
from ..linalg.mass import WithMass
from ..linalg.probes import check_hermitian
from .call import PhiCall, PhiResult, PhiStats
from .method import Fixed, Method
from .operands import Operands
from .outputs import InPlace, Observations, Outputs, RayPlaces, States, held_states
from .problem import MANY_OUTPUTS, Answer, Problem, Receiver, overflow
from .reformulation import solve_in_best_form
from .signs import Clipping, clipped, keeping_signs, starts_nonnegative, stays_positive
from .solver import Solver
from .split import Ray, column, pose, pose_columns, rays, times_power_of_two
from .stream import stream
from .verification import SLACK
from .workspace import Claim

#: A panel of columns has up to this many entries, so that its vectors stay in the cache, and a
#: narrower one than the second figure gains nothing over the threaded product with one column.
#: Both move the blocks of benchmarks/expmv.py.
_PANEL_ENTRIES = 2**17
_NARROWEST_PANEL = 4


def evaluate(call: PhiCall) -> PhiResult:
    return evaluated(call)[0]


def evaluated(call: PhiCall) -> tuple[PhiResult, "Evaluation"]:
    backend = resolve_backend(call.backend, call.A, call.mass, *call.vectors)
    with (
        backend.working(),
        Claim(call.workspace) as workspace,
        reporting(call.progress, "phiv") as report,
    ):
        evaluation = Evaluation(Operands(call, backend, workspace), report)
        return evaluation.result(), evaluation


class _Panel(NamedTuple):
    """The answer for several columns that were solved as one problem."""

    #: For each fraction, an array of shape (n, columns).
    values: list[Array]
    #: For each column, whether it is within its tolerance.
    passed: np.ndarray


class _Part(NamedTuple):
    """A stretch of the call's progress from 0 to 1."""

    start: float
    length: float

    def within(self, start: float, length: float) -> "_Part":
        return _Part(self.start + start * self.length, length * self.length)


class Evaluation:
    """Each column on each ray of times is one problem. Columns of like size may share one."""

    def __init__(
        self, operands: Operands, report: Callable[[float], object] = lambda done: None
    ) -> None:
        self.operands = operands
        self.backend = operands.backend
        self.solver = Solver(operands.method)
        #: The relative tolerance by which a panel's columns are judged.
        self.accepted_rtol = operands.rtol
        self._report = report
        self._columns = operands.largest.shape[1]
        self._unchecked_hermitian = operands.call.hermitian
        self._error = 0.0
        self._latest: tuple[Method, Problem] | None = None
        #: The names of those that gave a result, in order.
        self._methods: dict[str, None] = {}

    def answer(self, problem: Problem) -> Answer:
        """The answer for one column, which is within the tolerance."""
        self._check_hermitian(problem.operator, abs(problem.scale))
        answer, method = solve_in_best_form(self.solver, problem, self.operands.method == "auto")
        self._latest = None if method is None else (method, problem)
        return answer

    def _check_hermitian(self, operator: Operator, scale: float) -> None:
        if self._unchecked_hermitian:
            check_hermitian(operator, scale, self.operands.work.spend)
            self._unchecked_hermitian = False

    def fixed(self) -> Fixed | None:
        """What this has done, for any other vector, if it was exp(tA) v and took no decisions."""
        operands = self.operands
        is_plain = len(operands.vectors) == len(operands.shape) == 1 and not operands.times.ndim
        if self._latest is None or not is_plain or operands.observer is not None:
            return None
        method, problem = self._latest
        operator = operands.operator
        if isinstance(operator, WithMass) and operator.has_constraints:
            return None  # each vector has to be checked against them
        with self.backend.working():
            fixed = method.fixed(dataclasses.replace(problem, atol=operands.call.atol))
            if fixed is None or method.name == "direct" or not starts_nonnegative(operands):
                return fixed
            return keeping_signs(operator, fixed)

    def result(self) -> PhiResult:
        times = self.operands.times
        work = self.operands.work
        try:
            y = self._at(times.reshape(-1))
        finally:
            work.report = self._report  # or a cycle would hold the basis until the next collection
        method = "+".join(self._methods) or "direct"
        stats = PhiStats(work.matvecs, work.substeps, self._error, method, work.factorisations)
        return PhiResult(y if times.ndim else y[0, ...], stats)

    def _at(self, times: np.ndarray) -> Array:
        """The results, with the times as the first axis."""
        operands = self.operands
        if not len(times):
            return self.backend.copy(self._at(np.zeros(1))[:0, ...])
        outputs: Outputs
        if operands.observer is None:
            outputs = States(operands, len(times))
        else:
            outputs = Observations(operands, len(times), operands.observer)
            if starts_nonnegative(operands):
                outputs = Clipping(operands.operator, outputs)
        all_rays = rays(times) if self._columns and operands.total_size else []
        if sum(len(ray.places) for ray in all_rays) < len(times):
            moving = {place for ray in all_rays for place, _ in ray.places}
            outputs.put([(k, 0) for k in range(len(times)) if k not in moving], [self._start()])
        for done, ray in enumerate(all_rays):
            part = _Part(done / len(all_rays), 1 / len(all_rays))
            if operands.observer is None:
                self._along(ray, outputs, part)
            else:
                self._observe_along(ray, outputs, part)
        self._report(1.0)
        if operands.observer is None and self._may_be_negative(len(times)):
            return clipped(operands.operator, outputs.array())
        return outputs.array()

    def _may_be_negative(self, count: int) -> bool:
        """Whether an error may have given that sign to an entry that cannot have it."""
        if not self._methods or (count == 1 and self._methods.keys() == {"direct"}):
            return False  # squaring keeps signs
        operands = self.operands
        return starts_nonnegative(operands) and not stays_positive(operands, self._error)

    def _start(self) -> Array:
        start = self.operands.vectors[0]
        return (
            self._zeros(self._columns) if start is None else self.backend.xp.reshape(start, (-1,))
        )

    def _zeros(self, columns: int = 1) -> Array:
        return self.backend.zeros(self.operands.shape[0] * columns, self.operands.dtype)

    def _observe_along(self, ray: Ray, outputs: Outputs, part: _Part) -> None:
        """In one march if that can be vouched for, and otherwise a few times at once, from zero."""
        operands = self.operands
        count = held_states(operands)
        if len(ray.fractions) > count:
            self._check_hermitian(operands.operator, abs(ray.end))
            operands.work.report = functools.partial(self._advance, part)
            answer = stream(operands, self.solver, outputs, ray)
            if answer is not None:
                self._note(answer, max(answer.errors))
                return
        places = RayPlaces(ray)
        pieces = math.ceil(len(ray.fractions) / count)
        for piece in range(pieces):
            fractions = ray.fractions[piece * count : (piece + 1) * count]
            last = fractions[-1]
            shorter = Ray(
                ray.end * last, [s / last for s in fractions], places.of(piece * count, count)
            )
            self._along(shorter, outputs, part.within(piece / pieces, 1 / pieces))

    def _along(self, ray: Ray, outputs: Outputs, part: _Part) -> None:
        xp = self.backend.xp
        work = self.operands.work
        if len(self.operands.shape) == 1:
            work.report = functools.partial(self._advance, part)
            is_many = len(ray.fractions) >= MANY_OUTPUTS
            receiver = InPlace(outputs, ray) if is_many and isinstance(outputs, States) else None
            values = self._column(ray, 0, receiver)
            if values:
                outputs.put(ray.places, values)
            return

        width = self._panel_width(ray)
        groups: list[list[Array]] = []
        for first in range(0, self._columns, width):
            count = min(width, self._columns - first)
            within = part.within(first / self._columns, count / self._columns)
            work.report = functools.partial(self._advance, within)
            if count == 1:
                groups.append(self._column(ray, first))
            else:
                groups += self._columns_together(ray, first, count)
        values = []
        for pieces in zip(*groups, strict=True):
            blocks = [piece[:, None] if piece.ndim == 1 else piece for piece in pieces]
            block = blocks[0] if len(blocks) == 1 else xp.concat(blocks, axis=1)
            values.append(xp.reshape(block, (-1,)))
        outputs.put(ray.places, values)

    def _advance(self, part: _Part, fraction: float) -> None:
        self._report(part.start + fraction * part.length)

    def _note(self, answer: Answer, error: float) -> None:
        self._error = max(self._error, error)
        self._methods[answer.method] = None

    def _column(self, ray: Ray, index: int, receiver: Receiver | None = None) -> list[Array]:
        """The value at each fraction, or none if the `receiver` has them."""
        posed = pose(self.operands, column(self.operands, index), ray)
        if posed is None:
            return [self._zeros()] * len(ray.fractions)
        problem, exponent = posed
        if not exponent:
            problem.receiver = receiver
        answer = self.answer(problem)
        self._note(answer, max(answer.errors) * 2.0**exponent)
        if not exponent:
            return [] if answer.received_norms else answer.values
        values = [times_power_of_two(self.backend, value, exponent) for value in answer.values]
        if not all(math.isfinite(self.backend.largest(value)) for value in values):
            raise overflow(problem.dtype)
        return values

    def _panel_width(self, ray: Ray) -> int:
        """As many columns as the cache holds, if that is forecast to be faster than one by one."""
        operands = self.operands
        operator = operands.operator
        if self._columns < _NARROWEST_PANEL or not operator.multiplies_blocks:
            return 1
        if self.backend.team.size > 1 or operands.work.limit is not None or operands.call.hermitian:
            return 1
        # Reading a dense matrix once for many columns gains more than the cache does.
        entries = _PANEL_ENTRIES * (32 if self.backend.queues_work else 1)  # a GPU's is larger
        width = max(entries // operator.size, int(operator.entries_per_row) // 8)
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
        operands = self.operands
        backend = self.backend
        xp = backend.xp
        columns = pose_columns(operands, ray, first, count)
        if columns is None:
            return None
        try:
            answer = self.solver.answer(columns.problem)
        except ConvergenceError:
            return None  # the column at fault will say so
        if answer.doubtful:
            return None

        units = columns.units
        values = [xp.reshape(value, (-1, count)) for value in answer.values]
        norms = backend.to_host(xp.stack([xp.linalg.vector_norm(v, axis=0) for v in values]))
        errors = np.array(answer.errors)
        allowed = SLACK * (operands.call.atol / units + self.accepted_rtol * norms)
        is_accurate = (errors[:, None] <= allowed).all(axis=0) & ~columns.is_zero
        if is_accurate.any():
            self._note(answer, float(errors.max() * units[is_accurate].max()))
        is_in_range = (norms * units < np.finfo(operands.dtype).max).all(axis=0)
        passed = (is_accurate | columns.is_zero) & is_in_range
        return _Panel([value * columns.scales for value in values], passed)
