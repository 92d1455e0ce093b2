"""The tangent and the adjoint of a run, as one of SciPy's linear operators.

Each exponential of `trajectory` is a Chebyshev series, whose degree follows from the bound on the
spectrum and not from the vector. So the adjoint applies the same polynomials of J* in the opposite
order, and is the tangent's transpose to rounding.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..backend import Array
from ..backend.registry import home_of
from ..errors import InputError
from ..phi.problem import Problem
from ..phi.solver import Solver
from .forced_systems import with_forcing
from .simulate import Run
from .trajectory import Trajectory

#: The relative error of each exponential, with products in float64 and in float32.
_TOLERANCE = 1e-8
_SINGLE_TOLERANCE = 1e-6


class Linearisation(LinearOperator):
    """∂y(end)/∂y(0). A NumPy vector gives a NumPy vector, and any other one of the model's backend.

    `run` is the run itself, and `y` its end state.
    """

    def __init__(self, run: Run, trajectory: Trajectory, is_adjoint: bool = False) -> None:
        size = 4 * run.model.grid.size
        super().__init__(np.dtype(float), (size, size))
        self.run = run
        self.y = run.y
        self._trajectory = trajectory
        self._is_adjoint = is_adjoint

    def matvec(self, x: Any) -> Any:
        """The change in the end state that the change `x` in the start makes, to first order."""
        return self._apply(x, self._is_adjoint)

    def rmatvec(self, x: Any) -> Any:
        """The gradient in the start, given the gradient `x` in the end state."""
        return self._apply(x, not self._is_adjoint)

    _matvec = matvec
    _rmatvec = rmatvec

    def _adjoint(self) -> "Linearisation":
        return Linearisation(self.run, self._trajectory, not self._is_adjoint)

    _transpose = _adjoint

    def dot(self, x: Any) -> Any:
        """SciPy's own would move a vector to the host."""
        return self.matvec(x) if getattr(x, "ndim", None) == 1 else super().dot(x)

    def _apply(self, x: Any, adjoint: bool) -> Any:
        model = self.run.model
        backend = model.backend
        if tuple(getattr(x, "shape", ())) == (self.shape[1], 1):
            return self._apply(x[:, 0], adjoint)[:, None]
        with backend.working():
            with backend.team.together():
                vector = model._state(x)
            found = self._propagate(vector, adjoint)
            return (
                backend.to_host(found) if isinstance(x, np.ndarray) or home_of(x) is None else found
            )

    def _propagate(self, x: Array, adjoint: bool) -> Array:
        model = self.run.model
        backend = model.backend
        equations = model._discrete.fused
        is_single = self.run.settings.precision == "single"
        kernels = equations.kernels(np.float32 if is_single else np.float64, adjoint)
        tolerance = _SINGLE_TOLERANCE if is_single else _TOLERANCE
        # With W the weights of the inner product in which J* is the adjoint, Jᵀ = W J* W⁻¹.
        packed = equations.pack(x / equations.inner_weights if adjoint else x)
        size = backend.norm(packed)
        if not math.isfinite(size):
            raise InputError("the vector contains NaN or Inf; its values must be finite")
        if size == 0:
            return backend.copy(x)
        packed = backend.combine([1], [backend.divide(packed, size)], kernels.dtype)
        solver = Solver("chebyshev")
        for half in self._trajectory.half_steps(backwards=adjoint):
            flow, frequencies = equations.flow(kernels, half.state)
            [norm], frequency = backend.norms_and_largest([packed], frequencies)
            derivative = half.derivative
            if adjoint and derivative is not None:
                derivative = derivative.adjoint(equations.depth_scale)
            jacobian = equations.bounded_jacobian(kernels, flow, frequency)
            problem = Problem(
                with_forcing(equations, jacobian, derivative),
                half.length,
                vectors=[packed],
                fractions=[1.0],
                atol=tolerance * norm,
                total_size=self._trajectory.system.total_size,
            )
            [packed] = solver.answer(problem).values
        found = size * equations.unpack(packed)
        return found * equations.inner_weights if adjoint else found
