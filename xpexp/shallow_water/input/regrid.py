"""Interpolate from a global latitude-longitude grid, across the poles and the date line."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ..mesh.grid import Grid, cross

if TYPE_CHECKING:
    from scipy.interpolate import RectBivariateSpline

_OVERLAP = 8  # points beyond each edge, past which a spline has forgotten its ends
_POINTS_AT_ONCE = 500_000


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

    def at(self, grid: Grid, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """values · factor at the grid's nodes. The product must be a scalar field on the sphere."""
        spline = self._spline(self.values * factor, 3)
        return spline.ev(np.degrees(grid.lat), np.degrees(grid.lon) % 360)

    def cell_means(self, grid: Grid) -> np.ndarray:
        """The mean over each node's cell of the bilinear interpolant. A cubic would ring.

        The cell is a fan of triangles. Each is cut into equal parts that are no larger than this
        field's own cells, and is sampled at their centres.
        """
        from scipy.interpolate import RegularGridInterpolator

        wide = self._extended()
        interpolate = RegularGridInterpolator((wide.lat, wide.lon), wide.values)
        cuts = max(math.ceil(math.sqrt(self.values.size / (3 * grid.lattice.size))), 2)
        centres = _triangle_centres(cuts)
        corners = grid.corners()
        means = []
        batches = math.ceil(grid.size * 6 * cuts**2 / _POINTS_AT_ONCE)
        for part in np.array_split(np.arange(grid.size), min(batches, grid.size)):
            first = corners[:, part]
            second = np.roll(first, -1, axis=2)
            node = np.broadcast_to(grid.xyz[:, part, None], first.shape)
            areas = np.linalg.norm(cross(first - node, second - node), axis=0)
            x, y, z = np.stack([node, first, second], axis=-1) @ centres
            lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
            samples = interpolate((lat, np.degrees(np.arctan2(y, x)) % 360))
            means.append(np.average(samples.mean(axis=2), axis=1, weights=areas))
        return np.concatenate(means)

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


def _triangle_centres(cuts: int) -> np.ndarray:
    """Barycentric coordinates of the centres of a triangle's cuts² equal parts, one to a column."""
    i, j = np.indices((cuts, cuts)).reshape(2, -1)
    upright = np.stack([i, j])[:, i + j < cuts] + 1 / 3
    inverted = np.stack([i, j])[:, i + j < cuts - 1] + 2 / 3
    both = np.hstack([upright, inverted]) / cuts
    return np.vstack([1 - both.sum(axis=0), both])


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
