"""A model as a file's global attributes, and the way back."""

import dataclasses

import numpy as np

from ...backend import Backend
from ...errors import InputError
from ..dates import start_of
from ..equations.discretisation import own_part
from ..equations.physics import Scales
from ..forcing import Rates
from ..mesh.grid import Grid
from ..model import Model, Origin
from .store import RunFile

_CONSTANTS = "rotation", "gravity", "dissipation"


def _name_of(forcing: Rates) -> str:
    return getattr(forcing, "__qualname__", type(forcing).__qualname__)


def model_attributes(model: Model) -> dict[str, object]:
    scales = model._discrete.scales
    return {
        "case": model.case,
        "initial_state": model.source,
        "initial_level": model.source_level,
        "start_date": model.date and model.date.text,
        "calendar": model.date and model.date.calendar,
        "level": model.grid.level,
        "order": model.order,
        "radius": model.radius,
        **{name: getattr(model, name) for name in _CONSTANTS},
        "damping": model.damping,
        "forcing": None if model.forcing is None else _name_of(model.forcing),
        "depth_scale": scales.depth,
        "time_scale": scales.time,
        "fused": int(model.fused),
        "backend": model.backend.name,
    }


def stored_model(file: RunFile, backend: Backend, forcing: Rates | None) -> Model:
    """The model with the equations that wrote the file, whatever the defaults now are."""
    about = file.header.attributes
    if "forcing" in about and forcing is None:
        raise InputError(
            f"{file.path} was run with the forcing {about['forcing']}, which a file cannot hold; "
            "resume it in Python, with sw.resume(path, forcing=...)"
        )
    if "forcing" not in about and forcing is not None:
        raise InputError(
            f"{file.path} was run with no forcing; to add one, start a new run from "
            "run.model.replace(y0=run.y, forcing=...)"
        )
    order = about.get("order", 2)  # format version 1 has no other
    grid = own_part(Grid(about["level"], about["radius"]), backend, about["fused"], order)
    u, v, h, orography, lat = (
        file.read(name, grid.first, grid.size) for name in ("u", "v", "h", "orography", "lat")
    )
    with backend.team.together():
        if not np.allclose(lat, np.degrees(grid.lat), rtol=0, atol=1e-6):
            raise InputError(
                f"the mesh in {file.path} is not the grid of its level; was it edited?"
            )
    constants = {name: about[name] for name in (*_CONSTANTS, "fused")}
    # Before format version 3, order 2 damped the depth, and on the Earth's time scale.
    constants["damping"] = about.get("damping", "depth" if order == 2 else "surface")
    model = Model(
        grid, u, v, h, orography, backend=backend, order=order, forcing=forcing, **constants
    )
    depth = about.get("depth_scale", model._discrete.scales.depth)
    scales = Scales(depth, about.get("time_scale", 1.0))
    origin = Origin(
        about.get("case"), about.get("initial_state"), start_of(about), about.get("initial_level")
    )
    return model._with(
        _discrete=dataclasses.replace(model._discrete, scales=scales), _origin=origin
    )
