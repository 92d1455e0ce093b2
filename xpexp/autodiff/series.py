"""The gradient of exp(tA) v in A where a Chebyshev series serves, at a few times its cost.

With u_k = F_k(tA) v and the coefficients c_k, Clenshaw's recurrence for exp(tA)ᴴ w has the vectors
b_k, and the derivative of the polynomial is Σ b_{k+1} u_kᴴ. A divided difference of the
exponential is approximated by that of its series, so this errs by at most the series' tail with
each term multiplied by k².

A block of columns is one vector of I ⊗ A. Where its series is short, that gives the value as well,
and its terms are kept for the gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array, Operator, Term
from ..backend.contract import precision
from ..linalg.field_of_values import ESTIMATE_PRODUCTS
from ..linalg.operators import Stacked
from ..phi.call import PROMISE, PhiResult, PhiStats
from ..phi.methods.chebyshev.ellipse import enclose, expansion, radius, tail_sums
from ..phi.methods.chebyshev.method import MARGIN
from ..phi.methods.chebyshev.series import Recurrence
from ..phi.problem import Problem
from .bridge import Changes, add_to
from .operator import HeldOperator
from .probes import flat

#: On the ellipse, no term of the derivative exceeds this many times its coefficient's bound.
_TERM_BOUND = 4.0
#: Until they are known, the results are guessed to be a tenth of their vectors.
_GUESSED_DECAY = 0.1
#: The vectors u_k are kept for a stretch of √k at a time, or of this many, which share a pass.
_LEAST_STRETCH = 24
#: A series is short if ‖tA‖ is at most this. It is for speed, and moves benchmarks/traced.py.
_SHORT_NORM = 30.0
#: Its terms are kept if they have at most this many entries in all. It bounds the memory.
_KEPT_ENTRIES = 2**25
#: On the ellipse a term is at most twice as long as v. Beyond this, the ellipse is too small.
_BOUNDED = 3.0
_ATTEMPTS = 5


class Gradients(NamedTuple):
    in_operator: Changes
    in_vector: Array


class Series:
    """That of one vector or block, which is flat."""

    def __init__(self, A: HeldOperator, t: complex, v: Array) -> None:
        self._A = A
        self._engine = engine = A.engine
        self._v = flat(engine, v)
        self._columns = self._v.shape[0] // A.size
        self._forward = self._stacked(A.forward)
        problem = Problem(A.forward, 1.0, [None], [1.0], 0.0)
        estimate = problem.field_of_values(ESTIMATE_PRODUCTS)
        ellipse = enclose(estimate.points(t, MARGIN), A.dtype.kind != "c")
        table = expansion(ellipse, 0, (1.0,), A.dtype).table
        self._coefficients = table[:, 0]
        self._radius = radius(ellipse)
        self._reach = (abs(ellipse.center) + 2 * self._radius) / abs(t)
        self._recurrence = Recurrence(self._forward, t, ellipse, self._v, table)
        k = np.arange(len(table))
        self._on_ellipse = _TERM_BOUND * abs(self._coefficients) * (1 + k**2 / self._radius)
        #: The two vectors from which each stretch starts, earlier first. Or all of its vectors.
        self._starts: dict[range, list[Array]] = {}

    def _stacked(self, operator: Operator) -> Operator:
        return operator if self._columns == 1 else Stacked(operator, self._columns)

    def _degree(self, bounds: np.ndarray, allowed: float) -> int | None:
        """The next at which the tail is within that, if the table reaches so far."""
        enough = tail_sums(bounds[:, None])[:, 0] <= allowed
        degree = max(int(enough.argmax()), self._recurrence.degree + 1, 2)
        return degree if enough.any() and degree < len(bounds) else None

    def _advance(self, degree: int) -> None:
        recurrence = self._recurrence
        copy = self._engine.copy
        length = max(math.isqrt(degree), _LEAST_STRETCH)
        keeps_all = self._columns > 1 and degree * self._forward.size <= _KEPT_ENTRIES
        for first in range(recurrence.degree, degree, length):
            stretch = range(first, min(first + length, degree))
            kept = self._starts[stretch] = [copy(recurrence.previous), copy(recurrence.current)]
            for k in stretch[1:] if keeps_all else ():
                recurrence.advance(k)
                kept.append(copy(recurrence.current))
            recurrence.advance(stretch.stop)

    def _plain_error(self) -> float:
        """That of the sum relative to ‖v‖, for terms that are bounded."""
        sizes = abs(self._coefficients)
        rounding = precision(self._A.dtype) * sizes.sum() * (1 + 0.1 * self._radius)
        return float(_BOUNDED * sizes[self._recurrence.degree + 1 :].sum() + rounding)

    def value(self, rtol: float, atol: float) -> PhiResult | None:
        """None unless each column is within its tolerance."""
        engine = self._engine
        recurrence = self._recurrence
        degree = self._degree(self._on_ellipse, rtol * _GUESSED_DECAY**2)
        if degree is None:
            return None
        self._advance(degree)
        vectors = self._v, recurrence.sums[0], recurrence.current, recurrence.previous
        blocks = [engine.xp.reshape(x, (-1, self._columns)) for x in vectors]
        ones = engine.zeros(self._A.size, np.finfo(self._A.dtype).dtype) + 1
        squares = [ones @ abs(x) ** 2 for x in blocks]
        start, result, *last = np.sqrt(engine.to_host(engine.xp.stack(squares)), dtype=float)
        errors = self._plain_error() * start
        # Squares that are near underflow have lost their digits.
        least = float(np.finfo(self._A.dtype).smallest_normal) ** 0.25
        passes = (np.max(last, axis=0) <= _BOUNDED * start) & (start > least)
        passes &= (errors <= atol + rtol * result) & np.isfinite(start + result)
        if not passes.all():
            return None
        stats = PhiStats(degree * self._columns, 1, float(errors.max()), "chebyshev")
        return PhiResult(engine.copy(blocks[1]), stats)

    def slope(self, rtol: float) -> Array | None:
        """A exp(tA) v, if the sum is so accurate that a product with A keeps the tolerance."""
        engine = self._engine
        recurrence = self._recurrence
        slope = self._forward.apply(engine.copy(recurrence.sums[0]))
        start, size, *last = engine.norms([self._v, slope, recurrence.current, recurrence.previous])
        is_accurate = self._reach * self._plain_error() * start <= rtol * size
        return slope if is_accurate and max(last) <= _BOUNDED * start else None

    def _backward(self, adjoint: Operator, w: Array) -> Gradients:
        engine = self._engine
        A = self._A
        size = self._forward.size
        alpha = self._recurrence.alpha
        beta = self._recurrence.beta
        gamma = self._recurrence.gamma
        # A step overwrites its earlier vector, so it is given a new one that holds the factor γ.
        no_sums = engine.block(0, size, A.dtype), engine.zeros(0, A.dtype)
        forward_term = Term(alpha, beta, 1.0, *no_sums)
        adjoint_term = Term(alpha.conjugate(), beta.conjugate(), 1.0, *no_sums)
        scaled = (self._coefficients * alpha).conj()  # so that b carries the factor of A in u_k
        b = [engine.zeros(size, A.dtype), engine.combine([scaled[self._recurrence.degree]], [w])]
        total: Changes = {}
        for stretch, start in reversed(self._starts.items()):
            u = list(start)
            for k in stretch[len(start) - 2 : -1]:
                earlier = engine.combine([gamma(k)], [u[-2]])
                u.append(self._forward.recur(u[-1], earlier, forward_term))
            b = b[-2:]
            for k in reversed(stretch):
                rest = engine.combine([gamma(k + 1), scaled[k]], [b[-2], w])
                b.append(adjoint.recur(b[-1], rest, adjoint_term))
            add_to(total, A.vjp_of_blocks(b[1:-1], u[:0:-1]))
        return Gradients(total, engine.combine([1 / alpha.conjugate()], [b[-1]]))

    def vjp(self, adjoint: Operator, w: Array, rtol: float) -> Gradients | None:
        """None if the series cannot vouch for them."""
        engine = self._engine
        recurrence = self._recurrence
        w = flat(engine, w)
        v_norm, w_norm = (norm or 1.0 for norm in engine.norms([self._v, w]))
        bounds = self._on_ellipse
        k = np.arange(len(bounds))
        # ‖exp(tA) v‖ ‖exp(tA)ᴴ w‖ over ‖v‖ ‖w‖, to which the error is relative.
        decay = _GUESSED_DECAY**2
        for attempt in range(_ATTEMPTS):
            if attempt or not recurrence.degree:
                wanted = self._degree(bounds, rtol * decay)
                if wanted is None:
                    break
                self._advance(wanted)
            degree = recurrence.degree
            measured = engine.norms([recurrence.sums[0], recurrence.current, recurrence.previous])
            result, latest, before = (norm / v_norm for norm in measured)
            level = max(latest, before, 2.0) / 2
            if not math.isfinite(result + latest + before):
                break
            if level > 2:  # part of the spectrum is outside the ellipse, and the growth will go on
                rate = max(level ** (1 / degree), latest / before)
                growth = level ** np.minimum(k / degree, 1) * rate ** (k - degree).clip(0)
                bounds = self._on_ellipse * growth
            decay = min(decay, result**2)
            tail = bounds[degree + 1 :].sum()
            if not tail <= 3 * rtol * decay:
                continue
            gradients = self._backward(self._stacked(adjoint), w)
            decay = result * engine.norm(gradients.in_vector) / w_norm
            if not PROMISE * rtol * decay > precision(self._A.dtype) * bounds.sum():
                break  # rounding is beyond the tolerance
            if tail <= 3 * rtol * decay:
                return gradients
        return None


def is_short(A: HeldOperator, t: complex) -> bool:
    norm = A.forward.facts.norm
    return norm is not None and 0 < abs(t) * norm <= _SHORT_NORM
