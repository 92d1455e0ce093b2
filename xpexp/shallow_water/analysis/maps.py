"""A field on a map of the globe or of a hemisphere, with contours and wind arrows over it."""

from __future__ import annotations

import contextlib
import functools
import io
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ...errors import require_extra
from ..dates import Date, when
from ..output.schema import FIELDS

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Style(NamedTuple):
    #: From SI units to those in which the field is drawn.
    factor: float
    units: str
    is_signed: bool


_STYLES = {
    "vorticity": _Style(1e5, "10⁻⁵ s⁻¹", True),
    "divergence": _Style(1e6, "10⁻⁶ s⁻¹", True),
    "potential_vorticity": _Style(1e8, "10⁻⁸ m⁻¹ s⁻¹", True),
    "u": _Style(1, "m/s", True),
    "v": _Style(1, "m/s", True),
    "speed": _Style(1, "m/s", False),
    **dict.fromkeys(("h", "surface_height", "orography"), _Style(1, "m", False)),
}
MAP_FIELDS = tuple(_STYLES)
_TITLES = {"speed": "wind speed", "orography": "orography"} | {n: f[1] for n, f in FIELDS.items()}
#: Pixels from one arrow to the next.
_ARROW_SPACING = 24
_CONTOURS = 14


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no display and leaves pyplot's state alone. A notebook shows it."""
    make = require_extra("matplotlib.figure", "plot").Figure
    figure = make(figsize=(width, height), dpi=110, layout="constrained")
    figure._repr_png_ = functools.partial(_as_png, figure)
    return figure


def _as_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()


class GlobalView:
    """Longitude and latitude in degrees are the map's x and y. Methods take and give radians."""

    pixels = 480, 960
    extent = -180.0, 180.0, -90.0, 90.0
    inches = 10.0, 4.9

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of each pixel."""
        left, right, bottom, top = self.extent
        up, across = ((np.arange(n) + 0.5) / n for n in self.pixels)
        x, y = np.meshgrid(left + (right - left) * across, bottom + (top - bottom) * up)
        return x, y

    def lon_lat(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.radians(x), np.radians(y)

    def position(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NaN for a place that is not on the map."""
        return np.degrees(lon), np.degrees(lat)

    def east(self, lon: np.ndarray) -> np.ndarray:
        """The angle on the map from x to the east."""
        return 0 * lon

    def draw_frame(self, axes: Axes) -> None:
        axes.set(xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
        axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)")


class PolarView(GlobalView):
    """A hemisphere in stereographic projection, with the equator at radius 1. `pole` is ±1."""

    pixels = 600, 600
    extent = -1.0, 1.0, -1.0, 1.0
    inches = 7.6, 6.6

    def __init__(self, pole: int) -> None:
        self._pole = pole

    def lon_lat(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        colatitude = 2 * np.arctan(np.hypot(x, y))
        return np.arctan2(x, -self._pole * y), self._pole * (np.pi / 2 - colatitude)

    def position(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = np.where(self._pole * lat >= 0, np.tan(np.pi / 4 - self._pole * lat / 2), np.nan)
        return radius * np.sin(lon), -self._pole * radius * np.cos(lon)

    def east(self, lon: np.ndarray) -> np.ndarray:
        return self._pole * lon

    def draw_frame(self, axes: Axes) -> None:
        axes.set_axis_off()
        around = np.linspace(0, 2 * np.pi, 181)
        for lat in self._pole * np.radians([0, 30, 60]):
            axes.plot(*self.position(around, lat), color="0.4", linewidth=0.4 if lat else 1.5)
        for degrees in range(-120, 181, 60):
            x, y = self.position(np.radians(degrees), np.array(0.0))
            axes.plot([0, x], [0, y], color="0.4", linewidth=0.4)
            side = {0: "", 180: ""}.get(degrees, "E" if degrees > 0 else "W")
            axes.text(1.08 * x, 1.05 * y, f"{abs(degrees)}°{side}", ha="center", va="center")
        axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))


VIEWS = {"global": GlobalView(), "north": PolarView(1), "south": PolarView(-1)}


