"""Exponential integrators, written once against the array API."""

from . import _renamed  # noqa: F401
from .backend import available_backends, get_backend, register_backend
from .backend.mpi import distributed
from .errors import AccuracyWarning, BackendUnavailableError, ConvergenceError, XpexpError
from .ode import OdeResult, SemilinearTableau, Stepper, Tableau, propagate, solve_ivp
from .phi import Diagonal, Ellipse, PhiResult, PhiStats, Workspace, expmv, phipm_simul_iom2, phiv

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BackendUnavailableError",
    "ConvergenceError",
    "Diagonal",
    "Ellipse",
    "OdeResult",
    "PhiResult",
    "PhiStats",
    "SemilinearTableau",
    "Stepper",
    "Tableau",
    "Workspace",
    "XpexpError",
    "available_backends",
    "distributed",
    "expmv",
    "get_backend",
    "phipm_simul_iom2",
    "phiv",
    "propagate",
    "register_backend",
    "solve_ivp",
]
