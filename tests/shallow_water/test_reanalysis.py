"""Each way of publishing one analytic state gives that state."""

import zipfile

import numpy as np
import pytest
import xarray as xr

from tests.equipment import weather
from xpexp import AccuracyWarning
from xpexp import shallow_water as sw

G = 9.80616


def truth(lon, lat):
    """A wind that blows across the poles, a height and a ground, none with any symmetry."""
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) + 0 * lon
    u = 20 * np.cos(lat) - 15 * np.sin(lat) * np.cos(lon - 1)
    return (
        u,
        15 * np.sin(lon - 1) + 0 * lat,
        5500 + 200 * x * z + 90 * y + 50 * z,
        300 + 200 * y * z + 70 * x,
    )


def dataset(lat=None, lon=None):
    lat = np.linspace(90, -90, 46) if lat is None else lat
    lon = np.arange(0, 360, 4.0) if lon is None else lon
    u, v, height, _ = truth(np.radians(lon), np.radians(lat)[:, None])
    fields = {"u": (u, "m s**-1"), "v": (v, "m s**-1"), "z": (G * height, "m**2 s**-2")}
    variables = {
        n: (("latitude", "longitude"), x, {"units": units}) for n, (x, units) in fields.items()
    }
    return xr.Dataset(variables, {"latitude": lat, "longitude": lon})


def converted(data, name, factor, units, **attributes):
    return data.assign({name: (data[name] * factor).assign_attrs(units=units, **attributes)})


def stacked(data, name, values, right, **attributes):
    layers = [
        data if k == right else data.map(lambda x: x * 0.5, keep_attrs=True)
        for k in range(len(values))
    ]
    return xr.concat(layers, xr.DataArray(values, dims=name, attrs=attributes))


def packed(data):
    for variable in data.data_vars.values():
        low, high = float(variable.min()), float(variable.max())
        variable.encoding = {
            "dtype": "int16",
            "scale_factor": (high - low) / 65000,
            "add_offset": (high + low) / 2,
            "_FillValue": -32767,
        }
    return data


