"""`solve_ivp` for a batch of a library's arrays, and its rule: see `recorded`."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend import Array
from ..backend.autodiff import Differentiable, Tensor
from ..batch import BatchResult
from ..batch.ensemble import Ensemble, check_options
from ..batch.equation import Equation
from ..batch.rosenbrock import Point, Rosenbrock
from ..ode.call import IvpCall
from .bridge import Arguments, Changes, add_to
from .function import Function
from .recorded import LibraryBatch


class _Timed:
    """`Arguments` with the members' times before them, since a `Function` takes one number as t."""

    def __init__(self, args: Arguments) -> None:
        self._args = args
        self.indices = args.indices
        self.times: Tensor = None

    @property
    def arrays(self) -> tuple[Tensor, ...]:
        return *self._args.arrays, self.times

    def rebuilt(self, arrays: Sequence[Tensor]) -> Sequence[Any]:
        return arrays[-1], *self._args.rebuilt(arrays[:-1])


class _Step(NamedTuple):
    #: The states before it, in the caller's shape.
    y: Array
    t: Array
    #: Zero for a member that did not move.
    h: Array
    window: Array


class _Recorded(Ensemble):
    """A run whose members are each a state and its tangent, along the second axis."""

    def __init__(self, call: IvpCall, time_dtype: np.dtype, marks: list[int]) -> None:
        super().__init__(call, time_dtype)
        self.steps: list[_Step] = []
        self._marks = marks

    def on_step(self, start: Point, ends: Array, is_accepted: Array) -> None:
        backend = self.equation.backend
        h = backend.xp.where(is_accepted, ends, start.t) - start.t
        y = backend.copy(self.equation.decode(start.y)[:, 0, ...])
        self.steps.append(_Step(y, start.t, h, self.equation.window))

    def on_output(self) -> None:
        self._marks.append(len(self.steps))


