"""Shift-and-invert Krylov, whose work does not grow with ‖Z‖.

With B = (I − γZ)⁻¹, any f(Z) is F(B) for F(x) = f((1 − 1/x) / γ). B maps the whole left half-plane
into a disc, and the fast modes to near zero, where F is flat. So a Krylov basis of B resolves the
slow modes first, however fast the others are (van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27,
2006; Moret and Novati, BIT 44, 2004).

`resolvent` solves with I − γZ, `basis` builds on that, and `estimate` bounds the error, for which
`frequencies` bounds Im λ. `substeps` serves a problem, `step` a time step, and `method` says when.
"""

from .method import RationalMethod

__all__ = ["RationalMethod"]
