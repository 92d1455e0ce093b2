"""The fused operations in few of torch's own, for a device on which no other backend serves.

A block is one tensor, so that an operation on all its rows is one matrix product. A list of rows
takes the portable defaults.
"""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from xpexp.backend import Array, Backend, Block, Term
from xpexp.backend.contract import scalar


class FusedTensors(Backend):
    def block(self, count: int, size: int, dtype: Any) -> Block:
        return torch.empty((count, size), dtype=self.native(dtype), device=self.device)

    def local_gram(self, block: Any, start: int, stop: int) -> Array:
        if isinstance(block, list):
            return super().local_gram(block, start, stop)
        return (block[stop - 2 : stop] @ block[start:stop].mH).T

    def local_projections(self, block: Any, count: int, x: Any) -> Array:
        if isinstance(block, list):
            return super().local_projections(block, count, x)
        return (x[None] @ block[:count].mH)[0]

    def gram_schmidt(self, dots: Any, inverse: Any, out: Any) -> tuple[Array, Array]:
        """The steps are those of `xpexp.backend.gram`."""
        width = dots.shape[0] - 1
        limits = np.finfo(self.dtype_of(dots))
        eps = float(limits.eps)
        overlaps, projections = dots[:width].T
        while inverse.shape[0] >= width:
            ratios = inverse[0, 1:] / inverse[0, 0]
            inverse = torch.addr(inverse[1:, 1:], inverse[1:, 0], ratios, alpha=-1)
        new = pad(-(inverse @ overlaps[:-1]), (0, 1), value=1)
        rounding = eps if width > 1 else 0.0
        square = torch.vdot(new, overlaps).abs().add(overlaps[-1], alpha=rounding) + eps**4
        inverse = torch.addr(pad(inverse, (0, 1, 0, 1)), new / square, new.conj())
        shrink = torch.rsqrt(dots[width, 1] + float(limits.tiny))
        update = pad(-(inverse @ projections), (0, 1), value=1) * shrink
        return inverse, torch.cat([update, overlaps[-1:], projections], out=out)

    def accumulate(self, block: Any, start: int, weights: Any, target: Any = None) -> Array:
        if isinstance(block, list) or block.dtype != weights.dtype:
            return super().accumulate(block, start, weights, target)
        if target is None:
            return weights @ block[start : start + len(weights)]
        rows = block[start : start + len(weights) - 1]
        return target.mul_(weights[-1]).addmv_(rows.T, weights[:-1])

    def multiples(self, weights: Any, x: Any) -> Block:
        return torch.outer(weights, x)

    def recurrence(self, product: Any, current: Any, previous: Any, term: Term) -> Array:
        sums: Any = term.sums
        if isinstance(sums, list):
            return super().recurrence(product, current, previous, term)
        following = previous.mul_(scalar(term.gamma))
        following.add_(current, alpha=scalar(term.beta)).add_(product, alpha=scalar(term.alpha))
        sums[term.first :].addr_(term.weights[term.first :], following)
        return following
