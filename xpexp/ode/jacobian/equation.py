"""What a Jacobian needs to know of its system, and of the point at which it is taken."""

from typing import Any, Protocol

import numpy as np

from ...backend import Array, Backend
from ...linalg.convert import OperatorSource
from ...phi.checks import Checks


class State(Protocol):
    """A point of the solution, and the rate at which it moves."""

    t: float
    y: Array
    rhs: Array


class Equation(Protocol):
    """M y' = fun(t, y). `systems` documents these members."""

    backend: Backend
    dtype: np.dtype
    length: int
    total_size: int
    nfev: int
    eps: float
    in_trial: bool
    checks: Checks | None

    @property
    def has_mass(self) -> bool: ...
    @property
    def is_vectorized(self) -> bool: ...
    def unscaled_rhs(self, t: float, state: Array) -> Array: ...
    def unscaled_rhs_of_rows(self, t: float, states: Array) -> Array: ...
    def decode(self, state: Array) -> Array: ...
    def checked(self, name: str, result: Any) -> Array: ...
    def source(self, matrix: Any, name: str) -> OperatorSource: ...
    def inside(self, t: float) -> float: ...
