"""M y' = A y + ...: the operator M⁻¹A, which is never formed, and a caller's own shifted solver."""

import copy

import numpy as np

from ..backend import Array, Backend, Operator
from ..errors import InputError, InputTypeError
from ..typing import HostMatrix, ShiftedSolver, Solve
from .convert import OperatorSource
from .factors import SingularError
from .operators import MatrixFree
from .pencil import Pencil

#: A matrix is singular if its condition number, with rows and columns scaled, is above this over ε.
_SINGULAR = 0.01


class Mass:
    """A constant, nonsingular matrix and its factors."""

    def __init__(self, source: OperatorSource, dtype: np.dtype) -> None:
        self.operator = source.build(dtype)
        pencil = self.operator.pencil()
        if pencil is None:
            raise InputTypeError(
                "mass must be a constant matrix, dense or sparse, or an xpexp.Diagonal"
            )
        backend = source.backend
        self.matrix = pencil[0].copy()  # SciPy sorts and merges entries in place
        diagonal = self.operator.diagonal()
        try:
            factors = Pencil(self.matrix).factorise(None)
            singular = not _condition(self.matrix, factors.solve) * np.finfo(dtype).eps < _SINGULAR
        except SingularError:
            singular = True
        if any(backend.team.everyone(singular)):
            raise InputError(
                "mass is singular, so the system is differential-algebraic, which xpexp does not "
                "solve; eliminate the constrained unknowns, such as Dirichlet nodes, first"
            )
        self.solve: Solve = backend.solver(factors) if diagonal is None else lambda b: b / diagonal
        self.is_diagonal = diagonal is not None
        self.row_sizes = np.asarray(abs(self.matrix).sum(axis=1)).ravel()


def _condition(matrix: HostMatrix, solve: Solve) -> float:
    """From below, by two steps of inverse iteration."""
    sizes = abs(matrix)
    rows = np.asarray(sizes.sum(axis=1)).ravel()
    columns = np.asarray(sizes.T @ (1 / rows)).ravel()
    x = np.cos(np.arange(len(rows)) ** 2.0).astype(matrix.dtype)
    growth = 0.0
    for _ in range(2):
        x = columns * solve(rows * x / abs(x).max())  # type: ignore[arg-type]
        growth = float(np.maximum(growth, abs(x).max()))
    return growth


class WithMass(Operator):
    """M⁻¹A."""

    def __init__(self, stiffness: Operator, mass: Mass) -> None:
        super().__init__(stiffness.backend, stiffness.size, stiffness.dtype)
        self.stiffness = stiffness
        self._mass = mass
        self.times_mass = mass.operator.apply
        self.over_mass = mass.solve
        self.entries_per_row = stiffness.entries_per_row + 1
        self.declared_diagonal = stiffness.declared_diagonal and mass.operator.declared_diagonal
        if not mass.is_diagonal:
            self.entries_per_row += 10 * mass.operator.entries_per_row  # its factors fill in

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._mass.solve(self.stiffness.apply(x))

    def magnitude(self) -> float | None:
        if (pencil := self.stiffness.pencil()) is None:
            return None
        # A consistent mass matrix has eigenvalues down to about a quarter of its row sums.
        ratios = abs(pencil[0].diagonal()) / self._mass.row_sizes
        typical = (self.stiffness.magnitude() or 0.0) / self._mass.row_sizes.max()
        return (2 if self._mass.is_diagonal else 6) * float(max(ratios.max(), typical / 2))

    def diagonal(self) -> Array | None:
        entries = self.stiffness.diagonal() if self._mass.is_diagonal else None
        return None if entries is None else self._mass.solve(entries)

    def pencil(self) -> tuple[HostMatrix, HostMatrix] | None:
        pencil = self.stiffness.pencil()
        return None if pencil is None else (pencil[0], self._mass.matrix)


def equipped(operator: Operator, mass: Mass | None, solve: ShiftedSolver | None) -> Operator:
    """M⁻¹A, with `solve` as its resolvent."""
    if mass is not None:
        operator = WithMass(operator, mass)
    if solve is None:
        return operator
    if not callable(solve):
        raise InputTypeError("solve must be a function of γ that returns b -> (M − γA)⁻¹ b")
    operator = copy.copy(operator)
    backend: Backend = operator.backend

    def resolvent(shift: complex) -> Solve:
        function = solve(shift)
        if not callable(function):
            raise InputTypeError(
                f"solve(γ) must return a function b -> (M − γA)⁻¹ b, not {type(function).__name__}"
            )
        inverse = MatrixFree(backend, operator.size, operator.dtype, function, False).apply
        return inverse if mass is None else lambda b: inverse(mass.operator.apply(b))

    operator.resolvent = resolvent
    return operator
