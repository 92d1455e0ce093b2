"""What a run's file holds: CF and UGRID metadata, and the format's version. See docs/files.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._version import __version__
from ...errors import InputError
from ..dates import NOMINAL, date_fields, start_of
from ..mesh.grid import Grid
from ..netcdf3 import Header, Variable

FORMAT_VERSION = 3
RESTART_TEXT = 2048

#: Units, long name and CF standard name.
FIELDS = {
    "h": ("m", "depth of the fluid", None),
    "surface_height": ("m", "height of the free surface", None),
    "u": ("m s-1", "eastward wind", "eastward_wind"),
    "v": ("m s-1", "northward wind", "northward_wind"),
    "vorticity": ("s-1", "relative vorticity", "atmosphere_relative_vorticity"),
    "divergence": ("s-1", "divergence of the wind", "divergence_of_wind"),
    "potential_vorticity": ("m-1 s-1", "potential vorticity", None),
}
INVARIANTS = {
    "mass": ("m3", "mass for unit density", None),
    "energy": ("m5 s-2", "total energy for unit density", None),
    "enstrophy": ("m s-2", "potential enstrophy", None),
}
_SINCE_VERSION_2 = "divergence", "potential_vorticity", "lon_bounds", "lat_bounds"
#: The attributes and the fixed variables that a run needs in order to resume.
_SETTINGS = (
    *("level", "radius", "rotation", "gravity", "dissipation", "fused"),
    *("method", "phi", "precision", "every"),
)
_SETTINGS_SINCE_VERSION_3 = "order", "damping", "depth_scale", "time_scale"
_READ_BACK = "lat", "orography", "restart_state", "restart_info"


def _quantity(
    dimensions: tuple[str, ...], units: str, long_name: str, standard_name: str | None, **more: str
) -> Variable:
    names = {"long_name": long_name} | ({"standard_name": standard_name} if standard_name else {})
    return Variable(dimensions, np.dtype(">f8"), {"units": units, **names, **more})


def describe(grid: Grid, settings: Mapping[str, Any], restart_states: int = 0) -> Header:
    """The header of a file, with room for `restart_states` states in each of two slots."""
    nodes = grid.lattice.size
    integer = np.dtype(">i4")
    start = start_of({name: value for name, value in settings.items() if value}) or NOMINAL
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
        "lon": _quantity(("node",), "degrees_east", "longitude", "longitude", bounds="lon_bounds"),
        "lat": _quantity(("node",), "degrees_north", "latitude", "latitude", bounds="lat_bounds"),
        "lon_bounds": Variable(("node", "vertex"), np.dtype(">f8")),
        "lat_bounds": Variable(("node", "vertex"), np.dtype(">f8")),
        "cell_area": _quantity(
            ("node",), "m2", "area of the control volume", "cell_area", **on_mesh
        ),
        "orography": _quantity(("node",), "m", "orography", "surface_altitude", **on_mesh),
        "time": _quantity(("time",), start.units, "time", "time", calendar=start.calendar),
    }
    for name, about in FIELDS.items():
        variables[name] = _quantity(
            ("time", "node"), *about, **on_mesh, cell_measures="area: cell_area"
        )
    variables |= {name: _quantity(("time",), *about) for name, about in INVARIANTS.items()}
    dimensions = {"time": 0, "node": nodes, "face": 2 * nodes - 4, "corner": 3, "vertex": 6}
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
    x, y, z = grid.corners()
    # Each corner's longitude is on its node's side of the date line.
    turn = (np.degrees(np.arctan2(y, x)) - angles["lon"][:, None] + 180) % 360 - 180
    angles["lon_bounds"] = angles["lon"][:, None] + turn
    angles["lat_bounds"] = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return {**angles, "cell_area": grid.area, "orography": orography}


def check_version(attributes: Mapping[str, Any], path: object) -> None:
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


def alteration(header: Header) -> str | None:
    """Why a run cannot append to a file with this header, if it cannot."""
    about = header.attributes
    variables = header.variables
    if header.wide_counts:
        return "it is in the CDF-5 format"
    needed = [*_SETTINGS]
    if about["xpexp_format_version"] >= 3:
        needed += _SETTINGS_SINCE_VERSION_3
    lost = [name for name in needed if name not in about]
    if lost:
        return f"it lacks the attribute {lost[0]}"
    expected = describe(Grid(about["level"]), about, restart_states=1)
    if about["xpexp_format_version"] == 1:
        for name in _SINCE_VERSION_2:
            del expected.variables[name]
    for name, wanted in expected.variables.items():
        found = variables.get(name)
        if found is None and (expected.in_records(wanted) or name in _READ_BACK):
            return f"it lacks {name}"
        if found is None or name in ("mesh", "face_nodes"):
            continue
        packed = found.attributes.keys() & {"scale_factor", "add_offset"}
        layout = found.dimensions, found.dtype, header.in_records(found)
        if packed or layout != (wanted.dimensions, wanted.dtype, expected.in_records(wanted)):
            return f"{name} is stored in another way"
        if _units(found) != _units(wanted):
            return f"{name} is in {found.attributes.get('units')}"
    if header.dimensions["node"] != expected.dimensions["node"] or not header.records:
        return "it lacks some nodes or all snapshots"
    added = [
        n for n, v in variables.items() if header.in_records(v) and n not in expected.variables
    ]
    return f"it has gained {added[0]}" if added else None


def _units(variable: Variable) -> tuple[str, list[float]]:
    """xarray spells the date of a time axis in its own way."""
    unit, _, date = str(variable.attributes.get("units", "")).partition(" since ")
    return unit, [*(date_fields(date) or ()), 0, 0, 0][:6]
