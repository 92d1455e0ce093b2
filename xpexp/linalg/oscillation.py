"""Prove that the modes of M y' = K y which last do not oscillate fast.

A rational function of a matrix cannot tell a fast oscillation from a fast decay, and no residual
shows the difference. So it has to be ruled out from the entries. Only those on a cycle bear on the
eigenvalues, which settles a decay chain. Each of the proofs here serves another kind of matrix.
"""

import math

import numpy as np

from .._lazy import cached_property
from ..backend.contract import precision
from ..typing import Solve, SparseMatrix
from .factors import SingularError, sparse_factors
from .graph import is_diagonal, is_metzler, row_sizes, scaled, tidy, within_components
from .iterative import looks_hermitian
from .pencil import Pencil, skew_sums

#: Rows that differ from their mirror images by this many units of rounding count as equal.
_SYMMETRY_ROUNDING = 8
#: Each further attempt at the comparison allows this many times the frequency.
_WIDENINGS = (1, 3, 10, 100)
#: The solves that are spent in place of a factorisation. It is for speed: benchmarks/elements.py.
_SCALING_SOLVES = 12


def bendixson_frequency(stiffness: SparseMatrix, mass: SparseMatrix | None) -> float:
    """A bound on |Im λ| over the finite eigenvalues of a sparse pencil. It may be infinite.

    The matrices may be singular. A Hermitian M is taken to be semidefinite if its diagonal is, and
    no smaller than a quarter of that diagonal, as those of finite elements are.
    """
    rounding = _SYMMETRY_ROUNDING * precision(stiffness.dtype)
    weights = np.ones(stiffness.shape[0])
    if mass is not None:
        weights = mass.diagonal().real
        sizes = row_sizes(mass)
        is_definite = (weights > 0) | (sizes == 0)
        if not (is_definite.all() and (skew_sums(mass) <= rounding * sizes).all()):
            return math.inf
        if not is_diagonal(mass):
            weights = weights / 4
        if not sizes.all():
            # The sign of a constraint is free, so each takes the one that matches its column.
            matches = stiffness.multiply(stiffness.T).sum(axis=1).real
            stiffness = scaled(stiffness, np.where((sizes == 0) & (matches < 0), -1.0, 1.0))
    skew = skew_sums(stiffness)
    is_skew = skew > rounding * row_sizes(stiffness)
    if not is_skew.any():
        return 0.0
    return float((skew[is_skew] / weights[is_skew]).max()) if weights[is_skew].all() else math.inf


def cyclic_frequency(stiffness: SparseMatrix, mass: SparseMatrix) -> float:
    """The same bound from the entries on cycles alone, which leaves out a Dirichlet row's."""
    if looks_hermitian(stiffness) and looks_hermitian(mass) and (mass.diagonal().real >= 0).all():
        return 0.0
    return bendixson_frequency(*within_components([tidy(stiffness), tidy(mass)]))


def has_slow_cycles(
    matrix: SparseMatrix, shift: float, solve: Solve, decay: float, frequency: float
) -> bool:
    """`Oscillations._has_none_beyond`, from a few solves with I − γA in place of new factors.

    For a Metzler matrix with N off its diagonal, x = (I − γA)⁻¹ b has γ N x = (1 − γ a_ii) x − b.
    So x is the scaling that is needed if b > E x, where E = 1 − γ (a_ii + d_i).
    """
    if not is_metzler(matrix):
        return False
    rates = -matrix.diagonal()
    beyond = np.maximum(rates - decay, 0)
    gain = frequency**2 / (np.hypot(beyond, frequency) + beyond)  # d_i less `beyond`
    excess = np.maximum(1 + shift * (np.minimum(rates, decay) - gain), 0)
    b = np.ones(len(rates))
    for _ in range(_SCALING_SOLVES):
        x = np.asarray(solve(b))
        if (x > 0).all() and (b > 1.02 * excess * x).all():
            return True
        b = 1 + 1.2 * excess * x
    return False


class Oscillations:
    """Those of a real pencil of tidy matrices. `mass` is None for the identity."""

    def __init__(self, stiffness: SparseMatrix, mass: SparseMatrix | None) -> None:
        self._mass = mass
        if mass is None:
            [self._stiffness] = within_components([stiffness])
            self._of_all_modes = bendixson_frequency(self._stiffness, None)
        else:
            self._stiffness = stiffness
            self._of_all_modes = cyclic_frequency(stiffness, mass)
        #: By decay and frequency, whether the comparison has shown that no mode lies beyond them.
        self._compared: dict[tuple[float, float], bool] = {}

    @cached_property
    def _matrix(self) -> SparseMatrix | None:
        """M⁻¹K, if that is sparse."""
        if self._mass is None:
            return self._stiffness
        weights = self._mass.diagonal()
        if not (is_diagonal(self._mass) and weights.all()):
            return None
        return within_components([scaled(self._stiffness, 1 / weights)])[0]

    @cached_property
    def _balanced(self) -> float:
        return Pencil(self._matrix).balanced_frequency()

    def frequency(self, decay: float, growth: float, wanted: float) -> float:
        """A bound on |Im λ| where −decay ≤ Re λ ≤ growth. It stops at one as low as `wanted`.

        No eigenvalue may lie to the right of `growth`.
        """
        bound = self._of_all_modes
        matrix = None if bound <= wanted else self._matrix
        if matrix is None:
            return bound
        for factor in _WIDENINGS:
            if bound > factor * wanted and self._has_none_beyond(decay, factor * wanted):
                return factor * wanted
            bound = min(bound, self._balanced)
        if is_metzler(matrix):
            # The eigenvalues of a Metzler matrix of order n lie in a sector at the rightmost one,
            # whose half-angle is π/2 − π/n (Dmitriev and Dynkin, 1946).
            bound = min(bound, (decay + growth) * matrix.shape[0] / math.pi)
        return min(bound, Pencil(matrix).undamped_frequency(1.0, decay))

    def _has_none_beyond(self, decay: float, frequency: float) -> bool:
        """Whether no eigenvalue has both Re λ ≥ −decay and |Im λ| ≥ frequency.

        In that region |λ − a_ii| ≥ d_i. If diag(d) less the magnitudes of the other entries has
        positive pivots, some scaling makes λI − A diagonally dominant, and so not singular. It
        holds wherever each cycle has a slow link, as that of a neutron's capture is.
        """
        import scipy.sparse

        key = decay, frequency
        if key not in self._compared:
            matrix = self._matrix
            assert matrix is not None
            diagonal = matrix.diagonal()
            distances = np.hypot(np.maximum(-diagonal - decay, 0), frequency)
            others = abs(matrix - scipy.sparse.diags_array(diagonal))
            try:
                sparse_factors(scipy.sparse.diags_array(distances) - others, definite=True)
                self._compared[key] = True
            except SingularError:
                self._compared[key] = False
        return self._compared[key]
