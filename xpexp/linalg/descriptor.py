"""M y' = A y + f(t) with a singular M, whose constraints are W (A y + f) = 0.

**Index 1.** The constraints, differentiated, take the place of M's dependent rows:

    [M_kept]      [A_kept]     [f_kept]
    [ W A  ] y' = [  0   ] y + [−W f' ].

That mass is not singular, so every method applies. The constraints hold if they do at the start.

**Index 2**, as in Stokes flow, has no such product. Its resolvent (M − γA)⁻¹M still exists, and is
all that a series in the resolvent needs.
"""

import math
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from ..backend import Array, Backend, Operator
from ..backend.contract import precision
from ..errors import InputError
from ..typing import HostMatrix, ShiftedSolver, Solve, SparseMatrix
from .constraints import Constraints, find_constraints, inconsistent, index_too_high
from .graph import row_sizes, scaled, tidy
from .mass import Mass, SingularMass, WithMass, shifted_solver
from .oscillation import cyclic_frequency

#: A start may lie this many tolerances from the constraints, as an earlier result may, or this many
#: units of rounding. It is then moved onto them.
_CONSISTENT = 10.0
_ROUNDING_UNITS = 1000.0
_SERVED = "index 2 is solved only for a symmetric system with a positive mass, such as Stokes flow"


def descriptor(stiffness: Operator, mass: HostMatrix, solve: ShiftedSolver | None) -> WithMass:
    """The operator of a system with that singular mass."""
    backend = stiffness.backend
    pencil = stiffness.pencil()
    if pencil is None or backend.team.size > 1:
        raise SingularMass
    system = _System(tidy(pencil[0]), find_constraints(backend, mass))
    try:
        operator = Constrained(backend, system)
    except SingularMass:
        if solve is not None:
            raise index_too_high("solve= is for index 1 alone") from None
        return Saddle(stiffness, system)
    if solve is not None:
        operator.supply(shifted_solver(stiffness, solve))
    return operator


class _System(NamedTuple):
    stiffness: SparseMatrix
    constraints: Constraints


class _Descriptor(WithMass):
    has_constraints = True
    _system: _System
    #: W, with each row scaled as the constraint is in `mass`.
    _null_rows: SparseMatrix

    def given_pencil(self) -> tuple[HostMatrix, HostMatrix]:
        return self._system.stiffness, self._system.constraints.mass

    @cached_property
    def frequency(self) -> float:
        """A bound on the imaginary parts of the eigenvalues, which may be infinite."""
        return cyclic_frequency(*self.given_pencil())

    def _on_host(self, vectors: list[Array | None]) -> list[np.ndarray]:
        zero = np.zeros(self.size, self.dtype)
        return [zero if v is None else self.backend.to_host(v) for v in [*vectors, None]]

    def _move(self, residual: np.ndarray) -> np.ndarray:
        """A change in y that takes this residual from the constraints."""
        raise NotImplementedError

    def _consistent(self, start: np.ndarray, load: np.ndarray, rtol: float, atol: float) -> Array:
        residual = self._null_rows @ (self._system.stiffness @ start + load)
        if not residual.any():
            return self.backend.asarray(start)
        move = self._move(residual)
        distance = float(np.linalg.norm(move))
        relative = max(_CONSISTENT * rtol, _ROUNDING_UNITS * precision(self.dtype))
        allowed = _CONSISTENT * atol + relative * float(np.linalg.norm(start))
        if not distance <= allowed:
            row = self._system.constraints.rows[abs(residual).argmax()]
            raise inconsistent("the first vector", int(row), distance, allowed)
        return self.backend.asarray(start + move, self.dtype)


