"""M y' = fun(t, y), with a Jacobian."""

from collections.abc import Callable
from typing import Any

from ...backend import Array, Backend, Operator
from ...errors import InputError, NonFiniteError, warn
from ...linalg.convert import OperatorSource, is_function, working_dtype
from ...linalg.mass import Mass, equipped, takes
from ...linalg.operators import DenseOperator, WideOperator
from ...typing import OperatorLike, ShiftedSolver
from ..jacobian.differences import Scales, time_derivative
from ..jacobian.sources import (
    ConstantJacobian,
    DifferenceJacobian,
    GivenJacobian,
    JacobianSource,
    LibraryJacobian,
    Linearise,
    PatternJacobian,
)
from ..jacobian.storage import SmallMatrix
from .base import Point
from .shaped import FunctionSystem
from .small import SmallPoint, suits_small_points


class GeneralSystem(FunctionSystem):
    """`choose_jacobian` completes it, once the tolerance has been read against its shape."""

    prepares_points = False
    _source: JacobianSource

    def __init__(
        self,
        backend: Backend,
        fun: Callable[..., Any],
        y0: Array,
        *,
        is_holomorphic: bool,
        autonomous: bool = False,
        dfdt: Callable[..., Any] | None = None,
        mass: OperatorLike | None = None,
    ) -> None:
        dtype = working_dtype(backend.dtype_of(y0))
        # The derivative of a complex F, such as |y|² y, need only be linear over the reals.
        split = dtype.kind == "c" and not is_holomorphic
        super().__init__(backend, fun, y0, dtype, autonomous, split)
        self._dfdt = dfdt
        if mass is not None:
            self.mass = self._read_mass(mass)
        self._point_class = SmallPoint if suits_small_points(self) else Point

    def _read_mass(self, mass: OperatorLike) -> Mass:
        source = self.source(mass, "mass")
        if not self.is_split:
            return Mass(source, self.dtype)
        import scipy.sparse

        matrix = scipy.sparse.csr_array(Mass(source, self.outer_dtype).matrix)
        blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        real = scipy.sparse.block_array(blocks, format="csr")
        real.eliminate_zeros()
        return Mass(OperatorSource(real, self.backend, 2 * self.length, "mass"), self.dtype)

    def choose_jacobian(
        self,
        scales: Scales,
        jac: OperatorLike | None,
        sparsity: OperatorLike | None,
        linearise: Linearise | None,
        solve: ShiftedSolver | None,
        is_checked: bool = False,
    ) -> None:
        """`is_checked` says that the controller will notice a Jacobian that is too rough."""
        self._solve = solve
        if jac is not None and not is_function(jac):
            operator = equipped(self.source(jac, "jac").build(self.dtype), self.mass, solve)
            self._use(ConstantJacobian(self, scales, operator))
        elif solve is not None and not takes(solve, 2):
            raise InputError("without a constant jac or linear=, solve must be solve(γ, J)")
        elif callable(jac):
            self._use(GivenJacobian(self, scales, jac))
        elif sparsity is not None:
            self._use(PatternJacobian(self, scales, sparsity))
        elif linearise is not None:
            self._use(LibraryJacobian(self, scales, linearise))
        else:
            self._use(DifferenceJacobian(self, scales, may_be_rough=is_checked))

    def _use(self, source: JacobianSource) -> None:
        self._source = source
        self.is_linear = isinstance(source, ConstantJacobian)
        self.has_given_jacobian = source.may_be_wrong

    def point(self, t: float, state: Array) -> Point:
        return self._point_class(self, t, state)

    def jacobian(self, point: Point) -> Operator:
        operator = self._source.at(point)
        if not self._source.is_exact:
            self.has_given_jacobian = self._source.may_be_wrong
        if self.is_linear:
            return operator
        if self.mass is not None or self._solve is not None:
            return equipped(operator, self.mass, self._solve, varies=True)
        if self.extended_precision and self._source.is_exact:
            return _with_extended_precision(operator)
        return operator

    def extend_precision(self) -> None:
        super().extend_precision()
        if isinstance(self._source, ConstantJacobian):
            operator = _with_extended_precision(self._source.operator)
            self._source = ConstantJacobian(self, self._source.scales, operator)

    def time_derivative(self, point: Point, h: float) -> Array | None:
        if self._dfdt is None:
            return None if self.autonomous else time_derivative(self, self.rhs, point, h)
        value = self.checked("dfdt", self._dfdt(self.inside(point.t), self.decode(point.y)))
        return value if self.mass is None else self.mass.solve(value)

    def fall_back(self, error: NonFiniteError) -> bool:
        source = self._source.after_failure(error)
        if source is not None:
            self._use(source)
        return source is not None

    def distrust_jacobian(self, t: float) -> None:
        fault = self._source.fault
        if self.dtype.kind == "c":  # for differences, the state had to be split from the start
            self.has_given_jacobian = False
            remedy = "the steps will be short; correct it, or leave it out"
        else:
            self._use(self._source.replacement())
            remedy = "finite differences take its place"
        if fault is not None:
            warn(
                f"at t = {t:.9g}, {fault}, which these schemes need exactly; {remedy}. For a stiff "
                "linear part alone, pass linear="
            )


def _with_extended_precision(operator: Operator) -> Operator:
    if type(operator) in (DenseOperator, SmallMatrix) and operator.resolvent is None:
        return WideOperator(operator.backend, operator.values)
    return operator
