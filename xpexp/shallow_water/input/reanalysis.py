"""An initial state from the files that weather and climate centres publish."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, warn
from ..cases import Start
from ..dates import Date
from ..mesh.grid import Grid
from . import axes
from .candidates import Candidate, Catalogue, best
from .quantities import EAST, GROUND, HEIGHT, NORTH, Meaning
from .regrid import wind_at
from .selection import Selection
from .sources import Sources


class Analysis(NamedTuple):
    start: Start
    #: A line that says where each part came from.
    source: str
    date: Date | None
    level: str | None


def read_start(
    sources: Sources,
    grid: Grid,
    select: Selection,
    gravity: float,
    orography: "Sources | None",
    orography_scale: float = 1.0,
) -> Analysis:
    """The wind, the depth and the ground at the grid's nodes."""
    with contextlib.ExitStack() as stack:
        catalogue = Catalogue(sources, stack)
        heights, grounds = heights_and_grounds(catalogue)
        options = {EAST: catalogue.of_role(EAST), NORTH: catalogue.of_role(NORTH), HEIGHT: heights}
        if orography is not None:
            own = Catalogue(orography, stack)
            grounds = own.of_role(GROUND, HEIGHT) or own.lone_field(GROUND)
            if not grounds:
                raise own.lacks(GROUND)
        chosen = {}
        for role, candidates in options.items():
            if not candidates:
                raise catalogue.lacks(role)
            chosen[role] = only(role, best(candidates, select))
        fields = {role: candidate.load(gravity) for role, candidate in chosen.items()}
        aloft = [*chosen.values()]
        check_used(select, aloft)
        place = {kind: _agreed(kind, aloft) for kind in ("level", "time")}
        height = fields[HEIGHT]
        ground = np.zeros(grid.size)
        if grounds:
            below = _ground(grounds, select)
            land = below.load(gravity)
            land = replace(land, values=orography_scale * land.values)
            if orography is None and (height.sample(land.lat, land.lon) <= land.values).any():
                warn(f"{below} rises through this level, so the ground is taken to be flat")
            else:
                ground = land.cell_means(grid)
                chosen[GROUND] = below
        elif orography_scale != 1:
            raise InputError("there is no orography to scale; give its file with --orography")
        date = next(filter(None, (candidate.date for candidate in aloft)), None)
    u, v = wind_at(grid, fields[EAST], fields[NORTH])
    others = {key: value for key, value in select.items() if axes.kind_of_name(key) not in place}
    parts = [f"{role}: {candidate}" for role, candidate in chosen.items()]
    parts += [f"{kind} {value}" for kind, value in (place | others).items() if value is not None]
    if GROUND in chosen and orography_scale != 1:
        parts.append(f"{GROUND} scaled by {orography_scale:g}")
    surface = height.at(grid)
    if surface.min() > 0 and (surface <= ground).any():
        largest = orography_scale / (ground / surface).max()
        raise InputError(
            f"the ground rises {(ground - surface).max():.0f} m through this level; select a "
            f"higher level, or give an --orography-scale below {largest:.3g}"
        )
    start = Start(u, v, surface - ground, ground)
    return Analysis(start, "; ".join(parts), date, place["level"])


def heights_and_grounds(catalogue: Catalogue) -> tuple[list[Candidate], list[Candidate]]:
    heights = [c for c in catalogue.of_role(HEIGHT) if c.meaning.level != "at the ground"]
    grounds = catalogue.of_role(GROUND)
    # ERA5 and NCEP give the ground the same name as the field aloft, but no level.
    plain = [c for c in heights if c.meaning.rank == 0]
    bare = [c for c in plain if not c.has_level]
    if len(bare) == 1 and len(plain) > 1 and not grounds:
        return [c for c in heights if c is not bare[0]], bare
    return heights, grounds


def only(role: str, candidates: list[Candidate]) -> Candidate:
    if len(candidates) > 1:
        raise InputError(
            f"the {role} could be {' or '.join(map(str, candidates))}; choose with --select "
            "level=VALUE or time=VALUE, or pass only one, and give a file of the ground's height "
            "with --orography"
        )
    return candidates[0]


def check_used(select: Iterable[str], chosen: list[Candidate]) -> None:
    """Refuse a selection along an axis that no field has."""
    unused = [key for key in select if not any(key in c.used for c in chosen)]
    if unused:
        present = dict.fromkeys(str(name) for c in chosen for name in c.further_axes)
        raise InputError(
            f"there is no dimension {unused[0]!r} to select from; the fields have "
            f"{', '.join(present) or 'only latitude and longitude'}"
        )


def _agreed(kind: str, chosen: list[Candidate]) -> str | None:
    """The "level" or the "time" of all those that state one."""
    known = [(c, getattr(c, kind)) for c in chosen if getattr(c, kind) is not None]
    for candidate, value in known:
        if value != known[0][1]:
            raise InputError(
                f"{candidate} is at {kind} {value} but {known[0][0]} is at {known[0][1]}; use "
                "fields of one level and time"
            )
    return known[0][1] if known else None


def _ground(candidates: list[Candidate], select: Selection) -> Candidate:
    """The ground does not move, whatever dates and members its files list."""
    # A whole analysis may be given for its ground, which is the field without a level.
    low = [c for c in candidates if c.meaning.role == GROUND or not c.has_level] or candidates
    named = {c.variable.name: c for c in reversed(low)}
    found = only(GROUND, [*named.values()])
    further = [name for name in found.variable.dims if name not in found.plane]
    still = [name for name in further if axes.kind_of(found.variable[name]) != "level"]
    variable = found.variable.isel(dict.fromkeys(still, 0)).drop_vars(still, errors="ignore")
    found = replace(found, variable=variable, meaning=Meaning(GROUND, 0))
    return found.narrowed(
        {key: select[key] for key in select if found.variable.sizes.get(key, 1) > 1}
    )
