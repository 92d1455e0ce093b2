"""What a run's file holds: CF and UGRID metadata, and the format's version. See docs/files.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import __version__
from ...errors import InputError
from ..mesh.grid import Grid
from .classic import Header, Variable
from .opening import FilePath

FORMAT_VERSION = 1
RESTART_TEXT = 2048

#: Units, long name and CF standard name.
FIELDS = {
    "h": ("m", "depth of the fluid", None),
    "surface_height": ("m", "height of the free surface", None),
    "u": ("m s-1", "eastward wind", "eastward_wind"),
    "v": ("m s-1", "northward wind", "northward_wind"),
    "vorticity": ("s-1", "relative vorticity", "atmosphere_relative_vorticity"),
}
INVARIANTS = {
    "mass": ("m3", "mass for unit density", None),
    "energy": ("m5 s-2", "total energy for unit density", None),
    "enstrophy": ("m s-2", "potential enstrophy", None),
}


def _quantity(
    dimensions: tuple[str, ...], units: str, long_name: str, standard_name: str | None, **more: str
) -> Variable:
    names = {"long_name": long_name} | ({"standard_name": standard_name} if standard_name else {})
    return Variable(dimensions, np.dtype(">f8"), {"units": units, **names, **more})


def describe(grid: Grid, settings: Mapping[str, Any], restart_states: int = 0) -> Header:
    """The header of a file, with room for `restart_states` states in each of two slots."""
    nodes, integer = grid.lattice.size, np.dtype(">i4")
    on_mesh = {"mesh": "mesh", "location": "node", "coordinates": "lon lat"}
    topology = {
        "cf_role": "mesh_topology",
        "long_name": "icosahedral grid",
        "topology_dimension": 2,
        "node_coordinates": "lon lat",
        "face_node_connectivity": "face_nodes",
        "face_dimension": "face",
    }
    connectivity = {"cf_role": "face_node_connectivity", "start_index": 0}
    variables = {
        "mesh": Variable((), integer, topology),
        "face_nodes": Variable(("face", "corner"), integer, connectivity),
        "lon": _quantity(("node",), "degrees_east", "longitude", "longitude"),
        "lat": _quantity(("node",), "degrees_north", "latitude", "latitude"),
        "cell_area": _quantity(
            ("node",), "m2", "area of the control volume", "cell_area", **on_mesh
        ),
        "orography": _quantity(("node",), "m", "orography", "surface_altitude", **on_mesh),
        "time": _quantity(
            ("time",), "seconds since 2000-01-01", "time", "time", calendar="standard"
        ),
    }
    for name, about in FIELDS.items():
        variables[name] = _quantity(
            ("time", "node"), *about, **on_mesh, cell_measures="area: cell_area"
        )
    variables |= {name: _quantity(("time",), *about) for name, about in INVARIANTS.items()}
    dimensions = {"time": 0, "node": nodes, "face": 2 * nodes - 4, "corner": 3}
    if restart_states:
        note = {"long_name": "for resuming the run"}
        dimensions |= {
            "restart_slot": 2,
            "restart_value": 4 * restart_states * nodes,
            "restart_byte": RESTART_TEXT,
        }
        variables["restart_state"] = Variable(
            ("restart_slot", "restart_value"), np.dtype(">f8"), note
        )
        variables["restart_info"] = Variable(
            ("restart_slot", "restart_byte"), np.dtype(">i1"), note
        )
    attributes = {
        "Conventions": "CF-1.11 UGRID-1.0",
        "title": "Shallow-water run",
        "source": f"xpexp {__version__}",
        "xpexp_format_version": FORMAT_VERSION,
        **{name: value for name, value in settings.items() if value is not None},
    }
    return Header(dimensions, attributes, variables)


def static_fields(grid: Grid, orography: np.ndarray) -> dict[str, np.ndarray]:
    angles = {"lon": np.degrees(grid.lon), "lat": np.degrees(grid.lat)}
    return {**angles, "cell_area": grid.area, "orography": orography}


def check_version(attributes: Mapping[str, Any], path: FilePath) -> None:
    found = attributes.get("xpexp_format_version")
    if not isinstance(found, int | np.integer):
        raise InputError(
            f"{path} was not written by xpexp; to start from a reanalysis, use --initial"
        )
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, which is newer than this release's "
            f"{FORMAT_VERSION}; upgrade xpexp"
        )
