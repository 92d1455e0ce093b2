"""Where the Jacobian of `fun` comes from: the caller, the library of `fun`, or differences.

A source that fails, or is found to be wrong, names the one that takes its place.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Operator
from ...errors import NonFiniteError
from ...linalg.operators import MatrixFree
from ...linalg.probes import check_maps_zero_to_zero, probe_vector
from ...linalg.watched import Watch, Watched
from ..domain import DomainError
from .differences import DifferenceProducts, Differences, Scales, suits_first_order
from .equation import Equation, State
from .kept_pattern import KeptPattern
from .sparsity import Colouring, read_pattern
from .storage import Products, Storage, TooRough, changes_by_colour, dense_jacobian

#: (t, y) -> (x -> J x), from a library that can differentiate `fun`.
Linearise = Callable[[float, Array], Callable[[Array], Array]]
#: Products by differences are tested for linearity at every so many Jacobians.
_LINEARITY_EVERY = 8


class JacobianSource:
    #: Whether it rests on what the caller wrote, and so must be checked against `fun`.
    may_be_wrong = True
    #: Whether its entries are right to rounding, so that products gain from more digits.
    is_exact = True
    #: What to tell the caller if it is wrong, or None if they are not at fault.
    fault: str | None = "jac is not the derivative of fun"

    def __init__(self, equation: Equation, scales: Scales) -> None:
        self.equation = equation
        self.scales = scales

    def at(self, point: State) -> Operator:
        raise NotImplementedError

    def after_failure(self, error: NonFiniteError) -> "JacobianSource | None":
        """The source with which to try the same step again, or None if only a shorter one helps."""
        return None

    def replacement(self) -> "JacobianSource":
        return DifferenceJacobian(self.equation, self.scales)


class ConstantJacobian(JacobianSource):
    """``jac=A``. Unlike the others, its operator includes the mass matrix."""

    def __init__(self, equation: Equation, scales: Scales, operator: Operator) -> None:
        super().__init__(equation, scales)
        self.operator = operator
        operator.facts.is_constant = True

    def at(self, point: State) -> Operator:
        return self.operator


class GivenJacobian(JacobianSource):
    """``jac(t, y)``. A matrix is copied, since `fun` may fill the same one."""

    def __init__(self, equation: Equation, scales: Scales, jac: Callable[..., Any]) -> None:
        super().__init__(equation, scales)
        self._jac = jac
        self._shape = equation.length, equation.length
        self._count = 0
        self._watch = Watch(lambda: equation.nfev)
        self._pattern = KeptPattern(equation.backend)

    def at(self, point: State) -> Operator:
        operator = self._evaluate(point.t, point.y)
        if not isinstance(operator, MatrixFree):
            return operator
        if not self._count:
            check_maps_zero_to_zero(operator, "the result of jac")
        # Each stage is at a new state, so the first, second, fourth, ... are enough to watch.
        self._count += 1
        if self._watch.has_seen_change or self._count.bit_count() == 1:
            again = functools.partial(self._evaluate, point.t, point.y)
            return Watched(operator, again, self._watch)
        return operator

    def _evaluate(self, t: float, y: Array) -> Operator:
        equation = self.equation
        given = self._jac(equation.inside(t), equation.decode(y))
        is_plain = type(given) is np.ndarray and equation.backend.xp is np
        if is_plain and given.dtype == equation.dtype and given.shape == self._shape:
            return dense_jacobian(equation.backend, given.copy(order="K"))
        checks = equation.checks
        operator = None if checks is None else self._pattern.filled(given, checks)
        if operator is None:
            source = equation.source(given, "the result of jac")
            operator = source.build(equation.dtype, check_finite=False)
            if checks is not None:
                self._pattern.keep(given, operator)
        return operator


class PatternJacobian(JacobianSource):
    """Differences on the caller's `jac_sparsity`."""

    is_exact = False
    fault = "jac_sparsity leaves out entries of the derivative of fun"

    def __init__(self, equation: Equation, scales: Scales, sparsity: Any) -> None:
        super().__init__(equation, scales)
        parts = 2 if equation.total_size > equation.length else 1
        pattern = read_pattern(equation.backend, sparsity, equation.length, parts)
        self._colouring = Colouring(equation.backend, pattern, equation.dtype)

    def at(self, point: State) -> Operator:
        colouring = self._colouring
        differences = Differences(self.equation, point, self.scales, one_sided=True)
        changes = changes_by_colour(self.equation, differences, colouring.colours, colouring.count)
        return colouring.matrix(changes, differences.steps)


