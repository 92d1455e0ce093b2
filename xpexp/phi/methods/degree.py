"""The degree of polynomial that the exponential needs, from which products are forecast.

On an interval of the real axis of half-width a, the Chebyshev coefficients of the exponential fall
like exp(−k² / 2a). On one of the imaginary axis of half-width b they start to fall at k = b, over a
layer whose width grows like b^(1/3). See Hochbruck and Lubich, SIAM J. Numer. Anal. 34 (1997).
"""

import functools

import numpy as np

from ..problem import Problem

#: Products assumed where nothing is known of the norm.
_UNKNOWN_PRODUCTS = 60


def forecast_degree(real: float, imag: float, digits: float = 8) -> float:
    """Roughly the terms that the exponential needs on an ellipse with these half-axes."""
    decay = 2.3 * digits
    return float(imag + np.sqrt(2 * decay * real) + decay / 8 * (2 + np.cbrt(imag)))


def degree_of(points: np.ndarray, digits: float) -> float:
    """`forecast_degree` for the box round these points."""
    return forecast_degree(np.ptp(points.real) / 2, np.ptp(points.imag) / 2, digits)


def forecast_products(problem: Problem) -> float:
    """The degree for the spectrum, taken as diffusive if unknown, and a little for restarts."""
    spectrum = problem.operator.spectrum
    if spectrum is not None:
        return _degree_around(spectrum.astype(complex).tobytes(), problem.scale, problem.digits)
    norm = problem.norm
    if norm is None:
        return _UNKNOWN_PRODUCTS
    # On a device the series, which has no restarts, is the rival of a factorisation.
    restarts = 0.0 if problem.backend.costs.transfer else norm / 100
    return forecast_degree(norm / 2, 0.0, problem.digits) + restarts


@functools.lru_cache(maxsize=16)
def _degree_around(spectrum: bytes, scale: complex, digits: float) -> float:
    return degree_of(scale * np.frombuffer(spectrum, complex), digits)
