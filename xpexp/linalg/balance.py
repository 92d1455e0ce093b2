"""Other units for the unknowns, in which an operator's norm is near its spectral radius.

With y = D x, the operator is D⁻¹A D. Osborne's iteration (J. ACM 7, 1960) chooses D to make each
row as large as its column. A wave in displacement and velocity then has the norm ω in place of ω².
The units are powers of 2, so that no entry is rounded.
"""

import numpy as np

from ..backend import Array, Operator
from ..typing import HostMatrix
from .convert import OperatorSource
from .graph import row_sizes, scaled

#: Other units are used if they divide the norm by this much.
_LEAST_GAIN = 16.0
_MOST_SWEEPS = 30
#: No two units differ by more than 2 to this fraction of the dtype's largest exponent.
_RANGE = 0.3


def balancing_units(
    stiffness: HostMatrix, mass: HostMatrix | None, rough_norm: float
) -> np.ndarray | None:
    """The diagonal of D, whose largest entry is 1. None if there is little to gain."""
    weights = np.ones(stiffness.shape[0]) if mass is None else 1 / row_sizes(mass)
    # No units change the diagonal, so this ends the matter for every stiff diffusion.
    if rough_norm < _LEAST_GAIN * float((weights * abs(stiffness.diagonal())).max()):
        return None
    norm = float((weights * row_sizes(stiffness)).max())
    sizes = scaled(abs(stiffness.copy()).astype(float), weights)
    widest = _RANGE * np.finfo(stiffness.dtype).maxexp
    powers = np.zeros(len(weights))
    for _ in range(_MOST_SWEEPS):
        units = np.exp2(powers)
        rows = sizes @ units / units
        columns = sizes.T @ (1 / units) * units
        is_linked = (rows > 0) & (columns > 0)
        # All the units move at once, so each goes half as far as it would alone.
        moves = np.log2(np.where(is_linked, rows, 1) / np.where(is_linked, columns, 1)) / 4
        powers = np.clip(powers + moves, -widest / 2, widest / 2)
        if abs(moves).max() < 0.25:
            break
    units = np.exp2(np.round(powers - powers.max()))
    return units if _LEAST_GAIN * float((sizes @ units / units).max()) <= norm else None


def in_units(operator: Operator, units: np.ndarray) -> Operator:
    """D⁻¹A D, for an operator that has a pencil."""
    pencil = operator.pencil()
    assert pencil is not None
    stiffness, mass = pencil
    stiffness = scaled(stiffness, 1 / units, units)
    if mass is None:
        return OperatorSource(stiffness, operator.backend, operator.size).build(operator.dtype)
    return _Similar(operator, units, stiffness, scaled(mass, 1 / units, units))


class _Similar(Operator):
    """D⁻¹M⁻¹K D. It solves with M in the caller's units, in which that is symmetric."""

    def __init__(
        self, operator: Operator, units: np.ndarray, stiffness: HostMatrix, mass: HostMatrix
    ) -> None:
        backend = operator.backend
        super().__init__(backend, operator.size, operator.dtype)
        self._stiffness = stiffness
        self._mass = mass
        self._units = backend.asarray(units, self.dtype)
        self._original = operator
        self.entries_per_row = operator.entries_per_row + 2
        self.times_mass = OperatorSource(mass, backend, self.size).build(self.dtype).apply

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._original.apply(self._units * x) / self._units

    def magnitude(self) -> float:
        return 3 * float((row_sizes(self._stiffness) / row_sizes(self._mass)).max())

    def pencil(self) -> tuple[HostMatrix, HostMatrix]:
        return self._stiffness, self._mass
