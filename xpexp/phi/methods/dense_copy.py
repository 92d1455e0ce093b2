"""An operator's entries as a dense matrix on the host."""

import math

import numpy as np

from ..._lazy import cached_property
from ...backend import Operator
from ...errors import InputError
from ...linalg.arnoldi import non_finite_product
from ...linalg.phi_dense import graded_expm, one_norm
from ..problem import Problem, precision

#: The most unknowns for which a dense exponential is attempted.
MAX_SIZE = 4000
#: Exponentials are kept for later calls up to this many entries in all.
_KEPT_ENTRIES = 2**22


def as_double(matrix: np.ndarray) -> np.ndarray:
    """Or in long double, if it is."""
    return matrix if matrix.dtype.char in "dDgG" else matrix.astype(np.result_type(matrix, float))


def _over_mass_in_double(operator: Operator) -> np.ndarray | None:
    """M⁻¹A. In single precision a steady state's eigenvalue would move by ε ‖M⁻¹A‖."""
    pencil = operator.pencil()
    if pencil is None or pencil[1] is None:
        return None
    A, M = (as_double(x if isinstance(x, np.ndarray) else x.toarray()) for x in pencil)  # type: ignore[union-attr]
    try:
        return np.linalg.solve(M, A)
    except np.linalg.LinAlgError:
        return None


class DenseCopy:
    """An operator's entries on the host, in double precision at least, and its exponentials."""

    def __init__(self, problem: Problem, factor: float = 1.0) -> None:
        """Another `factor` gives other rounding errors in entries that come from products."""
        operator = problem.operator.single or problem.operator
        backend = problem.backend
        if operator.size > MAX_SIZE or backend.team.size > 1:
            raise InputError(
                f"method='direct' takes a diagonal matrix or at most {MAX_SIZE} unknowns on one "
                f"process, and this operator has {problem.total_size}; use method='auto'"
            )
        matrix = operator.host_matrix()
        #: Whether the entries have a rounding of their own, far above that of the exponential.
        self.is_rounded = False
        if matrix is None:
            problem.work.spend(operator.size)
            identity = backend.asarray(factor * np.eye(operator.size, dtype=problem.dtype))
            matrix = as_double(backend.to_host(operator.apply_block(identity))) / factor
            # The products come first, since an operator that has none must refuse them.
            if problem.eps > precision(np.dtype(float)):
                in_double = _over_mass_in_double(operator)
                self.is_rounded = in_double is None
                matrix = matrix if in_double is None else in_double
        if not isinstance(matrix, np.ndarray):
            matrix = matrix.toarray()
        self.matrix = as_double(matrix)
        #: exp(factor · matrix), by its factor.
        self._exponentials: dict[complex, np.ndarray] = {}

    @cached_property
    def norm(self) -> float:
        norm = one_norm(self.matrix)
        if not math.isfinite(norm):
            raise non_finite_product()
        return norm

    def exponential(self, factor: complex) -> np.ndarray:
        kept = self._exponentials
        if factor not in kept:
            if len(kept) * self.matrix.size > _KEPT_ENTRIES:
                kept.clear()
            kept[factor] = graded_expm(factor * self.matrix)
        return kept[factor]


def dense_copy(problem: Problem) -> DenseCopy:
    operator = problem.operator.single or problem.operator
    return operator.facts.record(DenseCopy, lambda: DenseCopy(problem))
