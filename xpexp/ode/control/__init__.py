"""How errors are measured, how long a step is, and how accurate its φ actions must be."""

from ..tolerance import Tolerance
from .adaptive import AdaptiveSteps
from .base import Controller
from .fixed import FixedSteps

__all__ = ["AdaptiveSteps", "Controller", "FixedSteps", "Tolerance"]
