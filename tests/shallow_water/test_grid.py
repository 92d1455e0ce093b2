import numpy as np
import pytest

from xpexp import shallow_water as sw
from xpexp.shallow_water import grid as grid_module
from xpexp.shallow_water.equations.operators import Operators


@pytest.mark.parametrize("level", [0, 1, 4, 7])
def test_the_cells_and_triangles_tile_the_sphere(level):
    grid = sw.Grid(level)
    assert grid.size == len(grid.lon) == 10 * 4**level + 2
    assert grid.area.sum() == pytest.approx(4 * np.pi * 6.37122e6**2, rel=1e-13)
    assert grid.area.max() / grid.area.min() < 1.7
    faces = grid.triangles()
    assert len(faces) == 20 * 4**level
    assert (np.linalg.det(grid.xyz.T[faces]) > 0).all()
    edges = faces * grid.size + np.roll(faces, 1, axis=1)
    assert np.array_equal(
        np.unique(edges), np.sort((np.roll(faces, 1, axis=1) * grid.size + faces).ravel())
    )


def test_operators_converge_on_a_spherical_harmonic():
    errors = []
    for level in (3, 4, 5):
        grid = sw.Grid(level, radius=1.0)
        host, (x, y, z) = Operators(grid), grid.xyz
        field = x * y
        gradient = np.stack([y, x, 0 * z]) - 2 * field * grid.xyz
        turned = np.cross(grid.xyz, gradient, axis=0)
        misses = [
            host.G() @ field - gradient.ravel(),
            host.D() @ gradient.ravel() + 6 * field,
            host.V() @ turned.ravel() + 6 * field,
            host.L() @ field + 6 * field,
        ]
        errors.append([np.sqrt(np.mean(miss**2)) for miss in misses])
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 1.0).all()
    assert max(errors[-1]) < 1e-2  # of fields that reach 3


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:400] + b"\1" + b[401:]]
)
def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("XPEXP_CACHE_DIR", str(tmp_path))
    expected = sw.Grid(3).xyz
    (path,) = tmp_path.glob("*level3*")
    whole = path.stat().st_size
    path.write_bytes(damage(path.read_bytes()))
    assert np.array_equal(sw.Grid(3).xyz, expected)
    assert path.stat().st_size == whole


def test_an_unwritable_cache_is_no_obstacle(tmp_path, monkeypatch):
    expected = sw.Grid(2).xyz
    (tmp_path / "file").touch()
    monkeypatch.setenv("XPEXP_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert np.array_equal(sw.Grid(2).xyz, expected)


@pytest.mark.parametrize(("level", "ranks"), [(2, 40), (5, 7), (8, 3), (10, 1024)])
def test_parts_are_balanced_and_compact(level, ranks):
    parts = [sw.Grid(level).part(rank, ranks) for rank in range(ranks)]
    assert [part.first for part in parts[1:]] == [part.stop for part in parts[:-1]]
    assert (parts[0].first, parts[-1].stop) == (0, 10 * 4**level + 2)
    assert np.ptp([part.size for part in parts]) <= 66
    for part in parts[:: max(ranks // 20, 1)]:
        halo = np.setdiff1d(part.lattice.neighbours(part.nodes), part.nodes)
        assert len(halo) < 8 * np.sqrt(part.size) + 8


def test_levels_that_cannot_run(monkeypatch):
    for level in (11, -1, 2.5, "6"):
        with pytest.raises(ValueError, match="level must"):
            sw.Grid(level)
    monkeypatch.setattr(grid_module, "available_memory", lambda: 4e9)
    with pytest.raises(MemoryError, match=r"level 10 needs about \d+"):
        sw.Model.from_case("mountain", 10)
