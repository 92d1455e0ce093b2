"""Chebyshev series on an ellipse: two vectors, no basis, and one check at the end.

Let an ellipse hold the field of values of Z, and let F_k be its scaled Chebyshev polynomials. Then

    s^p φ_p(sZ) v = Σ_k a_k(s) F_k(Z) v,        ‖F_k(Z) v‖ ≤ 2 ‖v‖,

so the coefficients alone give the degree, before any product. An eigenvalue outside the ellipse
makes the F_k(Z) v grow geometrically. The check measures that growth: a little is met with more
terms, and a lot with another ellipse.

These are the Faber series of an ellipse (Beckermann and Reichel, SIAM J. Numer. Anal. 47, 2009).
`ellipse` has the geometry and the coefficients, `series` the recurrence and its check, and
`windows` the march through many outputs. `region` locates the spectrum, and `method` chooses.
"""

from .method import ChebyshevMethod

__all__ = ["ChebyshevMethod"]
