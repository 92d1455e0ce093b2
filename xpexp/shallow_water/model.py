"""The shallow-water equations on a rotating sphere, with an initial state."""

import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.registry import get_backend, home_of, move, resolve_backend
from ..errors import InputError, InputTypeError, check_choice, check_number
from .cases import CASES, EXACT
from .equations.fused import FusedEquations
from .equations.physics import DISSIPATION, EARTH_GRAVITY, EARTH_ROTATION, Physics, viscosity
from .equations.stencil import dot
from .files.opening import FilePath
from .mesh.grid import Grid, check_memory

if TYPE_CHECKING:
    from .equations.sparse import SparseEquations

#: The peak memory of a run, in bytes a node.
_FUSED_BYTES, _SPARSE_BYTES = 1700, 13_000


class Fields(NamedTuple):
    """Arrays on the model's backend: depth and free surface (m), wind (m/s), relative vorticity."""

    h: Array
    surface_height: Array
    u: Array
    v: Array
    vorticity: Array


class Invariants(NamedTuple):
    """Integrals over the sphere, for unit density. `enstrophy` is the potential enstrophy."""

    mass: float
    energy: float
    enstrophy: float


class ErrorNorms(NamedTuple):
    """Relative errors of the depth."""

    l1: float
    l2: float
    linf: float


