"""The gradient of exp(tA) v in A where a Chebyshev series serves, at a few times its cost.

With u_k = F_k(tA) v and the coefficients c_k, Clenshaw's recurrence for exp(tA)ᴴ w has the vectors
b_k, and the derivative of the polynomial is Σ b_{k+1} u_kᴴ. A divided difference of the
exponential is approximated by that of its series, so this errs by at most the series' tail with
each term multiplied by k². A block of columns is one vector of I ⊗ A.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array, Operator, Term
from ..backend.contract import precision
from ..linalg.field_of_values import ESTIMATE_PRODUCTS
from ..linalg.operators import Stacked
from ..phi.methods.chebyshev.ellipse import enclose, expansion, radius, tail_sums
from ..phi.methods.chebyshev.method import MARGIN
from ..phi.methods.chebyshev.series import Recurrence
from ..phi.problem import Problem
from .bridge import Changes, add_to
from .operator import HeldOperator
from .probes import flat

#: On the ellipse, no term of the derivative exceeds this many times its coefficient's bound.
_TERM_BOUND = 4.0
#: Until the results are known, each is guessed to be a hundredth of its vector.
_GUESSED_DECAY = 1e-4
#: The vectors u_k are kept for a stretch of √k at a time, or of this many, which share a pass.
_LEAST_STRETCH = 24
_ATTEMPTS = 4


class Gradients(NamedTuple):
    in_operator: Changes
    in_vector: Array


class _Series:
    def __init__(self, A: HeldOperator, adjoint: Operator, t: complex, v: Array) -> None:
        self._A = A
        columns = v.shape[0] // A.size
        self._forward = A.forward if columns == 1 else Stacked(A.forward, columns)
        self._adjoint = adjoint if columns == 1 else Stacked(adjoint, columns)
        self._engine = A.engine
        problem = Problem(A.forward, 1.0, [None], [1.0], 0.0)
        estimate = problem.field_of_values(ESTIMATE_PRODUCTS)
        ellipse = enclose(estimate.points(t, MARGIN), A.dtype.kind != "c")
        table = expansion(ellipse, 0, (1.0,), A.dtype).table
        self.coefficients = table[:, 0]
        self.radius = radius(ellipse)
        self.recurrence = Recurrence(self._forward, t, ellipse, v, table)
        #: The two vectors from which each stretch starts, earlier first.
        self._starts: dict[range, list[Array]] = {}

    def forward(self, degree: int) -> None:
        recurrence = self.recurrence
        length = max(math.isqrt(degree), _LEAST_STRETCH)
        for first in range(recurrence.degree, degree, length):
            stretch = range(first, min(first + length, degree))
            pair = recurrence.previous, recurrence.current
            self._starts[stretch] = [self._engine.combine([1], [x]) for x in pair]
            recurrence.advance(stretch.stop)

    def backward(self, w: Array) -> Gradients:
        engine = self._engine
        A = self._A
        size = self._forward.size
        alpha = self.recurrence.alpha
        beta = self.recurrence.beta
        gamma = self.recurrence.gamma
        # A step overwrites its earlier vector, so it is given a new one that holds the factor γ.
        no_sums = engine.block(0, size, A.dtype), engine.zeros(0, A.dtype)
        forward_term = Term(alpha, beta, 1.0, *no_sums)
        adjoint_term = Term(alpha.conjugate(), beta.conjugate(), 1.0, *no_sums)
        scaled = (self.coefficients * alpha).conj()  # so that b carries the factor of A in u_k
        b = [engine.zeros(size, A.dtype), engine.combine([scaled[self.recurrence.degree]], [w])]
        total: Changes = {}
        for stretch, start in reversed(self._starts.items()):
            u = list(start)
            for k in stretch[:-1]:
                earlier = engine.combine([gamma(k)], [u[-2]])
                u.append(self._forward.recur(u[-1], earlier, forward_term))
            b = b[-2:]
            for k in reversed(stretch):
                rest = engine.combine([gamma(k + 1), scaled[k]], [b[-2], w])
                b.append(self._adjoint.recur(b[-1], rest, adjoint_term))
            add_to(total, A.vjp_of_blocks(b[1:-1], u[:0:-1]))
        return Gradients(total, engine.combine([1 / alpha.conjugate()], [b[-1]]))


def vjp(
    A: HeldOperator, adjoint: Operator, t: complex, v: Array, w: Array, rtol: float
) -> Gradients | None:
    """None if the series cannot vouch for them."""
    engine = A.engine
    v = flat(engine, v)
    w = flat(engine, w)
    series = _Series(A, adjoint, t, v)
    recurrence = series.recurrence
    v_norm, w_norm = (norm or 1.0 for norm in engine.norms([v, w]))
    k = np.arange(len(series.coefficients))
    on_ellipse = _TERM_BOUND * abs(series.coefficients) * (1 + k**2 / series.radius)
    bounds = on_ellipse
    # ‖exp(tA) v‖ ‖exp(tA)ᴴ w‖ over ‖v‖ ‖w‖, to which the error is relative.
    decay = _GUESSED_DECAY
    for _ in range(_ATTEMPTS):
        enough = tail_sums(bounds[:, None])[:, 0] <= rtol * decay
        degree = max(int(enough.argmax()), recurrence.degree + 2)
        if not enough.any() or degree >= len(k):
            break
        series.forward(degree)
        measured = engine.norms([recurrence.sums[0], recurrence.current, recurrence.previous])
        result, latest, before = (norm / v_norm for norm in measured)
        level = max(latest, before, 2.0) / 2
        if not math.isfinite(result + latest + before):
            break
        if level > 2:  # part of the spectrum is outside the ellipse, and the growth will go on
            rate = max(level ** (1 / degree), latest / before)
            bounds = on_ellipse * level ** np.minimum(k / degree, 1) * rate ** (k - degree).clip(0)
        tail = bounds[degree + 1 :].sum()
        if not tail <= 3 * rtol * decay:
            continue
        gradients = series.backward(w)
        decay = result * engine.norm(gradients.in_vector) / w_norm
        if not rtol * decay > precision(A.dtype) * bounds.sum():
            break  # rounding is beyond the tolerance
        if tail <= 3 * rtol * decay:
            return gradients
    return None
