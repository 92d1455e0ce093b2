"""Dates in the calendars of CF."""

import datetime
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..errors import InputError, require_extra

_ISO = re.compile(r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::?(\d\d)(?::(\d\d?(?:\.\d*)?))?)?)?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:T?(\d\d)(\d\d)?(\d\d)?)?")


class HasIsoformat(Protocol):
    """A date of Python, pandas or cftime."""

    def isoformat(self) -> str: ...


DateLike = str | np.datetime64 | HasIsoformat


def iso(value: np.datetime64 | HasIsoformat) -> str:
    """Any kind of date, as text with whole seconds."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s"))
    return value.isoformat()[:19]


def date_fields(date: object) -> list[float] | None:
    """The year, month, day and as many more as are given, from 2024-01-15T12 or 2024011512."""
    text = re.sub(r"\s*(Z|UTC|\+00:?00)$", "", str(date).strip().upper())
    match = _ISO.fullmatch(text) or _COMPACT.fullmatch(text)
    if match is None:
        return None
    return [float(part) for part in match.groups() if part is not None]


def holds_dates(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" or (values.size > 0 and hasattr(values.flat[0], "isoformat"))


class Date(NamedTuple):
    """A moment in UTC, such as ``Date("2024-01-15T12:00:00", "noleap")``."""

    text: str
    calendar: str = "standard"

    def __str__(self) -> str:
        return self.text

    def _moment(self, date: DateLike) -> datetime.datetime:
        """A date of cftime in this calendar, whose arithmetic is that of Python's."""
        parts = date_fields(date)
        if parts is None:
            raise InputError(f"{date!r} is not a date in UTC; write it as 2024-01-15T12")
        *whole, seconds = [*parts, 0, 0, 0][:6]
        cftime = require_extra("cftime", "io")
        try:
            moment = cftime.datetime(*map(int, whole), calendar=self.calendar)
        except ValueError as error:
            raise InputError(f"{date} is not a date of the {self.calendar} calendar") from error
        return moment + datetime.timedelta(seconds=seconds)

    def after(self, seconds: float) -> str:
        return iso(self._moment(self.text) + datetime.timedelta(seconds=round(seconds)))

    def seconds_to(self, date: DateLike) -> float:
        """`date` is text or any kind of date, and is read in this calendar."""
        return (self._moment(date) - self._moment(self.text)).total_seconds()

    @property
    def units(self) -> str:
        """CF's units for a time axis that starts here."""
        return "seconds since " + self.text.replace("T", " ").removesuffix(" 00:00:00")


#: Where the time axis of a run without a date starts.
NOMINAL = Date("2000-01-01T00:00:00")


def start_of(attributes: Mapping[str, Any]) -> Date | None:
    """The date that a run's global attributes give."""
    text = attributes.get("start_date")
    return None if text is None else Date(text, attributes.get("calendar", "standard"))


def when(t: float, start: Date | None) -> str:
    """A time of a run, for a title or a message."""
    if start is None:
        return f"day {t / 86400:.4g}"
    return f"{start.after(t)[:16].replace('T', ' ')} UTC (+{t / 3600:g} h)"
