"""Dates, export, scores, balance and plots of copies."""

import shutil
import subprocess

import cftime
import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

from tests.equipment.truth import ROOT
from tests.shallow_water.test_reanalysis import DAYS, HEIGHTS, D, truth
from xpexp import shallow_water as sw
from xpexp.shallow_water.analysis import maps

DATED = D.expand_dims(time=DAYS[:1], level=[500])


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    path = tmp_path_factory.mktemp("forecast") / "run.nc"
    sw.simulate(sw.Model.from_file(DATED, 3), until="2020-01-02", every=43200, output=path)
    return path


def test_the_output_bears_the_dates(forecast):
    assert np.array_equal(xr.load_dataset(forecast).time, DAYS)


@pytest.mark.parametrize(("calendar", "days"), [("noleap", 1), ("360_day", 3), ("julian", 2)])
def test_the_sources_calendar_is_kept(tmp_path, calendar, days):
    D.expand_dims(time=[cftime.datetime(2020, 2, 28, calendar=calendar)]).to_netcdf(
        tmp_path / "a.nc"
    )
    sw.simulate(sw.Model.from_file(tmp_path / "a.nc", 1), 0.5, output=tmp_path / "run.nc")
    run = sw.resume(tmp_path / "run.nc", until="2020-03-01T00")
    assert run.t == days * 86400
    for data in run.to_xarray(), sw.export(run, 30):
        assert data.time.values[-1] == cftime.datetime(2020, 3, 1, calendar=calendar)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (D, {"until": "2020-01-02"}, "no date"),
        (DATED, {"until": "2019-12-31"}, "before the start"),
        (DATED, {"until": "2020-02-30"}, "not a date of the"),
        (DATED, {"until": "tomorrow"}, "write it as"),
        (DATED, {"until": "2020-01-02", "days": 1}, "not both"),
    ],
)
def test_bad_ends(source, options, message):
    with pytest.raises(ValueError, match=message):
        sw.simulate(sw.Model.from_file(source, 1), **options)


def test_export_gives_the_fields_even_at_the_poles(forecast, tmp_path):
    data = sw.export(forecast, 2.5)
    u, v, height, _ = truth(np.radians(data.lon.values), np.radians(data.lat.values)[:, None])
    assert np.abs([data.u[0] - u, data.v[0] - v]).max() < 0.01
    assert np.abs(data.surface_height[0] - height).max() < 0.1
    xr.testing.assert_identical(sw.export(forecast, 2.5, tmp_path / "a.nc"), data)
    with pytest.raises(OSError, match="--overwrite"):
        sw.export(forecast, 2.5, tmp_path / "a.nc")
    for grid, message in (0.7, "divide 180"), (0.001, "too large"):
        with pytest.raises(ValueError, match=message):
            sw.export(forecast, grid)


@pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not installed")
@pytest.mark.parametrize("exported", [False, True])
def test_cdo_remaps_both_kinds_of_output(forecast, tmp_path, exported):
    source = tmp_path / "latlon.nc" if exported else forecast
    sw.export(forecast, 3, tmp_path / "latlon.nc")
    subprocess.run(
        ["cdo", "-s", "remapcon,r36x18", "-selname,h", source, tmp_path / "a.nc"], check=True
    )
    data = xr.load_dataset(tmp_path / "a.nc")
    height = truth(np.radians(data.lon.values), np.radians(data.lat.values)[:, None])[2]
    assert np.abs(data.h[0] - height).max() < 15  # it varies by 30 m across a cell
    assert np.array_equal(data.time, DAYS)


def test_scores_against_closed_forms(forecast, tmp_path):
    own = sw.export(forecast, 2)[["surface_height"]].expand_dims(level=[500])
    scores = sw.verify(forecast, own)
    assert [s.lead_hours for s in scores.leads] == [0, 12, 24]
    assert all(s.rmse < 0.5 and s.acc > 0.9999 for s in scores.leads)
    assert scores.leads[-1].persistence_rmse > 50
    # The mean of sin² of the latitude is 1/3, and a mirrored anomaly has a correlation of -1.
    wave = np.sin(np.radians(HEIGHTS.latitude))
    later = HEIGHTS.assign(z=(HEIGHTS.z + 60 * wave).assign_attrs(units="m")).expand_dims(
        time=DAYS[2:]
    )
    normal = HEIGHTS.assign(z=(HEIGHTS.z + 30 * wave).assign_attrs(units="m"))
    (score,) = sw.verify(forecast, later, climatology=normal).leads
    assert score[-2:] == pytest.approx((60 / np.sqrt(3), -1), rel=1e-3)
    scores.plot(tmp_path / "scores.png")
    assert "2020-01-02T00:00" in str(scores)


