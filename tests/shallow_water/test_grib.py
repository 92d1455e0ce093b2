"""Each way of storing one analytic state as GRIB gives that state."""

import itertools

import numpy as np
import pytest
import xarray as xr

from tests.shallow_water.test_reanalysis import G, check, truth
from xpexp import AccuracyWarning
from xpexp import shallow_water as sw

eccodes = pytest.importorskip("eccodes")

GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))[::-1]


def state(lon, lat):
    u, v, height, _ = truth(np.radians(lon), np.radians(lat))
    return {"u": u, "v": v, "z": G * height}


def message(sample, keys, values):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in ({"level": 500, "bitsPerValue": 24} | keys).items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    eccodes.codes_set_values(handle, values)
    encoded = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return encoded


def regular(
    edition=2,
    gaussian=False,
    northward=False,
    westward=False,
    by_columns=False,
    alternates=False,
    first=0.0,
    change=lambda values: values,
    names="uvz",
    **more,
):
    """Messages whose values are ordered by hand, as flag table 3.4 of GRIB 2 says."""
    lat = GAUSSIAN if gaussian else np.linspace(90, -90, 46)
    lat = lat[::-1] if northward else lat
    lon = (first + np.arange(90) * (-4.0 if westward else 4.0)) % 360
    keys = {
        "Ni": len(lon),
        "Nj": len(lat),
        "iScansNegatively": int(westward),
        "jScansPositively": int(northward),
        "jPointsAreConsecutive": int(by_columns),
        "latitudeOfFirstGridPointInDegrees": lat[0],
        "latitudeOfLastGridPointInDegrees": lat[-1],
        "longitudeOfFirstGridPointInDegrees": lon[0],
        "longitudeOfLastGridPointInDegrees": lon[-1],
        "iDirectionIncrementInDegrees": 4,
    }
    keys |= {"N": 32} if gaussian else {"jDirectionIncrementInDegrees": 4}
    if alternates:
        keys["alternativeRowScanning"] = 1
    sample = f"regular_{'gg' if gaussian else 'll'}_pl_grib{edition}"
    messages = []
    for name, table in zip(names, state(lon, lat[:, None]).values(), strict=True):
        lines = list(change(table).T if by_columns else change(table))
        if alternates:
            lines[1::2] = [line[::-1] for line in lines[1::2]]
        messages.append(message(sample, keys | {"shortName": name} | more, np.concatenate(lines)))
    return messages


def reduced(edition=2, lengths=None, **keys):
    sample = f"reduced_gg_pl_32_grib{edition}"
    if lengths is None:
        lengths = eccodes.codes_get_array(eccodes.codes_grib_new_from_samples(sample), "pl")
    last = 360 - 360 / max(lengths)
    keys = {"pl": lengths, "longitudeOfLastGridPointInDegrees": last} | keys
    lon = np.concatenate([np.arange(n) * 360 / n for n in lengths])
    fields = state(lon, np.repeat(GAUSSIAN, lengths))
    return [message(sample, keys | {"shortName": name}, x) for name, x in fields.items()]


@pytest.fixture
def start(tmp_path):
    def from_messages(messages, **select):
        (tmp_path / "a.grib").write_bytes(b"".join(messages))
        return sw.Model.from_file(tmp_path / "a.grib", 2, select)

    return from_messages


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("edition", [1, 2])
def test_every_order_of_scanning(start, edition, gaussian):
    firsts = itertools.cycle([0.0, 180.0, 356.0])
    for flags in itertools.product([False, True], repeat=4 if edition == 2 else 3):
        check(start(regular(edition, gaussian, *flags, first=next(firsts))))


OCTAHEDRAL = [20 + 4 * k for k in (*range(32), *range(31, -1, -1))]


@pytest.mark.parametrize(("edition", "lengths"), [(1, None), (2, None), (2, OCTAHEDRAL)])
def test_reduced_gaussian_grids(start, edition, lengths):
    model = start(reduced(edition, lengths))
    u, v, height, _ = truth(model.grid.lon, model.grid.lat)
    fields = model.fields(model.y0)
    # A cubic through 20 points a turn misses a wave of 15 m/s by (3/128) (2π/20)⁴ 15 = 3.4e-3.
    assert np.abs([fields.u - u, fields.v - v]).max() < 4e-3
    assert np.abs(fields.h - height).max() < 2e-2


