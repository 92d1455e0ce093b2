"""The derivative of a batch is that of its steps, which the library takes one step at a time.

The run itself is on the engine, with its fused kernels, and keeps each step's start. The derivative
of a step is the same scheme on the tangent equation, but steps that suit the solution need not suit
that: at an equilibrium any step will do. So each solver chooses the steps for a tangent as well, in
a direction with nothing special about it.

Neither sees a jump of the caller's function that moves with the inputs. Differences of whole solves
in that direction do, and the caller is then warned.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..backend.autodiff import Differentiable, Tensor
from ..batch import BatchResult
from ..batch.ensemble import read_batch
from ..batch.result import observation
from ..errors import warn
from ..ode.call import IvpCall, ends_of
from .bridge import Arguments, Changes, Tape
from .probes import random_like, sizes_of
from .traced.backend import traced

#: The fields that may hold arrays or functions, and have no derivative.
_OPTIONS = "rtol", "atol", "dt", "first_step", "max_step", "t_eval", "breaks"
#: The relative move of the inputs and the rtol of the solves that are differenced, by precision.
_MOVES = {64: 1e-3, 32: 2e-2}
_RTOLS = {64: 1e-8, 32: 1e-5}
#: The second move is this many times shorter, and a solve errs by up to so many tolerances.
_SHORTER = 4
_SOLVE_ERROR = 10
#: Differences that agree to this fraction are believed, where the tangent misses them by this many
#: times their gap, and by the last fraction.
_BELIEVED = 0.1
_MARGIN = 5
_LEAST_MISS = 0.02


class LibraryBatch:
    """A batch on a library's arrays. Once solved with tracked inputs, it is their `Rule`."""

    value: Tensor

    def __init__(self, library: Differentiable, call: IvpCall) -> None:
        self.tape = tape = Tape(library)
        self.engine = tape.engine
        self.traced = traced(library)
        self.given = call
        tape.warn_if_narrowed("y0", call.y0)
        self.y0 = tape.hold(call.y0)
        self.args = Arguments(tape, call.args)
        #: The number of recorded steps before each output.
        self.marks: list[int] = []

    def plain_call(self) -> IvpCall:
        """The call on the engine, with the inputs as they now stand."""
        y0 = read_batch(self.engine, dataclasses.replace(self._call, y0=self.y0.value))
        return dataclasses.replace(self._call, y0=y0)

    def solve(self, call: IvpCall) -> BatchResult:
        """A call that has come from `plain_call`."""
        raise NotImplementedError

    def record(self, call: IvpCall, direction: Changes) -> tuple[BatchResult, Array | None]:
        """The same, keeping its steps. It also gives the tangent, if that could miss a jump."""
        raise NotImplementedError

    def tangents(self, changes: Changes) -> Iterator[Array]:
        """The change in the states at the start, and after each step."""
        raise NotImplementedError

    def gradients(self, arriving: Callable[[int], Array | int]) -> Changes:
        """`arriving(k)` is the cotangent of the outputs that were kept after k steps, or 0."""
        raise NotImplementedError

    def result(self) -> BatchResult:
        tape = self.tape
        given = self.given
        options = tape.options({name: getattr(given, name) for name in _OPTIONS})
        options |= tape.options({"t_span": tuple(ends_of(given.t_span))})
        observe = tape.options({"observe": given.observe})["observe"]
        self._call = dataclasses.replace(given, args=None, backend=self.engine, **options)
        if not tape.tracked:
            with tape.library.working():
                result = self.solve(dataclasses.replace(self.plain_call(), observe=observe))
                return dataclasses.replace(result, y=tape.outward(result.y))
        self._call = dataclasses.replace(self._call, observe=None)
        result, states = tape.solved(self._solve_tracked, lambda _: self)
        return dataclasses.replace(result, y=self._observed(states))

    def _observed(self, states: Tensor) -> Tensor:
        """By the library, which so differentiates the observation too."""
        if self.given.observe is None or not states.shape[-1]:
            return states
        xp = self.traced.xp
        each = xp.unstack(states, axis=-1)
        observe = observation(self.traced, self.given.observe, each[0])
        return xp.stack([observe(state) for state in each], axis=-1)

    def _solve_tracked(self) -> BatchResult:
        engine = self.engine
        direction = {}
        for k, held in enumerate(self.tape.tracked):
            x = engine.asarray(held.value)
            weights = 0.5 + 0.5 * abs(random_like(engine, x, k))
            direction[k] = engine.asarray(sizes_of(engine, x) * weights, engine.dtype_of(x))
        call = self.plain_call()
        if 0 in call.y0.shape:  # type: ignore[union-attr]
            result = self.solve(call)
            tangent = None
        else:
            result, tangent = self.record(call, direction)
        self._states = result.y
        self.value = self.tape.outward(engine.copy(result.y))
        if tangent is not None and 0 not in tangent.shape:
            self._compare_with_differences(call, direction, tangent)
        return result

    @contextlib.contextmanager
    def moved(self, changes: Changes, fraction: float) -> Iterator[None]:
        """Within it the tracked inputs have changed so."""
        tracked = self.tape.tracked
        before = [held.native for held in tracked]
        try:
            for k, change in changes.items():
                moved = self.engine.asarray(tracked[k].value + fraction * change)
                tracked[k].native = self.tape.library.outward(moved)
            yield
        finally:
            for held, native in zip(tracked, before, strict=True):
                held.native = native

    def _compare_with_differences(self, call: IvpCall, direction: Changes, tangent: Array) -> None:
        engine = self.engine
        bits = np.finfo(engine.dtype_of(tangent)).bits
        rtol = _RTOLS[bits]
        atol = engine.to_host(engine.asarray(call.atol)).min(initial=np.inf).item()

        def on_host(states: Array) -> np.ndarray:
            return np.nan_to_num(engine.to_host(states)).reshape(states.shape[0], -1)

        def solved(fraction: float) -> np.ndarray:
            with self.moved(direction, fraction):
                tight: Any = {"rtol": rtol, "atol": atol, "progress": False}
                return on_host(self.solve(dataclasses.replace(self.plain_call(), **tight)).y)

        def norms(x: np.ndarray) -> np.ndarray:
            return np.linalg.norm(x, axis=1)

        move = _MOVES[bits]
        base = solved(0)
        far = (solved(move) - base) / move
        near = (solved(move / _SHORTER) - base) / (move / _SHORTER)
        gaps = norms(far - near)
        noise = _SOLVE_ERROR * norms(rtol * abs(base) + atol) / (move / _SHORTER)
        noise += _SOLVE_ERROR * norms(on_host(self._states) - base)  # at the caller's tolerance
        allowed = _MARGIN * gaps + _LEAST_MISS * norms(near) + noise
        is_wrong = (gaps < _BELIEVED * norms(near)) & (norms(on_host(tangent) - near) > allowed)
        if is_wrong.any():
            warn(
                f"the derivative of member {is_wrong.argmax()} disagrees with differences of whole "
                "solves. A batch has no term for a jump that moves with the state or with args; "
                "smooth the jump, or solve that member alone"
            )

    def jvp(self, tangents: Sequence[Tensor | None]) -> Tensor:
        with self.tape.library.working():
            if not self.marks:
                return self.tape.outward(self.engine.xp.zeros_like(self._states))
            return self.tape.outward(self.tangent_outputs(self.tape.changes(tangents)))

    def tangent_outputs(self, changes: Changes) -> Array:
        xp = self.engine.xp
        marks = set(self.marks)
        kept = {k: change for k, change in enumerate(self.tangents(changes)) if k in marks}
        return xp.stack([kept[k] for k in self.marks], axis=-1)

    def vjp(self, cotangent: Tensor) -> list[Tensor]:
        xp = self.engine.xp
        with self.tape.library.working():
            weights = self.tape.library.inward(cotangent)
            # What a member did not reach is no function of the inputs.
            weights = xp.where(xp.isnan(self._states), xp.zeros_like(weights), weights)
            places: dict[int, list[int]] = {}
            for j, k in enumerate(self.marks):
                places.setdefault(k, []).append(j)

            def arriving(k: int) -> Array | int:
                return sum(weights[..., j] for j in places.get(k, ()))

            return self.tape.gradients(self.gradients(arriving) if places else {})
