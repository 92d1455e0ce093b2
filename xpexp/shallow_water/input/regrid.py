"""Interpolate from a global latitude-longitude grid, across the poles and the date line."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ..mesh.grid import Grid

if TYPE_CHECKING:
    from scipy.interpolate import RectBivariateSpline

_OVERLAP = 8  # points beyond each edge, past which a spline has forgotten its ends


@dataclass
class LatLonField:
    """Values shaped (lat, lon), on increasing axes in degrees, with longitude in [0, 360)."""

    lat: np.ndarray
    lon: np.ndarray
    values: np.ndarray

    @classmethod
    def sorted(
        cls, lat: np.ndarray, lon: np.ndarray, values: np.ndarray, label: str
    ) -> "LatLonField":
        """From axes in any order, which must cover the globe."""
        lat = lat.astype(float)
        lon = lon.astype(float)
        if not (np.isfinite(lon).all() and (np.abs(lat) <= 90.001).all()):
            raise InputError(
                f"{label} has coordinates that are not latitudes and longitudes in degrees"
            )
        span = f"{lat.min():g} to {lat.max():g}°N and {lon.min():g} to {lon.max():g}°E"
        lat, rows = np.unique(np.clip(lat, -90, 90), return_index=True)
        lon = (lon + 1e-4) % 360 - 1e-4  # 360° less some rounding is 0°
        columns = np.argsort(lon, kind="stable")
        columns = columns[np.diff(lon[columns], prepend=-1) > 1e-3]  # drop a repeated end
        lon = lon[columns]
        if not _is_global(lat, lon):
            raise InputError(f"{label} is regional ({span}); the model needs a global grid")
        return cls(lat, lon, values[np.ix_(rows, columns)].astype(float))

    def at(self, grid: Grid, factor: np.ndarray | float = 1.0, degree: int = 3) -> np.ndarray:
        """values · factor at the grid's nodes. The product must be a scalar field on the sphere."""
        spline = self._spline(self.values * factor, degree)
        return spline.ev(np.degrees(grid.lat), np.degrees(grid.lon) % 360)

    def sample(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """The values on other increasing axes."""
        return self._spline(self.values, 1)(lat, lon)

    def filled(self) -> "LatLonField":
        """With each NaN replaced by the solution of Laplace's equation, which cannot overshoot."""
        gaps = np.isnan(self.values)
        if not gaps.any():
            return self
        import scipy.sparse.linalg

        row, column = np.nonzero(gaps)
        rows, columns = self.values.shape
        number = np.cumsum(gaps).reshape(gaps.shape) - 1  # of each gap, among the unknowns
        # The circles of latitude shrink towards the poles, which ties their points more closely.
        aspect = (180 / rows) / (360 / columns)
        along = (aspect / np.maximum(np.cos(np.radians(self.lat[row])), 1 / rows)) ** 2
        matrix = scipy.sparse.diags_array(2 * along + 2, format="csr")
        known = np.zeros(len(row))
        for down, across in (0, 1), (0, -1), (1, 0), (-1, 0):
            neighbour = np.clip(row + down, 0, rows - 1), (column + across) % columns
            weight = along if across else np.ones(len(row))
            unknown = gaps[neighbour]
            known += np.where(unknown, 0, weight * self.values[neighbour])
            positions = np.flatnonzero(unknown), number[neighbour][unknown]
            matrix -= scipy.sparse.csr_array((weight[unknown], positions), shape=matrix.shape)
        values = self.values.copy()
        values[gaps] = scipy.sparse.linalg.spsolve(matrix, known)
        return LatLonField(self.lat, self.lon, values)

    def _spline(self, values: np.ndarray, degree: int) -> "RectBivariateSpline":
        from scipy.interpolate import RectBivariateSpline

        wide = LatLonField(self.lat, self.lon, values)._extended()
        return RectBivariateSpline(wide.lat, wide.lon, wide.values, kx=degree, ky=degree)

    def _extended(self) -> "LatLonField":
        """Continued round the date line, and over each pole down the opposite meridian."""

        def opposite(rows: np.ndarray) -> list[np.ndarray]:
            return [np.interp(self.lon + 180, self.lon, self.values[k], period=360) for k in rows]

        inner = np.flatnonzero(np.abs(self.lat) < 89.999)
        south = inner[:_OVERLAP][::-1]
        north = inner[::-1][:_OVERLAP]
        lat = np.concatenate([-180 - self.lat[south], self.lat, 180 - self.lat[north]])
        values = np.concatenate([opposite(south), self.values, opposite(north)])
        turns, columns = np.divmod(np.arange(-_OVERLAP, len(self.lon) + _OVERLAP), len(self.lon))
        return LatLonField(lat, self.lon[columns] + 360 * turns, values[:, columns])


def _is_global(lat: np.ndarray, lon: np.ndarray) -> bool:
    """Whether no column is missing, and the rows come within about one spacing of the poles."""
    if min(len(lat), len(lon)) < 4:
        return False
    eastward = np.diff(lon, append=lon[0] + 360)
    northward = np.diff([-180 - lat[0], *lat, 180 - lat[-1]])
    if eastward.max() > 1.5 * np.median(eastward):
        return False
    return northward.max() <= 2.1 * np.median(northward)


def wind_at(grid: Grid, u: LatLonField, v: LatLonField) -> tuple[np.ndarray, np.ndarray]:
    """East and north turn about the poles, so the wind is interpolated in Cartesian components."""
    lon = np.radians(u.lon)
    wind = np.stack([u.at(grid, -np.sin(lon)), u.at(grid, np.cos(lon)), np.zeros(grid.size)])
    lat = np.radians(v.lat)[:, None]
    lon = np.radians(v.lon)
    north = -np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)
    wind += np.stack([v.at(grid, component) for component in north])
    eastward, northward = ((wind * axis).sum(axis=0) for axis in grid.east_and_north())
    return eastward, northward
