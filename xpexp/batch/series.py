"""The φ functions of a step as polynomials in one inverse.

Scaling and squaring takes a product of matrices for each doubling of ‖Z‖, Z = h J, and chemistry
needs forty. One inverse W = (I − γ Z)⁻¹ costs as much as one product, and the rest is products with
vectors. With w = 1 / (1 − γ z) and u = 1 − w, the generating function of Laguerre's polynomials is

    exp(c z) = w² Σ_n L_n⁽¹⁾(c / γ) uⁿ,

and |u| ≤ 1 in the whole left half-plane. Cut off, that is a rational function R(c z) which vanishes
at infinity. It defines the others by φ_{k+1}(z) = (φ_k(z) − 1/k!) / z. Since 1/z = −γ w / u, each
is w times a polynomial in u.

They keep that recurrence exactly. So a φ sum Σ φ_k v_k is exact in its polynomial part, however
stiff Z is, and errs by (R − exp)(Z) a alone, where a = Σ Z⁻ᵏ v_k is the transient that the step
starts with. `truncation` bounds that, and the step control holds it within the tolerance. A step is
therefore as long as it likes beside a mode that has died out, and follows one that has not.
"""

import functools

import numpy as np
from numpy.polynomial import polynomial

#: The pole of W lies at z = 8. One further out is more accurate near zero, and has larger
#: coefficients, whose sum cancels at infinity. These stay below 30.
GAMMA = 1 / 8
#: The number of products with W in a series.
TERMS = 16
#: |R(z) − exp(z)| ≤ 9 · _WEIGHT |u|^_POWER in the left half-plane, and is below a hundredth of that
#: estimate for |z| ≤ 3. On the negative axis the estimate stays below the transient itself, so what
#: the last step left within the tolerance cannot hold the next one back.
_WEIGHT = 0.5
_POWER = 8
_W = np.array([1.0, -1.0])


def _padded(coefficients: np.ndarray) -> np.ndarray:
    return np.pad(coefficients, (0, TERMS - len(coefficients)))


@functools.cache
def phi_series(k: int, c: float) -> np.ndarray:
    """The coefficients of g in φ_k(c z) ≈ w g(u), from the lowest power of u."""
    if k == 0:
        x = c / GAMMA
        laguerre = [1.0, 2 - x]
        for n in range(1, TERMS - 2):
            laguerre.append(((2 * n + 2 - x) * laguerre[n] - (n + 1) * laguerre[n - 1]) / (n + 1))
        return np.convolve(_W, laguerre)
    # Taking 1/(k − 1)! away leaves no constant term, and the division by u shifts the rest.
    return -GAMMA / c * np.convolve(_W, phi_series(k - 1, c))[1:]


def truncation(k: int) -> np.ndarray:
    """The same for _WEIGHT u^_POWER / z^k, the estimated error of φ_k(z)."""
    factor = _WEIGHT * (-GAMMA) ** k * polynomial.polypow(_W, k - 1)
    return _padded(np.concatenate([np.zeros(_POWER - k), factor]))


def growth(k: int) -> np.ndarray:
    """`truncation` times u⁴ (1 + 8 w⁴).

    That factor is at most 1 in the left half-plane. It is over 3 for z from 2.8 to 32, where the
    series no longer follows a growing mode, and which a step that grows eightfold cannot pass over.
    """
    factor = np.concatenate([np.zeros(4), polynomial.polyadd([1], 8 * polynomial.polypow(_W, 4))])
    return np.convolve(truncation(k), factor)[:TERMS]


def damping() -> np.ndarray:
    """The same for w (γ + (1 − γ) w³), which is φ₁(z) at zero and at infinity, and else near it."""
    return _padded(polynomial.polyadd([GAMMA], (1 - GAMMA) * polynomial.polypow(_W, 3)))
