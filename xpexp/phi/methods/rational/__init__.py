"""Shift-and-invert Krylov, whose work does not grow with ‖Z‖.

A basis of powers of B = (I − γZ)⁻¹ resolves the slow modes first, however fast the others are
(van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27, 2006; Moret and Novati, BIT 44, 2004).
"""

from .method import RationalMethod

__all__ = ["RationalMethod"]