def write(folder, parts, **options):
    paths = [folder / f"part{k}.nc" for k in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        part.to_netcdf(path, **options)
    return paths


def check(model, with_ground=False):
    u, v, height, ground = truth(model.grid.lon, model.grid.lat)
    fields = model.fields(model.y0)
    assert np.abs([fields.u - u, fields.v - v]).max() < 2e-3
    assert np.abs(fields.surface_height - height).max() < 2e-2
    assert np.abs(model.orography - ground * with_ground).max() < 5


D = dataset()
HEIGHTS = converted(D, "z", 1 / G, "m")
DAYS = np.array(["2020-01-01T00", "2020-01-01T12", "2020-01-02T00"], "datetime64[ns]")
FORMS = {
    "era-interim": ([D], {}),
    "era5": (
        [
            stacked(
                stacked(D, "pressure_level", [850.0, 500.0], 1), "valid_time", DAYS, 1
            ).assign_coords(number=0)
        ],
        {"level": 500, "time": "2020-01-01T12"},
    ),
    "ncep, a file a variable": (
        [
            converted(D, "z", 1 / G, "m").rename(
                u="uwnd", v="vwnd", z="hgt", latitude="lat", longitude="lon"
            )[[name]]
            for name in ("hgt", "uwnd", "vwnd")
        ],
        {},
    ),
    "cmip": (
        [
            stacked(
                converted(D, "z", 1 / G, "m").rename(u="ua", v="va", z="zg"),
                "plev",
                [5e4, 2e4],
                0,
                units="Pa",
            )
        ],
        {"level": "500"},
    ),
    "upper case": ([D.rename(u="U", v="V", z="Z", latitude="LAT", longitude="Lon")], {}),
    "standard names": (
        [
            converted(
                converted(D, "u", 1, "m/s", standard_name="eastward_wind"),
                "z",
                0.1 / G,
                "dam",
                standard_name="Geopotential_Height",
            )
            .rename(u="var131", z="var129", latitude="y")
            .assign_coords(y=lambda d: d.y.assign_attrs(units="degrees_north"))
        ],
        {},
    ),
    "z in metres, wind in knots": (
        [converted(converted(D, "z", 1 / G, "gpm"), "v", 3600 / 1852, "knots")],
        {},
    ),
    "south first, transposed": ([D.sortby("latitude").transpose("longitude", "latitude")], {}),
    "from -180": ([dataset(lon=np.arange(-180, 180, 4.0))], {}),
    "repeated end": ([dataset(lon=np.linspace(-180, 180, 101, dtype="f4"))], {}),
    "repeated 360, westward": ([dataset(lon=np.linspace(360, 0, 92))], {}),
    "gaussian": ([dataset(lat=np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0])))], {}),
    "packed": ([packed(dataset())], {}),
    "pascals": ([stacked(D, "plev", [500, 5e4], 1, units="Pa")], {"level": 500}),
    "a unit in the selection": ([stacked(D, "p", [85, 50], 1, units="kPa")], {"level": "500 mb"}),
    "merra-2": (
        [stacked(HEIGHTS.rename(z="H", u="U", v="V"), "lev", [850, 500], 1)],
        {"level": 500},
    ),
    "thredds": (
        [
            stacked(HEIGHTS, "isobaric1", [5e4, 25e3], 0, units="Pa")
            .rename(
                z="Geopotential_height_isobaric",
                u="u-component_of_wind_isobaric",
                v="v-component_of_wind_isobaric",
            )
            .assign(
                {
                    "Geopotential_height_surface": HEIGHTS.z / 9,
                    "u-component_of_wind_tropopause": D.v,
                }
            )
        ],
        {"level": "500hPa"},
    ),
    "wgrib2, two levels": (
        [
            HEIGHTS.rename(z="HGT_500mb", u="UGRD_500mb", v="VGRD_500mb"),
            HEIGHTS.rename(z="HGT_850mb", v="UGRD_850mb", u="VGRD_850mb"),
        ],
        {"level": 500},
    ),
    "jra-55": (
        [
            HEIGHTS.rename(
                z="HGT_GDS0_ISBL",
                u="UGRD_GDS0_ISBL",
                v="VGRD_GDS0_ISBL",
                latitude="g0_lat_2",
                longitude="g0_lon_3",
            )
        ],
        {},
    ),
    "cmip with the wind near the ground": (
        [
            D.expand_dims(plev=[5e4])
            .assign(uas=D.v.assign_attrs(standard_name="eastward_wind"))
            .assign_coords(height=10)
        ],
        {},
    ),
    "axes by attribute": (
        [
            D.rename(latitude="y", longitude="x").assign_coords(
                y=lambda d: d.y.assign_attrs(axis="Y", units="degrees"),
                x=lambda d: d.x.assign_attrs(units="degreesE"),
            )
        ],
        {},
    ),
    "a file a day": (
        [stacked(D, "time", DAYS[k : k + 1], k - 1) for k in range(3)],
        {"time": "2020010112"},
    ),
    "valid time from start and step": (
        [stacked(stacked(D, "step", [0, 12], 1, units="hours"), "time", DAYS[::2], 0)],
        {"valid_time": "2020-01-01T12:00Z"},
    ),
    "length one": ([D.expand_dims(time=DAYS[:1], member=1, level=[500])], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_published_forms(tmp_path, form):
    parts, select = FORMS[form]
    check(sw.Model.from_file(write(tmp_path, parts), 3, select, fused=False))


@pytest.mark.parametrize(
    "format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_formats_whole_and_truncated(tmp_path, format):
    (path,) = write(
        tmp_path,
        [D.expand_dims(time=[0.0])],
        format=format,
        engine="netcdf4",
        unlimited_dims=["time"],
    )
    check(sw.Model.from_file(path, 2, fused=False))
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match="truncated"):
        sw.Model.from_file(path, 2)


@pytest.mark.parametrize("form", ["named", "z without a level", "its own option"])
def test_orography(tmp_path, form):
    ground = D.z.copy(
        data=G * truth(np.radians(D.longitude.values), np.radians(D.latitude.values)[:, None])[3]
    )
    aloft = D.expand_dims(level=[500]) if form == "z without a level" else D
    other = (
        converted(ground.to_dataset(name="orog"), "orog", 1 / G, "m")
        if form == "named"
        else ground.to_dataset()
    )
    paths = write(tmp_path, [aloft, other])
    files, option = (paths[0], paths[1]) if form == "its own option" else (paths, None)
    check(sw.Model.from_file(files, 3, orography=option, fused=False), with_ground=True)


@pytest.mark.parametrize(
    ("parts", "select", "message"),
    [
        ([D.drop_vars("v")], {}, "no northward wind.*among u in"),
        ([stacked(D, "level", [200, 500], 0)], {}, "--select level=VALUE, from 200, 500"),
        ([stacked(D, "level", [200, 500], 0)], {"level": 501}, "one of 200, 500"),
        ([stacked(D, "time", DAYS, 0)], {"time": "2020-01-01"}, "matches 2.*2020-01-02T00"),
        ([D.assign_coords(level=850)], {"level": 500}, "one of 850"),
        ([D], {"levle": 500}, "no dimension 'levle'"),
        ([converted(D, "z", 1, "furlongs")], {}, "unknown units 'furlongs'"),
        ([D.drop_attrs()], {}, "no units"),
        ([D.where(D.latitude > 40)], {}, "2970 missing values"),
        ([stacked(D, "plev", [5e4, 500], 0, units="Pa")], {"plev": 500}, "500 hPa, or 5 hPa"),
        ([stacked(D, "plev", [85e3, 500], 0, units="Pa")], {"level": 500}, "500 hPa, or 5 hPa"),
        ([stacked(D, "lev", [300, 500], 0, units="K")], {"level": "500hPa"}, "300 k, 500 k"),
        ([D[["z"]].assign_coords(level=500), D[["u", "v"]].assign_coords(height=10)], {}, "level"),
        ([D.rename(z="Z500", u="U250", v="V250")], {}, "500 hPa but.*250 hPa"),
        ([D.rename(z="z500", u="u10", v="v10")], {}, "no eastward wind on a pressure level"),
        ([D.assign_coords(plev=5e4, plev1=25e3)], {}, "level of u.*could be plev"),
        (
            [D[["z"]].assign_coords(time=DAYS[0]), D[["u", "v"]].assign_coords(time1=DAYS[1])],
            {},
            "at time",
        ),
        (
            [D.assign_coords(latitude=D.latitude.assign_attrs(standard_name="grid_latitude"))],
            {},
            "no latitude",
        ),
        ([D.sel(latitude=slice(80, -90))], {}, "regional"),
        ([D.sel(longitude=slice(0, 340))], {}, "regional"),
        ([D, D[["z"]]], {}, "could be z in part0.nc or z in part1.nc"),
        (
            [D[["u", "v"]].assign_coords(level=500), D[["z"]].assign_coords(level=200)],
            {},
            "level 200 hPa but",
        ),
    ],
)
def test_bad_files(tmp_path, parts, select, message):
    with pytest.raises(ValueError, match=message):
        sw.Model.from_file(write(tmp_path, parts), 1, select)


def as_grib(data, path):
    eccodes = pytest.importorskip("eccodes")
    with open(path, "wb") as file:
        for name, kind, level in [
            ("t", "surface", 0),
            *((n, "isobaricInhPa", p) for n in "uvz" for p in (500, 850)),
        ]:
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
            keys = {"Ni": 90, "Nj": 46, "shortName": name, "typeOfLevel": kind, "level": level}
            keys |= {"dataDate": 20200101, "dataTime": 0, "step": 12, "bitsPerValue": 24}
            for end, lat, lon in ("First", 90, 0), ("Last", -90, 356):
                keys[f"latitudeOf{end}GridPointInDegrees"] = lat
                keys[f"longitudeOf{end}GridPointInDegrees"] = lon
            keys |= {f"{axis}DirectionIncrementInDegrees": 4 for axis in "ij"}
            for key, value in keys.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(
                message, data.get(name, data.u).values.ravel() * (level == 500)
            )
            eccodes.codes_write(message, file)
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "not data")
        for member in members:
            archive.write(member, member.relative_to(path.parent))
    return path


