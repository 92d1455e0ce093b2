"""The derivative of y(t) = Σ t^l φ_l(tA) v_l, which solves y′ = A y + v_1 + t v_2 + ...

Backwards, the adjoint λ solves λ′ = −Aᴴ λ and jumps by the cotangent at each output. The gradient
of v_l is a moment of λ, and that of A is ∫ λ yᴴ dt. Forwards, the change in y is the upper half of
the same action of [[A, dA], [0, A]] (Higham, Functions of Matrices, 2008, section 3.2).
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import Array, Operator
from ..backend.contract import scalar
from ..errors import ConvergenceError
from ..phi import PhiResult, Workspace, phiv
from ..phi.api import default_rtol
from ..phi.arguments import Ray, rays, read_times
from ..phi.problem import precision, taylor
from . import series
from .functions import length
from .operators import Linear
from .quadrature import NODES, Integral, Panel
from .tape import Changes, Input, Tape, add_to

#: The actions within a derivative are this much tighter than the call, but for rounding.
_INNER_SHARE, _LEAST_UNITS = 0.03, 30
#: The two halves of the block action are brought within this ratio, by at most the second.
_BALANCE, _MOST_RESCALING = 10.0, 1e8


class ActionRule:
    def __init__(
        self, tape: Tape, A: Linear, vectors: list[Input], t: Input, result: PhiResult, options: Any
    ) -> None:
        self._tape, self._engine, self._A, self._inputs, self._t = tape, tape.engine, A, vectors, t
        self.value, self._method = tape.outward(result.y), result.stats.method
        engine, times = tape.engine, read_times(t.value)
        self._times, self._dtype = np.atleast_1d(times), engine.dtype_of(result.y)
        self._y = engine.copy(result.y if times.ndim else result.y[None, ...])
        given = [None if v.native is None else engine.asarray(v.value) for v in vectors]
        self._like = next(v for v in given if v is not None)
        self._vectors = [
            v if v is None else engine.copy(engine.asarray(v, self._dtype)) for v in given
        ]
        self._rtol = options.get("rtol") or default_rtol(self._dtype)
        self._inner = max(_INNER_SHARE * self._rtol, _LEAST_UNITS * precision(self._dtype))
        self._options = {
            key: options[key] for key in ("max_basis_bytes", "backend") if key in options
        }

    @functools.cached_property
    def _operator(self) -> Linear:
        self._A.settle(self._like, self._dtype, (self._like.shape[0],))
        return self._A

    def _act(
        self, A: Any, vectors: Sequence[Any], t: Any, workspace: Workspace | None = None
    ) -> Any:
        """To the inner tolerance, or to the call's own where rounding forbids that."""
        options: dict[str, Any] = self._options | {"workspace": workspace}
        with contextlib.suppress(ConvergenceError):
            return phiv(A, vectors, t, rtol=self._inner, **options).y
        # A result far below its vectors adds as little to the gradient.
        span, engine = float(np.max(np.abs(t))), self._engine
        size = max(
            length(engine, v) * taylor(span, j) for j, v in enumerate(vectors) if v is not None
        )
        return phiv(A, vectors, t, rtol=self._rtol, atol=self._inner * size, **options).y

    def _slopes(self) -> Array:
        """y′ at each time, as an action of its own, since A y would amplify the error of y."""
        A, (first, *others) = self._operator.forward, self._vectors
        if first is not None:
            slope = A.apply(first) if first.ndim == 1 else A.apply_block(first)
            others[:1] = [slope if not others or others[0] is None else slope + others[0]]
        return self._act(A, others, self._times)

    # Backwards

    def pull(self, cotangent: Any) -> list[Any]:
        engine, xp, total = self._engine, self._engine.xp, {}  # type: ignore[var-annotated]
        with engine.working():
            w = xp.reshape(engine.asarray(self._tape.inward(cotangent), self._dtype), self._y.shape)
            if self._t.slot is not None:
                products = xp.reshape(xp.conj(self._slopes()) * w, (len(self._times), -1))
                total[self._t.slot] = xp.sum(products, axis=1)
            for k in np.flatnonzero(self._times == 0).tolist():
                add_to(total, self._inputs[0].gradient(w[k, ...]))
            if self._A.slots or any(v.slot is not None for v in self._inputs):
                for ray in rays(self._times):
                    jumps = [0 * w[0, ...] for _ in ray.fractions]
                    for place, which in ray.places:
                        jumps[which] = jumps[which] + w[place, ...]
                    add_to(total, self._along(ray, jumps))
        return self._tape.gradients(total)

    def _along(self, ray: Ray, jumps: list[Array]) -> Changes:
        """With s from 0 to 1 along the ray."""
        engine, A, end, back = self._engine, self._operator, ray.end, ray.end.conjugate()
        adjoint = A.build(A.adjoint())
        is_plain = len(self._vectors) == len(jumps) == self._like.ndim == 1
        start = self._vectors[0]
        if A.slots and is_plain and start is not None and self._method == "chebyshev":
            found = series.pull(A, adjoint, end, start, jumps[0], self._rtol)
            if found is not None:
                return found[0] | self._inputs[0].gradient(found[1])
        spaces, total = (Workspace(), Workspace()), {}  # type: ignore[var-annotated]

        def sample(panel: Panel) -> tuple[Any, Any]:
            width, vectors = (
                panel.end - panel.start,
                self._restarted(panel.state, end * panel.start),
            )
            states = self._act(A.forward, vectors, end * width * NODES, spaces[0])
            adjoints = self._act(adjoint, [panel.adjoint], back * width * (1 - NODES), spaces[1])
            return tuple([x[k, ...] for k in range(len(NODES))] for x in (states, adjoints))  # type: ignore[return-value]

        integral = Integral(
            engine, functools.partial(self._contract, back), self._rtol, self._inner
        )
        first = 0 * jumps[0] if self._vectors[0] is None else self._vectors[0]
        states = {which + 1: self._y[place, ...] for place, which in ray.places} | {0: first}
        cuts, costate = [0.0, *ray.fractions], 0 * first
        for k in reversed(range(len(jumps))):
            costate, width = costate + jumps[k], cuts[k + 1] - cuts[k]
            if not length(engine, costate):
                continue
            if A.slots:
                integral.add(Panel(cuts[k], cuts[k + 1], states[k], costate), sample)
            for order in range(1, len(self._inputs)):
                # The moments of λ about the interval's start are φ functions.
                later = [(j, v) for j, v in enumerate(self._inputs[order:]) if v.slot is not None]
                if later:
                    moment = self._act(adjoint, [*[None] * order, costate], back * width, spaces[1])
                for j, vector in later:
                    add_to(total, vector.gradient(moment), scalar(taylor(back * cuts[k], j)))  # type: ignore[arg-type]
            costate = self._act(adjoint, [costate], back * width, spaces[1])
        return total | integral.total | self._inputs[0].gradient(costate)

    def _restarted(self, state: Array, now: complex) -> list[Any]:
        forcing = self._vectors[1:]
        shifted = [
            sum(scalar(taylor(now, k)) * v for k, v in enumerate(forcing[j:]) if v is not None)  # type: ignore[arg-type]
            for j in range(len(forcing))
        ]
        return [state, *(None if isinstance(v, int) else v for v in shifted)]

    def _contract(self, factor: complex, s: float, state: Array, adjoint: Array) -> Changes:
        return self._A.pull_states(scalar(factor) * adjoint, state)

    # Forwards

    def push(self, tangents: Sequence[Any]) -> Any:
        engine, xp, changes = self._engine, self._engine.xp, self._tape.changes(tangents)
        with engine.working():
            total, moved = 0 * self._y, [changes.get(v.slot) for v in self._inputs]  # type: ignore[arg-type]
            if any(v is not None for v in moved):
                moved = [v if v is None else engine.asarray(v, self._dtype) for v in moved]
                total = total + self._act(self._operator.forward, moved, self._times)
            if self._t.slot in changes:
                dt = xp.reshape(changes[self._t.slot], (-1, *[1] * self._like.ndim))
                total = total + engine.asarray(dt, self._dtype) * self._slopes()
            if changes.keys() & self._A.slots:
                total = total + self._through_operator(self._operator.push(changes))
        return self._tape.outward(xp.reshape(total, tuple(self.value.shape)))

    def _through_operator(self, change: Any) -> Array:
        engine, xp, size = self._engine, self._engine.xp, self._A.size
        vectors = [v if v is None else xp.concat([0 * v, v]) for v in self._vectors]
        span, weight = float(np.abs(self._times).max()), length(engine, self._y)
        ends = [v for v in (self._y[-1, ...], *self._vectors[:1]) if v is not None]
        apply = change.apply if self._like.ndim == 1 else change.apply_block
        rates = [length(engine, apply(engine.asarray(v))) / (length(engine, v) or 1) for v in ends]
        # One tolerance covers both halves, so the upper is scaled to the size of the lower.
        factor = 1 / (span * max(rates) or span or 1)
        found = self._act(_block(self._A.forward, change, factor), vectors, self._times)[
            :, :size, ...
        ]
        upper = length(engine, found)
        if 0 < upper < weight / _BALANCE:
            with contextlib.suppress(ConvergenceError):
                more = factor * min(weight / upper, _MOST_RESCALING)
                block = _block(self._A.forward, change, more)
                again = phiv(block, vectors, self._times, rtol=self._rtol, **self._options).y
                found, factor = again[:, :size, ...], more
        return found / factor


def _block(A: Operator, change: Operator, factor: float) -> Any:
    """[[A, factor · change], [0, A]], stored if they are, so that any method can take it."""
    xp, size = A.backend.xp, A.size
    matrices = A.host_matrix(), change.host_matrix()
    if matrices[0] is not None:
        a, b = matrices[0], factor * matrices[1]
        if isinstance(a, np.ndarray):
            return np.block([[a, b], [0 * a, a]])
        return scipy.sparse.block_array([[a, b], [None, a]], format="csr")
    return lambda x: xp.concat(
        [A.apply(x[:size]) + factor * change.apply(x[size:]), A.apply(x[size:])]
    )