class Raster:
    """Samples nodal values at the pixels of a map. It works on the sphere, so it has no seam."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray, view: str = "global") -> None:
        from scipy.spatial import KDTree

        self.view = VIEWS[view]
        self._node_axes = _east_and_north(lon, lat)
        self._places = self.view.lon_lat(*self.view.centres())
        pixels = _points(*self._places).reshape(-1, 3)
        nodes = _points(lon, lat)
        self._nearest = KDTree(nodes).query(pixels, k=3, workers=-1)[1]
        a, b, c = nodes[self._nearest.T] - pixels
        areas = np.linalg.norm([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=-1).T
        self._weights = areas / areas.sum(axis=1, keepdims=True)
        self._weights[np.isnan(self.view.position(*self._places)[0]).ravel()] = np.nan

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values[self._nearest] * self._weights).sum(axis=1).reshape(self.view.pixels)

    def wind(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Along x + iy. East and north turn about the poles, so it is sampled as a 3-vector."""
        east, north = self._node_axes
        cartesian = np.array([*map(self, u * east + v * north)])
        east, north = _east_and_north(*self._places)
        local = (cartesian * (east + 1j * north)).sum(axis=0)
        return local * np.exp(1j * self.view.east(self._places[0]))


def _points(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _east_and_north(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon])
    return east, np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])


class Map:
    """One field in colours that span `low` to `high`."""

    def __init__(
        self, raster: Raster, field: str, low: float, high: float, axes: Axes | None = None
    ) -> None:
        view = raster.view
        style = _STYLES[field]
        self._raster = raster
        self._factor = style.factor
        self._name = _TITLES[field]
        #: What is drawn over the colours, until the next `show`.
        self._layers: list[Artist] = []
        if style.is_signed:
            high = max(-low, high) or 1 / style.factor
            low = -high
        self.axes = axes or new_figure(*view.inches).add_subplot()
        self.figure = cast("Figure", self.axes.figure)
        self._image = self.axes.imshow(
            np.zeros(view.pixels),
            extent=view.extent,
            origin="lower",
            cmap="RdBu_r" if style.is_signed else "viridis",
            vmin=style.factor * low,
            vmax=style.factor * high,
        )
        view.draw_frame(self.axes)
        label = f"{self._name} ({style.units})"
        self.figure.colorbar(self._image, ax=self.axes, shrink=0.85, label=label)

    def add_coastlines(self) -> None:
        for line in coastlines():
            x, y = self._raster.view.position(*np.radians(line.T))
            self.axes.plot(x, y, color="0.15", linewidth=0.5, scalex=False, scaley=False)

    def show(
        self, values: np.ndarray, t: float, label: str | None, start: Date | None = None
    ) -> None:
        while self._layers:
            self._layers.pop().remove()
        self._image.set_data(self._factor * self._raster(values))
        self.axes.set_title(f"{label + ': ' if label else ''}{self._name}, {when(t, start)}")

    def add_contours(self, field: str, values: np.ndarray, low: float, high: float) -> None:
        """Labelled lines at round values from `low` to `high`, unless the field is uniform."""
        from matplotlib.ticker import MaxNLocator

        style = _STYLES[field]
        if high - low <= 1e-9 * max(abs(low), abs(high)):
            return
        levels = MaxNLocator(_CONTOURS).tick_values(style.factor * low, style.factor * high)
        image = style.factor * self._raster(values)
        lines = self.axes.contour(
            *self._raster.view.centres(), image, levels, colors="k", linewidths=0.7
        )
        self.axes.clabel(lines, fontsize=7)
        self._add_layers(lines)
        interval = f"{levels[1] - levels[0]:.3g}{' ×' if style.factor != 1 else ''} {style.units}"
        self.axes.set_title(
            f"{self.axes.get_title()}\ncontours: {_TITLES[field]}, every {interval}"
        )

    def add_arrows(self, u: np.ndarray, v: np.ndarray, fastest: float) -> None:
        """An arrow of the speed `fastest` reaches a little beyond the next."""
        view = self._raster.view
        some = (slice(_ARROW_SPACING // 2, None, _ARROW_SPACING),) * 2
        x, y = (coordinate[some] for coordinate in view.centres())
        wind = self._raster.wind(u, v)[some]
        key = float(f"{fastest:.1g}") or 1.0
        scale = (fastest or 1.0) / (1.3 * (x[0, 1] - x[0, 0]))
        style = {"scale": scale, "scale_units": "x", "pivot": "middle", "width": 0.0022}
        arrows = self.axes.quiver(x, y, wind.real, wind.imag, color="0.1", **style)
        legend = self.axes.quiverkey(arrows, 0.97, -0.07, key, f"{key:g} m/s", labelpos="W")
        self._add_layers(arrows, legend)

    def _add_layers(self, *artists: Artist) -> None:
        self._layers += artists
        if self._image.get_cmap().name == "viridis":  # black would be lost on its dark end
            self._image.set_cmap("YlOrRd")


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
