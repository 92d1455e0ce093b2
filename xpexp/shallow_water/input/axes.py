"""What a coordinate measures, and which of its entries a user means."""

import re
from typing import Any

import numpy as np

from ...errors import InputError
from ..dates import date_fields, holds_dates, iso

#: For each kind of axis: centres' names for it, less any number at the end, and CF's.
_NAMES = {
    "latitude": r"lat|latitude|g\d+_lat|lat_",
    "longitude": r"lon|longitude|g\d+_lon|lon_",
    "level": r"levels?|lev|p_?lev(el)?s?|pres(sure)?(_levels?)?|isobaric(in(hpa|pa))?|lv_isbl"
    r"|air_pressure|height|height_?above_?ground|altitude|hybrid|theta|model_level_number",
    "start": r"reftime|forecast_reference_time",
    "step": r"step|forecast_period|forecast_time|lead_?time",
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
#: No level lies below this many hectopascals, so a greater number is in pascals.
_DEEPEST = 1100


def kind_of_name(name: Any) -> str:
    """One name for each of the axes that centres name differently."""
    stem = re.sub(r"_?\d+$", "", text := str(name).lower())
    return next((kind for kind, names in _NAMES.items() if re.fullmatch(names, stem)), text)


def _units(coordinate: Any) -> str:
    return str(coordinate.attrs.get("units", "")).strip().lower()


def kind_of(coordinate: Any) -> str:
    """CF's attributes decide, and the name where they are silent."""
    units, axis = _units(coordinate), str(coordinate.attrs.get("axis")).upper()
    standard = str(coordinate.attrs.get("standard_name", "")).lower()
    if standard.startswith(("grid_l", "projection_")):
        return standard  # a rotated or projected grid, whatever its axes are called
    if kind_of_name(standard) in _NAMES:
        return kind_of_name(standard)
    for kind, letter, direction in ("latitude", "Y", "n(orth)?"), ("longitude", "X", "e(ast)?"):
        plain = axis == letter and re.fullmatch("(deg(ree)?s?)?", units)
        if plain or re.fullmatch(f"deg(ree)?s?[_ ]?{direction}", units):
            return kind
    if (named := kind_of_name(coordinate.name)) in _NAMES:
        return named
    if axis == "Z" or units.removesuffix("s") in HECTOPASCALS or "positive" in coordinate.attrs:
        return "level"
    dated = coordinate.dtype.kind == "M" or " since " in str(coordinate.encoding.get("units"))
    return "time" if axis == "T" or dated else named


def hectopascals(coordinate: Any) -> float | None:
    """What one unit of a vertical axis is in hPa, if it is a pressure."""
    units = _units(coordinate)
    if kind_of(coordinate) != "level" or coordinate.dtype.kind not in "iuf":
        return None
    if units or re.match("height|alti|hybrid|theta|model", str(coordinate.name).lower()):
        return HECTOPASCALS.get(units.removesuffix("s"))
    return 0.01 if coordinate.values.max(initial=0) > _DEEPEST else 1.0


def seconds(coordinate: Any) -> np.ndarray | None:
    """The values of an axis of durations."""
    if coordinate.dtype.kind == "m":
        return coordinate.values / np.timedelta64(1, "s")
    unit = SECONDS.get(_units(coordinate))
    return None if unit is None else unit * coordinate.values.astype(float)


def labels(coordinate: Any) -> list[str]:
    """Each entry as a user would select it."""
    values = np.ravel(coordinate.values)
    if holds_dates(values):
        return [iso(value) for value in values]
    if kind_of(coordinate) == "step" and (steps := seconds(coordinate)) is not None:
        return [f"{step / 3600:g}h" for step in np.ravel(steps)]
    if values.dtype.kind not in "iuf":
        return [str(value) for value in values]
    if factor := hectopascals(coordinate):
        return [f"{factor * float(value):.6g}" for value in values]
    units = f" {_units(coordinate)}" if kind_of(coordinate) == "level" else ""
    return [f"{value:.{7 if values.dtype == np.float32 else 12}g}{units}" for value in values]


def choices(coordinate: Any) -> str:
    found = list(dict.fromkeys(labels(coordinate)))
    listed = ", ".join(found if len(found) <= 40 else [*found[:10], "...", *found[-3:]])
    return listed + " hPa" * bool(hectopascals(coordinate))


def quantity(text: Any) -> tuple[float, str]:
    """The number and the unit in 500hPa or 12 h. The number is NaN if there is none."""
    found = re.fullmatch(
        r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)", str(text).strip().lower()
    )
    return (float(found[1]), found[2]) if found else (np.nan, "")


def matches(coordinate: Any, key: str, wanted: Any) -> np.ndarray:
    """The flat indices of the entries that `key`=`wanted` names."""
    values = np.ravel(coordinate.values)
    if values.dtype.kind not in "iufm":
        # A date may be given by as much of its start as makes it unique.
        text, parts = str(wanted).replace(" ", "T"), holds_dates(values) and date_fields(wanted)
        if parts:
            text = "".join(
                f"{a}{int(b):0{2 if a else 4}}" for a, b in zip(["", *"--T::"], parts, strict=False)
            )
        return np.flatnonzero([label.startswith(text) for label in labels(coordinate)])
    number, unit = quantity(wanted)
    if factor := hectopascals(coordinate):
        return _pressures(
            factor * values.astype(float), factor, key == coordinate.name, number, unit
        )
    steps = seconds(coordinate) if kind_of(coordinate) == "step" else None
    if steps is not None and (unit or values.dtype.kind == "m"):
        length = number * SECONDS.get(unit or "h", np.nan)
        if hasattr(wanted, "total_seconds"):
            length = wanted.total_seconds()
        return np.flatnonzero(np.isclose(np.ravel(steps), length))
    if unit not in ("", _units(coordinate)):
        number = np.nan
    return np.flatnonzero(np.isclose(values, number, 2e-7 if values.dtype == "f4" else 1e-11, 0))


def _pressures(levels: np.ndarray, factor: float, by_name: bool, number: float, unit: str) -> Any:
    def at(scale: float) -> np.ndarray:
        return np.flatnonzero(np.isclose(levels, number * scale, 1e-6, 0))

    if unit or number > _DEEPEST:
        return at(HECTOPASCALS.get(unit.removesuffix("s") or "pa", np.nan))
    usual, own = at(1), at(factor)
    # A bare number is in hPa, unless the axis's own unit is as likely to be meant.
    if factor != 1 and own.size and (by_name or not usual.size):
        raise InputError(
            f"level {number:g} could be {number:g} hPa, or {number * factor:g} hPa in the axis's "
            f"own unit; write {number:g}hPa or {number * factor:g}hPa"
        )
    return usual
