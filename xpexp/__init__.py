"""Exponential integrators, written once against the array API."""

from . import _renamed  # noqa: F401
from ._version import __version__ as __version__
from .api import expm, expmv, phiv, plan, propagate, solve_ivp
from .backend import available_backends, get_backend, register_backend
from .backend.mpi import distributed
from .errors import (
    AccuracyWarning,
    BackendUnavailableError,
    ConvergenceError,
    DerivativeError,
    XpexpError,
)
from .ode import OdeResult, Sampled, SemilinearTableau, Stepper, Tableau
from .phi import Diagonal, Ellipse, PhiResult, PhiStats, Workspace, phipm_simul_iom2

__all__ = [
    "AccuracyWarning",
    "BackendUnavailableError",
    "ConvergenceError",
    "DerivativeError",
    "Diagonal",
    "Ellipse",
    "OdeResult",
    "PhiResult",
    "PhiStats",
    "Sampled",
    "SemilinearTableau",
    "Stepper",
    "Tableau",
    "Workspace",
    "XpexpError",
    "available_backends",
    "distributed",
    "expm",
    "expmv",
    "get_backend",
    "phipm_simul_iom2",
    "phiv",
    "plan",
    "propagate",
    "register_backend",
    "solve_ivp",
]