@pytest.mark.parametrize(
    ("analysis", "select", "message"),
    [
        (DATED.assign_coords(time=DAYS[:1] + np.timedelta64(1, "h")), {}, "share no date"),
        (DATED.assign_coords(level=[850]), {}, "one of 850"),
        (DATED.assign_coords(level=[850]), {"level": 850}, "the run is at 500 hPa"),
        (DATED[["u"]], {}, "no geopotential"),
    ],
)
def test_bad_analyses(forecast, analysis, select, message):
    with pytest.raises(ValueError, match=message):
        sw.verify(forecast, analysis, select)


def test_balance_removes_gravity_waves_and_keeps_the_flow(backend):
    steady = sw.Model.from_case("williamson2", 2)
    grid, (h, _, u, v, _) = steady.grid, steady.fields(steady.y0)
    ripple = 20 * np.cos(grid.lat) ** 8 * np.cos(8 * grid.lon)
    rough = sw.Model(grid, u, v, h + ripple, backend=backend)
    quiet = sw.balance(rough, 86400)
    ends = [m.fields(sw.simulate(m, 1 / 12).y).divergence for m in (rough, quiet)]
    assert np.std(backend.to_host(ends[1])) < 0.2 * np.std(backend.to_host(ends[0]))
    assert np.abs(backend.to_host(quiet.fields(quiet.y0).u) - u).max() < 0.05 * u.max()
    assert quiet.invariants(quiet.y0).mass == pytest.approx(
        rough.invariants(rough.y0).mass, rel=1e-13
    )


def test_balance_leaves_a_travelling_wave_where_it_is():
    model = sw.Model.from_case("rossby_haurwitz", 3)
    moved = model.fields(sw.simulate(model, 0.25).y).v - model.fields(model.y0).v
    change = model.fields(sw.balance(model).y0).v - model.fields(model.y0).v
    assert np.std(change) < 0.2 * np.std(moved)


def test_plots_of_copies(forecast, tmp_path):
    def picture(data, *arguments):
        sw.plot_file(data, tmp_path / "a.png", *arguments)
        return imread(tmp_path / "a.png")

    run, right = xr.load_dataset(forecast), picture(forecast, "u", 43200)
    run.time.encoding["units"] = "days since 1979-01-01"
    run.to_netcdf(tmp_path / "days.nc")
    assert np.array_equal(picture(tmp_path / "days.nc", "u", "2020-01-01T12"), right)
    assert np.array_equal(picture(run[["u"]].isel(time=1), "u"), right)
    for cut, message in (run[["u"]], "lacks h"), (run.isel(node=slice(9)), "each of the 642 nodes"):
        with pytest.raises(ValueError, match=message):
            picture(cut, "h")
    assert picture(ROOT / "tests" / "data" / "version1.nc", "divergence").std() > 0.1


def test_coastlines_come_from_the_disk_alone(tmp_path, monkeypatch):
    cartopy, shapefile = pytest.importorskip("cartopy"), pytest.importorskip("shapefile")
    for key in "data_dir", "pre_existing_data_dir":
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    assert maps.coastlines() == []
    with shapefile.Writer(tmp_path / "shapefiles/natural_earth/physical/ne_110m_coastline") as file:
        file.field("name")
        file.line([[[0, 0], [90, 45]]])
        file.record("coast")
    assert np.array_equal(maps.coastlines(), [[[0, 0], [90, 45]]])


@pytest.mark.parametrize(
    ("name", "lead", "attributes"),
    [
        ("prediction_timedelta", np.timedelta64(72, "h"), {}),
        ("prediction_timedelta", 72, {"units": "h"}),
        ("horizon", np.timedelta64(3, "D"), {}),
        ("tau", 72, {"units": "hours"}),
    ],
)
def test_a_forecast_is_dated_by_its_lead_under_any_name(name, lead, attributes):
    stored = DATED.expand_dims({name: [lead]})
    stored[name].attrs = attributes
    assert sw.Model.from_file(stored, 1).date.text == "2020-01-04T00:00:00"


def test_each_date_is_taken_from_the_expver_that_holds_it(forecast):
    whole = D.expand_dims(time=DAYS, level=[500])
    late = whole.time > DAYS[1]
    split = xr.concat([whole.where(late), whole.where(~late)], "expver")
    split = split.assign_coords(expver=[5, 1])
    assert sw.verify(forecast, split).leads == sw.verify(forecast, whole).leads
    starts = [sw.Model.from_file(x, 1, {"time": "2020-01-02"}).y0 for x in (split, whole)]
    assert np.array_equal(*starts)
    with pytest.raises(ValueError, match="--select expver=VALUE"):
        sw.Model.from_file(DATED.expand_dims(expver=[1, 2]), 1)
