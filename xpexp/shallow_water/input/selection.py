"""Reduce a variable to one level and one time."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError
from ..dates import holds_dates
from ..opening import MOST_VALUES
from . import axes

if TYPE_CHECKING:
    from xarray import DataArray

#: The value that is wanted along each axis, such as {"level": "500hPa"}.
Selection = Mapping[str, object]
#: The dimensions along which latitude and longitude run.
Plane = tuple[str, str]


class Narrowed(NamedTuple):
    variable: DataArray
    #: The keys of the selection that applied to it.
    used: frozenset[str]


def further_axes(variable: DataArray, plane: Plane) -> dict[str, DataArray]:
    """The variable's coordinates and bare dimensions, but for those along `plane`."""
    names = dict.fromkeys([*variable.dims, *variable.coords])
    return {n: variable[n] for n in names if not set(variable[n].dims) & set(plane)}


def with_valid_time(variable: DataArray) -> DataArray:
    """A forecast that gives only its start and its step gains the time at which it is valid."""
    coordinates = [*variable.coords.values()]
    steps = [c for c in coordinates if axes.kind_of(c) == "step" and axes.seconds(c) is not None]
    times = [c for c in coordinates if axes.kind_of(c) in ("time", "start")]
    if len(steps) != 1 or len(times) != 1 or not holds_dates(np.ravel(times[0].values)):
        return variable
    (start,) = times
    (step,) = steps
    if start.name == "valid_time" or start.attrs.get("standard_name") == "time":
        return variable
    seconds = axes.seconds(step)
    assert seconds is not None
    if start.dtype.kind == "M":
        lengths = np.round(seconds).astype("m8[s]")
    else:  # cftime's dates
        as_timedelta = np.vectorize(lambda s: datetime.timedelta(seconds=s), otypes=[object])
        lengths = as_timedelta(np.round(seconds))
    valid = start.variable + step.variable.copy(data=lengths)
    valid.attrs = {"standard_name": "time"}
    valid.encoding = start.encoding
    return variable.assign_coords(valid_time=valid)


def axis_of_kind(
    variable: DataArray, found: Mapping[str, DataArray], kind: str, label: object
) -> DataArray | None:
    """The coordinate that gives the variable's level, valid time or other `kind`, or None."""
    of_kind = [c for c in found.values() if axes.kind_of(c) == kind]
    if not of_kind and kind == "time":
        return axis_of_kind(variable, found, "start", label)
    # xarray hands each variable all of a file's scalar coordinates, and notes which were its own.
    own = str(variable.encoding.get("coordinates", "")).split()

    def priority(c: DataArray) -> tuple[bool, ...]:
        return (
            c.name == "valid_time",
            c.ndim > 0,
            c.name in own,
            c.attrs.get("standard_name") == "time",
            bool(axes.hectopascals(c)),
            c.name in variable.dims,
        )

    best = [c for c in of_kind if priority(c) == max(map(priority, of_kind))]
    if len({tuple(axes.labels(c)) for c in best}) > 1:
        rivals = " or ".join(f"{c.name} ({axes.choices(c)})" for c in best)
        raise InputError(f"the {kind} of {label} could be {rivals}; drop the wrong coordinate")
    return best[0] if best else None


def narrow(variable: DataArray, plane: Plane, select: Selection, label: object) -> Narrowed:
    """The variable at what `select` names."""
    for name in variable.dims:
        length = variable.sizes[name]
        if not 0 < length <= MOST_VALUES:
            problem = "too large; cut it down" if length else "empty; copy the file again"
            raise InputError(f"the dimension {name} of {label}, of length {length:,}, is {problem}")
    found = further_axes(variable, plane)
    targets = {}
    for key in select:
        if key in found:
            targets[key] = key
            continue
        axis = axis_of_kind(variable, found, axes.kind_of_name(key), label)
        if axis is not None and axis.name not in select:
            targets[key] = axis.name
    # A valid time may span both the start and the step, so it goes after them.
    for key, name in sorted(targets.items(), key=lambda pair: found[pair[1]].ndim):
        coordinate = variable[name]
        # "level" is also the general name, which says nothing of the axis's unit.
        hits = axes.matches(coordinate, "" if key == "level" else key, select[key])
        if len(hits) != 1:
            also = "".join(f", and select {d} too" for d in coordinate.dims[1:] if len(hits))
            raise InputError(
                f"{name}={select[key]} matches {len(hits)} entries of {label}; choose one of "
                f"{axes.choices(coordinate)}{also}"
            )
        where = np.unravel_index(hits[0], coordinate.shape)
        variable = _at(variable, dict(zip(coordinate.dims, where, strict=True)))
    return Narrowed(variable, frozenset(targets))


def _at(variable: DataArray, where: Mapping[str, int | np.integer]) -> DataArray:
    """Keep each dimension with length one, which tells its coordinate from the file's scalars."""
    return variable.isel({name: slice(int(k), int(k) + 1) for name, k in where.items()})


def each_time(variable: DataArray, plane: Plane, label: object) -> list[DataArray]:
    """The variable at each of its valid times."""
    axis = axis_of_kind(variable, further_axes(variable, plane), "time", label)
    if axis is None:
        return [variable]
    places = (dict(zip(axis.dims, where, strict=True)) for where in np.ndindex(axis.shape))
    return [_at(variable, place) for place in places]


def check_single(variable: DataArray, plane: Plane, label: object) -> None:
    found = further_axes(variable, plane)
    several = [n for n in variable.dims if n in found and variable.sizes[n] != 1]
    if several:
        options = [f"--select {n}=VALUE, from {axes.choices(found[n])}" for n in several]
        raise InputError(f"{label} holds several fields; choose one with {'; and '.join(options)}")