def test_grids_that_are_refused_matter_only_if_they_are_wanted(start):
    def as_named(sample, name):
        handle = eccodes.codes_grib_new_from_samples(sample)
        eccodes.codes_set(handle, "shortName", name)
        return eccodes.codes_get_message(handle)

    check(start([as_named("sh_pl_grib2", "t"), *regular()]))
    for sample, kind in ("sh_pl_grib2", "sh"), ("rotated_ll_pl_grib2", "rotated_ll"):
        with pytest.raises(ValueError, match=f"type {kind}; regrid"):
            start([as_named(sample, name) for name in "uvz"])
    with pytest.raises(ValueError, match="order of scanning"):
        start(reduced(iScansNegatively=1))
    half = {"pl": [8] * 64, "longitudeOfLastGridPointInDegrees": 180}
    sample = "reduced_gg_pl_32_grib2"
    with pytest.raises(ValueError, match="regional"):
        start([message(sample, half | {"shortName": n}, np.ones(5 * 64)) for n in "uvz"])


def test_a_vast_field_is_refused_before_its_coordinates_are_made(start, monkeypatch):
    monkeypatch.setattr("xpexp.shallow_water.input.grib.MOST_VALUES", 1000)
    with pytest.raises(ValueError, match=r"too large.*limit"):
        start(regular())


def test_the_file_is_read_once_and_only_three_fields_are_decoded(start, monkeypatch):
    (ones, *_) = regular()
    handle = eccodes.codes_new_from_message(ones)
    others = []
    for parameter, level in itertools.product((130, 133, 135, 138, 157), (300, 500, 850)):
        eccodes.codes_set(handle, "paramId", parameter)
        eccodes.codes_set(handle, "level", level)
        others.append(eccodes.codes_get_message(handle))
    messages = [*others, *regular(), *regular(level=850, change=np.negative)]
    calls = []
    for name in "codes_grib_new_from_file", "codes_get_values":
        real = getattr(eccodes, name)
        monkeypatch.setattr(eccodes, name, lambda x, f=real, n=name: calls.append(n) or f(x))
    check(start(messages, level=500))
    assert calls.count("codes_get_values") == 3
    assert len(calls) == len(messages) + 1 + 2 * 3


def test_both_components_of_the_wind_in_one_message(start, tmp_path):
    u, v, z = regular()
    both = eccodes.codes_grib_multi_new()
    for part in u, v:
        eccodes.codes_grib_multi_append(eccodes.codes_new_from_message(part), 4, both)
    with open(tmp_path / "both", "wb") as file:
        eccodes.codes_grib_multi_write(both, file)
    eccodes.codes_grib_multi_support_off()
    wind = (tmp_path / "both").read_bytes()
    assert wind.count(b"GRIB") == 1
    check(start([z, wind]))
    check(start([b"a bulletin's heading\r\n", wind, z]))


def test_members_starts_and_steps(start):
    messages = []
    for number, hour, step in itertools.product((0, 7), (0, 1200), (0, 6)):
        factor = 1 if (number, hour, step) == (7, 1200, 6) else 2
        keys = {"number": number, "dataDate": 20200101, "dataTime": hour, "step": step}
        messages += regular(1, change=lambda x, factor=factor: factor * x, **keys)
    for select in {"time": "2020-01-01T12", "step": "6h"}, {"valid_time": "2020-01-01T18"}:
        model = start(messages, number=7, **select)
        check(model)
        assert model.date.text == "2020-01-01T18:00:00"


def test_a_field_given_twice(start):
    check(start(regular() + regular()))
    with pytest.raises(ValueError, match="different fields of u"):
        start(regular() + regular(change=np.negative))
    check(start(regular(1, expver="0005", change=np.negative) + regular(1, expver="0001")))


def test_only_a_height_at_the_surface_is_the_ground(start):
    low = {"change": lambda x: x / 20, "level": 0}
    assert start([*regular(), regular(typeOfLevel="surface", **low)[2]]).orography.min() > 250
    check(start([*regular(), regular(typeOfLevel="isothermZero", **low)[2]]))


def test_gaps_in_a_bitmap_are_filled(start):
    def holed(table):
        table[20, 30] = 9999
        return table

    with pytest.warns(AccuracyWarning, match="has 1 missing values"):
        model = start(regular(change=holed, bitmapPresent=1))
    assert np.abs(model.fields(model.y0).h - truth(model.grid.lon, model.grid.lat)[2]).max() < 1


def test_cfgrib_reads_the_same(start, tmp_path):
    pytest.importorskip("cfgrib")
    ours = start(regular(step=12))
    data = xr.load_dataset(tmp_path / "a.grib", engine="cfgrib", indexpath="")
    theirs = sw.Model.from_file(data, 2)
    assert np.allclose(ours.y0, theirs.y0, rtol=0, atol=1e-3)
    assert (ours.date.text, ours.source_level) == (theirs.date.text, theirs.source_level)
