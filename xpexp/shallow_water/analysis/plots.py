"""Maps, conservation curves and animations."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, check_choice, require_extra
from ..equations.physics import DAY
from ..opening import FilePath
from ..output.destination import check_output
from ..output.reader import Snapshots, snapshots_of
from ..output.schema import INVARIANTS
from .maps import MAP_FIELDS, VIEWS, Map, Raster, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_picture(path: FilePath) -> None:
    """Find out, before any work is done, whether a picture can be saved as `path`."""
    formats = new_figure(1, 1).canvas.get_supported_filetypes()
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(f"cannot draw {path}: end its name in .png, .pdf, .svg or .jpg")
    check_output(path, overwrite=True)


def plot_file(
    path: Any,
    output: FilePath | None = None,
    field: str = "vorticity",
    t: Any = None,
    *,
    contours: str | None = None,
    arrows: bool = False,
    view: str = "global",
) -> "Figure":
    """Draw a run.

    Parameters
    ----------
    path : path, Run or xarray.Dataset
    output : path, optional
        Where to save the picture. One that ends in .gif is an animation of all the snapshots.
    field : str
        vorticity, divergence, potential_vorticity, u, v, speed, h, surface_height or orography for
        a map, or "conservation" for curves.
    t : float or date, optional
        The snapshot to map, in seconds from the start or as a date. By default the last.
    contours : str, optional
        A field to draw as lines over the map.
    arrows : bool
        Draw the wind over the map.
    view : {"global", "north", "south"}
        The globe, or a hemisphere seen from above its pole.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it. That of an animation has the last frame.

    Raises
    ------
    InputError
        If the run lacks that field or time.

    Examples
    --------
    >>> run = sw.simulate(sw.Model.from_case("mountain", 3))
    >>> figure = sw.plot_file(run, "wind.png", "speed", contours="surface_height", view="north")
    """
    check_choice("field", field, [*MAP_FIELDS, "conservation"])
    check_choice("view", view, VIEWS)
    if contours is not None:
        check_choice("field of contours", contours, MAP_FIELDS)
    animate = output is not None and Path(output).suffix.lower() == ".gif"
    if (animate or field == "conservation") and t is not None:
        raise InputError("a time applies only to a single map")
    if field == "conservation" and (contours or arrows or view != "global"):
        raise InputError("contours, arrows and a view apply only to a map")
    if output is not None:
        check_picture(Path(output).with_suffix(".png") if animate else output)
    with snapshots_of(path) as run:
        if field == "conservation":
            figure = _conservation(run)
        else:
            frames = np.argsort(run.times).tolist()
            if not animate:
                frames = frames[-1:] if t is None else [run.index_at(t)]
            chart = _Chart(run, frames, field, contours, arrows, view)
            figure = chart.map.figure
            if animate:
                _animate(chart, frames, output)
                return figure
            chart.show(frames[0])
    if output is not None:
        figure.savefig(output)
    return figure


class _Chart:
    """A map and its layers, on scales that serve all the snapshots in `frames`."""

    def __init__(
        self,
        run: Snapshots,
        frames: list[int],
        field: str,
        contours: str | None,
        arrows: bool,
        view: str,
    ) -> None:
        def span(name: str) -> tuple[float, float]:
            ends = [(np.nanmin(x), np.nanmax(x)) for x in (run.field(name, k) for k in frames)]
            return float(np.min(ends)), float(np.max(ends))

        self._run = run
        self._field = field
        self._contours = None if contours is None else (contours, span(contours))
        self._fastest = span("speed")[1] if arrows else None
        raster = Raster(np.radians(run.field("lon")), np.radians(run.field("lat")), view)
        self.map = Map(raster, field, *span(field))
        if run.is_real_data:
            self.map.add_coastlines()

    def show(self, k: int) -> None:
        run = self._run
        self.map.show(run.field(self._field, k), run.times[k], run.about.get("case"), run.date)
        if self._contours is not None:
            name, span = self._contours
            self.map.add_contours(name, run.field(name, k), *span)
        if self._fastest is not None:
            self.map.add_arrows(run.field("u", k), run.field("v", k), self._fastest)


def _animate(chart: _Chart, frames: list[int], output: FilePath | None) -> None:
    figure = chart.map.figure
    writer = require_extra("matplotlib.animation", "plot").PillowWriter(fps=6)
    with writer.saving(figure, output, dpi=80):
        for k in frames:
            chart.show(k)
            writer.grab_frame()
            figure.set_layout_engine("none")  # or the axes would shift between frames


def _conservation(run: Snapshots) -> "Figure":
    figure = new_figure(7, 6.5)
    panels = figure.subplots(len(INVARIANTS), sharex=True)
    for axes, name in zip(panels, INVARIANTS, strict=True):
        values = run.series(name)
        axes.plot(run.times / DAY, (values - values[0]) / (values[0] or 1), ".-")
        axes.set(title=INVARIANTS[name][1], ylabel="relative change")
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(f"days since {run.date}" if run.date else "time (days)")
    return figure
