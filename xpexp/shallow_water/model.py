"""The shallow-water equations on a rotating sphere, with an initial state."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from .._lazy import cached_property
from ..backend import Array, Backend, Operator
from ..backend.registry import get_backend, home_of, move, resolve_backend
from ..errors import InputError, InputTypeError, check_choice, check_number
from .cases import CASES, EXACT
from .dates import Date
from .equations.fused import FusedEquations
from .equations.orders import find_order
from .equations.physics import EARTH_GRAVITY, EARTH_ROTATION, Physics
from .equations.stencil import dot
from .mesh.grid import Grid, check_memory

if TYPE_CHECKING:
    from .equations.sparse import SparseEquations


class _Primary(NamedTuple):
    h: Array
    surface_height: Array
    u: Array
    v: Array
    vorticity: Array


class Fields(_Primary):
    """Arrays on the model's backend.

    As a tuple, the depth `h` and `surface_height` (m), the wind `u` and `v` (m/s) and the relative
    `vorticity` (1/s). Beside those, `divergence` (1/s) and `potential_vorticity` (1/(m s)).
    """

    divergence: Array
    potential_vorticity: Array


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


_Method = TypeVar("_Method", bound=Callable[..., Any])


def _on_its_device(method: _Method) -> _Method:
    """The caller's current device need not be the model's."""

    @functools.wraps(method)
    def wrapped(model: "Model", *arguments: Any, **options: Any) -> Any:
        with model.backend.working():
            return method(model, *arguments, **options)

    return wrapped  # type: ignore[return-value]


class Model:
    """The discrete equations and their initial state `y0`: (u_x, u_y, u_z, h) in blocks.

    Parameters
    ----------
    grid : Grid
    u, v, h, orography : number or array
        Eastward and northward wind (m/s), depth and surface elevation (m), at the grid's nodes.
    radius, rotation, gravity : float
        The Earth's by default, in SI units.
    dissipation : float, optional
        At order 2, γ in the ∇⁴ damping, whose coefficient is γ Δx⁴ / 240 s; by default 4e-4.
        At order 6, γ in a ∇⁸ damping whose rate goes as γ √(gH) / Δx; by default 0.24.
    backend : str or Backend, optional
        With `xpexp.distributed`, `grid` and every array hold this rank's part.
    fused : bool
        False selects the paper's sparse operators and assembled Jacobian.
    order : {2, 6}
        In space: the paper's finite volumes, or radial-basis finite differences on the same nodes.

    Raises
    ------
    InputError, InputTypeError
        If a field has the wrong shape or is not finite, or the depth is not positive.
    MemoryError
        If a run at this level would not fit in memory.

    Examples
    --------
    >>> grid = sw.Grid(3)
    >>> sw.Model(grid, u=20 * np.cos(grid.lat), h=5000).y0.shape
    (2568,)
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
        dissipation: float | None = None,
        backend: str | Backend | None = None,
        fused: bool = True,
        order: int = 2,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputTypeError(f"grid must be a Grid, such as Grid(6), not {grid!r}")
        if h is None:
            raise InputTypeError("Model needs h, the depth of the fluid in metres")
        self.backend = backend = resolve_backend(backend, u, v, h, orography)
        self.grid = grid = own_part(
            grid if radius is None else grid.with_radius(radius), backend, fused, order
        )
        self.order = int(order)
        self._order = find_order(order, grid.level)
        dissipation = self._order.dissipation if dissipation is None else dissipation
        if not math.isfinite(rotation):
            raise InputError(f"rotation must be finite, not {rotation}")
        self.rotation = float(rotation)
        self.gravity = check_number("gravity", gravity)
        self.dissipation = check_number("dissipation", dissipation, allow_zero=True)
        self.fused = bool(fused)
        #: The name of the test case, if this is one.
        self.case: str | None = None
        #: Which variables of which files gave the initial state, if files did.
        self.source: str | None = None
        #: The date and the level of the initial state, if its files gave them.
        self.date: Date | None = None
        self.source_level: str | None = None
        with backend.team.together():
            u = self._read("u", u)
            v = self._read("v", v)
            h = self._read("h", h)
            self.orography = self._read("orography", 0.0 if orography is None else orography)
            if h.min() <= 0:
                raise InputError(
                    f"h, the depth above the orography, must be positive but falls to {h.min():g} m"
                )
        east, north = grid.east_and_north()
        self.y0 = backend.asarray(np.append(u * east + v * north, h))
        #: The greatest initial depth, which sets the scale of the waves' speed.
        self._depth = max(backend.team.everyone(float(h.max())))
        speed = math.sqrt(self.gravity * self._depth)
        viscosity = self._order.viscosity(self.dissipation, grid.spacing, speed)
        self._physics = Physics(self.rotation, self.gravity, viscosity)

    @classmethod
    def from_case(
        cls,
        case: str,
        level: int = 6,
        backend: str | Backend | None = None,
        fused: bool = True,
        *,
        order: int = 2,
        dissipation: float | None = None,
    ) -> "Model":
        """A standard test case.

        Parameters
        ----------
        case : {"lauter", "rossby_haurwitz", "mountain", "galewsky", "williamson2"}
        level, backend, fused, order, dissipation
            As for `Grid` and `Model`.

        Returns
        -------
        Model

        Raises
        ------
        InputError
            For an unknown case.

        Examples
        --------
        >>> sw.Model.from_case("galewsky", level=3, order=6).order
        6
        """
        check_choice("case", case, CASES)
        backend = get_backend(backend or "numpy")
        grid = own_part(Grid(level), backend, fused, order)
        start = CASES[case](grid)
        if dissipation is None and find_order(order, grid.level).follows_case:
            dissipation = start.dissipation
        model = cls(
            grid, *start[:4], dissipation=dissipation, backend=backend, fused=fused, order=order
        )
        model.case = case
        return model

    @classmethod
    def from_file(
        cls,
        path: Any,
        level: int = 6,
        select: Mapping[str, Any] | None = None,
        backend: str | Backend | None = None,
        fused: bool = True,
        *,
        orography: Any = None,
        order: int = 2,
        **constants: float,
    ) -> "Model":
        """Start from wind and geopotential or height on a global latitude-longitude grid.

        Parameters
        ----------
        path : path, pattern, xarray.Dataset, or a sequence of them
            NetCDF, GRIB or zarr, or a zip of those.
        select : mapping, optional
            A value for each further dimension, such as ``{"level": "500hPa"}``.
        orography : as `path`, optional
            The ground's height, where names do not tell it apart.
        level, backend, fused, order, **constants
            As for `Grid` and `Model`.

        Returns
        -------
        Model

        Raises
        ------
        InputError
            If a field is absent, ambiguous, regional or too large. The message names the cause.

        Examples
        --------
        >>> model = sw.Model.from_file("era5.grib", select={"level": "500hPa"})  # doctest: +SKIP
        """
        from .input.reanalysis import read_start

        backend = get_backend(backend or "numpy")
        grid = own_part(Grid(level), backend, fused, order)
        gravity = check_number("gravity", constants.get("gravity", EARTH_GRAVITY))
        with backend.team.together():
            found = read_start(path, grid, select or {}, gravity, orography)
        model = cls(grid, *found.start[:4], backend=backend, fused=fused, order=order, **constants)
        model.source = found.source
        model.date = found.date
        model.source_level = found.level
        return model

    @_on_its_device
    def _with(self, y: Array, rotation: float) -> "Model":
        """This model with another initial state and rotation."""
        h, _, u, v, _ = self._primary(y)
        same = {
            n: getattr(self, n) for n in ("gravity", "dissipation", "backend", "fused", "order")
        }
        model = Model(self.grid, u, v, h, self.orography, rotation=rotation, **same)
        model.source = self.source
        model.date = self.date
        model.source_level = self.source_level
        return model

    def _read(self, name: str, values: Any) -> np.ndarray:
        home = home_of(values)
        grid = self.grid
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

    @cached_property
    def _sparse(self) -> "SparseEquations":
        from .equations.sparse import SparseEquations

        own_part(self.grid, self.backend, False, self.order)
        return SparseEquations(self.backend, self.grid, self._order, self._physics, self.orography)

    @cached_property
    def _equations(self) -> "FusedEquations | SparseEquations":
        if not self.fused:
            return self._sparse
        return FusedEquations(
            self.backend, self.grid, self._order, self._physics, self.orography, self._depth
        )

    def _state(self, y: Any) -> Array:
        y = move(self.backend, y, "the state")
        if tuple(y.shape) != (4 * self.grid.size,) or self.backend.dtype_of(y).kind == "c":
            raise InputError(
                f"the state must be real with shape ({4 * self.grid.size},), not {tuple(y.shape)}"
            )
        return self.backend.asarray(y, float)

    @_on_its_device
    def rhs(self, t: float, y: Array) -> Array:
        """∂y/∂t."""
        return self._equations.rhs(self._state(y))

    @_on_its_device
    def jacobian(self, t: float, y: Array) -> Operator:
        """The Jacobian as an operator, with ``@`` and ``matvec``."""
        return _Checked(self, self._equations.jacobian(self._state(y)))

    @_on_its_device
    def jacobian_matrix(self, t: float, y: Array) -> Any:
        """The Jacobian as a CSR matrix of the backend's library, with a pattern of its own.

        At order 6 it lacks one dense term, which takes the area-weighted mean off the rate of h.
        """
        matrix = self._sparse.matrix(self._state(y)).native
        return matrix.copy() if hasattr(matrix, "copy") else matrix

    @_on_its_device
    def fields(self, y: Array) -> Fields:
        """The depth, wind and their derivatives of the state `y`, at the nodes."""
        fields = Fields(*self._primary(y))
        fields.divergence = self._equations.divergence(self._state(y))
        fields.potential_vorticity = (fields.vorticity + self._coriolis()) / fields.h
        return fields

    def _coriolis(self) -> Array:
        return self.backend.asarray(2 * self.rotation * self.grid.xyz[2])

    @_on_its_device
    def _primary(self, y: Array) -> _Primary:
        backend = self.backend
        y = self._state(y)
        *wind, h = (
            backend.copy(y[k * self.grid.size : (k + 1) * self.grid.size]) for k in range(4)
        )
        u, v = (dot(wind, [*map(backend.asarray, axis)]) for axis in self.grid.east_and_north())
        return _Primary(h, h + backend.asarray(self.orography), u, v, self._equations.vorticity(y))

    @_on_its_device
    def invariants(self, y: Array) -> Invariants:
        """The `mass`, `energy` and `enstrophy` of the state `y`."""
        backend = self.backend
        h, _, u, v, vorticity = self._primary(y)
        area = backend.asarray(self.grid.area)
        ground = backend.asarray(self.orography)
        energy = 0.5 * h * (u * u + v * v + self.gravity * (h + 2 * ground))
        absolute = vorticity + self._coriolis()
        totals = backend.dots([(area, x) for x in (h, energy, 0.5 * absolute**2 / h)])
        return Invariants(*totals.tolist())

    def exact(self, t: float) -> Array | None:
        """The exact state at time `t`, for the cases in which it is known."""
        if self.case not in EXACT:
            return None
        start = EXACT[self.case](self.grid, t)
        east, north = self.grid.east_and_north()
        return self.backend.asarray(np.append(start.u * east + start.v * north, start.h))

    @_on_its_device
    def error_norms(self, y: Array, reference: Array) -> ErrorNorms:
        """The relative `l1`, `l2` and `linf` errors of the depth in `y`."""
        backend = self.backend
        xp = self.backend.xp
        h, true = (self._state(state)[3 * self.grid.size :] for state in (y, reference))
        area = backend.asarray(self.grid.area)
        miss = xp.abs(h - true)
        sums = backend.dots([(area, x) for x in (miss, xp.abs(true), miss**2, true**2)]).tolist()
        largest = backend.largest(miss) / backend.largest(true)
        return ErrorNorms(sums[0] / sums[1], math.sqrt(sums[2] / sums[3]), largest)


def own_part(grid: Grid, backend: Backend, fused: bool, order: int) -> Grid:
    """This rank's part of the grid, once it is known to fit in memory."""
    part = grid.part(backend.team.rank, backend.team.size)
    needs = find_order(order, grid.level)
    per_node = needs.fused_bytes if fused else needs.sparse_bytes
    check_memory(grid.level, part.size * backend.team.sharing * per_node)
    return part


class _Checked(Operator):
    def __init__(self, model: Model, operator: Operator) -> None:
        super().__init__(model.backend, operator.size, float)
        self._model = model
        self._operator = operator

    def apply(self, x: Array, out: Array | None = None) -> Array:
        with self.backend.working():
            return self._operator.apply(self._model._state(x), out)

    def matvec(self, x: Array) -> Array:
        return self.apply(x[:, 0] if x.ndim == 2 and x.shape[1] == 1 else x)
