"""A recurrence whose terms are fixed, for many starting vectors."""

from typing import NamedTuple

from ..typing import Array
from .operator import Operator, Terms


class Summed(NamedTuple):
    y: Array
    #: The norms of the starting vector, of y, and of the recurrence's last two vectors.
    before: float
    after: float
    latest: float
    earlier: float


class Summation:
    """v -> w_0 v + Σ_k w_k u_k, where the `terms` give u_k from u_0 = v and u_{−1} = 0.

    `first` is (w_0, 1, 0), on the device. The terms have one column of weights, and their `sums`
    are not used.
    """

    def __init__(self, operator: Operator, first: Array, terms: Terms) -> None:
        self.operator = operator
        self.first = first
        self.terms = terms

    def __call__(self, v: Array) -> Summed:
        operator = self.operator
        backend = operator.backend
        alpha, beta, gammas, _, weights, firsts = self.terms
        rows = backend.multiples(self.first, v)
        sums = rows[:1]
        terms = Terms(alpha, beta, gammas, sums, weights, firsts)
        latest, earlier = backend.recur_through(operator, rows[1], rows[2], terms)
        y = sums[0]
        norms = backend.norms([v, y, operator.clear_ghosts(latest), operator.clear_ghosts(earlier)])
        return Summed(backend.copy(y), *norms)
