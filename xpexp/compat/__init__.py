"""Drop-in replacements for SciPy's interfaces."""

from .linalg import expm_multiply
from .solvers import Exprb32, Exprb42, Exprb43, Exprb53, Exprb54, Exprb54c, Pexprb43

__all__ = [
    "Exprb32",
    "Exprb42",
    "Exprb43",
    "Exprb53",
    "Exprb54",
    "Exprb54c",
    "Pexprb43",
    "expm_multiply",
]