def as_zarr(data, folder):
    pytest.importorskip("zarr")
    data.to_zarr(folder / "store.zarr", consolidated=False)
    return folder / "store.zarr"


CONTAINERS = {
    "dataset": lambda d, f: d,
    "arrays": lambda d, f: [d.u, d.v, d.z],
    "mfdataset": lambda d, f: xr.open_mfdataset(
        write(f, [d[[n]] for n in "uvz"]), compat="override"
    ),
    "pattern": lambda d, f: write(f, [d[[n]] for n in "uvz"]) and f / "part?.nc",
    "zip": lambda d, f: zipped(f / "download.nc", write(f, [d[["z"]], d[["u", "v"]]])),
    "zarr": as_zarr,
    "zipped zarr": lambda d, f: zipped(
        f / "a.zip", [p for p in as_zarr(d, f).rglob("*") if p.is_file()]
    ),
    "grib": lambda d, f: as_grib(D, f / "a.grib"),
    "zipped grib": lambda d, f: zipped(f / "a.zip", [as_grib(D, f / "a.grib")]),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(tmp_path, container):
    data = stacked(D, "level", [850, 500], 1).assign_coords(time=DAYS[1])
    source, kept = CONTAINERS[container](data, tmp_path), data.copy(deep=True)
    before = sorted(tmp_path.rglob("*"))
    model = sw.Model.from_file(source, 3, {"level": 500}, fused=False)
    check(model)
    assert (model.date.text, model.source_level) == ("2020-01-01T12:00:00", "500 hPa")
    assert sorted(tmp_path.rglob("*")) == before
    xr.testing.assert_identical(data, kept)


@pytest.mark.parametrize("container", ["zip", "grib"])
def test_a_download_cut_short(tmp_path, container):
    path = CONTAINERS[container](D, tmp_path)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="truncated"):
        sw.Model.from_file(path, 2, {"level": 500})


