"""Whether exp(sZ) may rise so far that squaring loses digits, which no result would show.

With μ the logarithmic norm of Z, ‖exp(sZ)‖ ≤ exp(sμ). So a perturbation of Z, or of any of the
squares, moves exp(Z) by at most exp(μ) times its size.
"""

import math

import numpy as np

#: Growth by e to this power is within the slack of the estimates of rounding.
_HARMLESS = 1.0


def may_hide(matrix: np.ndarray, scale: complex, norm: float, room: float) -> bool:
    """Whether errors in exp(scale · matrix) may grow more than `room` times.

    `norm` is any norm of that product.
    """
    allowed = max(math.log(room) if room > 0 else 0.0, _HARMLESS)
    if norm <= allowed:
        return False
    z = scale * matrix
    diagonal = z.diagonal()
    sizes = abs(z)
    surplus = diagonal.real - abs(diagonal)
    # These are μ in the 1-norm and the ∞-norm.
    if any((sizes.sum(axis) + surplus).max() <= allowed for axis in (0, 1)):
        return False
    # Nothing cancels in the squares of a matrix with no negative entry off its diagonal.
    if np.count_nonzero(z != sizes) == np.count_nonzero(diagonal != abs(diagonal)):
        return False
    # In the 2-norm μ is the top eigenvalue of the Hermitian part, which Gershgorin's discs bound.
    hermitian = abs(z + z.conj().T) / 2
    return bool((hermitian.sum(axis=0) + 2 * np.minimum(diagonal.real, 0)).max() > allowed)
