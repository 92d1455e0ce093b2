"""What a coordinate measures, and which of its entries a user means."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError
from ..dates import date_fields, holds_dates, iso

if TYPE_CHECKING:
    from xarray import DataArray

#: For each kind of axis: centres' names for it, less any number at the end, and CF's.
_NAMES = {
    "latitude": r"lat|latitude|g\d+_lat|lat_",
    "longitude": r"lon|longitude|g\d+_lon|lon_",
    "level": r"levels?|lev|p_?lev(el)?s?|pres(sure)?(_levels?)?|isobaric(in(hpa|pa))?|lv_isbl"
    r"|air_pressure|height|height_?above_?ground|altitude|hybrid|theta|model_level_number",
    "start": r"reftime|forecast_reference_time|init_time",
    "step": r"step|forecast_(period|time|hour)|lead(_?time)?|prediction_timedelta",
    "time": r"time|valid_time|date|initial_time\d+_hours",
}
HECTOPASCALS = {"pa": 0.01, "pascal": 0.01, "kpa": 10.0, "bar": 1000.0}
HECTOPASCALS |= dict.fromkeys(("hpa", "hectopascal", "mb", "mbar", "millibar"), 1.0)
SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
#: An axis of durations is a forecast's lead time, whatever it is called. "m" is a metre.
_LEAD_UNITS = "seconds", "minutes", "hours", "days"
#: No level lies below this many hectopascals, so a greater number is in pascals.
_DEEPEST = 1100


def kind_of_name(name: Hashable) -> str:
    """One name for each of the axes that centres name differently."""
    text = str(name).lower()
    stem = re.sub(r"_?\d+$", "", text)
    return next((kind for kind, names in _NAMES.items() if re.fullmatch(names, stem)), text)


def _units(coordinate: DataArray) -> str:
    return str(coordinate.attrs.get("units", "")).strip().lower()


def kind_of(coordinate: DataArray) -> str:
    """CF's attributes decide, and the name where they are silent."""
    units = _units(coordinate)
    axis = str(coordinate.attrs.get("axis")).upper()
    standard = str(coordinate.attrs.get("standard_name", "")).lower()
    if standard.startswith(("grid_l", "projection_")):
        return standard  # a rotated or projected grid, whatever its axes are called
    if kind_of_name(standard) in _NAMES:
        return kind_of_name(standard)
    for kind, letter, direction in ("latitude", "Y", "n(orth)?"), ("longitude", "X", "e(ast)?"):
        plain = axis == letter and re.fullmatch("(deg(ree)?s?)?", units)
        if plain or re.fullmatch(f"deg(ree)?s?[_ ]?{direction}", units):
            return kind
    named = kind_of_name(coordinate.name)
    if named in _NAMES:
        return named
    if axis == "Z" or units.removesuffix("s") in HECTOPASCALS or "positive" in coordinate.attrs:
        return "level"
    if coordinate.dtype.kind == "m" or units in _LEAD_UNITS:
        return "step"
    dated = coordinate.dtype.kind == "M" or " since " in str(coordinate.encoding.get("units"))
    return "time" if axis == "T" or dated else named


def hectopascals(coordinate: DataArray) -> float | None:
    """What one unit of a vertical axis is in hPa, if it is a pressure."""
    units = _units(coordinate)
    if kind_of(coordinate) != "level" or coordinate.dtype.kind not in "iuf":
        return None
    if units or re.match("height|alti|hybrid|theta|model", str(coordinate.name).lower()):
        return HECTOPASCALS.get(units.removesuffix("s"))
    return 0.01 if coordinate.values.max(initial=0) > _DEEPEST else 1.0


def seconds(coordinate: DataArray) -> np.ndarray | None:
    """The values of an axis of durations."""
    if coordinate.dtype.kind == "m":
        return coordinate.values / np.timedelta64(1, "s")
    unit = SECONDS.get(_units(coordinate))
    return None if unit is None else unit * coordinate.values.astype(float)