class LibraryEnsemble(LibraryBatch):
    def __init__(self, library: Differentiable, call: IvpCall) -> None:
        self._scheme = check_options(call)
        super().__init__(library, call)
        self._timed = _Timed(self.args)
        self._aids = self.tape.options(
            {"jac": self.args.bound(call.jac), "dfdt": self.args.bound(call.dfdt)}
        )
        fun = call.fun
        assert fun is not None

        def with_times(_: float, y: Tensor, t: Tensor, *args: object) -> Tensor:
            return fun(t, y, *args)

        self._fun = Function(self.tape, with_times, cast(Arguments, self._timed), "fun")
        self._has_jacobian: bool | None = None

    def _at(self, t: Array) -> Function:
        self._timed.times = self.tape.library.outward(t)
        return self._fun

    def _rates(self, t: Array, y: Array) -> Array:
        return self._at(t)(0.0, y)

    def _jacobians(self, t: Array, y: Array) -> Array:
        """The members are independent, so one product gives the same row of every Jacobian."""
        engine = self.engine
        xp = engine.xp
        product = self._at(t).adjoint(0.0, y)
        members = y.shape[0]
        units = engine.asarray(np.eye(math.prod(y.shape[1:])), engine.dtype_of(y))
        rows = []
        for unit in xp.unstack(units):
            cotangent = engine.copy(xp.broadcast_to(xp.reshape(unit, y.shape[1:]), y.shape))
            rows.append(xp.reshape(product(cotangent), (members, -1)))
        return xp.stack(rows, axis=1)

    def _prepared(self, y0: Array, start: float) -> Array:
        """The times at the start, in the precision of the states, which the library expects."""
        self._time_dtype = np.finfo(self.engine.dtype_of(y0)).dtype
        return self.engine.asarray(np.full(y0.shape[0], start), self._time_dtype)

    def solve(self, call: IvpCall) -> BatchResult:
        y0: Any = call.y0
        t = self._prepared(y0, call.span.start)
        aids = dict(self._aids)
        if self._has_jacobian is None:
            # The derivative of a complex function need not be a complex matrix.
            is_wanted = aids["jac"] is None and self.engine.dtype_of(y0).kind != "c"
            self._has_jacobian = is_wanted and 0 not in y0.shape and self._at(t).has_jacobian(0, y0)
        if self._has_jacobian:
            aids["jac"] = self._jacobians
        return Ensemble(dataclasses.replace(call, fun=self._rates, **aids), self._time_dtype).run()

    def record(self, call: IvpCall, direction: Changes) -> tuple[BatchResult, Array | None]:
        engine = self.engine
        xp = engine.xp
        y0: Any = call.y0
        dtype = engine.dtype_of(y0)
        start = self._prepared(y0, call.span.start)
        # Whatever is wrong with the call itself is said of the caller's own shapes.
        plain = dataclasses.replace(call, fun=self._rates, jac=None, dfdt=None)
        self._equation = Equation(engine, plain, y0, self._time_dtype)
        self._equation.rhs(start, self._equation.encode(y0))
        self._at(start).check_in_state(0, y0)
        self._at(start).check_in_parameters(0, y0)

        def with_tangent(t: Array, pairs: Array) -> Array:
            y, z = (engine.copy(part) for part in xp.unstack(pairs, axis=1))
            fun = self._at(t)
            change = fun.jacobian(0.0, y)(z)
            forcing = fun.jvp(0.0, y, direction)
            if forcing is not None:
                change = change + forcing
            return xp.stack([engine.asarray(x, dtype) for x in (fun(0.0, y), change)], axis=1)

        def paired(tolerance: Any) -> Array:
            values = engine.asarray(tolerance)
            return xp.broadcast_to(values, y0.shape)[:, None, ...] if values.ndim else values

        both = dataclasses.replace(
            call,
            fun=with_tangent,
            y0=xp.stack([y0, self._start_of(direction, y0)], axis=1),
            rtol=paired(call.rtol),
            atol=paired(call.atol),
            jac=None,
            dfdt=None,
        )
        run = _Recorded(both, self._time_dtype, self.marks)
        result = run.run()
        self._steps = run.steps
        self._y0 = y0
        self._last = engine.asarray(result.t_reached, self._time_dtype)
        self._at(self._last).remember([(0.0, y) for y in [y0, *(s.y for s in run.steps[-1:])]])
        states, tangent = xp.unstack(result.y, axis=1)
        return dataclasses.replace(result, y=states), tangent

    def _start_of(self, changes: Changes, y0: Array) -> Array:
        if self.y0.index not in changes:
            return self.engine.xp.zeros_like(y0)
        return self.engine.asarray(changes[self.y0.index], self.engine.dtype_of(y0))

    def _derivatives(self, adjoint: bool) -> Callable[[_Step], Callable[..., Any]]:
        """For a step, the derivative of its end in its start and in the tracked arguments."""
        self._at(self._last).check_unchanged()
        library = self.tape.library
        # The derivative of a differenced Jacobian is as good as the difference.
        equation = self._equation.on(self.traced)
        stepper = Rosenbrock(equation, self._scheme)
        fun: Any = self.given.fun
        count = len(self.args.indices)

        def advance(_: float, moving: tuple[Tensor, ...], fixed: tuple[Tensor, ...]) -> Tensor:
            t, h, equation.window, *others = fixed
            args = self.args.rebuilt([*moving[1:], *others])
            equation.fun = lambda t, y: self.tape.gathered(fun(t, y, *args))
            y = equation.encode(moving[0])
            return equation.decode(stepper.advance(Point(t, y, equation.rhs(t, y)), h))

        derivative = library.derivative(advance, adjoint)
        arrays = self.args.arrays
        parameters = tuple(map(library.inward, arrays[:count]))

        def of_step(step: _Step) -> Callable[..., Any]:
            fixed = (*map(library.outward, step[1:]), *arrays[count:])
            return derivative(0.0, (step.y, *parameters), fixed)

        return of_step

    def tangents(self, changes: Changes) -> Iterator[Array]:
        of_step = self._derivatives(adjoint=False)
        tracked = self.tape.tracked
        moves = [changes.get(k, 0 * tracked[k].value) for k in self.args.indices]
        z = self._start_of(changes, self._y0)
        yield z
        for step in self._steps[: self.marks[-1]]:
            z = of_step(step)((z, *moves))
            yield z

    def gradients(self, arriving: Callable[[int], Array | int]) -> Changes:
        of_step = self._derivatives(adjoint=True)
        total: Changes = {}
        costate = self.engine.xp.zeros_like(self._y0)
        for k in range(self.marks[-1], 0, -1):
            costate, *found = of_step(self._steps[k - 1])(costate + arriving(k))
            add_to(total, dict(zip(self.args.indices, found, strict=True)))
        add_to(total, self.y0.gradient(costate + arriving(0)))
        return total
