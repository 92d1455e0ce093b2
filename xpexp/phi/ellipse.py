"""Ellipses that hold a spectrum, and Chebyshev coefficients on them.

With r = (a + b)/2 and κ = (a − b)/(a + b), the ellipse is z = c + r (w + κ/w) for |w| = 1. The
scaled Chebyshev polynomials F_k(z) = w^k + (κ/w)^k are at most 2 on it, and obey a real recurrence
whichever axis is the longer. A function's coefficients in them are its Fourier coefficients in w.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, check_number
from ..linalg.phi_dense import phi_table

#: How far right of the ellipse the second contour of `_expansion` reaches.
_LIFT = 12.0


@dataclass(frozen=True)
class Ellipse:
    """A region of the complex plane that holds an operator's eigenvalues.

    Parameters
    ----------
    center : complex
    real, imag : float
        The half-axes along the real and the imaginary axis.

    Raises
    ------
    InputError
        If a number is not finite, or a half-axis is negative.

    Examples
    --------
    >>> known = xpexp.Ellipse(center=-2, real=2)
    >>> ring = lambda v: np.roll(v, 1) - 2 * v + np.roll(v, -1)
    >>> xpexp.phiv(ring, [np.ones(9000)], spectrum=known).stats.method
    'chebyshev'
    """

    center: complex
    real: float
    imag: float = 0.0

    def __post_init__(self) -> None:
        if not np.isfinite(self.center):
            raise InputError(f"an ellipse needs a finite center, not {self.center!r}")
        check_number("an ellipse's real half-axis", self.real, allow_zero=True)
        check_number("an ellipse's imaginary half-axis", self.imag, allow_zero=True)

    def _outline(self) -> np.ndarray:
        angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        return self.center + self.real * np.cos(angles) + 1j * self.imag * np.sin(angles)


def radius(ellipse: Ellipse) -> float:
    return (ellipse.real + ellipse.imag) / 2


def flatness(ellipse: Ellipse) -> float:
    return (ellipse.real - ellipse.imag) / (ellipse.real + ellipse.imag)


def right_edge(ellipse: Ellipse) -> float:
    return ellipse.center.real + ellipse.real


def forecast_degree(real: np.ndarray | float, imag: np.ndarray | float, digits: float = 8) -> float:
    """Roughly the terms that the exponential needs on an ellipse with these half-axes."""
    decay = 2.3 * digits
    return imag + np.sqrt(2 * decay * real) + decay / 8 * (2 + np.cbrt(imag))  # type: ignore[return-value]


def enclose(points: np.ndarray, symmetric: bool) -> Ellipse:
    """The cheapest ellipse around `points`, centred on the real axis if `symmetric`."""
    return _enclose(np.asarray(points, complex).tobytes(), symmetric)


@functools.lru_cache(maxsize=32)
def _enclose(packed: bytes, symmetric: bool) -> Ellipse:
    points = np.frombuffer(packed, complex)
    middle = 0.0 if symmetric else float(points.imag.max() + points.imag.min()) / 2
    x, y = points.real, np.abs(points.imag - middle)
    # Each unit past the rightmost point multiplies rounding errors by e, so the choice is short.
    beyond = np.array([0.02, 0.1, 0.3, 0.7, 1.5, 3.0])[:, None]
    left = x.min() - (np.ptp(x) + beyond) * np.append(1e-3, np.geomspace(0.02, 2, 12))
    center, real = (x.max() + beyond + left) / 2, (x.max() + beyond - left) / 2
    inside = 1 - ((x - center[..., None]) / real[..., None]) ** 2
    imag = (y / np.sqrt(np.maximum(inside, 1e-30))).max(axis=-1)
    best = np.unravel_index(np.argmin(imag + np.sqrt(24 * real) + 0.5 * beyond), imag.shape)
    return Ellipse(complex(center[best], middle), float(real[best]), float(imag[best]))


class Expansion:
    """a[k, i] with s_i^order φ_order(s_i z) = a[0, i] + Σ a[k, i] F_k(z), until they are tiny."""

    def __init__(self, table: np.ndarray, dtype: np.dtype) -> None:
        self.table = table if dtype.kind == "c" else table.real
        self.sizes = sizes = np.abs(self.table)
        self.largest, self.total, self.tails = sizes.max(axis=0), sizes.sum(axis=0), after(sizes)
        # Early outputs converge first, and drop out once their coefficients are below rounding.
        alive = np.maximum.accumulate(sizes[::-1], axis=0)[::-1]
        #: For each term, the first output that still needs it.
        self.firsts = (alive > 1e-4 * np.finfo(dtype).eps * self.largest).argmax(axis=1).tolist()


def after(terms: np.ndarray) -> np.ndarray:
    """For each row, the sum of those after it. The last stands for all that follow."""
    return np.vstack([np.cumsum(terms[:0:-1], axis=0)[::-1], terms[-1:]])


def expansion(
    ellipse: Ellipse, order: int, fractions: tuple[float, ...], dtype: np.dtype
) -> Expansion:
    terms = int(forecast_degree(ellipse.real, ellipse.imag, digits=24)) + 8
    small = terms * len(fractions) < 20_000
    return (_remembered if small else _expansion)(ellipse, order, fractions, terms, dtype)


@functools.lru_cache(maxsize=8)
def _circle(samples: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.arange(samples) / samples)


def _expansion(
    ellipse: Ellipse, order: int, fractions: tuple[float, ...], terms: int, dtype: np.dtype
) -> Expansion:
    # A flat ellipse has each coefficient at −k too, which would alias with fewer samples.
    samples = 2 ** math.ceil(math.log2(2 * terms))
    # An ellipse about the real axis has real coefficients, which half of the contour gives.
    symmetric = ellipse.center.imag == 0
    circle = _circle(samples)[: samples // 2 + 1 if symmetric else samples]
    r, kappa, s = radius(ellipse), flatness(ellipse), np.array(fractions)[:, None]
    # The transform's rounding is relative to the function's size on the contour. On a wider contour
    # it shrinks with k, which keeps the small late coefficients accurate.
    reach = ellipse.real + _LIFT
    stretch = (reach + math.sqrt(max(reach**2 - 4 * kappa * r**2, 0))) / (2 * r)
    stretches = np.array([1.0, stretch])[:, None, None]
    contours = ellipse.center + r * (stretches * circle + kappa / stretches * circle.conj())
    z = s * contours
    with np.errstate(all="ignore"):  # the entries near zero are then replaced
        values = phi_table(z.reshape(-1), order)[order].reshape(z.shape)
    transform = np.fft.hfft(values, samples) if symmetric else np.fft.fft(values)
    shrink = np.exp(-np.arange(terms) * np.log(stretches))
    own, wide = transform[..., :terms] * (shrink * (s**order / samples))
    noise = np.abs(values).max(axis=-1, keepdims=True) * shrink
    table = np.ascontiguousarray(np.where(noise[1] < noise[0], wide, own).T)
    return Expansion(table, dtype)


_remembered = functools.lru_cache(maxsize=64)(_expansion)
