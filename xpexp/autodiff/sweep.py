"""`propagate` for a batch of a library's arrays, and its rule: see `recorded`.

A step is a function of the state, the matrices and the values of the caller's functions, and those
values are differentiated apart, since the functions take the time as a number.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array
from ..backend.autodiff import Differentiable, Tensor
from ..batch import BatchResult
from ..batch.generator import Generator, exponents
from ..batch.magnus import Piece
from ..batch.piecewise import PiecewiseSweep
from ..batch.sweep import Sweep, advanced, refuse_options
from ..linalg.convert import is_function
from ..ode.call import IvpCall
from ..ode.systems.linear import terms_of
from .bridge import Changes, Input, add_to
from .function import Function
from .probes import random_like
from .recorded import LibraryBatch

#: The size of a change in A is taken from this many times.
_SIZE_SAMPLES = 64
#: The arguments are moved by this fraction to see how the functions change with them.
_MOVE = 1e-2


class _Term(NamedTuple):
    #: None if the function gives the matrices.
    matrices: Input | None
    #: None for 1.
    function: Function | None


class _Step(NamedTuple):
    piece: Piece
    y: Array
    is_alive: np.ndarray


class _Recorded(Sweep):
    def __init__(self, call: IvpCall, marks: list[int]) -> None:
        super().__init__(call)
        self.steps: list[_Step] = []
        self._marks = marks

    def on_piece(self, piece: Piece, y: Array, is_alive: np.ndarray) -> None:
        self.steps.append(_Step(piece, y, is_alive))

    def on_output(self) -> None:
        self._marks.append(len(self.steps))


class LibrarySweep(LibraryBatch):
    def __init__(self, library: Differentiable, call: IvpCall) -> None:
        super().__init__(library, call)
        refuse_options(call)
        if is_function(call.A):
            self._terms = [self._term(None, call.A)]
        else:
            self._terms = [self._term(self.tape.hold(A), f) for A, f in terms_of(call.A)]
        #: What stands for the state, which the functions do not take.
        self._nothing = self.engine.zeros(1, np.float32)

    def _term(self, matrices: Input | None, f: Callable[..., Any] | None) -> _Term:
        if f is None:
            return _Term(matrices, None)
        function = Function(self.tape, lambda t, _, *args: f(t, *args), self.args, "a coefficient")
        return _Term(matrices, function)

    def plain_call(self) -> IvpCall:
        A: Any = []
        for matrices, function in self._terms:
            of_time = function and functools.partial(function, y=self._nothing)
            if matrices is None:
                A = of_time
            else:
                A.append(matrices.value if of_time is None else (matrices.value, of_time))
        return dataclasses.replace(super().plain_call(), A=A)

    def solve(self, call: IvpCall) -> BatchResult:
        return PiecewiseSweep(call).run()

    def record(self, call: IvpCall, direction: Changes) -> tuple[BatchResult, Array | None]:
        y0: Any = call.y0
        if call.dt is None and y0.ndim in (2, 3):
            call = dataclasses.replace(call, stops=self._steps_for_tangent(call, direction))
        run = _Recorded(call, self.marks)
        result = run.run()
        self._steps = run.steps
        self._generator = run.generator
        self._shape = tuple(y0.shape)
        if not self.args.indices:
            return result, None
        for term in self._terms:
            if term.function is not None:
                points = [(t, self._nothing) for t in run.generator.probes]
                term.function.check_in_parameters(*points[1])
                term.function.remember(points)
        return result, self.tangent_outputs(direction) if self.marks else None

    def _steps_for_tangent(self, call: IvpCall, direction: Changes) -> list[float]:
        """Those of a system in which each tracked input has changed A by about 1 / span."""
        engine = self.engine
        xp = engine.xp
        y0: Any = call.y0
        generator = Generator(engine, call, y0)
        span = call.span
        times = span.start + (np.arange(_SIZE_SAMPLES) + 0.618) / _SIZE_SAMPLES * (
            span.end - span.start
        )
        moves = [{k: direction[k]} for k in self.args.indices]

        def varied(j: int, t: float, scales: Sequence[float]) -> Array:
            base = generator.term_values(j, [t])
            total = base
            for move, scale in zip(moves, scales, strict=True):
                if scale:
                    with self.moved(move, _MOVE):
                        total = total + scale * (generator.term_values(j, [t]) - base)
            return total[0, ...]

        def largest(x: Array) -> float:
            entries = xp.reshape(xp.where(xp.isfinite(x), x, xp.zeros_like(x)), (-1,))
            return engine.largest(engine.asarray(entries))

        A: Any = []
        unit = 1 / (y0.shape[1] * span.length or 1.0)
        for j, (term, matrices) in enumerate(zip(self._terms, generator.matrices, strict=True)):
            size = 1.0
            scales = []
            if term.function is not None:
                base = generator.term_values(j, times.tolist())
                size = largest(base) or 1.0
                reach = unit if matrices is None else unit / (largest(matrices) or 1.0)
                for move in moves:
                    with self.moved(move, _MOVE):
                        change = largest(generator.term_values(j, times.tolist()) - base)
                    scales.append(reach / change if change else 0.0)
            of_time = functools.partial(varied, j, scales=scales)
            if term.matrices is None or matrices is None:
                A = of_time
                continue
            if term.matrices.index is not None:
                matrices = matrices + (unit / size) * random_like(engine, matrices, j)
            if term.function is None:
                A.append(matrices)
            else:
                A.append((matrices, lambda t, f=of_time: f(t)[:, 0, 0]))

        start = random_like(engine, engine.asarray(y0, generator.dtype))
        other: Any = {"t_eval": None, "progress": False, "scans": False, "atol": 0.0}
        if call.rtol == 0:
            other["rtol"] = None
        longest = min(call.step_lengths.longest, span.length / 8 or 1.0)
        ends = _Ends(dataclasses.replace(call, A=A, y0=start, max_step=longest, **other))
        ends.run()
        return ends.times

    def _derivatives(self, adjoint: bool) -> Callable[[_Step], Callable[..., Any]]:
        """For a step, the derivative of its end in its start, the matrices and the values."""
        for term in self._terms:
            if term.function is not None:
                term.function.check_unchanged()
        engine = self.engine
        library = self.tape.library
        traced = self.traced
        generator = self._generator

        def advance(_: float, moving: tuple[Tensor, ...], fixed: tuple[Tensor, ...]) -> Tensor:
            weights, is_alive = fixed
            y, *rest = moving
            given = iter(rest)
            matrices = [None if term.matrices is None else next(given) for term in self._terms]
            values = [None if term.function is None else next(given) for term in self._terms]
            found = exponents(traced, weights, matrices, values)
            if is_alive is not None:
                found = [traced.xp.where(is_alive, x, traced.xp.zeros_like(x)) for x in found]
            return advanced(traced, found, y)

        derivative = library.derivative(advance, adjoint)
        stored = [x for x in generator.matrices if x is not None]

        def of_step(step: _Step) -> Callable[..., Any]:
            xp = engine.xp
            values = [x for x in step.piece.values if x is not None]
            weights = library.outward(engine.asarray(step.piece.weights, generator.dtype))
            is_alive = None
            if not step.is_alive.all():
                is_alive = library.outward(engine.asarray(step.is_alive[:, None, None]))
                values = [xp.where(xp.isfinite(x), x, xp.zeros_like(x)) for x in values]
            return derivative(0.0, (step.y, *stored, *values), (weights, is_alive))

        return of_step

    def _like(self, change: Array | None, x: Array) -> Array:
        """A change in the shape and dtype of `x`. None is zero."""
        engine = self.engine
        if change is None:
            return engine.xp.zeros_like(x)
        change = engine.xp.reshape(engine.asarray(change, engine.dtype_of(x)), (-1, *x.shape[1:]))
        return engine.copy(engine.xp.broadcast_to(change, x.shape))

    def _pairs(self) -> list[tuple[Input, Array]]:
        """Each stored term's input and its matrices."""
        pairs = zip(self._terms, self._generator.matrices, strict=True)
        return [(term.matrices, x) for term, x in pairs if term.matrices and x is not None]

    def _sampled(self, piece: Piece) -> list[tuple[Function, Array]]:
        """Each function and its values."""
        pairs = zip(self._terms, piece.values, strict=True)
        return [(term.function, x) for term, x in pairs if term.function and x is not None]

    def tangents(self, changes: Changes) -> Iterator[Array]:
        engine = self.engine
        xp = engine.xp
        of_step = self._derivatives(adjoint=False)
        of_matrices = [self._like(changes.get(held.index), x) for held, x in self._pairs()]  # type: ignore[arg-type]
        states = engine.asarray(np.zeros(self._shape), self._generator.dtype)
        z = self._like(changes.get(self.y0.index), states)  # type: ignore[arg-type]
        yield z
        for step in self._steps[: self.marks[-1]]:
            of_values = []
            for function, values in self._sampled(step.piece):
                each = [function.jvp(t, self._nothing, changes) for t in step.piece.times]
                of_values.append(xp.stack([self._like(x, values[0, ...]) for x in each]))
            z = of_step(step)((xp.reshape(z, step.y.shape), *of_matrices, *of_values))
            yield xp.reshape(z, self._shape)

    def gradients(self, arriving: Callable[[int], Array | int]) -> Changes:
        engine = self.engine
        xp = engine.xp
        of_step = self._derivatives(adjoint=True)
        pairs = self._pairs()
        total: Changes = {}
        costate = engine.asarray(np.zeros(self._shape), self._generator.dtype)
        for k in range(self.marks[-1], 0, -1):
            step = self._steps[k - 1]
            costate, *found = of_step(step)(xp.reshape(costate + arriving(k), step.y.shape))
            costate = xp.reshape(costate, self._shape)
            for (held, _), gradient in zip(pairs, found, strict=False):
                add_to(total, held.gradient(gradient))
            sampled = self._sampled(step.piece)
            for (function, _), gradients in zip(sampled, found[len(pairs) :], strict=True):
                for t, gradient in zip(step.piece.times, xp.unstack(gradients), strict=True):
                    add_to(total, function.vjp(t, self._nothing, gradient))
        add_to(total, self.y0.gradient(costate + arriving(0)))
        return total


class _Ends(Sweep):
    """A run that is made for the times at which its steps end."""

    def __init__(self, call: IvpCall) -> None:
        super().__init__(call)
        self.times: list[float] = []

    def on_piece(self, piece: Piece, y: Array, is_alive: np.ndarray) -> None:
        self.times.append(self.t)
