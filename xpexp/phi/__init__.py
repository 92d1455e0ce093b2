"""Actions of the exponential and the φ functions of an operator."""

from typing import TYPE_CHECKING

from .._lazy import from_the_api
from ..linalg.operators import Diagonal
from .call import PhiResult, PhiStats
from .method import Declined, Method, register_method
from .methods.chebyshev.ellipse import Ellipse
from .paper import phipm_simul_iom2
from .problem import Answer, Problem
from .workspace import Workspace

if TYPE_CHECKING:
    from ..api import expmv, phiv

__getattr__ = from_the_api(__name__, "expmv", "phiv")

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
