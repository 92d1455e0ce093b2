import numpy as np
import pytest

from xpexp import shallow_water as sw


@pytest.fixture(scope="module")
def tilted():
    """A rotation about the x axis, which crosses both poles, and a depth that goes as x + 2z."""
    grid = sw.Grid(4)
    u = -10 * np.sin(grid.lat) * np.cos(grid.lon)
    v = 10 * np.sin(grid.lon)
    return sw.simulate(sw.Model(grid, u, v, 5000 + 500 * (grid.xyz[0] + 2 * grid.xyz[2])), 0)


def on_the_sphere(view, x, y):
    """From above the north pole, longitude 0 is down and 90°E is right. From the south it is up."""
    if view == "global":
        lon, lat = np.radians([x, y])
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    pole = 1 if view == "north" else -1
    return np.array([-2 * pole * y, 2 * x, pole * (1 - x**2 - y**2)]) / (1 + x**2 + y**2)


@pytest.mark.parametrize("view", ["global", "north", "south"])
def test_contours_and_arrows_lie_where_they_should(tilted, view):
    figure = sw.plot_file(tilted, field="speed", contours="h", arrows=True, view=view)
    lines, arrows = figure.axes[0].collections
    crossed = [
        (level, path)
        for level, path in zip(lines.levels, lines.get_paths(), strict=True)
        if len(path)
    ]
    assert len(crossed) > 6
    for level, path in crossed:
        x, _, z = on_the_sphere(view, *path.vertices.T)
        assert 5000 + 500 * (x + 2 * z) == pytest.approx(level, abs=10)
    shown = ~np.broadcast_to(arrows.Umask, arrows.U.shape)
    x, y, u, v = (values[shown] for values in (arrows.X, arrows.Y, arrows.U, arrows.V))
    here = on_the_sphere(view, x, y)
    stretch = 1 / np.cos(np.radians(y)) if view == "global" else 1
    heading = on_the_sphere(view, x + 1e-7 * stretch * u, y + 1e-7 * v) - here
    wind = np.hypot(u, v) * heading / np.linalg.norm(heading, axis=0)
    assert np.abs(wind - 10 * np.cross([1, 0, 0], here.T).T).max() < 0.05
    assert figure.axes[1].get_ylabel() == "wind speed (m/s)"


def test_a_still_lake_is_drawn_for_a_notebook_with_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figure = sw.plot_file(sw.simulate(sw.Model(sw.Grid(1), h=10), 0), contours="h", arrows=True)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert not [*tmp_path.iterdir()]
