import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xpexp
from tests.equipment import processes
from xpexp import shallow_water as sw
from xpexp.shallow_water.output.store import RunFile

FIELDS = ["h", "surface_height", "u", "v", "vorticity", "divergence", "potential_vorticity"]
VERSION_1 = Path(__file__).parents[1] / "data" / "version1.nc"


def load(path):
    data = xr.load_dataset(path, decode_times=False)
    return data.drop_vars(["restart_state", "restart_info"])


@pytest.fixture
def model():
    return sw.Model.from_case("mountain", 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


def test_what_the_file_holds(model, path):
    run = sw.simulate(model, 0.6, output=path, every=21600)
    data = load(path)
    assert data.time.values.tolist() == [0, 21600, 43200, run.t]
    for name in FIELDS:
        assert data[name].dims == ("time", "node")
        assert data[name].units
        assert np.array_equal(data[name][-1], getattr(model.fields(run.y), name))
    assert data.energy[-1] == model.invariants(run.y).energy
    assert np.array_equal(data.cell_area, model.grid.area)
    assert (data.case, data.method, data.attrs["dt"], data.xpexp_format_version) == (
        "mountain",
        "exprb42",
        7200,
        3,
    )
    xr.testing.assert_identical(run.to_xarray(), xr.load_dataset(path))
    in_memory = sw.simulate(model, 0.6, every=21600).to_xarray()
    xr.testing.assert_identical(in_memory, xr.decode_cf(data))


@pytest.mark.slow  # uxarray compiles for half a minute
def test_ugrid_readers_find_the_mesh(model, path):
    uxarray, xugrid = pytest.importorskip("uxarray"), pytest.importorskip("xugrid")
    sw.simulate(model, 0.1, output=path)
    ux, xu = uxarray.open_dataset(path, path), xugrid.open_dataset(path)
    assert (ux.uxgrid.n_node, ux.uxgrid.n_face, ux.uxgrid.n_edge) == (162, 320, 480)
    assert float(ux.uxgrid.face_areas.sum()) == pytest.approx(4 * np.pi, rel=1e-4)
    assert ux["h"].dims == ("time", "n_node")
    assert (xu["h"].ugrid.grid.n_node, xu["h"].ugrid.grid.n_face) == (162, 320)
    assert np.allclose(xu["h"].ugrid.grid.node_y, np.degrees(model.grid.lat))


@pytest.mark.parametrize(
    ("fused", "options"),
    [
        (True, {"dt": 5000}),
        (True, {"dt": 3000, "method": "epi6"}),
        (True, {"dt": 700, "method": "rk4"}),
        (True, {"rtol": 1e-6, "method": "exprb53"}),
        (True, {"dt": 5000, "phi": "krylov"}),
        (False, {"dt": 5000, "method": "epi3", "phi": "phipm"}),
        (False, {"rtol": 1e-6}),
    ],
)
def test_resuming_gives_the_same_bits(path, fused, options):
    model = sw.Model.from_case("mountain", 2, fused=fused)
    sw.simulate(model, 0.05, output=path, every=9000, **options)
    sw.resume(path, 0.43)
    resumed, unbroken = sw.resume(path, 1), sw.simulate(model, 1, **options)
    assert np.array_equal(resumed.y, unbroken.y)
    assert resumed.conservation() == unbroken.conservation()
    assert np.array_equal(sw.resume(path).y, unbroken.y)
    assert load(path).time.values.tolist() == sorted(
        {*range(0, 86400, 9000), 4320, 0.43 * 86400, 86400}
    )


def test_resuming_on_every_backend(backend, path):
    model = sw.Model.from_case("mountain", 1, backend)
    sw.simulate(model, 0.2, "epi3", output=path)
    ends = sw.resume(path, 0.4, backend=backend).y, sw.simulate(model, 0.4, "epi3").y
    assert np.array_equal(*map(backend.to_host, ends))


def test_a_failure_in_any_write_leaves_a_file_that_resumes(model, tmp_path, monkeypatch):
    options = {"days": 0.5, "method": "epi3", "every": 21600}
    sw.simulate(model, output=tmp_path / "whole.nc", **options)
    write, resumed = RunFile._write, 0
    for fatal in range(1000):
        count, path = iter(range(1000)), tmp_path / f"{fatal}.nc"

        def failing(self, offset, data, count=count, fatal=fatal):
            if next(count) == fatal:
                write(self, offset, data[: len(data) // 8 * 4])
                raise OSError(28, "No space left on device")
            write(self, offset, data)

        with monkeypatch.context() as patch:
            patch.setattr(RunFile, "_write", failing)
            try:
                sw.simulate(model, output=path, **options)
                break
            except OSError as error:
                assert "No space left" in str(error)
                assert path.exists() == ("--resume" in str(error))
        if path.exists():
            sw.resume(path)
            xr.testing.assert_identical(load(path), load(tmp_path / "whole.nc"))
            resumed += 1
    assert resumed > 30
    assert not list(tmp_path.glob(".*"))


KILLED_RUNS = """
import os, signal, sys, time
import numpy as np
from xpexp import shallow_water as sw

model = sw.Model.from_case("mountain", 2, fused=False)
def run(name, **options):
    sw.simulate(model, 2, "epi4", 3600, output=f"{sys.argv[1]}/{name}.nc", every=3600, **options)

run("whole")
for k, moment in enumerate(np.random.default_rng(7).uniform(0, 40, 20)):
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        run(k, callback=lambda t, y: os.write(writer, b"."))
        os._exit(0)
    # Wait for a number of snapshots, then for a share of the time that one takes.
    started = time.perf_counter()
    for _ in range(int(moment) + 1):
        os.read(reader, 1)
    time.sleep(moment % 1 * (time.perf_counter() - started) / (int(moment) + 1))
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="fork")
def test_a_kill_at_twenty_moments(tmp_path):
    result = processes.run(sys.executable, "-c", KILLED_RUNS, tmp_path)
    assert result.returncode == 0, result.stderr
    whole, counts = load(tmp_path / "whole.nc"), set()
    for k in range(20):
        left = load(tmp_path / f"{k}.nc")
        xr.testing.assert_identical(left, whole.isel(time=slice(left.sizes["time"])))
        counts.add(left.sizes["time"])
        sw.resume(tmp_path / f"{k}.nc")
        xr.testing.assert_identical(load(tmp_path / f"{k}.nc"), whole)
    assert len(counts) > 8


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_cleanly_and_says_how_to_resume(path, number):
    command = [
        *processes.XPEXP,
        "run",
        "williamson2",
        "--level",
        "1",
        "--reference",
        "--days",
        "1e5",
        "--output",
        path,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (path.exists() and load(path).sizes["time"] > 1):
            time.sleep(0.05)
        with pytest.raises(OSError, match="another run"):
            sw.resume(path)
        process.send_signal(number)
        message = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert f"xpexp run --resume {path}" in message
    assert "Traceback" not in message
    days = load(path).sizes["time"] + 1
    expected = sw.simulate(sw.Model.from_case("williamson2", 1, fused=False), days, phi="phipm")
    assert np.array_equal(sw.resume(path, days).y, expected.y)


def test_memory_does_not_grow_with_the_snapshots(path):
    model = sw.Model.from_case("lauter", 3)

    def peak(days):
        tracemalloc.start()
        sw.simulate(model, days, output=path, every=7200, overwrite=True)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(0.5)
    assert peak(8) < 1.2 * peak(0.5)


def test_a_version_1_file_opens_whole_and_resumes(path):
    shutil.copy(VERSION_1, path)
    before = load(path)
    assert before.sizes == {"time": 3, "node": 42, "face": 80, "corner": 3}
    run = sw.resume(path, 1)
    xr.testing.assert_identical(load(path).isel(time=slice(3)), before)
    fresh = sw.simulate(sw.Model.from_case("mountain", 1, damping="depth"), 1, "epi3")
    assert run.model.error_norms(run.y, fresh.y).linf < 1e-7


def test_an_existing_file_is_kept(model, path):
    path.write_text("precious")
    with pytest.raises(OSError, match="--overwrite"):
        sw.simulate(model, output=path)
    with pytest.raises(ValueError, match="dt"):
        sw.simulate(model, dt=-1, output=path, overwrite=True)
    assert path.read_text() == "precious"
    with pytest.raises(OSError, match="cannot write"):
        sw.simulate(model, output=path.parent / "absent" / "run.nc")


def newer(path):
    import netCDF4

    with netCDF4.Dataset(path, "a") as file:
        file.xpexp_format_version = np.int32(4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format version 4.*upgrade"),
        (lambda p: p.write_bytes(p.read_bytes()[:-100]), "truncated"),
        (lambda p: p.write_bytes(p.read_bytes()[:300]), "truncated"),
        (lambda p: p.write_text("hello"), "not a NetCDF file"),
        (lambda p: xr.Dataset({"a": ("x", [1.0])}).to_netcdf(p), "not written by xpexp"),
        (lambda p: p.unlink(), "No such file"),
    ],
)
def test_files_that_cannot_be_used(path, spoil, message):
    shutil.copy(VERSION_1, path)
    spoil(path)
    for use in (sw.resume, lambda p: sw.plot_file(p, p.with_suffix(".png"))):
        with pytest.raises(xpexp.XpexpError, match=message):
            use(path)


def test_resuming_to_an_earlier_day_changes_nothing(path):
    shutil.copy(VERSION_1, path)
    with pytest.raises(ValueError, match=r"already reached day 0\.5"):
        sw.resume(path, 0.25)
    assert path.read_bytes() == VERSION_1.read_bytes()


def resaved(data, **encoding):
    data.time.encoding |= encoding
    return data


@pytest.mark.parametrize(
    ("change", "format", "cause"),
    [
        (lambda d: d, "NETCDF3_64BIT", None),
        (lambda d: d, "NETCDF3_CLASSIC", None),
        (lambda d: d, "NETCDF3_64BIT_DATA", "CDF-5"),
        (lambda d: d, "NETCDF4", "NetCDF 4"),
        (lambda d: resaved(d, units="hours since 2000-01-01"), "NETCDF3_64BIT", "hours since"),
        (lambda d: resaved(d, units="seconds since 1999-01-01"), "NETCDF3_64BIT", "1999"),
        (lambda d: resaved(d, dtype="i4"), "NETCDF3_64BIT", "time is stored"),
        (lambda d: d.drop_vars("h"), "NETCDF3_64BIT", "lacks h"),
        (lambda d: d.assign(speed=abs(d.u)), "NETCDF3_64BIT", "gained speed"),
        (lambda d: d.isel(time=slice(1, None)), "NETCDF3_64BIT", "time zero"),
        (lambda d: d.isel(node=slice(20)), "NETCDF3_64BIT", "some nodes"),
    ],
)
def test_a_copy_resumes_right_or_is_left_alone(model, path, change, format, cause):
    sw.simulate(model, 0.5, output=path, every=21600)
    copy = path.with_name("copy.nc")
    change(xr.load_dataset(path)).to_netcdf(copy, format=format, engine="netcdf4")
    before = copy.read_bytes()
    if cause is None:
        for each in path, copy:
            sw.resume(each, 1)
        xr.testing.assert_equal(load(path), load(copy))
    else:
        with pytest.raises(ValueError, match=cause):
            sw.resume(copy, 1)
        assert copy.read_bytes() == before


def test_the_cells_bounds_tile_the_sphere(model):
    data = sw.simulate(model, 0).to_xarray()
    lon, lat = np.radians(data.lon_bounds.values), np.radians(data.lat_bounds.values)
    b = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    a, c = model.grid.xyz.T[:, None], np.roll(b, -1, axis=1)
    sectors = 2 * np.arctan2((a * np.cross(b, c)).sum(-1), 1 + (a * b + b * c + c * a).sum(-1))
    assert sectors.min() > -1e-12
    assert sectors.sum() == pytest.approx(4 * np.pi, rel=1e-12)
