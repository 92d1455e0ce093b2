"""What a variable holds, from its name and its units."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

from ...errors import InputError

if TYPE_CHECKING:
    from xarray import DataArray

#: The roles that a variable can have, as messages name them.
EAST = "eastward wind"
NORTH = "northward wind"
HEIGHT = "geopotential or height"
GROUND = "orography"
#: Names and CF standard names, in lower case. A variable so called is preferred to any other.
NAMES = {
    GROUND: (
        *("orog", "orography", "topo", "topography", "zs", "phis", "z_sfc", "hgt_sfc"),
        *("surface_altitude", "surface_geopotential"),
    ),
    EAST: ("u", "ua", "uwnd", "ugrd", "eastward_wind", "u_component_of_wind"),
    NORTH: ("v", "va", "vwnd", "vgrd", "northward_wind", "v_component_of_wind"),
    HEIGHT: ("z", "zg", "hgt", "gh", "geopotential", "geopotential_height"),
}
#: Names that other things bear too. "var" and a number is what cdo calls a GRIB parameter.
_LESSER_NAMES = {
    EAST: ("uwind", "u_wind", "var33", "var131"),
    NORTH: ("vwind", "v_wind", "var34", "var132"),
    HEIGHT: ("surface_height", "h", "z3", "var7", "var129", "var156"),
}
#: How servers and converters mark a field on pressure levels: NOMADS, THREDDS, NCL and JRA-3Q.
_ALOFT = r"_?prs|_isobaric\d*|_pl|_(gds)?\d+_isbl\w*|_p\d+_l100\w*|_pres_\w+"
_ONE_LEVEL = r"_?(\d+)_?(mb|hpa)?"
_SURFACE = r"_?(sfc|surface)|_(gds)?\d+_sfc\w*|_p\d+_l1_\w*"
_NEAR_GROUND = r"[uv]as|[uv](2|10|50|100)|.*(\d_?m|above_?ground|sfc|surface)"

_SPEEDS = {"ms-1": 1.0, "cms-1": 0.01, "kmh-1": 1 / 3.6, "knot": 1852 / 3600, "kt": 1852 / 3600}
_HEIGHTS = {"m": 1.0, "gpm": 1.0, "geopotentialm": 1.0, "dam": 10.0, "gpdam": 10.0, "km": 1000.0}
_GEOPOTENTIALS = ("m2s-2", "jkg-1")


class Meaning(NamedTuple):
    role: str
    #: Among variables of one role, the lowest rank is taken.
    rank: int
    #: The level that the name gives, in hPa or in words.
    level: float | str | None = None


def meaning(variable: DataArray) -> Meaning | None:
    """None for a variable that is neither a wind nor a height."""
    name = re.sub(r"[^a-z\d]+", "_", str(variable.name).lower())
    standard = str(variable.attrs.get("standard_name")).lower()
    for role, names in NAMES.items():  # orography comes first, since a file may call it z
        if name in names or (role == GROUND and standard in names):
            return Meaning(role, 0)
    stated = next((role for role, names in NAMES.items() if standard in names), None)
    if stated in (EAST, NORTH) and re.fullmatch(_NEAR_GROUND, name):
        return Meaning(stated, 3, "near the ground")
    for role, lesser in _LESSER_NAMES.items():
        stems = "|".join(sorted([*NAMES[role], *lesser], key=len, reverse=True))
        rank = 0 if stated == role else 1
        if name in lesser and "depth" not in str(variable.attrs.get("long_name")):
            return Meaning(role, 2 * rank)
        if re.fullmatch(f"(?:{stems})(?:{_ALOFT})", name):
            return Meaning(role, rank)
        if role == HEIGHT and re.fullmatch(f"(?:{stems})(?:{_SURFACE})", name):
            return Meaning(role, 4, "at the ground")
        found = re.fullmatch(f"(?:{stems}){_ONE_LEVEL}", name)
        if found and (role == HEIGHT or not re.fullmatch(_NEAR_GROUND, name)):
            return Meaning(role, rank, float(found[1]))
    return None if stated is None else Meaning(stated, 0)


def to_si(variable: DataArray, role: str, gravity: float, label: object) -> float:
    """The factor that gives m/s or m."""
    given = variable.attrs.get("units")
    is_wind = role in (EAST, NORTH)
    units = str(given).lower().replace("²", "2").replace("⁻¹", "-1").replace("⁻", "-")
    for pattern, short in (  # from any spelling to that of the tables above
        (r"met(er|re)s?", "m"),
        (r"sec(ond)?s?", "s"),
        (r"knots", "knot"),
        (r" per ", "/"),
        (r"[\s*^.·+]", ""),
        (r"/([a-z]+)$", r"\1-1"),
        (r"/([a-z]+)2$", r"\1-2"),
    ):
        units = re.sub(pattern, short, units)
    factors = _SPEEDS if is_wind else _HEIGHTS | dict.fromkeys(_GEOPOTENTIALS, 1 / gravity)
    if units not in factors:
        problem = "has no units" if given is None else f"has unknown units {given!r}"
        expected = "'m s-1'" if is_wind else "'m' for a height or 'm2 s-2' for a geopotential"
        raise InputError(f"{label} {problem}; set its units attribute, such as {expected}")
    return factors[units]
