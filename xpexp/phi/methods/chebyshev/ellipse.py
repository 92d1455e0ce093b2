"""Ellipses that hold a spectrum, and Chebyshev coefficients on them.

For the half-axes a and b, let r = (a + b)/2 and κ = (a − b)/(a + b). The ellipse is then
z = c + r (w + κ/w) for |w| = 1. The scaled Chebyshev polynomials F_k(z) = w^k + (κ/w)^k are at most
2 on it, and obey a real recurrence whichever axis is the longer. A function's coefficients in them
are its Fourier coefficients in w.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ....errors import InputError, check_number
from ....linalg.phi_scalar import phi_table
from ..degree import forecast_degree

#: How far right of the ellipse the second contour of `_coefficients` reaches.
_OUTER_CONTOUR = 12.0
#: A table of fewer coefficients than this is kept, since the next step may ask for it again. It is
#: for speed, and moves benchmarks/headline.py.
_KEPT_COEFFICIENTS = 20_000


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
    """r, the mean of the half-axes."""
    return (ellipse.real + ellipse.imag) / 2


def flatness(ellipse: Ellipse) -> float:
    """κ: 1 for a real interval, 0 for a circle and −1 for an imaginary interval."""
    return (ellipse.real - ellipse.imag) / (ellipse.real + ellipse.imag)


def right_edge(ellipse: Ellipse) -> float:
    return ellipse.center.real + ellipse.real


def enclose(points: np.ndarray, symmetric: bool) -> Ellipse:
    """The cheapest ellipse around `points`, centred on the real axis if `symmetric`."""
    return _enclose(np.asarray(points, complex).tobytes(), symmetric)


@functools.lru_cache(maxsize=32)
def _enclose(packed: bytes, symmetric: bool) -> Ellipse:
    """Try a grid of right and left ends, each with the least height that holds the points."""
    points = np.frombuffer(packed, complex)
    middle = 0.0 if symmetric else float(points.imag.max() + points.imag.min()) / 2
    x = points.real
    y = np.abs(points.imag - middle)
    # Each unit past the rightmost point multiplies rounding errors by e, so the choice is short.
    beyond = np.array([0.02, 0.1, 0.3, 0.7, 1.5, 3.0])[:, None]
    right = x.max() + beyond
    left = x.min() - (np.ptp(x) + beyond) * np.append(1e-3, np.geomspace(0.02, 2, 12))
    center = (right + left) / 2
    real = (right - left) / 2
    heights = np.sqrt(np.maximum(1 - ((x - center[..., None]) / real[..., None]) ** 2, 1e-30))
    imag = (y / heights).max(axis=-1)
    degree = imag + np.sqrt(24 * real) + 0.5 * beyond  # the leading terms, for five digits
    best = np.unravel_index(np.argmin(degree), degree.shape)
    return Ellipse(complex(center[best], middle), float(real[best]), float(imag[best]))


class Expansion:
    """table[k, i] = a_k, where s_i^p φ_p(s_i z) = a_0 + Σ_k a_k F_k(z), until they are tiny."""

    def __init__(self, table: np.ndarray, dtype: np.dtype) -> None:
        self.table = table if dtype.kind == "c" else table.real
        self.sizes = np.abs(self.table)
        self.largest = self.sizes.max(axis=0)
        self.total = self.sizes.sum(axis=0)
        self.tails = tail_sums(self.sizes)
        # Early outputs converge first, and drop out once their coefficients are below rounding.
        still_to_come = np.maximum.accumulate(self.sizes[::-1], axis=0)[::-1]
        needed = still_to_come > 1e-4 * np.finfo(dtype).eps * self.largest
        #: For each term, the first output that still needs it.
        self.firsts: list[int] = needed.argmax(axis=1).tolist()


def tail_sums(terms: np.ndarray) -> np.ndarray:
    """For each row, the sum of those after it. The last stands for all that follow."""
    return np.vstack([np.cumsum(terms[:0:-1], axis=0)[::-1], terms[-1:]])


def expansion(
    ellipse: Ellipse, order: int, fractions: tuple[float, ...], dtype: np.dtype
) -> Expansion:
    """That of s^order φ_order(s z) for each s, with terms to spare for growth."""
    terms = int(forecast_degree(ellipse.real, ellipse.imag, digits=24)) + 8
    make = _kept_coefficients if terms * len(fractions) < _KEPT_COEFFICIENTS else _coefficients
    return make(ellipse, order, fractions, terms, dtype)


@functools.lru_cache(maxsize=8)
def _circle(samples: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.arange(samples) / samples)


def _coefficients(
    ellipse: Ellipse, order: int, fractions: tuple[float, ...], terms: int, dtype: np.dtype
) -> Expansion:
    """By a Fourier transform on |w| = 1 and on |w| = ρ > 1, whichever has less rounding.

    The transform's rounding is relative to the function's size on the contour. On the wider one it
    is divided by ρ^k, which keeps the small late coefficients accurate.
    """
    # A flat ellipse has each coefficient at −k too, which would alias with fewer samples.
    samples = 2 ** math.ceil(math.log2(2 * terms))
    # An ellipse about the real axis has real coefficients, which half of the contour gives.
    symmetric = ellipse.center.imag == 0
    circle = _circle(samples)[: samples // 2 + 1 if symmetric else samples]
    r = radius(ellipse)
    kappa = flatness(ellipse)
    reach = ellipse.real + _OUTER_CONTOUR  # r (ρ + κ/ρ)
    outer = (reach + math.sqrt(max(reach**2 - 4 * kappa * r**2, 0))) / (2 * r)
    rho = np.array([1.0, outer])[:, None, None]
    s = np.array(fractions)[:, None]
    z = s * (ellipse.center + r * (rho * circle + kappa / rho * circle.conj()))
    with np.errstate(all="ignore"):  # the wider contour may overflow, and is then not used
        values = phi_table(z.reshape(-1), order)[order].reshape(z.shape)
    transform = np.fft.hfft(values, samples) if symmetric else np.fft.fft(values)
    shrink = np.exp(-np.arange(terms) * np.log(rho))
    on_ellipse, on_wider = transform[..., :terms] * (shrink * (s**order / samples))
    noise = np.abs(values).max(axis=-1, keepdims=True) * shrink
    table = np.where(noise[1] < noise[0], on_wider, on_ellipse)
    return Expansion(np.ascontiguousarray(table.T), dtype)


_kept_coefficients = functools.lru_cache(maxsize=64)(_coefficients)
