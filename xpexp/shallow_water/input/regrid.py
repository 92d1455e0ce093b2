"""Interpolate from a global latitude-longitude grid, across the poles and the date line."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ..mesh.grid import Grid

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
        lat, lon = lat.astype(float), lon.astype(float)
        if not (np.isfinite(lon).all() and (np.abs(lat) <= 90.001).all()):
            raise InputError(
                f"{label} has coordinates that are not latitudes and longitudes in degrees"
            )
        span = f"{lat.min():g} to {lat.max():g}°N and {lon.min():g} to {lon.max():g}°E"
        lat, rows = np.unique(np.clip(lat, -90, 90), return_index=True)
        lon = (lon + 1e-4) % 360 - 1e-4
        columns = np.argsort(lon, kind="stable")
        columns = columns[np.diff(lon[columns], prepend=-1) > 1e-3]  # drop a repeated end
        lon = lon[columns]
        gaps = np.diff(lon, append=lon[0] + 360), np.diff([-180 - lat[0], *lat, 180 - lat[-1]])
        too_few = min(len(lat), len(lon)) < 4
        if (
            too_few
            or gaps[0].max() > 1.5 * np.median(gaps[0])
            or gaps[1].max() > 2.1 * np.median(gaps[1])
        ):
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
        number = np.cumsum(gaps).reshape(gaps.shape) - 1
        # The circles of latitude shrink towards the poles, which ties their points more closely.
        aspect = (180 / rows) / (360 / columns)
        along = (aspect / np.maximum(np.cos(np.radians(self.lat[row])), 1 / rows)) ** 2
        matrix = scipy.sparse.diags_array(2 * along + 2, format="csr")
        known = np.zeros(len(row))
        for down, across in (0, 1), (0, -1), (1, 0), (-1, 0):
            there = np.clip(row + down, 0, rows - 1), (column + across) % columns
            weight, unknown = along if across else np.ones(len(row)), gaps[there]
            known += np.where(unknown, 0, weight * self.values[there])
            links = weight[unknown], (np.flatnonzero(unknown), number[there][unknown])
            matrix -= scipy.sparse.csr_array(links, shape=matrix.shape)
        values = self.values.copy()
        values[gaps] = scipy.sparse.linalg.spsolve(matrix, known)
        return LatLonField(self.lat, self.lon, values)

    def _spline(self, values: np.ndarray, degree: int) -> Any:
        from scipy.interpolate import RectBivariateSpline

        opposite = np.array(
            [np.interp(self.lon + 180, self.lon, row, period=360) for row in values]
        )
        inner = np.flatnonzero(np.abs(self.lat) < 89.999)
        south, north = inner[:_OVERLAP][::-1], inner[::-1][:_OVERLAP]
        lat = np.concatenate([-180 - self.lat[south], self.lat, 180 - self.lat[north]])
        values = np.concatenate([opposite[south], values, opposite[north]])
        turns, columns = np.divmod(np.arange(-_OVERLAP, len(self.lon) + _OVERLAP), len(self.lon))
        lon = self.lon[columns] + 360 * turns
        return RectBivariateSpline(lat, lon, values[:, columns], kx=degree, ky=degree)


def wind_at(grid: Grid, u: LatLonField, v: LatLonField) -> tuple[np.ndarray, np.ndarray]:
    """East and north turn about the poles, so the wind is interpolated in Cartesian components."""
    lon = np.radians(u.lon)
    wind = np.stack([u.at(grid, -np.sin(lon)), u.at(grid, np.cos(lon)), np.zeros(grid.size)])
    lat, lon = np.radians(v.lat)[:, None], np.radians(v.lon)
    north = -np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)
    wind += np.stack([v.at(grid, component) for component in north])
    eastward, northward = ((wind * axis).sum(axis=0) for axis in grid.east_and_north())
    return eastward, northward
