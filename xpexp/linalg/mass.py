"""M y' = A y + ...: the operator M⁻¹A, which is never formed, and a caller's own shifted solver."""

import copy
import inspect
import math
from collections.abc import Callable

import numpy as np

from .._lazy import cached_property
from ..backend import Array, Backend, Operator, SparseOperator
from ..backend.contract import precision
from ..errors import ConvergenceError, InputError, InputTypeError
from ..typing import HostMatrix, ShiftedSolver, Solve
from .convert import OperatorSource
from .factors import SingularError
from .graph import row_sizes
from .iterative import (
    Iteration,
    NoConvergence,
    ShiftedIterations,
    iteration_time,
    looks_hermitian,
    wide_effort,
)
from .operators import DenseOperator, MatrixFree
from .ordering import Effort
from .pencil import Pencil
from .probes import check_still_linear, hermitian_sign

#: A matrix is singular if its condition number, with rows and columns scaled, is above this over ε.
_SINGULAR = 0.01
#: The products that the first solve with a mass may take: that of a mesh needs about twenty. An
#: operator has no other way, and no preconditioner.
_MOST_PRODUCTS = 300
_MOST_OPERATOR_PRODUCTS = 20_000


class SingularMass(InputError):
    """It is caught where a differential-algebraic system can be solved."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "mass is singular, so the system is differential-algebraic. phiv, expmv and solve_ivp "
            "solve that for stored matrices on one process, but Stepper does not; or eliminate the "
            "constrained unknowns, such as Dirichlet nodes, first"
        )


class Mass:
    """A constant, nonsingular M, and the solves with it.

    A large mesh starts with iterations. It goes over to factors once those would have paid for
    themselves, which in three dimensions is never. So it spends at most twice the better time.
    """

    def __init__(self, source: OperatorSource, dtype: np.dtype) -> None:
        self.operator = source.build(dtype)
        self._backend = source.backend
        #: The relative error that a solve may have. Zero asks for all that rounding allows.
        self.accuracy = 0.0
        self.is_diagonal = False
        self.iteration: Iteration | None = None
        #: What a solve costs, in multiplications for each unknown.
        self.entries_per_row = 10 * self.operator.entries_per_row  # factors fill in
        #: Microseconds that iterations may yet lose to factors, and those that a product takes.
        self._credit = math.inf
        self._product_time = 0.0
        #: That of the factors, for a stored matrix that iterations have taken on.
        self.effort = Effort(0.0, 0.0, 0.0)
        pencil = self.operator.pencil()
        #: The entries on the host. None for an operator.
        self.stored: HostMatrix | None = None
        if pencil is None:
            self._iterate_on_products()
            return
        self.stored = pencil[0].copy()  # SciPy sorts and merges entries in place
        self.row_sizes = row_sizes(self.stored)
        try:
            self._prepare()
            is_singular = False
        except SingularError:
            is_singular = True
        if any(self._backend.team.everyone(is_singular)):
            raise SingularMass

    @classmethod
    def of(cls, backend: Backend, matrix: HostMatrix) -> "Mass":
        """For a matrix that the library has made."""
        return cls(OperatorSource(matrix, backend, matrix.shape[0], "mass"), matrix.dtype)

    @property
    def matrix(self) -> HostMatrix:
        if self.stored is None:
            raise InputTypeError(
                "for a complex y0 with no jac, mass must be a stored matrix; pass one, or pass jac"
            )
        return self.stored

    def _prepare(self) -> None:
        if not self.row_sizes.all():
            raise SingularError
        diagonal = self.operator.diagonal()
        if diagonal is not None:
            self._direct: Solve = lambda b: b / diagonal
            self.is_diagonal = True
            self.entries_per_row = 0.0
        elif not self._iterate():
            self._factorise()

    def _factorise(self) -> None:
        factors = Pencil(self.matrix).factorise(None)
        if not _condition(self.matrix, factors.solve) * precision(self.operator.dtype) < _SINGULAR:
            raise SingularError
        self._direct = self._backend.solver(factors)

    def _iterate(self) -> bool:
        """Whether the matrix is large enough for iterations, and they converge."""
        operator = self.operator
        matrix = self.matrix
        effort = wide_effort(self._backend, matrix, operator.dtype)
        if effort is None:
            return False
        try:
            iteration = Iteration(
                operator, matrix.diagonal(), looks_hermitian(matrix), _MOST_PRODUCTS
            )
        except (NoConvergence, SingularError):
            return False
        self._use(iteration)
        self._credit = effort.factor_time
        self._product_time = iteration_time(self._backend, operator.size, operator.entries_per_row)
        self.effort = effort
        by_factors = effort.solve_time / (operator.size * self._backend.costs.entry)
        self.entries_per_row = min(self.entries_per_row, 2 * by_factors)
        return True

    def _iterate_on_products(self) -> None:
        operator = self.operator
        if isinstance(operator, MatrixFree):
            _check_is_product(operator)
        is_hermitian = hermitian_sign(operator, 1.0, lambda count: None) == 1
        try:
            self._use(Iteration(operator, None, is_hermitian, _MOST_OPERATOR_PRODUCTS))
        except (NoConvergence, SingularError):
            raise InputError(
                "mass is an operator that is singular, not positive definite or too "
                "ill-conditioned for iterations; pass it as a stored matrix"
            ) from None

    def _use(self, iteration: Iteration) -> None:
        self.iteration = iteration
        digits = -0.8 * math.log10(precision(self.operator.dtype))
        products = digits * iteration.products_per_digit
        self.entries_per_row = products * (self.operator.entries_per_row + 10)

    def solve(self, b: Array) -> Array:
        iteration = self.iteration
        if iteration is None:
            return self._direct(b)
        before = iteration.products
        try:
            x, error = iteration(b, self.accuracy)
        except SingularError:
            error = math.inf
        if error > max(self.accuracy, _SINGULAR):
            raise ConvergenceError(
                "the iterations with mass do not converge; check that it is constant and "
                "positive definite"
            )
        time = (iteration.products - before) * self._product_time
        self._credit -= time - self.effort.solve_time
        if self._credit < 0:
            self._factorise()
            self.iteration = None
        return x


def _check_is_product(operator: MatrixFree) -> None:
    try:
        check_still_linear(operator, "mass", largest=1.0, spend=lambda count: None)
    except (InputError, TypeError) as error:
        raise InputTypeError(
            "mass must be a constant matrix, or an operator or a function x -> M x; it cannot "
            f"depend on t or y. As a product it failed: {error}"
        ) from error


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

    #: Whether it stands for a system with a singular mass, whose vectors must be consistent.
    has_constraints = False

    def __init__(self, stiffness: Operator, mass: Mass) -> None:
        super().__init__(stiffness.backend, stiffness.size, stiffness.dtype)
        self.stiffness = stiffness
        self.mass = mass
        self.times_mass = mass.operator.apply
        self.entries_per_row = stiffness.entries_per_row + 1 + mass.entries_per_row
        self.declared_diagonal = stiffness.declared_diagonal and mass.operator.declared_diagonal

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.mass.solve(self.stiffness.apply(x))

    def magnitude(self) -> float | None:
        if (pencil := self.pencil()) is None:
            return None
        # A consistent mass matrix has eigenvalues down to about a quarter of its row sums.
        ratios = row_sizes(pencil[0]) / self.mass.row_sizes
        return (1 if self.mass.is_diagonal else 3) * float(ratios.max())

    def diagonal(self) -> Array | None:
        entries = self.stiffness.diagonal() if self.mass.is_diagonal else None
        return None if entries is None else self.mass.solve(entries)

    def pencil(self) -> tuple[HostMatrix, HostMatrix] | None:
        pencil = None if self.mass.stored is None else self.stiffness.pencil()
        return None if pencil is None else (pencil[0], self.mass.stored)

    def given_pencil(self) -> tuple[HostMatrix, HostMatrix] | None:
        """The caller's own A and M."""
        return self.pencil()

    @cached_property
    def iterations(self) -> ShiftedIterations | None:
        """Those with M − γA, on a mesh that is large enough for M to have them."""
        pencil = self.pencil() if self.mass.effort.entries else None
        if pencil is None or isinstance(pencil[0], np.ndarray):
            return None
        return ShiftedIterations(self.backend, *pencil, self.mass.effort)

    def vectors(self, given: list[Array | None], rtol: float, atol: float) -> list[Array | None]:
        """Those of y' = M⁻¹A y + ..., from one column of the caller's."""
        return [given[0], *(None if v is None else self.mass.solve(v) for v in given[1:])]


