"""Reduce a variable to one level and one time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError

_SYNONYMS = {
    **dict.fromkeys(
        (
            "level",
            "levels",
            "lev",
            "plev",
            "pressure",
            "pressure_level",
            "isobaric",
            "isobaricinhpa",
        ),
        "level",
    ),
    **dict.fromkeys(("time", "valid_time", "date"), "time"),
}


def axis_kind(name: Any) -> str:
    """One name for each of the axes that centres name differently."""
    return _SYNONYMS.get(str(name).lower(), str(name).lower())


def _labels(coordinate: Any) -> list[str]:
    values = np.atleast_1d(coordinate.values)
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="s").tolist()
    if values.dtype.kind in "iuf":
        return [f"{value:.{7 if values.dtype == np.float32 else 12}g}" for value in values]
    return [value.isoformat() if hasattr(value, "isoformat") else str(value) for value in values]


def _in_pascals(coordinate: Any) -> bool:
    return str(coordinate.attrs.get("units")).lower() == "pa"


def _matches(coordinate: Any, wanted: Any) -> list[int]:
    """A pressure may be given in hPa, and a date by as much of its start as makes it unique."""
    values = np.atleast_1d(coordinate.values)
    if values.dtype.kind not in "iuf":
        text = str(wanted).replace(" ", "T").removesuffix(".000000000")
        return [i for i, label in enumerate(_labels(coordinate)) if label.startswith(text)]
    try:
        number = float(wanted)
    except (TypeError, ValueError):
        return []
    precision = 2e-7 if values.dtype == np.float32 else 1e-11
    for factor in (1, 100) if _in_pascals(coordinate) else (1,):
        if found := np.flatnonzero(np.isclose(values, factor * number, precision, 0)).tolist():
            return found
    return []


def _choices(coordinate: Any) -> str:
    labels = _labels(coordinate)
    return ", ".join(labels if len(labels) <= 40 else [*labels[:10], "...", *labels[-3:]])


def choose(
    variable: Any, keep: tuple[str, str], select: Mapping[str, Any], label: str
) -> tuple[Any, dict[str, str]]:
    """The variable on the axes `keep` alone, and where it then lies along each other axis."""
    wanted = {axis_kind(key): value for key, value in select.items()}
    dimensions = [name for name in variable.dims if name not in keep]
    kinds = set(map(axis_kind, dimensions))
    scalars = [n for n, c in variable.coords.items() if c.ndim == 0 and axis_kind(n) not in kinds]
    place, unchosen = {}, []
    for name in [*dimensions, *scalars]:
        coordinate, kind, found = variable[name], axis_kind(name), [0]
        if kind in wanted:
            found = _matches(coordinate, wanted[kind])
            if len(found) != 1:
                raise InputError(
                    f"{name}={wanted[kind]} matches {len(found)} entries of {label}; "
                    f"choose one of {_choices(coordinate)}"
                )
        elif coordinate.size != 1:
            unchosen.append(f"--select {name}=VALUE, from {_choices(coordinate)}")
            continue
        place[kind] = _labels(coordinate)[found[0]]
        if _in_pascals(coordinate):
            place[kind] = f"{float(place[kind]) / 100:g}"
        if name in dimensions:
            variable = variable.isel({name: found[0]})
    if unchosen:
        raise InputError(f"{label} holds several fields; choose one with {'; and '.join(unchosen)}")
    return variable.transpose(*keep), place
