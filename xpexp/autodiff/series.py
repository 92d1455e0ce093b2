"""The gradient of exp(tA) v in A where a Chebyshev series serves, at a few times its cost.

With u_k = F_k(tA) v and the coefficients c_k, Clenshaw's recurrence for exp(tA)ᴴ w has the vectors
b_k, and the derivative of the polynomial is Σ b_{k+1} u_kᴴ. A divided difference of the
exponential is approximated by that of its series, so this errs by at most the series' tail with
each term multiplied by k².
"""

import math

import numpy as np

from ..backend import Array, Operator, Term, Terms
from ..backend.contract import scalar
from ..phi.ellipse import after, enclose, expansion, flatness, radius
from ..phi.problem import Problem, precision
from ..phi.spectrum import survey
from .operators import Linear
from .tape import Changes, add_to

_SURVEY_STEPS, _MARGIN = 10, 0.04
#: A vector that has grown by more than this factor shows that the ellipse is wrong.
_MOST_GROWTH = 1e4
#: On the ellipse, no term of the derivative exceeds this many times its coefficient's bound.
_TERM_BOUND = 4.0
#: Until the results are known, each is guessed to be a hundredth of its vector.
_GUESSED_SHARE = 1e-4
#: The vectors u_k are kept for a stretch of √k at a time, or of this many, which share a pass.
_LEAST_STRETCH = 24
_ATTEMPTS = 4

_Pair = tuple[Array, Array]


class _Series:
    def __init__(self, A: Linear, adjoint: Operator, t: complex, v: Array) -> None:
        self._A, self._adjoint, self._engine = A, adjoint, A.engine
        found = survey(Problem(A.forward, 1.0, [None], [1.0], 0.0), _SURVEY_STEPS)
        ellipse = enclose(found.points(t, _MARGIN), A.dtype.kind != "c")
        self.table = expansion(ellipse, 0, (1.0,), A.dtype).table[:, 0]
        self.radius, self._kappa = radius(ellipse), flatness(ellipse)
        self._alpha, self._beta = scalar(t / self.radius), scalar(-ellipse.center / self.radius)
        self._no_sums = A.engine.block(0, A.size, A.dtype), A.engine.zeros(0, A.dtype)
        rows = A.engine.multiples(A.engine.asarray(np.array([self.table[0], 1, 0]), A.dtype), v)
        self.degree, self._total, self._pair = 0, rows[:1], (rows[1], rows[2])
        #: The two vectors from which each stretch starts.
        self._starts: dict[range, _Pair] = {}

    def _gamma(self, k: int) -> float:
        return -2 * self._kappa if k == 1 else -self._kappa  # F_0 is 2, not 1

    def forward(self, degree: int) -> list[Array]:
        """Go on to `degree`. Returns the sum and the last two vectors."""
        engine, dtype, pair = self._engine, self._A.dtype, self._pair
        length = max(math.isqrt(degree), _LEAST_STRETCH)
        for first in range(self.degree, degree, length):
            stretch = range(first, min(first + length, degree))
            self._starts[stretch] = engine.combine([1], [pair[0]]), engine.combine([1], [pair[1]])
            weights = engine.asarray(self.table[first + 1 : stretch.stop + 1, None], dtype)
            gammas = [*map(self._gamma, stretch)]
            terms = Terms(self._alpha, self._beta, gammas, self._total, weights, [0] * len(stretch))
            pair = engine.recur_through(self._A.forward, *pair, terms)
        self.degree, self._pair = degree, pair
        return [self._total[0], *pair]

    def backward(self, w: Array) -> tuple[Changes, Array]:
        engine, alpha, total = self._engine, self._alpha, {}  # type: ignore[var-annotated]
        scaled = (self.table * alpha).conj()  # so that the vectors b carry the factor of A in u_k
        last = engine.combine([scaled[self.degree]], [w])
        b = [engine.zeros(self._A.size, self._A.dtype), last]
        for stretch, pair in reversed(self._starts.items()):
            u, b = [pair[1], pair[0]], b[-2:]
            for k in stretch[:-1]:
                term = Term(alpha, self._beta, 1.0, *self._no_sums)
                kept = engine.combine([self._gamma(k)], [u[-2]])
                u.append(self._A.forward.recur(u[-1], kept, term))
            for k in reversed(stretch):
                term = Term(alpha.conjugate(), self._beta.conjugate(), 1.0, *self._no_sums)
                kept = engine.combine([self._gamma(k + 1), scaled[k]], [b[-2], w])
                b.append(self._adjoint.recur(b[-1], kept, term))
            add_to(total, self._A.pull(b[1:-1], u[:0:-1]))
        return total, engine.combine([1 / alpha.conjugate()], [b[-1]])


def pull(
    A: Linear, adjoint: Operator, t: complex, v: Array, w: Array, rtol: float
) -> tuple[Changes, Array] | None:
    """The gradients in A and in v, or None if the series cannot vouch for them."""
    engine, series = A.engine, _Series(A, adjoint, t, v)
    sizes, k = [size or 1.0 for size in engine.norms([v, w])], np.arange(len(series.table))
    bounds = on_ellipse = _TERM_BOUND * abs(series.table) * (1 + k**2 / series.radius)
    share = _GUESSED_SHARE
    for _ in range(_ATTEMPTS):
        if not (enough := after(bounds[:, None])[:, 0] <= rtol * share).any():
            break
        degree = max(int(enough.argmax()), series.degree + 2)
        if degree >= len(k):
            break
        result, *lengths = (norm / sizes[0] for norm in engine.norms(series.forward(degree)))
        if not (level := max(*lengths, 2.0) / 2) <= _MOST_GROWTH:
            break
        if level > 2:  # part of the spectrum is outside the ellipse, and the growth will go on
            rate = max(level ** (1 / degree), lengths[0] / lengths[1])
            bounds = on_ellipse * level ** np.minimum(k / degree, 1) * rate ** (k - degree).clip(0)
        tail = bounds[degree + 1 :].sum()
        if tail > 3 * rtol * share:
            continue
        total, gradient = series.backward(w)
        share = result * engine.norm(gradient) / sizes[1]
        if not share * rtol > precision(A.dtype) * bounds.sum():
            break
        if tail <= 3 * rtol * share:
            return total, gradient
    return None
