"""Methods for scipy.integrate.solve_ivp."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from ..ode import Stepper
from ..ode.call import STEP_OPTIONS, IvpCall
from ..ode.output.dense import DenseSolution

#: A step turns back on itself if its path is this many times as long as the straight way.
_WINDING = 1.5


class _Interpolant(DenseOutput):
    def __init__(self, t_old: float, t: float, solution: DenseSolution) -> None:
        super().__init__(t_old, t)
        self._solution = solution

    def _call_impl(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(self._solution(t))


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
        known = STEP_OPTIONS - {"backend"}
        if unused := sorted(options.keys() - known):
            warnings.warn(f"{self.scheme} does not use {', '.join(unused)}", stacklevel=3)
        used = {name: options[name] for name in options.keys() & known}
        self._ahead: list[float] = []
        self._solution: DenseSolution | None = None
        if self.n:
            call = IvpCall(
                fun=self._of_columns if vectorized else self.fun,
                t_span=(t0, t_bound),
                y0=self.y,
                method=self.scheme,
                vectorized=vectorized,
                rtol=rtol,
                atol=atol,
                **used,
            )
            self._stepper = Stepper.from_call(call)

    def _of_columns(self, t: float, y: np.ndarray) -> np.ndarray:
        """SciPy counts the calls for one state, and not those for a Jacobian."""
        return self.fun(t, y[:, 0])[:, None] if y.shape[1] == 1 else self.fun_vectorized(t, y)

    def _step_impl(self) -> tuple[bool, str | None]:
        """SciPy looks for events between steps alone, so one that oscillates is given in parts."""
        stepper = self._stepper
        if not self._ahead:
            if (message := stepper.step()) is not None:
                return False, message
            self.njev = stepper.njev
            self.nlu = stepper.nlu
            self._solution = None
            self._ahead = [stepper.t, *self._turning_points()[::-1]]
        self.t = self._ahead.pop()
        self.y = np.asarray(self._step_solution()(self.t) if self._ahead else stepper.y)
        return True, None

    def _turning_points(self) -> list[float]:
        latest = self._stepper._integrator.latest
        if latest is None or latest[1].smooth or not latest[0].estimate:
            return []
        solution = self._step_solution()
        times = np.linspace(solution._starts, solution._ends, 9)[:-1].T.ravel()
        states = np.asarray(solution([*times, self._stepper.t]))
        length = np.linalg.norm(np.diff(states), axis=0).sum()
        winds = length > _WINDING * np.linalg.norm(states[:, -1] - states[:, 0])
        return list(dict.fromkeys(times.tolist()))[1:] if winds else []

    def _step_solution(self) -> DenseSolution:
        self._solution = self._solution or self._stepper.dense_output()
        return self._solution

    def _dense_output_impl(self) -> DenseOutput:
        return _Interpolant(self.t_old, self.t, self._step_solution())


class Exprb32(_Exponential):
    """Order 3, with an estimate of order 2.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized, rtol, atol
        As for SciPy's solvers. Further options are those of `xpexp.Stepper`.

    Examples
    --------
    >>> scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], xpexp.compat.Exprb32).success
    True
    """

    scheme = "exprb32"


class Exprb42(_Exponential):
    """Order 4 in two stages, with an estimate of order 2.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized, rtol, atol
        As for SciPy's solvers. Further options are those of `xpexp.Stepper`.

    Examples
    --------
    >>> scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], xpexp.compat.Exprb42).success
    True
    """

    scheme = "exprb42"


class Exprb43(_Exponential):
    """Order 4, with an estimate of order 3.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized, rtol, atol
        As for SciPy's solvers. Further options are those of `xpexp.Stepper`.

    Examples
    --------
    >>> scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], xpexp.compat.Exprb43).success
    True
    """

    scheme = "exprb43"


class Pexprb43(_Exponential):
    """Order 4 with independent stages, and an estimate of order 3.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized, rtol, atol
        As for SciPy's solvers. Further options are those of `xpexp.Stepper`.

    Examples
    --------
    >>> scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], xpexp.compat.Pexprb43).success
    True
    """

    scheme = "pexprb43"


class Exprb53(_Exponential):
    """Order 5 in three stages, with an estimate of order 3.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized, rtol, atol
        As for SciPy's solvers. Further options are those of `xpexp.Stepper`.

    Examples
    --------
    >>> scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], xpexp.compat.Exprb53).success
    True
    """

    scheme = "exprb53"


class Exprb54(_Exponential):
    """Order 5, with an estimate of order 4.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized, rtol, atol
        As for SciPy's solvers. Further options are those of `xpexp.Stepper`.

    Examples
    --------
    >>> scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], xpexp.compat.Exprb54).success
    True
    """

    scheme = "exprb54"


class Exprb54c(_Exponential):
    """`Exprb54` with a more accurate last stage, and the default of `xpexp.solve_ivp`.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized, rtol, atol
        As for SciPy's solvers. Further options are those of `xpexp.Stepper`.

    Examples
    --------
    >>> scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], xpexp.compat.Exprb54c).success
    True
    """

    scheme = "exprb54c"
