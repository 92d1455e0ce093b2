"""Exponential integrators for stiff systems of ordinary differential equations."""

from .ivp import OdeResult, solve_ivp
from .stepper import Stepper
from .tableau import Tableau

__all__ = ["OdeResult", "Stepper", "Tableau", "solve_ivp"]
