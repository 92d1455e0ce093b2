"""Reduce a variable to one level and one time."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ..dates import holds_dates
from ..opening import MOST_VALUES
from . import axes


def further_axes(variable: Any, plane: tuple[str, ...]) -> dict[str, Any]:
    """The variable's coordinates and bare dimensions, but for those along `plane`."""
    names = dict.fromkeys([*variable.dims, *variable.coords])
    return {n: variable[n] for n in names if not set(variable[n].dims) & set(plane)}


def with_valid_time(variable: Any) -> Any:
    """A forecast that gives only its start and its step gains the time at which it is valid."""
    coordinates = [*variable.coords.values()]
    steps = [c for c in coordinates if axes.kind_of(c) == "step" and axes.seconds(c) is not None]
    times = [c for c in coordinates if axes.kind_of(c) in ("time", "start")]
    if len(steps) != 1 or len(times) != 1 or not holds_dates(np.ravel(times[0].values)):
        return variable
    if times[0].name == "valid_time" or times[0].attrs.get("standard_name") == "time":
        return variable
    lengths = np.round(axes.seconds(steps[0]))  # type: ignore[arg-type]
    if times[0].dtype.kind == "M":
        lengths = lengths.astype("m8[s]")
    else:
        lengths = np.vectorize(lambda s: datetime.timedelta(seconds=s), otypes=[object])(lengths)
    valid = times[0].variable + steps[0].variable.copy(data=lengths)
    valid.attrs, valid.encoding = {"standard_name": "time"}, times[0].encoding
    return variable.assign_coords(valid_time=valid)


def axis_of_kind(variable: Any, found: Mapping[str, Any], kind: str, label: object) -> Any:
    """The coordinate that gives the variable's level, valid time or other `kind`, or None."""
    of_kind = [c for c in found.values() if axes.kind_of(c) == kind]
    if not of_kind and kind == "time":
        return axis_of_kind(variable, found, "start", label)
    # xarray hands each variable all of a file's scalar coordinates, and notes which were its own.
    own = str(variable.encoding.get("coordinates", "")).split()

    def claim(c: Any) -> tuple[bool, ...]:
        valid = c.name == "valid_time", c.attrs.get("standard_name") == "time"
        pressure = bool(axes.hectopascals(c))
        return valid[0], c.ndim > 0, c.name in own, valid[1], pressure, c.name in variable.dims

    best = [c for c in of_kind if claim(c) == max(map(claim, of_kind))]
    if len({tuple(axes.labels(c)) for c in best}) > 1:
        rivals = " or ".join(f"{c.name} ({axes.choices(c)})" for c in best)
        raise InputError(f"the {kind} of {label} could be {rivals}; drop the wrong coordinate")
    return best[0] if best else None


def narrow(
    variable: Any, plane: tuple[str, ...], select: Mapping[str, Any], label: object
) -> tuple[Any, set[str]]:
    """The variable at what `select` names, and the keys that applied to it."""
    for name in variable.dims:
        if not 0 < (length := variable.sizes[name]) <= MOST_VALUES:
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
    return variable, set(targets)


def _at(variable: Any, where: Mapping[str, Any]) -> Any:
    """Keep each dimension with length one, which tells its coordinate from the file's scalars."""
    return variable.isel({name: slice(int(k), int(k) + 1) for name, k in where.items()})


def each_time(variable: Any, plane: tuple[str, ...], label: object) -> list[Any]:
    axis = axis_of_kind(variable, further_axes(variable, plane), "time", label)
    shape, names = ((), ()) if axis is None else (axis.shape, axis.dims)
    return [_at(variable, dict(zip(names, where, strict=True))) for where in np.ndindex(shape)]


def check_single(variable: Any, plane: tuple[str, ...], label: object) -> None:
    found = further_axes(variable, plane)
    several = [n for n in variable.dims if n in found and variable.sizes[n] != 1]
    if several:
        options = [f"--select {n}=VALUE, from {axes.choices(found[n])}" for n in several]
        raise InputError(f"{label} holds several fields; choose one with {'; and '.join(options)}")
