"""A GRIB file as xarray Datasets, from one pass over its messages.

The pass notes what each field is and where it lies in the file. The fields of one parameter, kind
of level and grid then make one variable, whose values are decoded only when they are asked for.
Importing this module loads ecCodes.
"""

import contextlib
import datetime
import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import eccodes
import numpy as np
import xarray
from xarray.core import indexing

from ...errors import InputError
from ..opening import MOST_VALUES
from .grib_layouts import Layout, ReducedLayout, RegularLayout, UnknownLayout

#: ecCodes' number for a field that it holds in memory.
Handle = int

_LEVEL_UNITS = {
    "isobaricInhPa": "hPa",
    "isobaricInPa": "Pa",
    "heightAboveGround": "m",
    "heightAboveSea": "m",
    "theta": "K",
    "hybrid": "1",
}
#: ecCodes writes this for a gap. Its default, 9999, is a height that real fields have.
_GAP = 1e30


class _Position(NamedTuple):
    """A field's place along the axes of its variable."""

    number: int | None
    time: datetime.datetime | None
    #: In hours.
    step: float
    level: float


class _Location(NamedTuple):
    """A field's place in the file."""

    offset: int
    #: NCEP may put both components of the wind in one message.
    index_in_message: int
    #: ECMWF's version of the experiment.
    expver: str | None


@dataclass
class _Variable:
    name: str
    attributes: dict[str, str]
    level_type: str
    layout: Layout
    fields: dict[_Position, list[_Location]] = field(default_factory=dict)


def open_grib(path: Path, name: str) -> list[xarray.Dataset]:
    """One Dataset for each variable. `name` is the file's, for messages."""
    layouts: dict[str, Layout] = {}
    variables: dict[tuple[int, str, str, str], _Variable] = {}
    previous = _Location(-1, 0, None)
    with contextlib.closing(_fields(path)) as handles:
        for handle in handles:
            grid = eccodes.codes_get(handle, "md5GridSection")
            if grid not in layouts:
                layouts[grid] = _layout(handle, name)
            level_type = eccodes.codes_get(handle, "typeOfLevel")
            parameter = eccodes.codes_get(handle, "paramId")
            key = parameter, level_type, eccodes.codes_get(handle, "stepType"), grid
            if key not in variables:
                variables[key] = _describe(handle, level_type, layouts[grid])
            previous = _location(handle, previous)
            variables[key].fields.setdefault(_position(handle), []).append(previous)
    if not variables:
        raise InputError(f"{name} holds no whole GRIB message; copy it again")
    return [_dataset(variable, path, name) for variable in variables.values()]


def _fields(path: Path, offset: int = 0) -> Generator[Handle, None, None]:
    """The fields from `offset` on. Each handle lasts until the next is asked for."""
    with open(path, "rb") as file, _several_fields_to_a_message(file):
        file.seek(offset)
        while True:
            handle = eccodes.codes_grib_new_from_file(file)
            if handle is None:
                return
            try:
                yield handle
            finally:
                eccodes.codes_release(handle)


@contextlib.contextmanager
def _several_fields_to_a_message(file: BinaryIO) -> Iterator[None]:
    """By default ecCodes gives only the first field of a message."""
    eccodes.codes_grib_multi_support_on()
    try:
        yield
    finally:
        eccodes.codes_grib_multi_support_reset_file(file)
        eccodes.codes_grib_multi_support_off()


def _describe(handle: Handle, level_type: str, layout: Layout) -> _Variable:
    keys = {"units": "units", "long_name": "name", "standard_name": "cfName"}
    attributes = {attribute: eccodes.codes_get(handle, key) for attribute, key in keys.items()}
    name = eccodes.codes_get(handle, "cfVarName")
    if name == "unknown":
        name = eccodes.codes_get(handle, "shortName")
    return _Variable(name, attributes, level_type, layout)


def _location(handle: Handle, previous: _Location) -> _Location:
    offset = eccodes.codes_get_long(handle, "offset")
    index = previous.index_in_message + 1 if offset == previous.offset else 0
    expver = None
    if eccodes.codes_is_defined(handle, "expver"):
        expver = eccodes.codes_get_string(handle, "expver")
    return _Location(offset, index, expver)


def _position(handle: Handle) -> _Position:
    number = None
    if eccodes.codes_is_defined(handle, "number"):
        number = eccodes.codes_get_long(handle, "number")
    level = 0.0
    if eccodes.codes_is_defined(handle, "level"):
        level = eccodes.codes_get_double(handle, "level")
    try:
        start = _date(handle, "data")
        step = (_date(handle, "validity") - start) / datetime.timedelta(hours=1)
    except (ValueError, eccodes.CodesInternalError):  # an invariant field need have no date
        return _Position(number, None, 0.0, level)
    return _Position(number, start, step, level)


