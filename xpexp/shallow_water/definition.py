"""Check what a caller gives for a model, and pack a model's equations for another process."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..backend.autodiff import Differentiable
from ..backend.registry import backend_names, get_backend, home_of, move
from ..errors import DerivativeError, InputError, InputTypeError, check_choice, check_number
from ..typing import ArrayLike
from .equations.discretisation import Discretisation, own_part
from .equations.orders import ORDERS, find_order
from .equations.physics import DAMPINGS, Scales, time_scale
from .mesh.grid import Grid

#: A number, or a value at each node.
Field = Array | ArrayLike
#: Equations that were set up for one start serve another whose scales are within this factor.
_ALIKE = 1.25


class Constants(NamedTuple):
    """The arguments of `Model` that, with the grid and the backend, define its equations."""

    orography: Field | None
    rotation: float
    gravity: float
    dissipation: float | None
    damping: str
    fused: bool
    order: int


def on_host(values: Any, name: str) -> np.ndarray:
    home = home_of(values)
    if isinstance(home, Differentiable) and home.is_tracked(values):
        raise DerivativeError(
            f"{name} is tracked for a derivative, which a model's own runs do not carry; use "
            "sw.linearise, or differentiate solve_ivp(model.rhs, ...)"
        )
    return move(get_backend("numpy"), values if home is None else home.to_host(values), name)


def read_field(grid: Grid, name: str, values: Field) -> np.ndarray:
    """A new array of this rank's values, from a number, its own part or the whole field."""
    field = on_host(values, name)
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


def _read_depth(grid: Grid, values: Field) -> np.ndarray:
    h = read_field(grid, "h", values)
    if h.min() <= 0:
        raise InputError(
            f"h, the depth above the orography, must be positive but falls to {h.min():g} m"
        )
    return h


def state_from_fields(grid: Grid, u: Field, v: Field, h: Field) -> np.ndarray:
    east, north = grid.east_and_north()
    wind = read_field(grid, "u", u) * east + read_field(grid, "v", v) * north
    return np.append(wind, _read_depth(grid, h))


def read_state(grid: Grid, y0: Field) -> np.ndarray:
    state = on_host(y0, "y0")
    if state.shape not in ((4 * grid.size,), (4 * grid.lattice.size,)):
        raise InputError(
            f"y0 must have the shape ({4 * grid.size},), with the Cartesian wind and the depth in "
            f"four blocks, not {state.shape}"
        )
    *wind, h = state.reshape(4, -1)
    return np.concatenate([*(read_field(grid, "y0", x) for x in wind), _read_depth(grid, h)])


def measure(grid: Grid, backend: Backend, y: np.ndarray, rotation: float, gravity: float) -> Scales:
    """The scales of the state `y`, over all ranks."""
    blocks = y.reshape(4, -1)
    own = blocks[3].max(), np.linalg.norm(blocks[:3], axis=0).max()
    depth, wind = np.max(backend.team.everyone(own), axis=0).tolist()
    speed = max(math.sqrt(gravity * depth), wind)
    return Scales(depth, time_scale(grid.radius, rotation, speed))


def is_like(first: Scales, second: Scales) -> bool:
    """Whether two states may share their damping and their default step."""
    ratios = np.divide(first, second)
    return bool(np.maximum(ratios, 1 / ratios).max() < _ALIKE)


def check_rotation(rotation: float) -> float:
    try:
        is_finite = math.isfinite(rotation)
    except TypeError:
        raise InputTypeError(f"rotation must be a real number, not {rotation!r}") from None
    if not is_finite:
        raise InputError(f"rotation must be finite, not {rotation}")
    return float(rotation)


def discretise(grid: Grid, backend: Backend, y0: np.ndarray, given: Constants) -> Discretisation:
    """The equations on this rank's part `grid`, with the scales of `y0`."""
    order = find_order(given.order, grid.level)
    rotation = check_rotation(given.rotation)
    gravity = check_number("gravity", given.gravity)
    dissipation = order.dissipation if given.dissipation is None else given.dissipation
    check_choice("damping", given.damping, DAMPINGS)
    with backend.team.together():
        ground = read_field(grid, "orography", 0.0 if given.orography is None else given.orography)
    ground.flags.writeable = False
    return Discretisation(
        backend=backend,
        grid=grid,
        order=order,
        rotation=rotation,
        gravity=gravity,
        dissipation=check_number("dissipation", dissipation, allow_zero=True),
        damping=given.damping,
        orography=ground,
        scales=measure(grid, backend, y0, rotation, gravity),
        is_fused=bool(given.fused),
        start=y0,
    )


def pickled(discrete: Discretisation) -> dict[str, Any]:
    """Plain values from which `unpickled` makes the same equations, on the backend of that name."""
    backend = discrete.backend
    if backend.team.size > 1 or backend.name not in backend_names():
        raise InputTypeError(
            "only a model on a registered backend, in one process, can be pickled; send "
            "model.replace(backend='numpy'), or build the model on each rank"
        )
    grid = discrete.grid.level, discrete.grid.radius
    return discrete.arguments() | {
        "backend": backend.name,
        "grid": grid,
        "order": discrete.order.number,
    }


def unpickled(values: dict[str, Any]) -> Discretisation:
    backend = get_backend(values["backend"])
    grid = own_part(Grid(*values["grid"]), backend, values["is_fused"], values["order"])
    values["orography"].flags.writeable = False
    rebuilt: dict[str, Any] = {"backend": backend, "grid": grid, "order": ORDERS[values["order"]]}
    return Discretisation(**values | rebuilt)
