import json
import sys

import matplotlib.image
import numpy as np
import pytest
from PIL import Image

from tests.shallow_water.test_reanalysis import DAYS, D, stacked
from xpexp import shallow_water as sw
from xpexp.cli import main
from xpexp.cli.arguments import duration
from xpexp.shallow_water.analysis.plots import Raster
from xpexp.testing import CHECKS


@pytest.fixture
def xpexp(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_durations():
    assert [duration(text) for text in ("7200", "30min", "2h", "1.5D", "1e3 s")] == [
        7200,
        1800,
        7200,
        129600,
        1000,
    ]


def test_json_is_all_that_is_printed(xpexp):
    status, out, err = xpexp(
        "run lauter --level 3 --dt 3h --method exprb53 --backend auto --json --progress"
    )
    summary = json.loads(out)
    assert (status, summary["steps"], summary["dt"]) == (0, 8, 10800)
    assert summary["error"]["linf"] == pytest.approx(2.7e-3, rel=0.1)
    assert abs(summary["conservation"]["mass"]) < 1e-12
    assert "100%" in err


def test_the_summary_and_the_picture(xpexp):
    status, out, err = xpexp("run williamson2 --level 2 --rtol 1e-5 --plot map.png")
    assert (status, err) == (0, "")
    assert all(word in out for word in ("rtol 1e-05", "time", "products", "mass", "linf"))
    red, _, blue = np.moveaxis(matplotlib.image.imread("map.png")[..., :3], -1, 0)
    assert red[80, 400] > blue[80, 400]  # the vorticity is positive in the north
    assert red[440, 400] < blue[440, 400]


def test_a_forecast_resumed_and_drawn(xpexp):
    stacked(D, "level", [200, 500], 1).to_netcdf("in.nc")
    assert (
        xpexp("run --initial in.nc --select level=500 --level 2 --output out.nc --every 12h")[0]
        == 0
    )
    summary = json.loads(xpexp("run --resume out.nc --days 1.5 --json")[1])
    assert (summary["days"], summary["steps"]) == (1.5, 6)
    assert "z in in.nc" in summary["initial_state"]
    assert xpexp("plot out.nc --field speed --time 12h")[:2] == (0, "out-speed.png\n")
    assert xpexp("plot out.nc --conservation --output curves.svg")[0] == 0
    assert xpexp("plot out.nc --field h --animate")[0] == 0
    with Image.open("out-h.gif") as animation:
        assert animation.n_frames == 4
    assert "nearest are 0, 0.5, 1, 1.5" in xpexp("plot out.nc --day 0.7")[2]
    assert "surface_height" in xpexp("plot out.nc --field rain")[2]


def test_from_a_dated_analysis_to_a_score(xpexp):
    D.expand_dims(time=DAYS).to_netcdf("in.nc")
    start = "run --initial i?.nc --select time=2020-01-01T00 --level 2 --order 6 --dissipation 0.3"
    summary = json.loads(
        xpexp(f"{start} --balance --days 12h --every 12h --output out.nc --json")[1]
    )
    assert (summary["order"], summary["dissipation"], summary["days"]) == (6, 0.3, 0.5)
    assert (
        "2020-01-01T00:00:00 to 2020-01-02T00:00:00"
        in xpexp("run --resume out.nc --until 2020-01-02")[1]
    )
    assert xpexp("export out.nc --grid 10")[:2] == (0, "out-latlon.nc\n")
    assert xpexp("plot out.nc --field potential_vorticity --time 2020-01-01T12")[0] == 0
    scores = json.loads(xpexp("verify out.nc in.nc --json --plot score.png")[1])
    assert [lead["persistence_rmse"] for lead in scores["leads"]] == [0, 0, 0]
    assert "persistence" in xpexp("verify out.nc in.nc")[1]


def test_a_bare_small_interval_is_warned_of(xpexp):
    line = "run lauter --level 0 --days 12s --output out.nc --overwrite --every 6"
    assert "warning: --every 6 means 6 seconds" in xpexp(line)[2]
    assert xpexp(line + "s")[2] == ""


def test_a_map_has_no_seam():
    grid = sw.Grid(5)
    image = Raster(grid.lon, grid.lat)(grid.xyz[1])
    lat, lon = ((np.arange(n) + 0.5) / n - 0.5 for n in image.shape)
    assert np.abs(image - np.outer(np.cos(np.pi * lat), np.sin(2 * np.pi * lon))).max() < 5e-3


def test_backends(xpexp):
    status, out, _ = xpexp("backends")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()] == ["numpy", "cupy", "jax", "torch"]
    assert json.loads(xpexp("backends --json")[1])["numpy"]["available"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run", "give one of a case"),
        ("run jet", "rossby_haurwitz"),
        ("run lauter --method euler", "exprb42"),
        ("run lauter --backend tpu", "numpy, cupy"),
        ("run lauter --dt 0", "positive"),
        ("run lauter --dt soon", "30min"),
        ("run lauter --days nan", "finite"),
        ("run lauter --dt 1h --rtol 1e-3", "not both"),
        ("run lauter --level 11", "at most 10"),
        ("run lauter --level 3 --method rk4 --dt 1d --days 30", "smaller step"),
        ("run lauter --output absent/out.nc", "cannot write"),
        ("run lauter --plot absent/map.png", "cannot write"),
        ("run lauter --plot map.doc", ".png"),
        ("run lauter --every 1h", "needs --output"),
        ("run --resume a.nc --dt 1h", "drop --dt"),
        ("run --initial a.nc --output a.nc --overwrite", "write to another"),
        ("run --initial absent.nc", "No such file"),
    ],
)
def test_bad_input(xpexp, line, message):
    status, out, err = xpexp(line)
    assert status in (1, 2)
    assert out == ""
    assert message in err


