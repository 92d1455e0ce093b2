"""Exponential integrators for stiff systems of ordinary differential equations."""

from .propagation import propagate
from .run import OdeResult, solve_ivp
from .schemes import SemilinearTableau, Tableau, register_scheme
from .step import Result, Scheme, Step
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