class Constrained(_Descriptor):
    """A system of index 1. It raises `SingularMass` for any other."""

    def __init__(self, backend: Backend, system: _System) -> None:
        import scipy.sparse

        stiffness, constraints = system
        size = stiffness.shape[0]
        rows = constraints.rows
        slopes = (constraints.null_rows @ stiffness).tocsr()
        sizes = row_sizes(slopes)
        if not sizes.all():
            raise SingularMass
        # Each constraint gets the size of a row of M, and a positive diagonal.
        own = slopes[np.arange(len(rows)), rows].real
        typical = row_sizes(constraints.mass)[constraints.kept_rows].mean()
        self._scales = np.where(own < 0, -typical, typical) / sizes
        self._null_rows = scaled(constraints.null_rows, self._scales)
        self._system = system
        self._is_kept = np.ones(size)
        self._is_kept[rows] = 0
        placing = scipy.sparse.eye_array(size, dtype=stiffness.dtype, format="csr")[rows].T
        mass = scaled(constraints.mass, self._is_kept) + placing @ scaled(slopes, self._scales)
        kept = backend.sparse(tidy(scaled(stiffness, self._is_kept)), stiffness.dtype)
        super().__init__(kept, Mass.of(backend, tidy(mass)))

    def _over_mass(self, kept: np.ndarray, constrained: np.ndarray) -> Array:
        whole = (self._is_kept * kept).astype(self.dtype)
        whole[self._system.constraints.rows] = constrained
        return self.mass.solve(self.backend.asarray(whole))

    def _move(self, residual: np.ndarray) -> np.ndarray:
        return self.backend.to_host(self._over_mass(np.zeros(self.size), -residual))

    def vectors(self, given: list[Array | None], rtol: float, atol: float) -> list[Array | None]:
        start, *loads = self._on_host(given)
        found: list[Array | None] = [self._consistent(start, loads[0], rtol, atol)]
        for load, slope in zip(loads[:-1], loads[1:], strict=True):  # noqa: RUF007
            found.append(self._over_mass(load, -(self._null_rows @ slope)))
        return found

    def supply(self, inverse_at: ShiftedSolver) -> None:
        """Take the resolvent from the solves with the caller's own M − γA."""
        backend = self.backend
        constraints = self._system.constraints
        times_mass = self.mass.operator.apply
        is_kept = self._is_kept
        scales = self._scales

        def resolvent(shift: complex) -> Solve:
            inverse = inverse_at(shift)

            def solve(b: Array) -> Array:
                # W (M − γA) x = −γ W A x, so x has the constraints of b if W r = −γ W A b.
                whole = backend.to_host(times_mass(b))
                r = (is_kept * whole).astype(whole.dtype)
                wanted = -shift * whole[constraints.rows] / scales
                r[constraints.rows] = wanted - constraints.null_rows @ r
                return inverse(backend.asarray(r))

            return solve

        self.resolvent = resolvent


class Saddle(_Descriptor):
    """A symmetric system of index 2, whose multipliers do not appear in their constraints B u = g.

    The multipliers of the start play no part. Its `mass` is only the diagonal of M.
    """

    def __init__(self, stiffness: Operator, system: _System) -> None:
        import scipy.sparse

        constraints = system.constraints
        backend = stiffness.backend
        sizes = row_sizes(constraints.mass)
        self._system = system
        is_by_rows = not sizes[constraints.rows].any()
        if not is_by_rows or self.frequency > 0:
            raise index_too_high(_SERVED)
        slopes = system.stiffness[constraints.rows]
        scales = 1 / np.maximum(row_sizes(slopes), np.finfo(stiffness.dtype).tiny)
        self._null_rows = scaled(constraints.null_rows, scales)
        self._slopes = scaled(slopes, scales)
        try:
            self._gram = Mass.of(backend, tidy(self._slopes @ self._slopes.conj().T))
        except SingularMass:
            raise InputError(
                "mass is singular, and its constraints depend on each other, so that there is no "
                "unique solution. If the pressure is free up to a constant, fix it at one node"
            ) from None
        lumped = np.where(sizes > 0, sizes, math.inf)
        lumped = np.minimum(lumped, sizes.max()).astype(stiffness.dtype)
        super().__init__(stiffness, Mass.of(backend, scipy.sparse.diags_array(lumped).tocsr()))

    def apply(self, x: Array, out: Array | None = None) -> Array:
        raise InputError("a system of index 2 has no product; use method='auto'")

    def _move(self, residual: np.ndarray) -> np.ndarray:
        backend = self.backend
        weights = self._gram.solve(backend.asarray(residual, self.dtype))
        return -(self._slopes.conj().T @ backend.to_host(weights))

    def vectors(self, given: list[Array | None], rtol: float, atol: float) -> list[Array | None]:
        """Those after the first stand only for the size of their loads."""
        start, load, *_ = self._on_host(given)
        return [self._consistent(start, load, rtol, atol), *super().vectors(given, rtol, atol)[1:]]