def _date(handle: Handle, prefix: str) -> datetime.datetime:
    day = eccodes.codes_get_long(handle, f"{prefix}Date")
    time = eccodes.codes_get_long(handle, f"{prefix}Time")
    return datetime.datetime.strptime(f"{day:08}{time:04}", "%Y%m%d%H%M")


def _layout(handle: Handle, name: str) -> Layout:
    kind = eccodes.codes_get(handle, "gridType")
    size = eccodes.codes_get_long(handle, "numberOfDataPoints")
    if size > MOST_VALUES:
        raise InputError(
            f"{name} is too large, with {size:,} values in a field where the limit is "
            f"{MOST_VALUES:,}; coarsen it, as with cdo remapcon,r1440x721"
        )
    if kind not in ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg"):
        return UnknownLayout(kind, size)
    lat = eccodes.codes_get_array(handle, "latitudes")
    lon = eccodes.codes_get_array(handle, "longitudes")
    alternates = bool(eccodes.codes_get_long(handle, "alternativeRowScanning"))
    if kind.startswith("regular"):
        shape = eccodes.codes_get_long(handle, "Nj"), eccodes.codes_get_long(handle, "Ni")
        by_columns = bool(eccodes.codes_get_long(handle, "jPointsAreConsecutive"))
        return RegularLayout(lat, lon, shape, by_columns, alternates)
    # ecCodes places the rows of a reduced grid eastward and southward, whatever the flags say.
    if eccodes.codes_get_long(handle, "scanningMode") != 0:
        return UnknownLayout(f"{kind} with an unusual order of scanning", size)
    layout = ReducedLayout(lat, lon)
    return layout if layout.has_whole_circles else UnknownLayout(f"regional {kind}", size)


def _dataset(variable: _Variable, path: Path, name: str) -> xarray.Dataset:
    axes = [list(dict.fromkeys(values)) for values in zip(*variable.fields, strict=True)]
    numbers, times, steps, levels = axes
    level_type = variable.level_type
    # A field at the surface may be the orography, which is known by having no level.
    vertical = {"axis": "Z", "units": _LEVEL_UNITS.get(level_type, level_type)}
    coordinates = {
        "number": ([number or 0 for number in numbers], {}),
        "time": (np.array(times, "M8[s]"), {"standard_name": "forecast_reference_time"}),
        "step": (steps, {"standard_name": "forecast_period", "units": "hours"}),
        level_type: (levels, {} if level_type == "surface" else vertical),
    }
    dimensions = (*coordinates, *variable.layout.dimensions)
    coordinates |= {axis: (values, {}) for axis, values in variable.layout.axes.items()}
    values = indexing.LazilyIndexedArray(_Values(variable, axes, path, name))
    dataset = xarray.Dataset(
        {variable.name: xarray.Variable(dimensions, values, variable.attributes)},
        {axis: (axis, *coordinate) for axis, coordinate in coordinates.items()},
    )
    return dataset.isel(number=0, drop=True) if numbers == [None] else dataset


class _Values(xarray.backends.BackendArray):
    """A variable's values, decoded as they are indexed. A field that the file lacks is NaN."""

    def __init__(self, variable: _Variable, axes: list[list], path: Path, name: str) -> None:
        self.shape = (*map(len, axes), *variable.layout.shape)
        self.dtype = np.dtype(float)
        self._variable = variable
        self._axes = [np.array(axis, object) for axis in axes]
        self._path = path
        self._name = name

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        count = len(self._axes)
        chosen = [axis[k] for axis, k in zip(self._axes, key[:count], strict=True)]
        positions = itertools.product(*map(np.atleast_1d, chosen))
        fields = [self._field(_Position(*position))[key[count:]] for position in positions]
        outer_shape = [length for values in chosen for length in np.shape(values)]
        return np.reshape(fields, (*outer_shape, *fields[0].shape))

    def _field(self, position: _Position) -> np.ndarray:
        locations = self._variable.fields.get(position, [])
        if not locations:
            return np.full(self._variable.layout.shape, np.nan)
        if {location.expver for location in locations} == {"0001", "0005"}:
            # ERA5's final release takes the place of its preliminary one.
            locations = [location for location in locations if location.expver == "0001"]
        first, *others = map(self._decode, locations)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise InputError(
                f"{self._name} holds different fields of {self._variable.name} for one level, "
                "time and member; keep one of them, as with grib_copy -w"
            )
        return self._variable.layout.arrange(first)

    def _decode(self, location: _Location) -> np.ndarray:
        with contextlib.closing(_fields(self._path, location.offset)) as handles:
            handle = next(itertools.islice(handles, location.index_in_message, None))
            eccodes.codes_set(handle, "missingValue", _GAP)
            values = eccodes.codes_get_values(handle)
        return np.where(values == _GAP, np.nan, values)
