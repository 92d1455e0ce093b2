"""M y' = L y + fun(t, y), which needs no Jacobian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import Array, Backend, Operator
from ...linalg.convert import working_dtype
from ...linalg.mass import Mass, equipped
from ...phi.workspace import Notes
from ...typing import OperatorLike, ShiftedSolver
from .shaped import FunctionSystem


class SemilinearSystem(FunctionSystem):
    """Its `rhs` is the part that L leaves out."""

    def __init__(
        self,
        backend: Backend,
        fun: Callable[..., Any],
        y0: Array,
        linear: OperatorLike,
        *,
        autonomous: bool = False,
        mass: OperatorLike | None = None,
        solve: ShiftedSolver | None = None,
    ) -> None:
        super().__init__(backend, fun, y0, working_dtype(backend.dtype_of(y0)), autonomous)
        source = self.source(linear, "linear")
        if source.dtype is not None and source.dtype.kind == "c":
            self.dtype = self.outer_dtype = np.result_type(self.dtype, np.complex64)
        if mass is not None:
            self.mass = Mass(self.source(mass, "mass"), self.dtype)
        #: L, and M⁻¹L.
        self.given_linear = source.build(self.dtype)
        self.linear: Operator = equipped(self.given_linear, self.mass, solve)
        self.linear.facts.is_constant = True

    @property
    def notes(self) -> Notes:
        """For `Step.actions`."""
        return self.linear.facts.notes
