"""Find wind and height in the files that weather and climate centres publish."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..cases import Start
from ..mesh.grid import Grid
from .opening import FilePath, opened
from .regrid import LatLonField, wind_at
from .selection import axis_kind, choose

#: Variable names and CF standard names, in lower case.
_NAMES = {
    "eastward wind": ("u", "ua", "uwnd", "ugrd", "eastward_wind", "u_component_of_wind"),
    "northward wind": ("v", "va", "vwnd", "vgrd", "northward_wind", "v_component_of_wind"),
    "geopotential or height": ("z", "zg", "hgt", "gh", "geopotential", "geopotential_height"),
    "orography": (
        *("orog", "orography", "topo", "topography", "zs", "phis", "z_sfc", "hgt_sfc"),
        *("surface_altitude", "surface_geopotential"),
    ),
}
_SPEEDS = {"ms-1": 1.0, "cms-1": 0.01, "kmh-1": 1 / 3.6, "knot": 1852 / 3600, "kt": 1852 / 3600}
_HEIGHTS = {"m": 1.0, "gpm": 1.0, "geopotentialm": 1.0, "dam": 10.0, "gpdam": 10.0, "km": 1000.0}
_GEOPOTENTIALS = ("m2s-2", "jkg-1")


@dataclass
class Candidate:
    variable: Any
    path: FilePath

    def __str__(self) -> str:
        return f"{self.variable.name} in {Path(self.path).name}"

    @property
    def has_level(self) -> bool:
        return "level" in map(axis_kind, [*self.variable.dims, *self.variable.coords])

    def role(self) -> str | None:
        """What the variable is. Orography's names come first, since a file may call it z."""
        names = (
            str(self.variable.attrs.get("standard_name")).lower(),
            str(self.variable.name).lower(),
        )
        if set(names) & set(_NAMES["orography"]):
            return "orography"
        return next((role for name in names for role in _NAMES if name in _NAMES[role]), None)


def read_start(
    paths: Sequence[FilePath],
    grid: Grid,
    select: Mapping[str, Any],
    gravity: float,
    orography: FilePath | None = None,
) -> tuple[Start, str]:
    """The initial state, and a line that says where each part of it came from."""
    with contextlib.ExitStack() as stack:

        def variables(path: FilePath) -> list[Candidate]:
            dataset = stack.enter_context(opened(path))
            return [Candidate(v, path) for v in dataset.data_vars.values() if v.ndim]

        everything = [candidate for path in paths for candidate in variables(path)]
        sources = _assign(everything, None if orography is None else variables(orography))
        fields, place = {}, {}  # type: ignore[var-annotated]
        for role, source in sources.items():
            fields[role], own_place = _load(source, role, select, gravity)
            for kind, value in own_place.items() if role != "orography" else ():
                if place.setdefault(kind, value) != value and kind in ("level", "time"):
                    raise InputError(
                        f"{source} is at {kind} {value} but the wind is at {place[kind]}; "
                        "use files of one level and time"
                    )
    if unused := [key for key in select if axis_kind(key) not in place]:
        raise InputError(
            f"there is no dimension {unused[0]!r} to select from; the fields have "
            f"{', '.join(place) or 'only latitude and longitude'}"
        )
    u, v = wind_at(grid, fields["eastward wind"], fields["northward wind"])
    # A cubic would ring at the edges of mountains.
    ground = fields["orography"].at(grid, degree=1) if "orography" in fields else 0.0
    start = Start(u, v, fields["geopotential or height"].at(grid) - ground, ground)
    parts = [f"{role}: {source}" for role, source in sources.items()]
    return start, "; ".join(parts + [f"{kind} {value}" for kind, value in place.items()])


