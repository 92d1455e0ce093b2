"""The variables of an analysis that could be a wind or a height."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, warn
from ..dates import Date, holds_dates
from ..opening import check_size, reading
from . import axes, selection
from .quantities import GROUND, NAMES, Meaning, meaning, to_si
from .regrid import LatLonField
from .selection import Plane, Selection
from .sources import Sources, datasets

if TYPE_CHECKING:
    from xarray import DataArray

#: What files hold for a gap without declaring it.
_GAP_MARKS = -999, -999.9, -9999, -9999.9, -32767, -32768, -99999
#: No real value is this large.
_UNREAL = 1e8
#: A field with a greater fraction of gaps is regional, or lies under the ground.
_MOST_GAPS = 0.6


@dataclass(frozen=True)
class Candidate:
    """A variable whose values have not been read yet."""

    variable: DataArray
    #: The name of its file.
    origin: str
    meaning: Meaning
    #: The keys of the selection that have applied to it.
    used: frozenset[str] = frozenset()

    def __str__(self) -> str:
        return f"{self.variable.name} in {self.origin}"

    def _horizontal(self, kind: str) -> DataArray:
        for coordinate in self.variable.coords.values():
            if coordinate.ndim == 1 and axes.kind_of(coordinate) == kind:
                return coordinate
        raise InputError(
            f"{self} has no {kind} axis among {', '.join(map(str, self.variable.dims))}; regrid "
            "it to a global latitude-longitude grid"
        )

    @property
    def plane(self) -> Plane:
        lat = self._horizontal("latitude")
        lon = self._horizontal("longitude")
        if lat.dims == lon.dims:
            raise InputError(f"{self} is on a list of points; regrid it to latitude and longitude")
        return lat.dims[0], lon.dims[0]

    @property
    def further_axes(self) -> dict[str, DataArray]:
        return selection.further_axes(self.variable, self.plane)

    def axis(self, kind: str) -> DataArray | None:
        return selection.axis_of_kind(self.variable, self.further_axes, kind, self)

    @property
    def has_level(self) -> bool:
        kinds = [*map(axes.kind_of_name, self.variable.dims)]
        return "level" in [*kinds, *map(axes.kind_of, self.variable.coords.values())]

    @property
    def level(self) -> str | None:
        axis = self.axis("level")
        if isinstance(self.meaning.level, str):
            return self.meaning.level
        return None if axis is None else axes.with_unit(axes.labels(axis)[0], axis)

    @property
    def time(self) -> str | None:
        axis = self.axis("time")
        return None if axis is None else axes.labels(axis)[0]

    @property
    def date(self) -> Date | None:
        axis = self.axis("time")
        if axis is None or self.time == "NaT":
            return None
        values = np.ravel(axis.values)
        if not holds_dates(values):
            return None
        stated = axis.encoding.get("calendar", "standard").lower()
        return Date(str(self.time), getattr(values[0], "calendar", stated))

    def narrowed(self, select: Selection) -> Candidate:
        with reading(self):
            variable, used = selection.narrow(self.variable, self.plane, select, self)
        return replace(self, variable=variable, used=used)

    def at_each_time(self) -> list[Candidate]:
        parts = selection.each_time(self.variable, self.plane, self)
        return [replace(self, variable=part) for part in parts]

    def load(self, gravity: float) -> LatLonField:
        """The one field that is left, in SI units and with its gaps filled."""
        variable = self._one_version()
        selection.check_single(variable, self.plane, self)
        variable = variable.isel({n: 0 for n in variable.dims if n not in self.plane})
        factor = to_si(variable, self.meaning.role, gravity, self)
        check_size(variable, self)
        with reading(self):
            values = variable.transpose(*self.plane).values
            lat = self._horizontal("latitude").values
            lon = self._horizontal("longitude").values
        gaps = _gaps(values)
        values = np.where(gaps, np.nan, factor * values.astype(float))
        field = LatLonField.sorted(lat, lon, values, str(self))
        count = np.count_nonzero(gaps)
        if count > _MOST_GAPS * gaps.size or (count and self.meaning.role == GROUND):
            raise InputError(
                f"{self} has {count} missing values of {gaps.size}; fill them, or select a level "
                "that is mostly above the ground"
            )
        if count:
            warn(f"{self} has {count} missing values of {gaps.size}, filled from those around them")
        return field.filled()

    def _one_version(self) -> DataArray:
        """ERA5 holds each date under one `expver`: 1 once it is final, and 5 until then."""
        if "expver" not in self.variable.dims:
            return self.variable
        order = np.argsort(self.variable["expver"].values)
        versions = [self.variable.isel(expver=k) for k in order]
        selection.check_single(versions[0], self.plane, self)
        check_size(versions[0], self)
        with reading(self):
            present = [version for version in versions if not _gaps(version.values).all()]
        if len(present) > 1:
            return self.variable  # they are different experiments, so the caller must choose
        return (present or versions)[0]


def _gaps(values: np.ndarray) -> np.ndarray:
    real = np.abs(values) < _UNREAL  # False for NaN too
    return ~real | np.isin(values, np.array(_GAP_MARKS).astype(values.dtype))


class Catalogue:
    """The variables of some sources, which stay open while `stack` does."""

    def __init__(self, sources: Sources, stack: contextlib.ExitStack) -> None:
        self.candidates: list[Candidate] = []
        self._names: list[str] = []
        self._unknown: list[tuple[DataArray, str]] = []
        for origin, dataset in datasets(sources, stack):
            for variable in dataset.data_vars.values():
                if variable.ndim > 0:
                    self._add(variable, origin)

    def _add(self, variable: DataArray, origin: str) -> None:
        self._names.append(f"{variable.name} in {origin}")
        found = meaning(variable)
        if found is None:
            self._unknown.append((variable, origin))
        else:
            self.candidates.append(_candidate(variable, origin, found))

    def lone_field(self, role: str) -> list[Candidate]:
        """The one variable on latitude and longitude, whatever its name, if there is no other."""
        plane = {"latitude", "longitude"}
        fields = [
            (variable, origin)
            for variable, origin in self._unknown
            if plane <= {axes.kind_of(c) for c in variable.coords.values()}
        ]
        if self.candidates or len(fields) != 1:
            return []
        return [_candidate(*fields[0], Meaning(role, 0))]

    def of_role(self, *roles: str) -> list[Candidate]:
        return [c for c in self.candidates if c.meaning.role in roles]

    def lacks(self, role: str) -> InputError:
        present = self._names if len(self._names) <= 30 else [*self._names[:30], "..."]
        return InputError(
            f"found no {role}{'' if role == GROUND else ' on a pressure level'}: looked for "
            f"{', '.join(NAMES[role])} among {', '.join(present) or 'no variables'}; add the file "
            "that holds it"
        )


def _candidate(variable: DataArray, origin: str, found: Meaning) -> Candidate:
    for coordinate in variable.coords.values():
        check_size(coordinate, f"{coordinate.name} in {origin}")
    return Candidate(_completed(variable, found), origin, found)


def _completed(variable: DataArray, found: Meaning) -> DataArray:
    """With the level that its name gives, and its valid time, as coordinates."""
    levels = [n for n, c in variable.coords.items() if axes.kind_of(c) == "level"]
    if isinstance(found.level, float) and not set(levels) & set(variable.dims):
        variable = variable.drop_vars(levels).assign_coords(
            level=((), found.level, {"units": "hPa"})
        )
    return selection.with_valid_time(variable)


def best(candidates: list[Candidate], select: Selection) -> list[Candidate]:
    """Those of the lowest rank that have what `select` names. There must be one."""
    fitting = []
    refusals = []
    for candidate in sorted(candidates, key=lambda c: c.meaning.rank):
        try:
            fitting.append(candidate.narrowed(select))
        except InputError as error:
            refusals.append(error)
    if not fitting:
        raise refusals[0]

    def order(c: Candidate) -> tuple[int, int, bool]:
        """More of the selection applied, then a better name, then a pressure level."""
        on_other_level = c.level is not None and not c.level.endswith("hPa")
        return -len(c.used), c.meaning.rank, on_other_level

    first = min(map(order, fitting))
    return [c for c in fitting if order(c) == first]
