"""Maps, conservation curves and animations."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, check_choice, require_extra
from ..dates import Date, when
from ..equations.physics import DAY
from ..opening import FilePath
from ..output.destination import check_output
from ..output.reader import Snapshots, snapshots_of
from ..output.schema import FIELDS, INVARIANTS

_PIXELS = 480, 960
#: The factor and the units in which each field is drawn, and whether its sign matters.
_STYLES = {
    "vorticity": (1e5, "10⁻⁵ s⁻¹", True),
    "divergence": (1e6, "10⁻⁶ s⁻¹", True),
    "potential_vorticity": (1e8, "10⁻⁸ m⁻¹ s⁻¹", True),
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

    def add_coastlines(self) -> None:
        for line in coastlines():
            self.axes.plot(*line.T, color="0.15", linewidth=0.5, scalex=False, scaley=False)

    def show(
        self, values: np.ndarray, t: float, label: str | None, start: Date | None = None
    ) -> None:
        self._image.set_data(self._factor * self._raster(values))
        self.axes.set_title(f"{label + ': ' if label else ''}{self._name}, {when(t, start)}")


def coastlines() -> list[np.ndarray]:
    """Natural Earth's, if cartopy has them on disk. A download could hang on a cluster's node."""
    with contextlib.suppress(Exception):  # no state of cartopy or its files is worth a lost map
        import cartopy
        from cartopy.io.shapereader import Reader

        for scale in ("110m", "50m", "10m"):
            for folder in filter(
                None, map(cartopy.config.get, ("pre_existing_data_dir", "data_dir"))
            ):
                path = Path(folder, f"shapefiles/natural_earth/physical/ne_{scale}_coastline.shp")
                if path.is_file():
                    shapes = Reader(path).geometries()
                    return [np.array(p.coords) for s in shapes for p in getattr(s, "geoms", [s])]
    return []


def plot_file(path: Any, output: FilePath, field: str = "vorticity", t: Any = None) -> None:
    """Draw a run.

    Parameters
    ----------
    path : path, Run or xarray.Dataset
    output : path
        The picture. One that ends in .gif is an animation of all the snapshots.
    field : str
        vorticity, divergence, potential_vorticity, u, v, speed, h, surface_height or orography for
        a map, or "conservation" for curves.
    t : float or date, optional
        The snapshot to map, in seconds from the start or as a date. By default the last.

    Raises
    ------
    InputError
        If the run lacks that field or time.

    Examples
    --------
    >>> sw.plot_file(sw.simulate(sw.Model.from_case("mountain", 3)), "wind.png", "speed")
    """
    check_choice("field", field, [*MAP_FIELDS, "conservation"])
    animate = Path(output).suffix.lower() == ".gif"
    if (animate or field == "conservation") and t is not None:
        raise InputError("a time applies only to a single map")
    check_picture(Path(output).with_suffix(".png") if animate else output)
    with snapshots_of(path) as run:
        if field == "conservation":
            _conservation(run).savefig(output)
            return
        frames = np.argsort(run.times).tolist()
        if not animate:
            frames = frames[-1:] if t is None else [run.index_at(t)]
        ranges = [(np.nanmin(v), np.nanmax(v)) for v in (run.field(field, k) for k in frames)]
        raster = Raster(np.radians(run.field("lon")), np.radians(run.field("lat")))
        picture = Map(raster, field, np.min(ranges), np.max(ranges))
        if run.is_real_data:
            picture.add_coastlines()

        def show(k: int) -> None:
            picture.show(run.field(field, k), run.times[k], run.about.get("case"), run.date)

        if not animate:
            show(frames[0])
            picture.figure.savefig(output)
            return
        writer = require_extra("matplotlib.animation", "plot").PillowWriter(fps=6)
        with writer.saving(picture.figure, output, dpi=80):
            for k in frames:
                show(k)
                writer.grab_frame()
                picture.figure.set_layout_engine("none")  # or the axes would shift between frames


def _conservation(run: Snapshots) -> Any:
    figure = new_figure(7, 6.5)
    panels = figure.subplots(len(INVARIANTS), sharex=True)
    for axes, name in zip(panels, INVARIANTS, strict=True):
        values = run.series(name)
        axes.plot(run.times / DAY, (values - values[0]) / (values[0] or 1), ".-")
        axes.set(title=INVARIANTS[name][1], ylabel="relative change")
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(f"days since {run.date}" if run.date else "time (days)")
    return figure
