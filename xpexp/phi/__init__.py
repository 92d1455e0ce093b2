"""Actions of the exponential and the φ functions of an operator."""

from ..linalg.operators import Diagonal
from .api import expmv, phiv
from .call import PhiResult, PhiStats
from .ellipse import Ellipse
from .method import Declined, Method, register_method
from .paper import phipm_simul_iom2
from .problem import Answer, Problem
from .workspace import Workspace

__all__ = [
    "Answer",
    "Declined",
    "Diagonal",
    "Ellipse",
    "Method",
    "PhiResult",
    "PhiStats",
    "Problem",
    "Workspace",
    "expmv",
    "phipm_simul_iom2",
    "phiv",
    "register_method",
]