def test_size_limits(tmp_path):
    array = pytest.importorskip("dask.array")
    axes = {"lat": np.linspace(-90, 90, 20_000), "lon": np.linspace(0, 360, 40_000)}
    vast = ("lat", "lon"), array.zeros((20_000, 40_000)), {"units": "m/s"}
    data = xr.Dataset(dict.fromkeys("uvz", vast), axes)
    data.to_zarr(tmp_path / "a.zarr", compute=False, consolidated=False)
    data.to_netcdf(tmp_path / "a.nc", compute=False, encoding={n: {"zlib": True} for n in "uvz"})
    with (
        zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("a.nc", "w") as member,
    ):
        for _ in range(21):
            member.write(bytes(10**7))
    for source in data, *tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"too large.*limit"):
            sw.Model.from_file(source, 1)


@pytest.mark.parametrize("mark", [np.nan, 1e15, -9999])
def test_gaps_are_filled_with_a_warning(mark):
    gap = ((abs(D.latitude - 34) < 5) & (D.longitude < 9)) | (D.latitude < -87)
    with pytest.warns(AccuracyWarning, match="99 missing values"):
        model = sw.Model.from_file(D.assign(z=D.z.where(~gap, mark)), 3, fused=False)
    miss = np.abs(model.fields(model.y0).h - truth(model.grid.lon, model.grid.lat)[2])
    assert np.median(miss) < 0.01
    assert miss.max() < 3


def test_a_ground_that_pierces_the_level_is_left_out():
    with pytest.warns(AccuracyWarning, match="orog.*rises through"):
        check(sw.Model.from_file(D.assign(orog=2 * HEIGHTS.z), 3, fused=False))


def test_a_steady_analysis_stays_for_five_days():
    model = sw.Model.from_file(weather.analysis(waves=0), 4)
    start = model.fields(model.y0).h
    fall = (15 * weather.RADIUS * weather.ROTATION + 15**2 / 2) / G
    assert np.average(start, weights=model.grid.area) == pytest.approx(5850 - fall / 3, abs=0.1)
    assert abs(model.fields(sw.simulate(model, days=5).y).h - start).max() < 0.005 * fall


def relief(heights):
    lat = np.arange(-89.75, 90, 0.5)
    lon = np.arange(0.25, 360, 0.5)
    values = heights(*np.radians(np.meshgrid(lon, lat)))
    return xr.Dataset({"ROSE": (("lat", "lon"), values, {"units": "m"})}, {"lat": lat, "lon": lon})


def test_orography_of_any_name_is_averaged_over_the_cells_and_scaled():
    """Ridges far narrower than a cell leave their mean, where samples would give 0 to 2000 m."""
    ridges = relief(lambda lon, lat: 1000 + 1000 * np.cos(90 * lat))
    model = sw.Model.from_file(D, 2, orography=ridges)
    assert np.abs(model.orography - 1000).max() < 150
    half = sw.Model.from_file(D, 2, orography=ridges, orography_scale=0.5)
    assert np.allclose(half.orography, model.orography / 2)
    assert np.allclose(*(m.fields(m.y0).surface_height for m in (model, half)))
    assert "scaled by 0.5" in half.source


def test_a_narrow_peak_keeps_its_volume():
    peak = relief(lambda lon, lat: 8000 * np.exp(-((lon - 1) ** 2 + lat**2) / 0.03**2))
    model = sw.Model.from_file(D, 3, orography=peak)
    volume = 8000 * np.pi * (0.03 * model.radius) ** 2
    assert model.grid.area @ model.orography == pytest.approx(volume, rel=0.01)


def test_orography_that_cannot_be_used():
    wall = relief(lambda lon, lat: 0 * lon + 9000)
    with pytest.raises(ValueError, match=r"through this level.*scale below 0\.[56]"):
        sw.Model.from_file(D, 1, orography=wall)
    with pytest.raises(ValueError, match="found no orography"):
        sw.Model.from_file(D, 1, orography=wall.assign(error=wall.ROSE))
    with pytest.raises(ValueError, match="no orography to scale"):
        sw.Model.from_file(D, 1, orography_scale=0.5)
