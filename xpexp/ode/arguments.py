"""Checks on the arguments that `solve_ivp`, `propagate` and `Stepper` share."""

from .assemble import read_state
from .call import ends_of, read_span

__all__ = ["ends_of", "read_span", "read_state"]
