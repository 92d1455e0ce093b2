"""The scalars of one Gram–Schmidt step, in operations that leave them on the device."""

from typing import Any

import numpy as np

from ..typing import Array


def gram_schmidt(xp: Any, dtype: np.dtype, dots: Array, inverse: Array) -> tuple[Array, Array]:
    """The default of `Backend.gram_schmidt`."""
    width = dots.shape[0] - 1
    limits = np.finfo(dtype)
    overlaps = dots[:width, 0]
    projections = dots[:width, 1]
    one = xp.ones_like(dots[:1, 0])
    # Rounding leaves a short row far from orthogonal. Solving with the Gram matrix keeps that
    # from compounding, which is what a second Gram–Schmidt pass would do.
    inverse = _widened(xp, inverse, overlaps, one, float(limits.eps))
    length = xp.sqrt(dots[width:, 1] + float(limits.tiny))
    update = xp.concat([-xp.sum(inverse * projections, axis=1), one]) / length
    return inverse, xp.concat([update, overlaps[-1:], projections])


def _widened(xp: Any, inverse: Array, overlaps: Array, one: Array, eps: float) -> Array:
    """The inverse once the window has moved on to a row with these inner products."""
    width = overlaps.shape[0]
    if width == 1:
        return 1 / (overlaps[:, None] + eps**4)
    while inverse.shape[0] >= width:
        inverse = inverse[1:, 1:] - inverse[1:, :1] * (inverse[:1, 1:] / inverse[:1, :1])
    # The coordinates of the part of the row that is new, and that part's squared length.
    new = xp.concat([-xp.sum(inverse * overlaps[:-1], axis=1), one])
    dual = xp.conj(new)
    zeros = xp.zeros_like(overlaps)
    square = xp.abs(xp.sum(dual * overlaps)) + (eps * overlaps[-1:] + eps**4)
    taller = xp.concat([inverse, zeros[None, 1:]])
    return xp.concat([taller, zeros[:, None]], axis=1) + new[:, None] * dual / square