def labels(coordinate: DataArray) -> list[str]:
    """Each entry as a user would select it."""
    values = np.ravel(coordinate.values)
    if holds_dates(values):
        return [iso(value) for value in values]
    steps = _steps(coordinate)
    if steps is not None:
        return [f"{step / 3600:g}h" for step in steps]
    if values.dtype.kind not in "iuf":
        return [str(value) for value in values]
    factor = hectopascals(coordinate)
    if factor:
        return [f"{factor * float(value):.6g}" for value in values]
    units = f" {_units(coordinate)}" if kind_of(coordinate) == "level" else ""
    digits = 7 if values.dtype == np.float32 else 12
    return [f"{value:.{digits}g}{units}" for value in values]


def _steps(coordinate: DataArray) -> np.ndarray | None:
    """A forecast's lead times in seconds, if that is what the axis holds."""
    steps = seconds(coordinate) if kind_of(coordinate) == "step" else None
    return None if steps is None else np.ravel(steps)


def with_unit(text: str, coordinate: DataArray) -> str:
    """Labels of pressures lack their unit, which is written once after them."""
    return f"{text} hPa" if hectopascals(coordinate) else text


def choices(coordinate: DataArray) -> str:
    """The entries, for a message."""
    found = list(dict.fromkeys(labels(coordinate)))
    if len(found) > 40:
        found = [*found[:10], "...", *found[-3:]]
    return with_unit(", ".join(found), coordinate)


class Quantity(NamedTuple):
    number: float
    unit: str


def quantity(text: object) -> Quantity:
    """The number and the unit in 500hPa or 12 h. The number is NaN if there is none."""
    found = re.fullmatch(
        r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)", str(text).strip().lower()
    )
    return Quantity(float(found[1]), found[2]) if found else Quantity(np.nan, "")


def matches(coordinate: DataArray, key: str, wanted: object) -> np.ndarray:
    """The flat indices of the entries that `key`=`wanted` names."""
    values = np.ravel(coordinate.values)
    if values.dtype.kind not in "iufm":
        start = _start_of_label(wanted, holds_dates(values))
        return np.flatnonzero([label.startswith(start) for label in labels(coordinate)])
    number, unit = quantity(wanted)
    factor = hectopascals(coordinate)
    if factor:
        levels = factor * values.astype(float)
        return _matching_pressures(levels, factor, key == coordinate.name, number, unit)
    steps = _steps(coordinate)
    if steps is not None and (unit or values.dtype.kind == "m"):
        length = number * SECONDS.get(unit or "h", np.nan)
        if hasattr(wanted, "total_seconds"):
            length = wanted.total_seconds()
        return np.flatnonzero(np.isclose(steps, length))
    if unit not in ("", _units(coordinate)):
        number = np.nan
    rounding = 2e-7 if values.dtype == np.float32 else 1e-11
    return np.flatnonzero(np.isclose(values, number, rtol=rounding, atol=0))


def _start_of_label(wanted: object, is_date: bool) -> str:
    """A date may be given by as much of its start as makes it unique."""
    parts = date_fields(wanted) if is_date else None
    if parts is None:
        return str(wanted).replace(" ", "T")
    year, *rest = map(int, parts)
    later = [f"{separator}{part:02}" for separator, part in zip("--T::", rest, strict=False)]
    return f"{year:04}" + "".join(later)


def _matching_pressures(
    levels: np.ndarray, factor: float, by_name: bool, number: float, unit: str
) -> np.ndarray:
    """`levels` are in hPa, and the axis's own unit is `factor` hPa."""

    def at(scale: float) -> np.ndarray:
        return np.flatnonzero(np.isclose(levels, number * scale, rtol=1e-6, atol=0))

    if unit or number > _DEEPEST:
        return at(HECTOPASCALS.get(unit.removesuffix("s") or "pa", np.nan))
    usual = at(1)
    # A bare number is in hPa, unless the axis's own unit is as likely to be meant.
    if factor != 1 and at(factor).size and (by_name or not usual.size):
        raise InputError(
            f"level {number:g} could be {number:g} hPa, or {number * factor:g} hPa in the axis's "
            f"own unit; write {number:g}hPa or {number * factor:g}hPa"
        )
    return usual
