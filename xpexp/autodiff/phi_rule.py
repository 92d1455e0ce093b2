"""The derivative of y(t) = Σ t^l φ_l(tA) v_l, which solves y′ = A y + v_1 + t v_2 + ...

Backwards, the adjoint λ solves λ′ = −Aᴴ λ and jumps by the cotangent at each output. The gradient
of v_l is a moment of λ, and that of A is ∫ λ yᴴ dt. Forwards, the change in y is the upper half of
the same action of [[A, dA], [0, A]] (Higham, Functions of Matrices, 2008, section 3.2).
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..backend import Array, Operator
from ..backend.autodiff import Tensor
from ..backend.contract import is_scipy_sparse, precision, scalar
from ..errors import ConvergenceError
from ..linalg.convert import working_dtype
from ..phi.call import PhiCall, PhiResult, default_rtol, read_times
from ..phi.evaluation import evaluate
from ..phi.problem import taylor
from ..phi.split import Ray, rays
from ..phi.workspace import Workspace
from ..typing import OperatorLike
from . import dense, series
from .bridge import Changes, Input, Tape, add_to
from .operator import HeldOperator, times
from .probes import length
from .quadrature import NODES, Integral, Panel, Samples

#: The actions within a derivative are this much tighter than the call, down to so many roundings.
_INNER_FRACTION = 0.03
_LEAST_UNITS = 30
#: The two halves of the block action are brought within this ratio, by at most the second.
_BALANCE = 10.0
_MOST_RESCALING = 1e8

#: v_0 to v_p. None stands for zero.
_Vectors = Sequence[Array | None]


class Solved(NamedTuple):
    result: PhiResult
    kept: series.Series | None = None


def by_series(call: PhiCall, A: HeldOperator) -> Solved | None:
    """exp(tA) V for a tracked sparse A, by a short series whose terms then serve the gradient.

    `call` is on the engine. Where this gives None, the solver takes it, or says what is wrong.
    """
    engine = A.engine
    V: Any = call.vectors[0] if len(call.vectors) == 1 else None
    is_block = getattr(V, "ndim", 0) == 2 and V.shape[1] > 1 and V.shape[0] > 0
    is_sparse = is_scipy_sparse(call.A) and bool(A.indices)
    limits = call.max_matvecs, call.spectrum, call.mass, call.solve, call.observe
    is_free = call.method == "auto" and not (call.hermitian or call.progress)
    if not (is_block and is_sparse and is_free and all(x is None for x in limits)):
        return None
    matrix: Any = call.A
    t = read_times(call.t)
    dtype = working_dtype(matrix.dtype, engine.dtype_of(V))
    if t.dtype.kind == "c":
        dtype = np.promote_types(dtype, np.complex64)
    if t.ndim or matrix.shape != (V.shape[0],) * 2 or not np.isfinite(matrix.data).all():
        return None
    A.remember(V, dtype, (V.shape[0],))
    if not series.is_short(A, t.item()):
        return None
    kept = series.Series(A, t.item(), engine.copy(engine.asarray(V, dtype)))
    result = kept.value(call.rtol_in(dtype), call.atol)
    return None if result is None else Solved(result, kept)


class ActionRule:
    def __init__(
        self,
        tape: Tape,
        call: PhiCall,
        A: HeldOperator,
        vectors: list[Input],
        t: Input,
        result: PhiResult,
        kept: series.Series | None = None,
    ) -> None:
        """`kept` is the series that gave the result, if it came from `by_series`."""
        engine = tape.engine
        self._tape = tape
        self._engine = engine
        self._A = A
        self._inputs = vectors
        self._t = t
        self._series = kept
        self._method = result.stats.method
        #: Whether the caller has left the method open.
        self._is_free = call.method in ("auto", "direct")
        self._max_basis_bytes = call.max_basis_bytes
        self.value = tape.outward(result.y)

        given_times = read_times(t.native)
        self._times = np.atleast_1d(given_times)
        self._dtype = engine.dtype_of(result.y)
        self._y = engine.copy(result.y if given_times.ndim else result.y[None, ...])
        given = [None if v.native is None else engine.asarray(v.value) for v in vectors]
        like = next(v for v in given if v is not None)
        self._vectors = [v if v is None else engine.asarray(v, self._dtype) for v in given]
        A.remember(like, self._dtype, (like.shape[0],))

        least = _LEAST_UNITS * precision(self._dtype)
        self._rtol = default_rtol(self._dtype) if call.rtol is None else call.rtol
        if self._rtol == 0:  # atol then says what is wanted
            self._rtol = max(call.atol / max(length(engine, self._y), 1.0), least)
        self._inner_rtol = max(_INNER_FRACTION * self._rtol, least)

    def _phiv(self, A: OperatorLike, vectors: _Vectors, t: Any, **options: Any) -> Array:
        options |= {"backend": self._engine, "max_basis_bytes": self._max_basis_bytes}
        return evaluate(PhiCall(A, tuple(vectors), t, checks_linearity=False, **options)).y

    def _act(
        self, A: OperatorLike, vectors: _Vectors, t: Any, workspace: Workspace | None = None
    ) -> Array:
        """To the inner tolerance, or to the call's own where rounding forbids that."""
        with contextlib.suppress(ConvergenceError):
            return self._phiv(A, vectors, t, rtol=self._inner_rtol, workspace=workspace)
        # A result far below its vectors adds as little to the gradient.
        span = float(np.max(np.abs(t)))
        size = max(
            length(self._engine, v) * taylor(span, j)
            for j, v in enumerate(vectors)
            if v is not None
        )
        atol = self._inner_rtol * size
        return self._phiv(A, vectors, t, rtol=self._rtol, atol=atol, workspace=workspace)

    def _slopes(self) -> Array:
        """y′ at each time, as an action of its own, since A y would amplify the error of y."""
        slope = None if self._series is None else self._series.slope(self._rtol)
        if slope is not None:
            return self._engine.xp.reshape(slope, self._y.shape)
        first, *forcing = self._vectors
        if first is not None:
            slope = times(self._A.forward, first)
            if forcing and forcing[0] is not None:
                slope = slope + forcing[0]
            forcing[:1] = [slope]
        return self._act(self._A.forward, forcing, self._times)

    # Backwards

    def vjp(self, cotangent: Tensor) -> list[Tensor]:
        engine = self._engine
        xp = engine.xp
        total: Changes = {}
        with engine.working():
            self._A.check()
            w = xp.reshape(engine.asarray(self._tape.inward(cotangent), self._dtype), self._y.shape)
            if self._t.index is not None:
                products = xp.reshape(xp.conj(self._slopes()) * w, (len(self._times), -1))
                total[self._t.index] = xp.sum(products, axis=1)
            for k in np.flatnonzero(self._times == 0).tolist():
                add_to(total, self._inputs[0].gradient(w[k, ...]))
            if self._A.indices or any(v.index is not None for v in self._inputs):
                for ray in rays(self._times):
                    jumps = [0 * w[0, ...] for _ in ray.fractions]
                    for place, which in ray.places:
                        jumps[which] = jumps[which] + w[place, ...]
                    add_to(total, self._along(ray, jumps))
        return self._tape.gradients(total)

    def _along(self, ray: Ray, jumps: list[Array]) -> Changes:
        """The gradients from the cotangents at a ray's fractions."""
        A = self._A
        if self._is_free and dense.serves(A, len(jumps)):
            places = {which: place for place, which in ray.places}
            outputs = [
                dense.Output(ray.end * s, self._y[places[k], ...], jumps[k])
                for k, s in enumerate(ray.fractions)
            ]
            exact = dense.vjp(A, self._vectors, outputs, self._rtol)
            if exact is not None:
                total = exact.in_operator
                for vector, gradient in zip(self._inputs, exact.in_vectors, strict=True):
                    total |= vector.gradient(gradient)
                return total
        adjoint = A.build(A.adjoint())
        start = self._vectors[0]
        is_plain = len(self._vectors) == len(jumps) == 1
        if A.indices and is_plain and start is not None and self._method == "chebyshev":
            own = self._series or series.Series(A, ray.end, start)
            found = own.vjp(adjoint, jumps[0], self._rtol)
            if found is not None:
                return found.in_operator | self._inputs[0].gradient(found.in_vector)
        return self._by_quadrature(ray, jumps, adjoint)

    def _by_quadrature(self, ray: Ray, jumps: list[Array], adjoint: Operator) -> Changes:
        """With s from 0 to 1 along the ray, on which λ goes back by the conjugate of its end."""
        A = self._A
        back = ray.end.conjugate()
        forward_workspace = Workspace()
        adjoint_workspace = Workspace()

        def sample(panel: Panel) -> Samples:
            width = panel.end - panel.start
            vectors = self._restarted(panel.state, ray.end * panel.start)
            states = self._act(A.forward, vectors, ray.end * width * NODES, forward_workspace)
            earlier = back * width * (1 - NODES)
            adjoints = self._act(adjoint, [panel.adjoint], earlier, adjoint_workspace)
            nodes = range(len(NODES))
            return Samples([states[k, ...] for k in nodes], [adjoints[k, ...] for k in nodes])

        def integrand(s: float, state: Array, costate: Array) -> Changes:
            return A.vjp_of_states(scalar(back) * costate, state)

        integral = Integral(self._engine, integrand, self._rtol, self._inner_rtol)
        costate = 0 * jumps[0]
        states = {which + 1: self._y[place, ...] for place, which in ray.places}
        states[0] = costate if self._vectors[0] is None else self._vectors[0]
        cuts = [0.0, *ray.fractions]
        total: Changes = {}
        for k in reversed(range(len(jumps))):
            costate = costate + jumps[k]
            if not length(self._engine, costate):
                continue
            if A.indices:
                integral.add(Panel(cuts[k], cuts[k + 1], states[k], costate), sample)
            t = back * (cuts[k + 1] - cuts[k])
            for order in range(1, len(self._inputs)):
                # The moments of λ about the interval's start are φ functions.
                later = [(j, v) for j, v in enumerate(self._inputs[order:]) if v.index is not None]
                if later:
                    moment = self._act(adjoint, [*[None] * order, costate], t, adjoint_workspace)
                    for j, vector in later:
                        add_to(total, vector.gradient(moment), scalar(taylor(back * cuts[k], j)))
            costate = self._act(adjoint, [costate], t, adjoint_workspace)
        return total | integral.total | self._inputs[0].gradient(costate)

    def _restarted(self, state: Array | None, now: complex) -> _Vectors:
        """The vectors of the same problem from that state at the time `now`."""
        vectors = [state]
        for j in range(1, len(self._vectors)):
            terms = [
                scalar(taylor(now, k)) * v for k, v in enumerate(self._vectors[j:]) if v is not None
            ]
            vectors.append(sum(terms[1:], terms[0]) if terms else None)
        return vectors

    # Forwards

    def jvp(self, tangents: Sequence[Tensor | None]) -> Tensor:
        engine = self._engine
        xp = engine.xp
        changes = self._tape.changes(tangents)
        with engine.working():
            self._A.check()
            total = 0 * self._y
            moved = [
                engine.asarray(changes[v.index], self._dtype) if v.index in changes else None
                for v in self._inputs
            ]
            if any(v is not None for v in moved):
                total = total + self._act(self._A.forward, moved, self._times)
            if self._t.index in changes:
                dt = xp.reshape(changes[self._t.index], (-1, *[1] * (self._y.ndim - 1)))
                total = total + engine.asarray(dt, self._dtype) * self._slopes()
            change = self._A.jvp(changes)
            if change is not None:
                total = total + self._through_operator(change)
        return self._tape.outward(xp.reshape(total, tuple(self.value.shape)))

    def _through_operator(self, change: Operator) -> Array:
        """One tolerance covers both halves, so the upper is scaled to the size of the lower."""
        engine = self._engine
        size = self._A.size
        vectors = [v if v is None else engine.xp.concat([0 * v, v]) for v in self._vectors]
        span = float(np.abs(self._times).max())
        ends = [engine.asarray(v) for v in (self._y[-1, ...], self._vectors[0]) if v is not None]
        rate = max(length(engine, times(change, v)) / (length(engine, v) or 1) for v in ends)
        factor = 1 / (span * rate or span or 1)
        block = _block(self._A.forward, change, factor)
        upper = self._act(block, vectors, self._times)[:, :size, ...]
        lower_norm = length(engine, self._y)
        upper_norm = length(engine, upper)
        if 0 < upper_norm < lower_norm / _BALANCE:
            larger = factor * min(lower_norm / upper_norm, _MOST_RESCALING)
            block = _block(self._A.forward, change, larger)
            with contextlib.suppress(ConvergenceError):
                again = self._phiv(block, vectors, self._times, rtol=self._rtol)
                return again[:, :size, ...] / larger
        return upper / factor


def _block(A: Operator, change: Operator, factor: float) -> OperatorLike:
    """[[A, factor · change], [0, A]], stored if they are, so that any method can take it."""
    matrix = A.host_matrix()
    if isinstance(matrix, np.ndarray):
        return np.block([[matrix, factor * change.host_matrix()], [0 * matrix, matrix]])
    if matrix is not None:
        blocks = [[matrix, factor * change.host_matrix()], [None, matrix]]
        return scipy.sparse.block_array(blocks, format="csr")

    def product(x: Array) -> Array:
        upper = x[: A.size]
        lower = x[A.size :]
        return A.backend.xp.concat([A.apply(upper) + factor * change.apply(lower), A.apply(lower)])

    return product
