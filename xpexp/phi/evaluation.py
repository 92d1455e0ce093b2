"""Solve for each column and each ray of times, and put the answers in order."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array
from ..errors import ConvergenceError
from .arguments import Ray, Request, rays
from .problem import Answer, Problem, overflow
from .solver import Solver
from .verification import SLACK

#: A panel of columns has up to this many entries, so that its vectors stay in the cache.
_PANEL_ENTRIES = 2**17
#: Narrower panels gain nothing over the threaded product with one column.
_NARROWEST = 4


class Evaluation:
    """`solve` gives the checked answer for one column. `options` are those of `Problem`.

    With a `solver`, columns are first tried together. They are judged by `accepted_rtol`, if given.
    """

    def __init__(
        self,
        request: Request,
        solve: Callable[[Problem], Answer],
        solver: Solver | None = None,
        accepted_rtol: float | None = None,
        **options: Any,
    ) -> None:
        self._request, self._solve, self._solver, self._options = request, solve, solver, options
        self._rtol = accepted_rtol or options.get("rtol", 0.0)
        self.error = 0.0
        #: The names of those that gave a result, in order.
        self.methods: dict[str, None] = {}

    def at(self, times: np.ndarray, report: Callable[[float], object] = lambda done: None) -> Array:
        """The results, with the times as the first axis."""
        request, backend, xp = self._request, self._request.backend, self._request.backend.xp
        all_rays, count = list(rays(times)), math.prod(request.shape[1:])
        zero = xp.zeros(request.shape, dtype=backend.native(request.dtype), device=backend.device)
        start = zero if request.vectors[0] is None else request.vectors[0]
        outputs = [zero if time else start for time in times]
        for done, ray in enumerate(all_rays if count else ()):

            def advance(columns: float, done: int = done) -> None:
                report((done + columns / count) / len(all_rays))

            parts, first = [], 0
            width = self._panel_width(ray)
            while first < count:
                last = min(first + width, count)
                request.work.report = lambda s, a=first, b=last: advance(a + s * (b - a))  # type: ignore[misc]
                parts += (
                    self._panel(ray, first, last)
                    if last - first > 1
                    else [self._column(ray, first)]
                )
                first = last
            for place, which in ray.places:
                blocks = [
                    xp.reshape(part[which], (request.shape[0], -1)) if request.shape[0] else zero
                    for part in parts
                ]
                whole = (
                    blocks[0]
                    if len(blocks) == 1 or not request.shape[0]
                    else xp.concat(blocks, axis=1)
                )
                outputs[place] = xp.reshape(whole, request.shape)
        report(1.0)
        if not outputs:
            return zero[None, ...][:0, ...]
        y = xp.stack(outputs)
        if not all(backend.team.everyone(bool(backend.to_host(xp.all(xp.isfinite(y)))))):
            raise overflow(request.dtype)
        return y

    def _column(self, ray: Ray, k: int) -> list[Array]:
        request = self._request
        posed = request.problem(*request.column(k), ray, **self._options)
        if posed is None:
            return [request.backend.zeros(request.shape[0], request.dtype)] * len(ray.fractions)
        answer, shift = self._solve(posed[0]), posed[1]
        self.error = max(self.error, max(answer.errors) * 2.0**shift)
        self.methods[answer.method] = None
        return [request.rescale(value, shift) for value in answer.values]

    def _panel_width(self, ray: Ray) -> int:
        """As many columns as the cache holds, if that is forecast to be faster than one by one."""
        request, solver = self._request, self._solver
        count, operator = request.sizes.shape[1], request.operator
        width = _PANEL_ENTRIES // max(operator.size, 1)
        width = min(
            max(width, int(operator.entries_per_row) // 8), count
        )  # a dense matrix gains most
        alone = request.backend.team.size == 1 and request.work.limit is None
        if solver is None or width < _NARROWEST or not (alone and operator.multiplies_blocks):
            return 1
        vectors, sizes = request.column(int(request.sizes.max(axis=0).argmax()))
        posed = [
            request.problem(vectors, sizes, ray, columns=k, **self._options) for k in (1, width)
        ]
        if posed[0] is None or posed[1] is None:
            return 1
        (method, one), (_, many) = (next(solver.ranked(problem)) for problem, _ in posed)  # type: ignore[misc]
        gains = many < width * one if one else method.stacks_columns
        return -(-count // -(-count // width)) if gains else 1

    def _panel(self, ray: Ray, first: int, last: int) -> list[list[Array]]:
        """Columns of like size as one problem, whose error bounds that of each.

        A column that this does not serve is solved again alone.
        """
        request = self._request
        sizes, count = request.sizes[:, first:last], last - first
        units = (sizes * abs(ray.end) ** np.arange(len(sizes))[:, None]).max(axis=0)
        zeros, limit = np.asarray(~sizes.any(axis=0)), float(np.finfo(request.dtype).max) ** 0.5
        units[zeros] = 1
        good = np.zeros(count, bool)
        if 1 / limit < units.min() and units.max() < limit and not zeros.all():
            good, values = self._stacked(ray, first, units, zeros)
        if good.all():
            return [values]
        return [
            [value[:, k] for value in values] if good[k] else self._column(ray, first + k)
            for k in range(count)
        ]

    def _stacked(
        self, ray: Ray, first: int, units: np.ndarray, zeros: np.ndarray
    ) -> tuple[np.ndarray, list[Array]]:
        request, backend, xp = self._request, self._request.backend, self._request.backend.xp
        count, options = len(units), dict(self._options)
        scales = backend.asarray(units, np.finfo(request.dtype).dtype)
        sizes = (request.sizes[:, first : first + count] / units).max(axis=1).tolist()
        vectors = [
            None
            if v is None or not size
            else xp.reshape(v[:, first : first + count] / scales, (-1,))
            for v, size in zip(request.vectors, sizes, strict=True)
        ]
        atols = options.pop("atol") / units
        options["rtol"] = max(options["rtol"] / math.sqrt(count), min(options["rtol"], 1e-14))
        posed = request.problem(vectors, sizes, ray, atols.min(), count, **options)
        assert posed is not None and self._solver is not None
        try:
            _, answer = next(self._solver.answers(posed[0]))
        except ConvergenceError:  # the column at fault will say so
            return np.zeros(count, bool), []
        if answer.doubtful:
            return np.zeros(count, bool), []
        values = [xp.reshape(value, (-1, count)) for value in answer.values]
        norms = backend.to_host(xp.stack([xp.linalg.vector_norm(v, axis=0) for v in values]))
        errors = np.array(answer.errors)[:, None]
        good = (errors <= SLACK * (atols + self._rtol * norms)).all(axis=0) | zeros
        if (good & ~zeros).any():
            self.error = max(self.error, float(errors.max() * units[good & ~zeros].max()))
            self.methods[answer.method] = None
        return good & np.isfinite(norms).all(axis=0), [value * scales for value in values]
