"""An estimate of the field of values {⟨x, A x⟩ : ‖x‖ = 1}, from a few products with a probe vector.

That of the projection H = VᴴAV lies within that of A, and its extreme points converge first. In the
direction θ, its edge is at ⟨x, H x⟩ for the top eigenvector x of the Hermitian part of e^(iθ) H
(Johnson, SIAM J. Numer. Anal. 15, 1978).
"""

import math
from dataclasses import dataclass

import numpy as np

from .arnoldi import Arnoldi
from .probes import probe_vector

#: The products that an estimate takes at first, and once that has proved too rough.
ESTIMATE_PRODUCTS = 10
CAREFUL_PRODUCTS = 24
#: A spectrum that ends within this fraction of its width left of zero is taken to be dissipative.
_NEAR_ZERO = 0.2
#: e^(iθ). Each gives two opposite points of the edge.
_DIRECTIONS = np.exp(1j * np.linspace(0, np.pi, 8, endpoint=False))[:, None, None]


@dataclass(frozen=True, eq=False)
class FieldOfValues:
    #: Points on its edge.
    outline: np.ndarray
    ritz_values: np.ndarray
    #: ‖A x‖ / ‖x‖ for the probe vector. It is far below the radius if that is set by outliers.
    typical: float

    def points(self, scale: complex, margin: float) -> np.ndarray:
        """Points around the spectrum of scale · A, pushed out by the fraction `margin`."""
        z = scale * self.outline
        middle = complex(z.real.max() + z.real.min(), z.imag.max() + z.imag.min()) / 2
        wider = middle + (1 + margin) * (z - middle)
        if -_NEAR_ZERO * np.ptp(z.real) < z.real.max() < 0:
            # A dissipative operator's slow modes crowd towards zero, and do not pass it.
            return np.append(np.minimum(wider.real, 0) + 1j * wider.imag, 1j * middle.imag)
        return wider


def estimate_field_of_values(arnoldi: Arnoldi, size: int) -> FieldOfValues:
    """From a full basis of vectors of that `size`."""
    probe = probe_vector(arnoldi.backend, size, arnoldi.dtype)
    arnoldi.restart(probe, arnoldi.backend.norm(probe))
    arnoldi.extend(arnoldi.capacity)
    matrix = arnoldi.projection().matrix
    turned = _DIRECTIONS * matrix
    _, vectors = np.linalg.eigh(turned + turned.conj().transpose(0, 2, 1))
    extremes = np.concatenate([vectors[:, :, 0], vectors[:, :, -1]])
    outline = np.einsum("ai,ij,aj->a", extremes.conj(), matrix, extremes)
    return FieldOfValues(outline, np.linalg.eigvals(matrix), math.hypot(*np.abs(matrix[:, 0])))
