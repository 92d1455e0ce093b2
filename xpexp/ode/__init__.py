"""Exponential integrators for stiff systems of ordinary differential equations."""

from .api import propagate, solve_ivp
from .run import OdeResult
from .schemes import SemilinearTableau, Tableau, register_scheme
from .schemes.base import Result, Scheme, Step
from .stepper import Stepper

__all__ = [
    "OdeResult",
    "Result",
    "Scheme",
    "SemilinearTableau",
    "Step",
    "Stepper",
    "Tableau",
    "propagate",
    "register_scheme",
    "solve_ivp",
]
