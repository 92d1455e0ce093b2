"""From the order in which GRIB stores a field's values to a table by latitude and longitude."""

from typing import Protocol

import numpy as np


class Layout(Protocol):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    #: The coordinates along those dimensions that have any, in degrees.
    axes: dict[str, np.ndarray]

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """The stored values, in `shape`."""


class RegularLayout:
    """Rows of one length. `lat` and `lon` are ecCodes' coordinates of all the points.

    Those give the axes and their directions. The order of the values comes from the message's own
    flags, since ecCodes 2.50 ignores alternate rows, and a Gaussian grid's scanning by columns.
    """

    def __init__(
        self,
        lat: np.ndarray,
        lon: np.ndarray,
        shape: tuple[int, int],
        by_columns: bool,
        alternates: bool,
    ) -> None:
        self.dimensions: tuple[str, ...] = "latitude", "longitude"
        self.shape: tuple[int, ...] = shape
        self._by_columns = by_columns
        self._alternates = alternates
        listed_by_columns = lat.size > 1 and lat[0] != lat[1]
        self.axes = {
            "latitude": _table(lat, shape, listed_by_columns)[:, 0].copy(),
            "longitude": _table(lon, shape, listed_by_columns)[0].copy(),
        }

    def arrange(self, values: np.ndarray) -> np.ndarray:
        table = _table(values.copy(), self.shape, self._by_columns)
        if self._alternates:
            lines = table.T if self._by_columns else table
            lines[1::2] = lines[1::2, ::-1]
        return table


def _table(values: np.ndarray, shape: tuple[int, ...], by_columns: bool) -> np.ndarray:
    return values.reshape(shape, order="F" if by_columns else "C")


class ReducedLayout:
    """Rows with fewer points towards the poles. Each is interpolated to the longest's spacing."""

    def __init__(self, lat: np.ndarray, lon: np.ndarray) -> None:
        self._starts = np.flatnonzero(np.diff(lat, prepend=np.inf))
        lengths = np.diff(self._starts, append=lat.size)
        self._first_longitudes = lon[self._starts]
        spans = (lon[self._starts + lengths - 1] - self._first_longitudes) % 360
        #: Whether every row goes round the globe: n points then span n − 1 spacings of 360°/n.
        self.has_whole_circles = bool((np.round(spans * lengths / 360) == lengths - 1).all())
        columns = int(lengths.max())
        self.dimensions: tuple[str, ...] = "latitude", "longitude"
        self.shape: tuple[int, ...] = len(lengths), columns
        self.axes = {"latitude": lat[self._starts], "longitude": np.arange(columns) * 360 / columns}

    def arrange(self, values: np.ndarray) -> np.ndarray:
        rows = zip(np.split(values, self._starts[1:]), self._first_longitudes, strict=True)
        lon = self.axes["longitude"]
        return np.array([_periodic_cubic(row, (lon - first) / 360) for row, first in rows])


def _periodic_cubic(row: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Lagrange's cubic through the four nearest points. It is local, so a gap spreads little."""
    whole, s = np.divmod(turns * len(row), 1)
    a, b, c, d = (row[(whole.astype(int) + k) % len(row)] for k in (-1, 0, 1, 2))
    outer = s * (s - 1) * ((s + 1) * d - (s - 2) * a) / 6
    inner = (s + 1) * (s - 2) * ((s - 1) * b - s * c) / 2
    return outer + inner


class UnknownLayout:
    """Any other grid. It has no axes, so a field on it is refused if it is ever wanted."""

    def __init__(self, kind: str, size: int) -> None:
        self.dimensions: tuple[str, ...] = (f"the points of a grid of type {kind}",)
        self.shape: tuple[int, ...] = (size,)
        self.axes: dict[str, np.ndarray] = {}

    def arrange(self, values: np.ndarray) -> np.ndarray:
        return values
