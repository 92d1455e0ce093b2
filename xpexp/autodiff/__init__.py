"""Derivatives of the solvers, for any library that has automatic differentiation.

No iteration is differentiated. Each rule solves the adjoint or the tangent problem with the same
solvers, and a backend only makes the rules known to its library.
"""

from .entry import expmv, phiv, propagate, solve_ivp

__all__ = ["expmv", "phiv", "propagate", "solve_ivp"]