def _assign(everything: list[Candidate], ground: list[Candidate] | None) -> dict[str, Candidate]:
    found = {role: [c for c in everything if c.role() == role] for role in _NAMES}
    heights = found["geopotential or height"]
    aloft = [c for c in heights if c.has_level]
    if len(heights) == 2 and len(aloft) == 1 and not found["orography"]:
        # ERA5 and NCEP give the ground the same name as the field aloft, but no level.
        found["geopotential or height"] = aloft
        found["orography"] = [c for c in heights if not c.has_level]
    if ground is not None:
        found["orography"] = [
            c for c in ground if c.role() in ("orography", "geopotential or height")
        ]
    elif not found["orography"]:
        del found["orography"]
    for role, candidates in found.items():
        if not candidates:
            present = ground if role == "orography" and ground is not None else everything
            raise InputError(
                f"found no {role}: looked for {', '.join(_NAMES[role])} among "
                f"{', '.join(map(str, present)) or 'no variables'}; add the file that holds it"
            )
        if len(candidates) > 1:
            raise InputError(
                f"the {role} could be {' or '.join(map(str, candidates))}; pass only one, and give "
                "a file of the ground's height with --orography"
            )
    return {role: candidates[0] for role, candidates in found.items()}


def _load(
    source: Candidate, role: str, select: Mapping[str, Any], gravity: float
) -> tuple[LatLonField, dict[str, str]]:
    variable, label = source.variable, str(source)
    lat, lon = _coordinate(source, "latitude", "north"), _coordinate(source, "longitude", "east")
    if lat.dims == lon.dims:
        raise InputError(f"{label} is on a list of points; regrid it to latitude and longitude")
    if role == "orography":  # the ground does not move, whatever date its file bears
        single = {axis_kind(name) for name, c in variable.coords.items() if c.size == 1}
        select = {key: value for key, value in select.items() if axis_kind(key) not in single}
    variable, place = choose(variable, (lat.dims[0], lon.dims[0]), select, label)
    factor = _to_si(source, "wind" in role, gravity)
    try:
        values = variable.values
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read {label}: the file is damaged ({error})") from error
    if missing := np.count_nonzero(~(np.abs(values) < 1e19)):
        raise InputError(
            f"{label} has {missing} missing values; fill them, or select a level above the ground"
        )
    return LatLonField.sorted(lat.values, lon.values, factor * values.astype(float), label), place


def _coordinate(source: Candidate, name: str, direction: str) -> Any:
    for key, coordinate in source.variable.coords.items():
        attributes = coordinate.attrs
        clues = {
            str(clue).lower() for clue in (key, *map(attributes.get, ("standard_name", "units")))
        }
        known = {name, name[:3], f"degrees_{direction}", f"degree_{direction}"}
        if coordinate.ndim == 1 and clues & known:
            return coordinate
    raise InputError(
        f"{source} has no {name} axis among {', '.join(map(str, source.variable.dims))}; "
        "regrid it to a global latitude-longitude grid"
    )


def _to_si(source: Candidate, is_wind: bool, gravity: float) -> float:
    given = source.variable.attrs.get("units")
    units = str(given).lower().replace("²", "2").replace("⁻¹", "-1").replace("⁻", "-")
    for pattern, short in (
        (r"met(er|re)s?", "m"),
        (r"sec(ond)?s?", "s"),
        (r"knots", "knot"),
        (r" per ", "/"),
        (r"[\s*^.·]", ""),
        (r"/([a-z]+)$", r"\1-1"),
        (r"/([a-z]+)2$", r"\1-2"),
    ):
        units = re.sub(pattern, short, units)
    factors = _SPEEDS if is_wind else _HEIGHTS | dict.fromkeys(_GEOPOTENTIALS, 1 / gravity)
    if units not in factors:
        problem = "has no units" if given is None else f"has unknown units {given!r}"
        expected = "'m s-1'" if is_wind else "'m' for a height or 'm2 s-2' for a geopotential"
        raise InputError(f"{source} {problem}; set its units attribute, such as {expected}")
    return factors[units]
