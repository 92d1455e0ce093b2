"""Actions of the exponential and the φ functions of an operator."""

from .api import PhiResult, PhiStats, expmv, phipm_simul_iom2, phiv
from .ellipse import Ellipse
from .problem import Workspace

__all__ = ["Ellipse", "PhiResult", "PhiStats", "Workspace", "expmv", "phipm_simul_iom2", "phiv"]