class DifferenceJacobian(JacobianSource):
    """Differences, with no help from the caller.

    If they `may_be_rough`, a column takes one evaluation and has half the digits. Such a matrix is
    checked as the caller's would be, and gives way to one of order 2 once its error matters.
    """

    is_exact = False
    fault = None

    def __init__(self, equation: Equation, scales: Scales, may_be_rough: bool = False) -> None:
        super().__init__(equation, scales)
        self._storage = Storage(equation)
        self._one_sided = False
        self._is_rough = may_be_rough and suits_first_order(equation, scales)
        self.may_be_wrong = False
        #: The time of the last Jacobian, the count of those that were products, and the longest
        #: step that their forward differences allow.
        self._last_time: float | None = None
        self._count = 0
        self._longest_step = math.inf
        self._is_stiff = False

    def at(self, point: State) -> Operator:
        if self._last_time is not None and abs(point.t - self._last_time) > self._longest_step:
            self._is_stiff = True
        self._last_time = point.t
        differences = Differences(
            self.equation, point, self.scales, self._one_sided, self._is_rough, self._is_stiff
        )
        try:
            operator = self._storage.jacobian(differences)
        except TooRough:
            return self.replacement().at(point)
        if isinstance(operator, DifferenceProducts):
            if self._count % _LINEARITY_EVERY == 0:
                self._longest_step = operator.longest_step()
            self._count += 1
        self.may_be_wrong = self._is_rough and self._storage.products is None
        return operator

    def replacement(self) -> JacobianSource:
        self._is_rough = False
        self.may_be_wrong = False
        return self

    def after_failure(self, error: NonFiniteError) -> JacobianSource | None:
        """Products move every unknown at once, and columns can each find their own way."""
        storage = self._storage
        if storage.products is None:
            return None
        if not self._one_sided and not isinstance(error, DomainError):
            self._one_sided = True  # on an exception the products have done so themselves
            return self
        if storage.can_be_dense and not _is_defined(storage.products):
            storage.needs_matrix = True
            return self
        return None


def _is_defined(products: Operator) -> bool:
    probe = probe_vector(products.backend, products.size, products.dtype)
    try:
        return math.isfinite(products.backend.norm(products.apply(probe)))
    except DomainError:
        return False


class LibraryJacobian(JacobianSource):
    """Automatic differentiation. It is wrong if `fun` hides some of its work from its library."""

    fault = None

    def __init__(self, equation: Equation, scales: Scales, linearise: Linearise) -> None:
        super().__init__(equation, scales)
        self._linearise = linearise
        self._storage = Storage(equation)

    def at(self, point: State) -> Operator:
        equation = self.equation
        product = self._linearise(equation.inside(point.t), equation.decode(point.y))
        return self._storage.jacobian(_ExactDerivatives(equation, point, self.scales, product))

    def after_failure(self, error: NonFiniteError) -> JacobianSource | None:
        """The derivative of √y is infinite at 0, where a difference is still of use."""
        return None if isinstance(error, DomainError) else self.replacement()


class _ExactDerivatives:
    is_rough = False

    def __init__(
        self, equation: Equation, point: State, scales: Scales, product: Callable[[Array], Array]
    ) -> None:
        self._equation = equation
        self._point = point
        self._scales = scales
        self._product = product

    @cached_property
    def steps(self) -> Array:
        """Any would do. These weigh each column as the tolerance does, for the check."""
        equation = self._equation
        return equation.backend.asarray(abs(self._point.y) + self._scales.typical, equation.dtype)

    def along(self, move: Array) -> Array:
        return self._equation.checked("fun", self._product(self._equation.decode(move)))

    def along_rows(self, moves: Array) -> Array:
        xp = self._equation.backend.xp
        return xp.stack([self.along(moves[k, :]) for k in range(moves.shape[0])])

    def rounding(self) -> float:
        return 0.0

    def products(self) -> Products:
        return _ExactProducts(self._equation, self._point.y.shape[0], self.along)


class _ExactProducts(Products):
    def __init__(self, equation: Equation, size: int, along: Callable[[Array], Array]) -> None:
        super().__init__(equation, size)
        self._along = along

    def apply(self, x: Array, out: Array | None = None) -> Array:
        self.spend()
        return self._along(x)
