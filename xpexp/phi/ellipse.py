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
from .dense import phi


@dataclass(frozen=True)
class Ellipse:
    """A region of the complex plane: its centre, and its half-axes along the two axes."""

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


def coefficients(ellipse: Ellipse, order: int, fractions: tuple[float, ...]) -> np.ndarray:
    """a[k, i] with s_i^order φ_order(s_i z) = a[0, i] + Σ a[k, i] F_k(z), until they are tiny."""
    terms = int(forecast_degree(ellipse.real, ellipse.imag, digits=24)) + 8
    small = terms * len(fractions) < 20_000
    return (_remembered if small else _coefficients)(ellipse, order, fractions, terms)


def _coefficients(
    ellipse: Ellipse, order: int, fractions: tuple[float, ...], terms: int
) -> np.ndarray:
    # A flat ellipse has each coefficient at −k too, which would alias with fewer samples.
    samples = 2 ** math.ceil(math.log2(2 * terms))
    circle = np.exp(2j * np.pi * np.arange(samples) / samples)
    r, kappa, k = radius(ellipse), flatness(ellipse), np.arange(terms)[:, None]
    s = np.array(fractions)
    table, noise = np.zeros((terms, len(s)), complex), np.full((terms, len(s)), np.inf)
    # The transform's rounding is relative to the function's size on the contour. On a wider contour
    # it shrinks with k, which keeps the small late coefficients accurate.
    for lift in (0.0, 12.0):
        reach = ellipse.real + lift
        stretch = (reach + math.sqrt(max(reach**2 - 4 * kappa * r**2, 0))) / (2 * r) if lift else 1
        w = (stretch * circle)[:, None]
        values = s**order * phi(s * (ellipse.center + r * (w + kappa / w)), order)
        shrink = np.exp(-k * math.log(stretch))
        level = np.abs(values).max(axis=0) * shrink
        better = level < noise
        table[better] = (np.fft.fft(values, axis=0)[:terms] * (shrink / samples))[better]
        noise[better] = level[better]
    return table


_remembered = functools.lru_cache(maxsize=64)(_coefficients)
