"""The gradient of exp(tA) v in A where a Chebyshev series serves, at a few times its cost.

With u_k = F_k(tA) v and the coefficients c_k, Clenshaw's recurrence for exp(tA)ᴴ w has the vectors
b_k, and the derivative of the polynomial is Σ b_{k+1} u_kᴴ. A divided difference of the
exponential is approximated by that of its series, so this errs by at most the series' tail with
each term multiplied by k².
"""

import math

import numpy as np

from ..backend import Array, Operator, Term
from ..backend.contract import scalar
from ..phi.ellipse import coefficients, enclose, flatness, radius
from ..phi.problem import Problem, precision
from ..phi.spectrum import survey
from .operators import Linear
from .tape import Changes, add_to

_SURVEY_STEPS, _MARGIN = 10, 0.04
#: Vectors longer than this many times the first show that the ellipse is wrong.
_MOST_GROWTH = 4.0
#: The vectors u_k are kept for one stretch at a time, which may fill this many bytes, or hold √k.
_STRETCH_BYTES = 2**26
#: The adjoint's vectors meet them this many at a time.
_BATCH = 8


def pull(
    A: Linear, adjoint: Operator, t: complex, v: Array, w: Array, rtol: float
) -> tuple[Changes, Array] | None:
    """The gradients in A and in v, or None if the series cannot vouch for them."""
    engine, operator = A.engine, A.forward
    found = survey(Problem(operator, 1.0, [None], [1.0], 0.0), _SURVEY_STEPS)
    ellipse = enclose(found.points(t, _MARGIN), A.dtype.kind != "c")
    table = coefficients(ellipse, 0, (1.0,))[:, 0]
    r, kappa, sizes = radius(ellipse), flatness(ellipse), engine.norms([v, w])
    bounds = _MOST_GROWTH * abs(table) * (1 + np.arange(len(table)) ** 2 / r)
    tails = np.cumsum(bounds[::-1])[::-1]
    alpha, beta = scalar(t / r), scalar(-ellipse.center / r)
    no_sums = engine.block(0, A.size, A.dtype), engine.zeros(0, A.dtype)

    def gamma(k: int) -> float:
        return -2 * kappa if k == 1 else -kappa  # F_0 is 2, not 1

    def advance(pair: tuple[Array, Array], k: int, sums: tuple = no_sums) -> tuple[Array, Array]:
        return operator.recur(*pair, Term(alpha, beta, gamma(k), *sums)), pair[0]

    # Until the results are known, each is guessed to be a hundredth of its vector.
    guess = 1e-4
    while (tails <= rtol * guess).any():
        degree = max(int(np.argmax(tails <= rtol * guess)), 2)
        stretch = min(
            max(_STRETCH_BYTES // (A.size * A.dtype.itemsize), math.isqrt(degree)), degree
        )
        weights = table[: degree + 1] if A.dtype.kind == "c" else table.real[: degree + 1]
        pair, starts = (engine.copy(v), engine.zeros(A.size, A.dtype)), {}
        y, on_device = engine.block(1, A.size, A.dtype), engine.asarray(weights[:, None], A.dtype)
        y[0] = engine.combine([weights[0]], [v])
        for k in range(degree):
            if k % stretch == 0:
                starts[k] = engine.copy(pair[0]), engine.copy(pair[1])
            pair = advance(pair, k, (y, on_device[k + 1, :]))
        if not max(engine.norms(pair)) <= _MOST_GROWTH * sizes[0]:
            return None
        kept, batch = (engine.block(n, A.size, A.dtype) for n in (stretch, _BATCH))
        scaled = (weights * alpha).conj()  # so that the vectors b carry the factor of A in u_k
        b, total = (engine.combine([scaled[-1]], [w]), engine.zeros(A.size, A.dtype)), {}  # type: ignore[var-annotated]
        source = engine.block(1, A.size, A.dtype)
        source[0] = w
        for start in sorted(starts, reverse=True):
            pair, count = starts.pop(start), min(stretch, degree - start)
            for j in range(count):
                kept[count - 1 - j] = pair[0]
                pair = advance(pair, start + j) if j < count - 1 else pair
            for j in range(count):
                k = start + count - 1 - j
                batch[j % _BATCH] = b[0]
                if j % _BATCH == _BATCH - 1 or j == count - 1:
                    add_to(total, A.pull(batch, kept[j - j % _BATCH :], j % _BATCH + 1))
                term = Term(alpha.conjugate(), beta.conjugate(), gamma(k + 1), *no_sums)
                factors = engine.asarray(np.array([scaled[k], 1], A.dtype))
                b = engine.accumulate(source, 0, factors, adjoint.recur(*b, term)), b[0]
        gradient = engine.combine([1 / alpha.conjugate()], [b[0]])
        results = engine.norms([y[0], gradient])
        share = math.prod(a / (size or 1) for a, size in zip(results, sizes, strict=True))
        if not share * rtol > precision(A.dtype) * bounds.sum():
            return None
        if tails[degree] <= 3 * rtol * share:
            return total, gradient
        guess = share
    return None
