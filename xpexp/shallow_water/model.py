"""The shallow-water equations on a rotating sphere, with an initial state."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.autodiff import Differentiable
from ..backend.registry import get_backend, home_of, move, resolve_backend
from ..errors import InputError, InputTypeError, check_choice, check_number
from . import definition, diagnostics
from .cases import CASES, EXACT, Planet
from .dates import Date
from .definition import Constants, Field
from .diagnostics import ErrorNorms, Fields, Gradient, Invariants
from .equations.discretisation import Discretisation, own_part
from .equations.orders import find_order
from .equations.physics import EARTH_GRAVITY, EARTH_ROTATION
from .equations.stencil import dot
from .forcing import Expansion, Forcing, Rates, Sum, check_forcing, checked_rates
from .mesh.grid import EARTH_RADIUS, Grid


class Origin(NamedTuple):
    """Where an initial state came from."""

    case: str | None = None
    source: str | None = None
    date: Date | None = None
    level: str | None = None


_STATE = "y0", "u", "v", "h"
#: What `Model.replace` takes.
_REPLACEABLE = *_STATE, "radius", *Constants._fields, "backend", "forcing"
#: With any other change, a model is no longer its test case.
_NUMERICAL = {"dissipation", "damping", "fused", "order", "backend", "forcing"}
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _on_its_device(method: _Method) -> _Method:
    """The caller's current device need not be the model's."""

    @functools.wraps(method)
    def wrapped(model: "Model", *arguments: Any, **options: Any) -> Any:
        with model.backend.working():
            return method(model, *arguments, **options)

    return wrapped  # type: ignore[return-value]


def _differentiable(method: _Method) -> _Method:
    """Arrays that PyTorch or JAX is tracking go through operations that it can follow."""

    @functools.wraps(method)
    def wrapped(model: "Model", *arguments: Any, **options: Any) -> Any:
        for x in *arguments, *options.values():
            home = home_of(x)
            if isinstance(home, Differentiable) and home.is_tracked(x):
                model = model._with(_discrete=model._discrete.traceable(home))
                break
        return method(model, *arguments, **options)

    return wrapped  # type: ignore[return-value]


class Model:
    """The discrete equations and their initial state `y0`: (u_x, u_y, u_z, h) in blocks.

    A model is frozen: `replace` makes another. It can be pickled.

    Parameters
    ----------
    grid : Grid
    u, v, h, orography : number or array
        Eastward and northward wind (m/s), depth and surface elevation (m), at the grid's nodes.
    radius, rotation, gravity : float
        The Earth's by default, in SI units.
    dissipation : float, optional
        At order 2, γ in the ∇⁴ damping, whose coefficient is γ Δx⁴ / 240 s on the Earth; by
        default 4e-4.
        At order 6, γ in a ∇⁸ damping whose rate goes as γ √(gH) / Δx; by default 0.24.
    backend : str or Backend, optional
        With `xpexp.distributed`, `grid` and every array hold this rank's part.
    fused : bool
        False selects the paper's sparse operators and assembled Jacobian.
    order : {2, 6}
        In space: the paper's finite volumes, or radial-basis finite differences on the same nodes.
    damping : {"surface", "depth"}
        What is damped beside the wind. "depth" is the paper's, and stirs water over mountains.
    forcing : callable, optional
        ``forcing(t, y)`` returns rates to add to ∂y/∂t, with the shape of `y`. It must depend on
        t and y alone. `state` builds such an array from eastward and northward parts.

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

    y0: Array
    forcing: Rates | None
    _discrete: Discretisation
    _origin: Origin

    def __init__(
        self,
        grid: Grid,
        u: Field = 0.0,
        v: Field = 0.0,
        h: Field | None = None,
        orography: Field | None = None,
        *,
        radius: float | None = None,
        rotation: float = EARTH_ROTATION,
        gravity: float = EARTH_GRAVITY,
        dissipation: float | None = None,
        backend: str | Backend | None = None,
        fused: bool = True,
        order: int = 2,
        damping: str = "surface",
        forcing: Rates | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputTypeError(f"grid must be a Grid, such as Grid(6), not {grid!r}")
        if h is None:
            raise InputTypeError("Model needs h, the depth of the fluid in metres")
        check_forcing(forcing)
        backend = resolve_backend(backend, u, v, h, orography)
        grid = own_part(grid if radius is None else grid.with_radius(radius), backend, fused, order)
        with backend.team.together():
            y0 = definition.state_from_fields(grid, u, v, h)
        constants = Constants(orography, rotation, gravity, dissipation, damping, fused, order)
        discrete = definition.discretise(grid, backend, y0, constants)
        vars(self).update(
            y0=backend.asarray(y0), forcing=forcing, _discrete=discrete, _origin=Origin()
        )

    def _with(self, **attributes: object) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **attributes)
        return other

    def __setattr__(self, name: str, value: object) -> None:
        self._check_settable(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._check_settable(name)
        super().__delattr__(name)

    def _check_settable(self, name: str) -> None:
        """Only a subclass may set attributes, and only its own."""
        if type(self) is Model or hasattr(Model, name) or name in _REPLACEABLE:
            example = f"{name}=..." if name in _REPLACEABLE else "..."
            raise AttributeError(
                f"a Model is frozen, so {name} cannot be set; use model.replace({example})"
            )

    def __copy__(self) -> Self:
        return self._with()

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """The equations never change, so they are shared."""
        own = {name: value for name, value in vars(self).items() if name not in ("_discrete", "y0")}
        return self._with(**copy.deepcopy(own, memo), y0=self.backend.copy(self.y0))

    def __getstate__(self) -> dict[str, Any]:
        discrete = definition.pickled(self._discrete)
        return vars(self) | {"_discrete": discrete, "y0": self.backend.to_host(self.y0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        discrete = definition.unpickled(state["_discrete"])
        vars(self).update(state, _discrete=discrete, y0=discrete.backend.asarray(state["y0"]))

    def __repr__(self) -> str:
        about = {
            "case": self.case,
            "date": self.date and self.date.text,
            "level": self.grid.level,
            "order": self.order,
            "backend": self.backend.name,
        }
        listed = ", ".join(f"{name}={x!r}" for name, x in about.items() if x is not None)
        return f"{type(self).__name__}({listed})"

    @property
    def backend(self) -> Backend:
        return self._discrete.backend

    @property
    def grid(self) -> Grid:
        return self._discrete.grid

    @property
    def orography(self) -> np.ndarray:
        return self._discrete.orography

    @property
    def radius(self) -> float:
        return self.grid.radius

    @property
    def rotation(self) -> float:
        return self._discrete.rotation

    @property
    def gravity(self) -> float:
        return self._discrete.gravity

    @property
    def dissipation(self) -> float:
        return self._discrete.dissipation

    @property
    def damping(self) -> str:
        return self._discrete.damping

    @property
    def fused(self) -> bool:
        return self._discrete.is_fused

    @property
    def order(self) -> int:
        return self._discrete.order.number

    @property
    def case(self) -> str | None:
        """The name of the test case, if this is one."""
        return self._origin.case

    @property
    def source(self) -> str | None:
        """Which variables of which files gave the initial state, if files did."""
        return self._origin.source

    @property
    def date(self) -> Date | None:
        """The date of the initial state, if its files gave one."""
        return self._origin.date

    @property
    def source_level(self) -> str | None:
        """The level of the initial state, if its files gave one."""
        return self._origin.level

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
        radius: float = EARTH_RADIUS,
        rotation: float = EARTH_ROTATION,
        gravity: float = EARTH_GRAVITY,
        damping: str = "surface",
        forcing: Rates | None = None,
    ) -> "Model":
        """A standard test case.

        Parameters
        ----------
        case : {"lauter", "rossby_haurwitz", "mountain", "galewsky", "williamson2"}
        level, backend, fused, order, dissipation, damping, forcing
            As for `Grid` and `Model`.
        radius, rotation, gravity : float
            On another planet a case has the same winds, and the depth that balances them there.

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
        grid = own_part(Grid(level, radius), backend, fused, order)
        planet = Planet(definition.check_rotation(rotation), check_number("gravity", gravity))
        start = CASES[case](grid, planet)
        if dissipation is None and find_order(order, grid.level).follows_case:
            dissipation = start.dissipation
        model = cls(
            grid,
            *start[:4],
            **planet._asdict(),
            dissipation=dissipation,
            backend=backend,
            fused=fused,
            order=order,
            damping=damping,
            forcing=forcing,
        )
        return model._with(_origin=Origin(case))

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
        orography_scale: float = 1.0,
        order: int = 2,
        **constants: Any,
    ) -> "Model":
        """Start from wind and geopotential or height on a global latitude-longitude grid.

        Parameters
        ----------
        path : path, pattern, xarray.Dataset, or a sequence of them
            NetCDF, GRIB or zarr, or a zip of those.
        select : mapping, optional
            A value for each further dimension, such as ``{"level": "500hPa"}``.
        orography : as `path`, optional
            The ground's height, where names do not tell it apart. It is averaged over each cell.
        orography_scale : float
            A factor on the ground's height. The free surface stays where it is.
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
        scale = check_number("orography_scale", orography_scale, allow_zero=True)
        with backend.team.together():
            found = read_start(path, grid, select or {}, gravity, orography, scale)
        model = cls(grid, *found.start[:4], backend=backend, fused=fused, order=order, **constants)
        return model._with(_origin=Origin(None, found.source, found.date, found.level))

    @_on_its_device
    def replace(self, **changes: Any) -> Self:
        """A model like this one, with the same date, but for `changes`.

        A new start that is much like the old one keeps the same damping and default step, and
        shares the kernels' tables. So the members of an ensemble obey the same equations.

        Parameters
        ----------
        **changes
            `y0`, or any of `Model`'s arguments but the grid. A new `orography` keeps the depth.

        Returns
        -------
        Model

        Raises
        ------
        InputError, InputTypeError
            As for `Model`.

        Examples
        --------
        >>> sw.Model.from_case("mountain", 2).replace(rotation=0.0).rotation
        0.0
        """
        unknown = [name for name in changes if name not in _REPLACEABLE]
        if unknown:
            raise InputTypeError(f"replace takes {', '.join(_REPLACEABLE)}, and not {unknown[0]}")
        forcing = changes.get("forcing", self.forcing)
        check_forcing(forcing)
        y0 = self._changed_start(changes)
        discrete = self._discrete
        scales = definition.measure(self.grid, self.backend, y0, self.rotation, self.gravity)
        if changes.keys() - {*_STATE, "forcing"} or not definition.is_like(scales, discrete.scales):
            constants = {name: changes.get(name, getattr(self, name)) for name in Constants._fields}
            if constants["order"] != self.order:  # γ means another thing at each order
                constants["dissipation"] = changes.get("dissipation")
            backend = get_backend(changes.get("backend", self.backend))
            grid = self.grid.with_radius(changes.get("radius", self.radius))
            grid = own_part(grid, backend, constants["fused"], constants["order"])
            with backend.team.together():
                y0 = definition.read_state(grid, y0)
            discrete = definition.discretise(grid, backend, y0, Constants(**constants))
        origin = self._origin
        if changes.keys() - _NUMERICAL:
            origin = origin._replace(case=None)
        start = discrete.backend.asarray(y0)
        return self._with(y0=start, forcing=forcing, _discrete=discrete, _origin=origin)

    def _changed_start(self, changes: Mapping[str, Any]) -> np.ndarray:
        """The initial state after `changes`, on the host."""
        if not changes.keys() & {"u", "v", "h"}:
            with self.backend.team.together():
                return definition.read_state(self.grid, changes.get("y0", self.y0))
        if "y0" in changes:
            raise InputError("give the new start either as y0, or as u, v and h")
        present = self.fields(self.y0)
        fields = [changes.get(name, getattr(present, name)) for name in "uvh"]
        with self.backend.team.together():
            return definition.state_from_fields(self.grid, *fields)

    @_differentiable
    @_on_its_device
    def state(self, u: Field = 0.0, v: Field = 0.0, h: Field = 0.0) -> Array:
        """An array shaped like `y0`, from an eastward part, a northward one and one for the depth.

        They may be rates or perturbations as well as a wind and a depth.
        """
        backend = self.backend
        u, v, h = (self._field(name, x) for name, x in zip("uvh", (u, v, h), strict=True))
        east, north = self._discrete.axes
        return backend.xp.concat([*(u * east[k] + v * north[k] for k in range(3)), h])

    def _field(self, name: str, values: Field) -> Array:
        """A field at the nodes, which stays on the device if it is there."""
        backend = self.backend
        field = move(backend, values, name)
        if tuple(field.shape) not in ((), (self.grid.size,)) or backend.dtype_of(field).kind == "c":
            field = definition.read_field(self.grid, name, values)
        field = backend.asarray(field, float)
        if tuple(field.shape) == (self.grid.size,):
            return field
        return field + backend.zeros(self.grid.size, float)

    def _state(self, y: Any) -> Array:
        y = move(self.backend, y, "the state")
        if tuple(y.shape) != (4 * self.grid.size,) or self.backend.dtype_of(y).kind == "c":
            raise InputError(
                f"the state must be real with shape ({4 * self.grid.size},), not "
                f"{self.backend.dtype_of(y)} of shape {tuple(y.shape)}"
            )
        return self.backend.asarray(y, float)

    @_differentiable
    @_on_its_device
    def rhs(self, t: float, y: Array) -> Array:
        """∂y/∂t, with the forcing. PyTorch and JAX can differentiate it."""
        y = self._state(y)
        rates = self._discrete.equations.rhs(y)
        if self.forcing is None:
            return rates
        return rates + checked_rates(
            self.backend, self.forcing(t, self.backend.copy(y)), y.shape[0]
        )

    def _forcing_jacobian(self, t: float, y: Array) -> Operator | None:
        if self.forcing is None:
            return None
        return Expansion(Forcing(self.forcing, self._discrete), t, self.backend.copy(y)).jacobian

    @_on_its_device
    def jacobian(self, t: float, y: Array) -> Operator:
        """The Jacobian as an operator, with ``@`` and ``matvec``."""
        y = self._state(y)
        unforced = self._discrete.equations.jacobian(y)
        forced = self._forcing_jacobian(t, y)
        return _Checked(self, unforced if forced is None else Sum(unforced, forced))

    @_on_its_device
    def jacobian_matrix(self, t: float, y: Array) -> Any:
        """The Jacobian as a CSR matrix of the backend's library, with a pattern of its own.

        At order 6 it lacks one dense term, which takes the area-weighted mean off the rate of h.
        """
        y = self._state(y)
        if self._forcing_jacobian(t, y) is not None:
            raise InputError(
                "the matrix cannot hold a forcing that depends on y; use model.jacobian, or "
                "model.replace(forcing=None).jacobian_matrix"
            )
        matrix = self._discrete.sparse.matrix(y).native
        return matrix.copy() if hasattr(matrix, "copy") else matrix

    @_differentiable
    @_on_its_device
    def fields(self, y: Array) -> Fields:
        """The depth, wind and their derivatives of the state `y`, at the nodes."""
        return diagnostics.fields(self._discrete, self._state(y))

    @_differentiable
    @_on_its_device
    def gradient(self, f: Field) -> Gradient:
        """The derivatives of a field at the nodes towards the `east` and the `north`."""
        cartesian = self._discrete.equations.gradient(self._field("f", f))
        return Gradient(*(dot(cartesian, axis) for axis in self._discrete.axes))

    @_differentiable
    @_on_its_device
    def divergence(self, u: Field, v: Field) -> Array:
        """That of the vector with the eastward part `u` and the northward part `v`."""
        return self._discrete.equations.divergence(self.state(u, v))

    @_differentiable
    @_on_its_device
    def curl(self, u: Field, v: Field) -> Array:
        """The vertical component of that vector's curl."""
        return self._discrete.equations.vorticity(self.state(u, v))

    @_differentiable
    @_on_its_device
    def laplacian(self, f: Field) -> Array:
        """On seven points at order 2. At order 6 it is the divergence of the gradient."""
        if self.order == 6:
            return self.divergence(*self.gradient(f))
        return self._discrete.equations.laplacian(self._field("f", f))

    @_on_its_device
    def invariants(self, y: Array) -> Invariants:
        """The `mass`, `energy` and `enstrophy` of the state `y`."""
        return diagnostics.invariants(self._discrete, self._state(y))

    def exact(self, t: float) -> Array | None:
        """The exact state at time `t`, for the cases in which it is known."""
        if self.case not in EXACT or self.forcing is not None:
            return None
        u, v, h, *_ = EXACT[self.case](self.grid, Planet(self.rotation, self.gravity), t)
        return self.backend.asarray(definition.state_from_fields(self.grid, u, v, h))

    @_on_its_device
    def error_norms(self, y: Array, reference: Array) -> ErrorNorms:
        """The relative `l1`, `l2` and `linf` errors of the depth in `y`."""
        return diagnostics.error_norms(self._discrete, self._state(y), self._state(reference))


def check_model(model: object) -> None:
    """Refuse what the kernels would not run as the caller means it."""
    if not isinstance(model, Model):
        raise InputTypeError(
            f"model must be a Model, such as Model.from_case('galewsky'), not {model!r}"
        )
    if type(model).rhs is not Model.rhs:
        raise InputTypeError(
            f"{type(model).__name__} overrides rhs, which the model's kernels never call; give "
            "the further terms as Model(..., forcing=), or pass its rhs to solve_ivp"
        )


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
