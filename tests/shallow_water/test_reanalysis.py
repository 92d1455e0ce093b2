"""Each way of publishing one analytic state gives that state."""

import numpy as np
import pytest
import xarray as xr

from tests.equipment.truth import shared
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
    assert np.abs(model.orography - ground * with_ground).max() < 1


D = dataset()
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
        ([D.where(D.latitude < 85)], {}, "180 missing values"),
        ([D.sel(latitude=slice(80, -90))], {}, "regional"),
        ([D.sel(longitude=slice(0, 340))], {}, "regional"),
        ([D, D[["z"]]], {}, "could be z in part0.nc or z in part1.nc"),
        (
            [D[["u", "v"]].assign_coords(level=500), D[["z"]].assign_coords(level=200)],
            {},
            "level 200 but",
        ),
    ],
)
def test_bad_files(tmp_path, parts, select, message):
    with pytest.raises(ValueError, match=message):
        sw.Model.from_file(write(tmp_path, parts), 1, select)


def test_five_days_from_era_interim():
    model = sw.Model.from_file(shared("data/eraint_uvz.nc"), select={"level": 500, "month": 1})
    assert np.average(model.fields(model.y0).h, weights=model.grid.area) == pytest.approx(
        5638.8, abs=0.1
    )
    h = model.fields(sw.simulate(model, days=5).y).h
    assert [h.min(), h.max()] == pytest.approx([5007, 5902], abs=3)
