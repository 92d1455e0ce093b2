"""An explicit baseline."""

from collections.abc import Sequence
from dataclasses import dataclass

from .base import Result, Scheme, Step

#: The step's accuracy decides the precision of a model's kernels. It is measured this seldom.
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
        point, h, backend = step.point, step.h, step.point.backend
        point.prepare(h, step.accuracy)
        total = backend.block(1, point.y.shape[0], point.dtype)
        total[0] = backend.combine([h * self.weights[0]], [point.rhs], point.dtype)
        changes = [backend.combine([h * self.nodes[0]], [point.rhs], point.dtype)]
        following = [*self.nodes[1:], 1.0]
        for node, reach, weight in zip(self.nodes, following, self.weights[1:], strict=True):
            stage = point.explicit_stage(node * h, changes[-1], reach * h, total, weight / reach)
            changes.append(stage)
        measured = [total[0]]
        if step.count % _MEASURE_EVERY == 0:
            # Two values of F at the midpoint differ by a term of third order.
            factors = [1 / following[1], -1 / following[0]]
            measured.append(backend.combine(factors, [changes[2], changes[1]], point.dtype))
        return Result(point.moved([total[0]]), measured=measured)


RK4 = Explicit("rk4", order=4, nodes=[1 / 2, 1 / 2, 1], weights=[1 / 6, 1 / 3, 1 / 3, 1 / 6])

SCHEMES = [RK4]
