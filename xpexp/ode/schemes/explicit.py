"""An explicit baseline.

Each stage is U_i = u + c_i h F(U_{i−1}), and u⁺ = u + h Σ b_i F(U_i). The sum is gathered as the
stages are made, so that a model can fuse a stage into one pass over memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from .base import Result, Scheme, Step

#: The step's accuracy decides the precision of a model's kernels. It is measured this seldom, for
#: speed: rk4 in benchmarks/headline.py.
_MEASURE_EVERY = 16


@dataclass(frozen=True, eq=False)
class Explicit(Scheme):
    """A Runge-Kutta scheme in which each stage uses F at the one before."""

    name: str
    order: int
    nodes: Sequence[float]
    weights: Sequence[float]

    explicit = True

    def step(self, step: Step) -> Result:
        point = step.point
        backend = point.backend
        h = step.h
        point.prepare(h, step.accuracy)
        total = backend.block(1, point.y.shape[0], point.dtype)
        total[0] = backend.combine([h * self.weights[0]], [point.rhs], point.dtype)
        changes = [backend.combine([h * self.nodes[0]], [point.rhs], point.dtype)]
        next_nodes = [*self.nodes[1:], 1.0]
        for node, c, weight in zip(self.nodes, next_nodes, self.weights[1:], strict=True):
            # The next stage's change is c h F, and h · weight · F is added to the total.
            changes.append(point.explicit_stage(node * h, changes[-1], c * h, total, weight / c))
        measured = [total[0]]
        if step.count % _MEASURE_EVERY == 0:
            # Two values of F at the midpoint differ by a term of third order.
            factors = [1 / next_nodes[1], -1 / next_nodes[0]]
            measured.append(backend.combine(factors, [changes[2], changes[1]], point.dtype))
        return Result(point.moved([total[0]]), measured=measured)


RK4 = Explicit("rk4", order=4, nodes=[1 / 2, 1 / 2, 1], weights=[1 / 6, 1 / 3, 1 / 3, 1 / 6])

SCHEMES = [RK4]