class Model:
    """The discrete equations and their initial state `y0`: (u_x, u_y, u_z, h) in blocks.

    Parameters
    ----------
    grid : Grid
    u, v, h, orography : number or array
        Eastward and northward wind (m/s), depth and surface elevation (m), at the grid's nodes.
    radius, rotation, gravity : float
        The Earth's by default, in SI units.
    dissipation : float
        γ in the ∇⁴ damping, whose coefficient is γ Δx⁴ / 240 s.
    backend : str or Backend, optional
        With `xpexp.distributed`, `grid` and every array hold this rank's part.
    fused : bool
        False selects the paper's sparse operators and assembled Jacobian.
    """

    def __init__(
        self,
        grid: Grid,
        u: Any = 0.0,
        v: Any = 0.0,
        h: Any = None,
        orography: Any = None,
        *,
        radius: float | None = None,
        rotation: float = EARTH_ROTATION,
        gravity: float = EARTH_GRAVITY,
        dissipation: float = DISSIPATION,
        backend: str | Backend | None = None,
        fused: bool = True,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputTypeError(f"grid must be a Grid, such as Grid(6), not {grid!r}")
        if h is None:
            raise InputTypeError("Model needs h, the depth of the fluid in metres")
        self.backend = backend = resolve_backend(backend, u, v, h, orography)
        self.grid = grid = own_part(
            grid if radius is None else grid.with_radius(radius), backend, fused
        )
        if not math.isfinite(rotation):
            raise InputError(f"rotation must be finite, not {rotation}")
        self.rotation, self.gravity = float(rotation), check_number("gravity", gravity)
        self.dissipation = check_number("dissipation", dissipation, allow_zero=True)
        self.fused = bool(fused)
        #: The name of the test case, if this is one.
        self.case: str | None = None
        #: Which variables of which files gave the initial state, if files did.
        self.source: str | None = None
        u, v, h = self._read("u", u), self._read("v", v), self._read("h", h)
        self.orography = self._read("orography", 0.0 if orography is None else orography)
        if h.min() <= 0:
            raise InputError(
                f"h, the depth above the orography, must be positive but falls to {h.min():g} m"
            )
        east, north = grid.east_and_north()
        self.y0 = backend.asarray(np.append(u * east + v * north, h))
        #: The greatest initial depth, which sets the scale of the waves' speed.
        self._depth = max(backend.team.everyone(float(h.max())))
        self._physics = Physics(self.rotation, self.gravity, viscosity(dissipation, grid.spacing))

    @classmethod
    def from_case(
        cls, case: str, level: int = 6, backend: str | Backend | None = None, fused: bool = True
    ) -> "Model":
        """One of lauter, rossby_haurwitz, mountain, galewsky and williamson2."""
        check_choice("case", case, CASES)
        backend = get_backend(backend or "numpy")
        grid = own_part(Grid(level), backend, fused)
        model = cls(grid, **CASES[case](grid)._asdict(), backend=backend, fused=fused)
        model.case = case
        return model

    @classmethod
    def from_file(
        cls,
        path: FilePath | Sequence[FilePath],
        level: int = 6,
        select: Mapping[str, Any] | None = None,
        backend: str | Backend | None = None,
        fused: bool = True,
        *,
        orography: FilePath | None = None,
        **constants: float,
    ) -> "Model":
        """Start from wind and geopotential or height on a global latitude-longitude grid.

        `path` is one NetCDF file or several. `select` gives a value for each further dimension,
        such as ``{"level": 500}``. `orography` is a file of the ground's height, where names
        do not tell it apart. `constants` are those of `Model`. See docs/files.md.
        """
        from .files.reanalysis import read_start

        backend = get_backend(backend or "numpy")
        grid = own_part(Grid(level), backend, fused)
        paths = [path] if isinstance(path, str | os.PathLike) else list(path)
        gravity = check_number("gravity", constants.get("gravity", EARTH_GRAVITY))
        start, source = read_start(paths, grid, select or {}, gravity, orography)
        model = cls(grid, *start[:4], backend=backend, fused=fused, **constants)
        model.source = source
        return model

    def _read(self, name: str, values: Any) -> np.ndarray:
        home, grid = home_of(values), self.grid
        field = move(get_backend("numpy"), values if home is None else home.to_host(values), name)
        if field.shape == (grid.lattice.size,):
            field = field[grid.first : grid.stop]
        if field.shape not in ((), (grid.size,)) or field.dtype.kind == "c":
            raise InputError(
                f"{name} must be a real number or have shape ({grid.size},), one value a node, "
                f"not {field.dtype} of shape {field.shape}"
            )
        if not np.isfinite(field).all():
            raise InputError(f"{name} contains NaN or Inf; its values must be finite")
        return np.broadcast_to(field, grid.size).astype(float)

    @functools.cached_property
    def _sparse(self) -> "SparseEquations":
        from .equations.sparse import SparseEquations

        own_part(self.grid, self.backend, fused=False)
        return SparseEquations(self.backend, self.grid, self._physics, self.orography)

    @functools.cached_property
    def _equations(self) -> "FusedEquations | SparseEquations":
        if not self.fused:
            return self._sparse
        return FusedEquations(self.backend, self.grid, self._physics, self.orography, self._depth)

    def _state(self, y: Any) -> Array:
        y = move(self.backend, y, "the state")
        if tuple(y.shape) != (4 * self.grid.size,) or self.backend.dtype_of(y).kind == "c":
            raise InputError(
                f"the state must be real with shape ({4 * self.grid.size},), not {tuple(y.shape)}"
            )
        return self.backend.asarray(y, float)

    def rhs(self, t: float, y: Array) -> Array:
        """∂y/∂t."""
        with self.backend.working():
            return self._equations.rhs(self._state(y))

    def jacobian(self, t: float, y: Array) -> Operator:
        """The Jacobian as an operator, with ``@`` and ``matvec``."""
        return _Checked(self, self._equations.jacobian(self._state(y)))

    def jacobian_matrix(self, t: float, y: Array) -> Any:
        """The Jacobian as a CSR matrix of the backend's library, with a pattern of its own."""
        matrix = self._sparse.matrix(self._state(y)).native
        return matrix.copy() if hasattr(matrix, "copy") else matrix

    def fields(self, y: Array) -> Fields:
        backend, y = self.backend, self._state(y)
        *wind, h = (
            backend.copy(y[k * self.grid.size : (k + 1) * self.grid.size]) for k in range(4)
        )
        u, v = (dot(wind, [*map(backend.asarray, axis)]) for axis in self.grid.east_and_north())
        return Fields(h, h + backend.asarray(self.orography), u, v, self._equations.vorticity(y))

    def invariants(self, y: Array) -> Invariants:
        backend, (h, _, u, v, vorticity) = self.backend, self.fields(y)
        area, ground = backend.asarray(self.grid.area), backend.asarray(self.orography)
        energy = 0.5 * h * (u * u + v * v + self.gravity * (h + 2 * ground))
        absolute = vorticity + backend.asarray(2 * self.rotation * self.grid.xyz[2])
        totals = backend.dots([(area, x) for x in (h, energy, 0.5 * absolute**2 / h)])
        return Invariants(*totals.tolist())

    def exact(self, t: float) -> Array | None:
        """The exact state at time `t`, for the cases in which it is known."""
        if self.case not in EXACT:
            return None
        start = EXACT[self.case](self.grid, t)
        east, north = self.grid.east_and_north()
        return self.backend.asarray(np.append(start.u * east + start.v * north, start.h))

    def error_norms(self, y: Array, reference: Array) -> ErrorNorms:
        backend, xp = self.backend, self.backend.xp
        h, true = (self._state(state)[3 * self.grid.size :] for state in (y, reference))
        area, miss = backend.asarray(self.grid.area), xp.abs(h - true)
        sums = backend.dots([(area, x) for x in (miss, xp.abs(true), miss**2, true**2)]).tolist()
        largest = backend.largest(miss) / backend.largest(true)
        return ErrorNorms(sums[0] / sums[1], math.sqrt(sums[2] / sums[3]), largest)


def own_part(grid: Grid, backend: Backend, fused: bool) -> Grid:
    """This rank's part of the grid, once it is known to fit in memory."""
    part = grid.part(backend.team.rank, backend.team.size)
    per_node = _FUSED_BYTES if fused else _SPARSE_BYTES
    check_memory(grid.level, part.size * backend.team.sharing * per_node)
    return part


class _Checked(Operator):
    def __init__(self, model: Model, operator: Operator) -> None:
        super().__init__(model.backend, operator.size, float)
        self._model, self._operator = model, operator

    def apply(self, x: Array, out: Array | None = None) -> Array:
        with self.backend.working():
            return self._operator.apply(self._model._state(x), out)

    def matvec(self, x: Array) -> Array:
        return self.apply(x[:, 0] if x.ndim == 2 and x.shape[1] == 1 else x)
