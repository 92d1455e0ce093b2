"""Maps, conservation curves and animations."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, require_extra
from .equations.physics import DAY
from .files.opening import FilePath, opened
from .files.schema import FIELDS, INVARIANTS, check_version
from .files.store import check_output

_PIXELS = 480, 960
#: The factor and the units in which each field is drawn, and whether its sign matters.
_STYLES = {
    "vorticity": (1e5, "10⁻⁵ s⁻¹", True),
    "u": (1, "m/s", True),
    "v": (1, "m/s", True),
    "speed": (1, "m/s", False),
    **dict.fromkeys(("h", "surface_height", "orography"), (1, "m", False)),
}
MAP_FIELDS = tuple(_STYLES)
_TITLES = {"speed": "wind speed", "orography": "orography"} | {n: f[1] for n, f in FIELDS.items()}


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no display and leaves pyplot's state alone."""
    figure = require_extra("matplotlib.figure", "plot").Figure
    return figure(figsize=(width, height), dpi=110, layout="constrained")


def check_picture(path: FilePath) -> None:
    """Find out, before any work is done, whether a picture can be saved as `path`."""
    formats = new_figure(1, 1).canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"cannot draw {path}: end its name in .png, .pdf, .svg or .jpg")
    check_output(path, overwrite=True)


class Raster:
    """Samples nodal values at the pixels of a map. It works on the sphere, so it has no seam."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray) -> None:
        from scipy.spatial import KDTree

        rows, columns = ((np.arange(n) + 0.5) / n - 0.5 for n in _PIXELS)
        pixels = _points(*np.meshgrid(2 * np.pi * columns, np.pi * rows)).reshape(-1, 3)
        nodes = _points(lon, lat)
        self._nearest = KDTree(nodes).query(pixels, k=3, workers=-1)[1]
        a, b, c = nodes[self._nearest.T] - pixels
        areas = np.linalg.norm([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=-1).T
        self._weights = areas / areas.sum(axis=1, keepdims=True)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values[self._nearest] * self._weights).sum(axis=1).reshape(_PIXELS)


def _points(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


class Map:
    """One field on a longitude-latitude map, with colours that span `low` to `high`."""

    def __init__(
        self, raster: Raster, field: str, low: float, high: float, axes: Any = None
    ) -> None:
        self._raster, (self._factor, units, signed) = raster, _STYLES[field]
        self._name = _TITLES[field]
        if signed:
            high = max(-low, high) or 1 / self._factor
            low = -high
        self.axes = axes or new_figure(10, 4.9).add_subplot()
        self.figure = self.axes.figure
        self._image = self.axes.imshow(
            np.zeros(_PIXELS),
            extent=(-180, 180, -90, 90),
            origin="lower",
            cmap="RdBu_r" if signed else "viridis",
            vmin=self._factor * low,
            vmax=self._factor * high,
        )
        self.axes.set(xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
        self.axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
        self.figure.colorbar(self._image, ax=self.axes, shrink=0.85, label=f"{field} ({units})")

    def show(self, values: np.ndarray, t: float, label: str | None) -> None:
        self._image.set_data(self._factor * self._raster(values))
        self.axes.set_title(f"{label + ': ' if label else ''}{self._name}, day {t / DAY:.4g}")


def save_map(
    path: FilePath,
    raster: Raster,
    field: str,
    values: np.ndarray,
    t: float,
    label: str | None,
) -> None:
    picture = Map(raster, field, values.min(), values.max())
    picture.show(values, t, label)
    picture.figure.savefig(path)


def plot_file(
    path: FilePath, output: FilePath, field: str = "vorticity", t: float | None = None
) -> None:
    """Draw a run's file.

    `field` is one to map at the snapshot at `t` seconds (by default the last), or "conservation".
    An `output` that ends in .gif is an animation of all the snapshots.
    """
    check_choice("field", field, [*MAP_FIELDS, "conservation"])
    animate = Path(output).suffix.lower() == ".gif"
    if (animate or field == "conservation") and t is not None:
        raise InputError("a time applies only to a single map")
    check_picture(Path(output).with_suffix(".png") if animate else output)
    with opened(path, decode_times=False) as dataset:
        check_version(dataset.attrs, path)
        times, label = dataset["time"].values, dataset.attrs.get("case")
        if field == "conservation":
            _conservation(dataset).savefig(output)
            return

        def values(k: int) -> np.ndarray:
            snapshot = dataset.isel(time=k)
            if field == "speed":
                return np.hypot(snapshot["u"].values, snapshot["v"].values)
            return snapshot[field].values

        k = len(times) - 1 if t is None else _snapshot_at(times, t)
        raster = Raster(np.radians(dataset["lon"].values), np.radians(dataset["lat"].values))
        if not animate:
            save_map(output, raster, field, values(k), times[k], label)
            return
        ranges = [(v.min(), v.max()) for v in map(values, range(len(times)))]
        picture = Map(raster, field, np.min(ranges), np.max(ranges))
        writer = require_extra("matplotlib.animation", "plot").PillowWriter(fps=6)
        with writer.saving(picture.figure, output, dpi=80):
            for k, time in enumerate(times):
                picture.show(values(k), time, label)
                writer.grab_frame()
                picture.figure.set_layout_engine("none")  # or the axes would shift between frames


def _snapshot_at(times: np.ndarray, t: float) -> int:
    k = int(np.abs(times - t).argmin())
    if not abs(times[k] - t) <= 1e-4 * max(t, 1):
        days = [f"{time / DAY:.6g}" for time in times[max(k - 10, 0) : k + 10]]
        raise InputError(
            f"there is no snapshot at day {t / DAY:g}; the nearest are {', '.join(days)}"
        )
    return k


def _conservation(dataset: Any) -> Any:
    figure = new_figure(7, 6.5)
    panels = figure.subplots(len(INVARIANTS), sharex=True)
    for axes, name in zip(panels, INVARIANTS, strict=True):
        values = dataset[name].values
        axes.plot(dataset["time"].values / DAY, (values - values[0]) / (values[0] or 1), ".-")
        axes.set(title=INVARIANTS[name][1], ylabel="relative change")
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("time (days)")
    return figure
