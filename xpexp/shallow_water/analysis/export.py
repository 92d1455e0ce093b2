"""A run on a regular latitude-longitude grid."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ...errors import InputError, check_number, require_extra
from ..dates import NOMINAL
from ..mesh.grid import Grid, available_memory, chunks
from ..opening import MOST_VALUES, FilePath
from ..output.destination import Destination
from ..output.reader import Snapshots, snapshots_of
from ..output.schema import FIELDS, INVARIANTS

#: Each point takes r³ splines and quadratics through this many nodes, which is of third order.
_NEAREST = 12
#: The weights, their columns and a snapshot's fields, in bytes for each point.
_BYTES_A_POINT = 500
_ABOUT = FIELDS | INVARIANTS | {"orography": ("m", "orography", "surface_altitude")}


def export(
    run: Any, grid: float = 1.0, output: FilePath | None = None, *, overwrite: bool = False
) -> Any:
    """Interpolate a run's snapshots to a regular grid.

    Parameters
    ----------
    run : path, Run or xarray.Dataset
    grid : float
        The spacing in degrees, which must divide 180. The poles are included.
    output : path, optional
        A NetCDF file to write, one snapshot at a time.
    overwrite : bool
        Allow `output` to replace a file.

    Returns
    -------
    xarray.Dataset
        The run's fields on (time, lat, lon), in single precision, with its invariants.

    Raises
    ------
    InputError
        If the spacing does not fit the globe or the memory.

    Examples
    --------
    >>> sw.export(sw.simulate(sw.Model.from_case("mountain", 3)), grid=5).h.shape
    (2, 37, 72)
    """
    xarray = require_extra("xarray", "io")
    rows = 180 / check_number("grid", grid)
    if abs(rows - round(rows)) > 1e-6 * rows or rows < 2:
        raise InputError(
            f"the spacing must divide 180°, as 1, 0.25 and 2.5 do, and {grid:g} does not"
        )
    if output is not None:
        if isinstance(run, str | os.PathLike) and os.path.realpath(run) == os.path.realpath(output):
            raise InputError(f"{output} is the run itself; write to another file")
        destination = Destination(output, overwrite, "replace it with --overwrite")
    with snapshots_of(run) as snapshots:
        points = 2 * rows * (rows + 1)
        held = 0 if output else 8 * len(FIELDS) * len(snapshots.times)
        if points > MOST_VALUES or points * (_BYTES_A_POINT + held) > available_memory():
            remedy = "" if output else ", or give an output file"
            raise InputError(f"a grid of {grid:g}° is too large for the memory; coarsen it{remedy}")
        parts = _each_snapshot(xarray, snapshots, round(rows))
        if output is None:
            whole = xarray.concat(
                [*parts], "time", data_vars="minimal", compat="override", coords="minimal"
            )
            return xarray.decode_cf(whole)
        _write(parts, destination)
    with xarray.open_dataset(os.path.abspath(output)) as dataset:
        return dataset  # xarray opens the file again when values are read


def _write(parts: Iterator[Any], destination: Destination) -> None:
    netcdf = require_extra("netCDF4", "io")
    first = next(parts)
    encoding = {name: {"_FillValue": None} for name in first.variables}
    with destination.writing() as draft:
        try:
            first.to_netcdf(
                draft, format="NETCDF4_CLASSIC", unlimited_dims=["time"], encoding=encoding
            )
            with netcdf.Dataset(draft, "a") as file:
                for k, part in enumerate(parts, 1):
                    for name, variable in part.variables.items():
                        if "time" in variable.dims:
                            file[name][k] = variable.values[0]
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(error) from error


def _each_snapshot(xarray: Any, run: Snapshots, rows: int) -> Iterator[Any]:
    lat = np.linspace(-90, 90, rows + 1)
    lon = np.arange(2 * rows) * 180 / rows
    grid = run.checked_grid()
    start = run.date or NOMINAL
    frame = _frames(*np.radians(np.meshgrid(lat, lon, indexing="ij")).reshape(2, -1))
    weights = _interpolation(grid, frame)
    (east, north) = grid.east_and_north()
    axes = {
        "lat": ("lat", lat, {"units": "degrees_north", "standard_name": "latitude", "axis": "Y"}),
        "lon": ("lon", lon, {"units": "degrees_east", "standard_name": "longitude", "axis": "X"}),
    }
    time = {"units": start.units, "calendar": start.calendar, "standard_name": "time", "axis": "T"}
    attributes = {k: v for k, v in run.about.items() if k != "xpexp_format_version"}
    attributes["Conventions"] = "CF-1.11"
    scalars = [name for name in FIELDS if name in run and name not in ("u", "v")]
    for k in np.argsort(run.times):
        fields = {name: weights @ run.field(name, k) for name in scalars}
        if "u" in run or "v" in run:
            # East and north turn about the poles, so the wind goes in Cartesian components.
            wind = (weights @ (run.field("u", k) * east + run.field("v", k) * north).T).T
            fields |= {"u": (wind * frame[0]).sum(axis=0), "v": (wind * frame[1]).sum(axis=0)}
        data: dict[str, Any] = {
            name: (("time", "lat", "lon"), values.astype("f4").reshape(1, rows + 1, -1))
            for name, values in fields.items()
        }
        if "orography" in run:
            ground = (weights @ run.field("orography")).astype("f4")
            data["orography"] = ("lat", "lon"), ground.reshape(rows + 1, -1)
        data |= {name: ("time", run.series(name)[[k]]) for name in INVARIANTS if name in run}
        for name, variable in data.items():
            about = zip(("units", "long_name", "standard_name"), _ABOUT[name], strict=True)
            data[name] = (*variable, {key: value for key, value in about if value})
        yield xarray.Dataset(data, axes | {"time": ("time", run.times[[k]], time)}, attributes)


def _frames(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """East, north and up, shaped (3, 3, points)."""
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon])
    return np.stack([east, np.cross(up, east, axis=0), up])


def _interpolation(grid: Grid, frame: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    count = min(_NEAREST, grid.size)
    points = frame.shape[2]
    nearest = KDTree(grid.xyz.T).query(frame[2].T, count, workers=-1)[1]
    weights = np.empty((points, count))
    for part in chunks(np.arange(points)):
        x, y, height = np.einsum("acn,cnk->ank", frame[:, :, part], grid.xyz[:, nearest[part]])
        # Stereographic coordinates, in units of the spacing.
        z = 2 * (x + 1j * y) / np.maximum(1 + height, 0.01) * grid.radius / grid.spacing
        x = z.real
        y = z.imag
        powers = np.stack([x**0, x, y, x * x, x * y, y * y], axis=2)
        radial = abs(z[:, :, None] - z[:, None]) ** 3
        matrix = np.block([[radial, powers], [powers.mT, np.zeros((len(part), 6, 6))]])
        wanted = np.hstack([abs(z) ** 3, np.tile(np.eye(1, 6), (len(part), 1))])
        weights[part] = np.linalg.solve(matrix, wanted[..., None])[:, :count, 0]
    starts = count * np.arange(points + 1)
    return scipy.sparse.csr_array((weights.ravel(), nearest.ravel(), starts), (points, grid.size))
