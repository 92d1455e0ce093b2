"""Exponential integrators for stiff systems of ordinary differential equations."""

from typing import TYPE_CHECKING

from .._lazy import from_the_api
from .run import OdeResult
from .sampled import Sampled
from .schemes import SemilinearTableau, Tableau, register_scheme
from .schemes.base import Result, Scheme, Step
from .stepper import Stepper

if TYPE_CHECKING:
    from ..api import propagate, solve_ivp

__getattr__ = from_the_api(__name__, "propagate", "solve_ivp")

__all__ = [
    "OdeResult",
    "Result",
    "Sampled",
    "Scheme",
    "SemilinearTableau",
    "Step",
    "Stepper",
    "Tableau",
    "propagate",
    "register_scheme",
    "solve_ivp",
]
