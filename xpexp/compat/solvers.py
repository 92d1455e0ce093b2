"""Methods for scipy.integrate.solve_ivp."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from ..ode import Stepper
from ..ode.dense_output import DenseSolution


class _Interpolant(DenseOutput):
    def __init__(self, solution: DenseSolution) -> None:
        super().__init__(*solution.ts)
        self._solution = solution

    def _call_impl(self, t: np.ndarray) -> np.ndarray:
        values = self._solution(t)
        self._solution._use(None)  # SciPy keeps every step's interpolant; Jacobians would pile up
        return values


class _Exponential(OdeSolver):
    """Takes the options of `xpexp.Stepper`, with SciPy's default tolerances."""

    scheme: ClassVar[str]
    y: np.ndarray

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Any,
        t_bound: float,
        vectorized: bool = False,
        rtol: float = 1e-3,
        atol: Any = 1e-6,
        **options: Any,
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        known = inspect.signature(Stepper).parameters.keys() - {"backend"}
        if unused := sorted(options.keys() - known):
            warnings.warn(f"{self.scheme} does not use {', '.join(unused)}", stacklevel=3)
        used = {name: options[name] for name in options.keys() & known}
        if self.n:
            self._stepper = Stepper(
                self.fun, t0, self.y, t_bound, self.scheme, rtol=rtol, atol=atol, **used
            )

    def _step_impl(self) -> tuple[bool, str | None]:
        message = self._stepper.step()
        self.t, self.y, self.njev = self._stepper.t, self._stepper.y, self._stepper.njev
        return message is None, message

    def _dense_output_impl(self) -> DenseOutput:
        solution = self._stepper.dense_output()
        solution._use(None)
        return _Interpolant(solution)


class Exprb32(_Exponential):
    """Order 3, with an estimate of order 2."""

    scheme = "exprb32"


class Exprb42(_Exponential):
    """Order 4 in two stages, with an estimate of order 2."""

    scheme = "exprb42"


class Exprb43(_Exponential):
    """Order 4, with an estimate of order 3."""

    scheme = "exprb43"


class Pexprb43(_Exponential):
    """Order 4 with independent stages, and an estimate of order 3."""

    scheme = "pexprb43"


class Exprb53(_Exponential):
    """Order 5 in three stages, with an estimate of order 3."""

    scheme = "exprb53"


class Exprb54(_Exponential):
    """Order 5, with an estimate of order 4."""

    scheme = "exprb54"