def test_a_missing_extra_is_named_before_the_run(xpexp, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in xpexp("run galewsky --level 9 --plot jet.png")[2]


def test_check_names_what_passes_and_what_fails(capsys, monkeypatch):
    for name in [name for name in CHECKS if not name.startswith("expmv")]:
        monkeypatch.delitem(CHECKS, name)
    assert main(["check", "numpy"]) == 0
    assert "numpy: all 6 checks pass" in capsys.readouterr().out
    monkeypatch.setitem(CHECKS, "division", lambda backend: 1 / 0)
    assert main(["check", "numpy"]) == 1
    assert "division: ZeroDivisionError" in capsys.readouterr().out


def test_bench_compares_the_devices(device, capsys, monkeypatch):
    monkeypatch.setattr("xpexp.testing.timing._MOST_RUNS", 1)
    assert main(["bench", "--level", "1"]) == 0
    printed = capsys.readouterr().out
    assert (printed.count("GB/s"), printed.count("differing by")) == (4, 6)
    monkeypatch.setattr(
        "xpexp.testing.timing.expmv", lambda A, v, t: v * (1 + (A.backend is device))
    )
    assert main(["bench", "--level", "1", "--json"]) == 1
    printed = capsys.readouterr()
    assert "cupy disagrees" in printed.err
    jobs = json.loads(printed.out)["cupy"]["jobs"]
    assert [name for name, job in jobs.items() if not job["agrees"]] == ["φ action"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"damping": "surface", "radius": 6.37122e6}),
        ("--reference", {"damping": "depth"}),
        ("--reference --order 6", {"damping": "surface"}),
        ("--reference --damping surface", {"damping": "surface"}),
        ("--radius 3e6 --rotation 0 --gravity 4", {"radius": 3e6, "rotation": 0, "gravity": 4}),
    ],
)
def test_the_damping_and_the_planet_reach_the_file(xpexp, flags, expected):
    assert xpexp(f"run mountain --level 2 --days 0.1 --output run.nc {flags}")[0] == 0
    summary = json.loads(xpexp("run --resume run.nc --days 0.2 --json")[1])
    assert summary.items() >= expected.items()
    assert "drop --gravity" in xpexp("run --resume run.nc --gravity 1")[2]


def test_layers_and_views(xpexp):
    assert xpexp("run mountain --level 2 --output run.nc --every 12h")[0] == 0
    layers = "--contours surface_height --arrows --view south"
    assert xpexp(f"plot run.nc {layers} --animate --output run.gif")[0] == 0
    assert Image.open("run.gif").n_frames == 3
    assert "only to a map" in xpexp("plot run.nc --conservation --arrows")[2]
    assert "--orography-scale needs --initial" in xpexp("run mountain --orography-scale 0.5")[2]
