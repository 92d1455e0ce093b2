"""A model's discrete equations. Models that differ only in their start share them."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Backend
from ...backend.autodiff import Differentiable
from ...errors import DerivativeError
from ...typing import DTypeLike
from ..mesh.grid import Grid, check_memory
from .fused import FusedEquations
from .orders import Order, find_order
from .physics import DAY, Physics, Scales

if TYPE_CHECKING:
    from .sparse import SparseEquations


def own_part(grid: Grid, backend: Backend, fused: bool, order: int) -> Grid:
    """This rank's part of the grid, once it is known to fit in memory."""
    part = grid.part(backend.team.rank, backend.team.size)
    needs = find_order(order, grid.level)
    per_node = needs.fused_bytes if fused else needs.sparse_bytes
    check_memory(grid.level, part.size * backend.team.sharing * per_node)
    return part


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The kernels and the matrices are built when they are first needed."""

    backend: Backend
    grid: Grid
    order: Order
    rotation: float
    gravity: float
    dissipation: float
    damping: str
    orography: np.ndarray
    scales: Scales
    is_fused: bool
    #: The state on the host that the scales were taken from.
    start: np.ndarray
    _traceable: dict[Backend, "Discretisation"] = field(default_factory=dict, init=False)

    def arguments(self) -> dict[str, object]:
        """What it was made from."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.init}

    @property
    def wave_speed(self) -> float:
        return math.sqrt(self.gravity * self.scales.depth)

    @cached_property
    def physics(self) -> Physics:
        viscosity = self.order.viscosity(
            self.dissipation, self.grid.spacing, self.wave_speed, self.scales.time
        )
        return Physics(self.rotation, self.gravity, viscosity, self.damping == "surface")

    @cached_property
    def axes(self) -> list[list[Array]]:
        """The Cartesian components of east and of north, on the device."""
        return [[*map(self.backend.asarray, axis)] for axis in self.grid.east_and_north()]

    @cached_property
    def fused(self) -> FusedEquations:
        return FusedEquations(
            self.backend, self.grid, self.order, self.physics, self.orography, self.scales.depth
        )

    @cached_property
    def sparse(self) -> "SparseEquations":
        from .sparse import SparseEquations

        own_part(self.grid, self.backend, False, self.order.number)
        return SparseEquations(self.backend, self.grid, self.order, self.physics, self.orography)

    @cached_property
    def equations(self) -> "FusedEquations | SparseEquations":
        return self.fused if self.is_fused else self.sparse

    @cached_property
    def spatial_error(self) -> float:
        """Roughly the relative error in space after a day from `start`.

        It is what the default damping would take in that time, since that acts on the part of a
        field that the stencil does not resolve.
        """
        viscosity = self.order.viscosity(
            self.order.dissipation, self.grid.spacing, self.wave_speed, self.scales.time
        )
        kernels = self.fused.double
        state = self.fused.pack(self.backend.asarray(self.start))
        damping = kernels.evaluate(kernels.nothing._replace(viscosity=viscosity), state, False)
        rate, size = self.backend.norms([damping, state])
        return DAY * self.scales.time * rate / size

    def traceable(self, library: Differentiable) -> "Discretisation":
        """The same in the array API's own operations, which `library` can differentiate."""
        if self.backend.team.size > 1:
            raise DerivativeError(
                f"{library.name} cannot follow a model that is spread over ranks; use sw.linearise"
            )
        if library not in self._traceable:
            portable = replace(self, backend=_Portable(library), is_fused=False)
            with library.working():  # so that the tables do not belong to the caller's trace
                _ = portable.sparse, portable.axes
            self._traceable[library] = portable
        return self._traceable[library]


class _Portable(Backend):
    """A library's arrays and dtypes, with none of its backend's own operations."""

    def __init__(self, library: Differentiable) -> None:
        super().__init__(library.xp, library.device)
        self._library = library

    def native(self, dtype: DTypeLike) -> object:
        return self._library.native(dtype)

    def asarray(self, x: Array | np.ndarray, dtype: DTypeLike | None = None) -> Array:
        if isinstance(x, np.ndarray) or not self._library.is_tracked(x):
            return self._library.asarray(x, dtype)
        return x if dtype is None else self.xp.astype(x, self.native(dtype), copy=False)

    def copy(self, x: Array) -> Array:
        return 1 * x