def equipped(
    operator: Operator, mass: Mass | None, solve: ShiftedSolver | None, varies: bool = False
) -> Operator:
    """M⁻¹A, with `solve` as its resolvent. For an A that `varies`, `solve` is given A too."""
    whole = operator if mass is None else WithMass(operator, mass)
    if solve is None:
        return whole
    whole = copy.copy(whole)
    inverse_at = shifted_solver(operator, solve, varies)

    def resolvent(shift: complex) -> Solve:
        inverse = inverse_at(shift)
        return inverse if mass is None else lambda b: inverse(mass.operator.apply(b))

    whole.resolvent = resolvent
    return whole


def shifted_solver(operator: Operator, solve: ShiftedSolver, varies: bool = False) -> ShiftedSolver:
    """The caller's `solve`, for a matrix A, with checks on what it returns."""
    if not callable(solve):
        raise InputTypeError("solve must be a function of γ that returns b -> (M − γA)⁻¹ b")
    takes_matrix = varies or not takes(solve, 1)
    own: Callable[..., object] = solve

    def at(shift: complex) -> Solve:
        function = own(shift, _as_matrix(operator)) if takes_matrix else own(shift)
        if not callable(function):
            raise InputTypeError(
                f"solve(γ) must return a function b -> (M − γA)⁻¹ b, not {type(function).__name__}"
            )
        return MatrixFree(operator.backend, operator.size, operator.dtype, function, False).apply

    return at


def takes(function: Callable[..., object], count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature shows."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it is compiled, and has no signature
        pass
    return True


def _as_matrix(operator: Operator) -> object:
    """A copy in the array library's own form. Without entries, it is an object with `@`."""
    if isinstance(operator, DenseOperator):
        return operator.backend.copy(operator.values)
    if isinstance(operator, SparseOperator):
        native = operator.native
        return native.copy() if hasattr(native, "tocsr") else operator.host_matrix()
    return operator.host_matrix() if operator.declared_diagonal else operator
