"""Files that commit 4625d97 wrote open and resume.

`data/version1/` holds its runs of the mountain at level 1 to day 0.4, and in `ends.npz` the states
to which it resumed them at day 1. Never regenerate them.
"""

import hashlib
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from tests.equipment.processes import run
from tests.equipment.truth import ROOT
from tests.shallow_water.test_forecasts import DATED
from xpexp import shallow_water as sw
from xpexp.shallow_water.mesh.lattice import Lattice

DATA = ROOT / "tests" / "data" / "version1"


def checkpoints(path):
    slots = xr.load_dataset(path).restart_info.values
    return [json.loads(slot.tobytes().rstrip(b"\0"))["integrator"] for slot in slots]


@pytest.mark.filterwarnings("ignore:.*chebyshev")
@pytest.mark.parametrize("kind", ["fixed", "multistep", "adaptive", "krylov", "phipm"])
def test_each_kind_of_run_resumes_as_it_did(kind, tmp_path):
    path = shutil.copy(DATA / f"{kind}.nc", tmp_path)
    keys = checkpoints(path)[0]
    found, expected = sw.resume(path, 1).y, np.load(DATA / "ends.npz")[kind]
    assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()
    for written in checkpoints(path):
        assert written.keys() == keys.keys()
        assert written["control"].keys() == keys["control"].keys()


def test_a_version_2_file_resumes(tmp_path):
    """The fixture is half a day at order 6 from `DATED`, with exprb42. Never regenerate it."""
    path = shutil.copy(DATA.with_name("version2.nc"), tmp_path)
    run = sw.resume(path, until="2020-01-02")
    fresh = sw.simulate(sw.Model.from_file(DATED, 2, order=6), 1, "exprb42")
    assert run.model.error_norms(run.y, fresh.y).linf < 1e-6
    assert run.to_xarray().divergence.shape == (3, 162)


def test_a_version_2_file_resumes_with_its_own_damping(tmp_path):
    """Commit 290e455 ran the mountain at level 1 and a tenth of the radius to day 0.04.

    It resumed that to the state in the array's file, at day 0.1. Never regenerate them.
    """
    path = shutil.copy(DATA.with_name("version2-small.nc"), tmp_path)
    expected = np.load(DATA.with_name("version2-small.npy"))
    assert np.abs(sw.resume(path, 0.1).y - expected).max() < 1e-9 * np.abs(expected).max()
    assert sw.plot_file(path, contours="h", arrows=True).axes


def test_a_version_3_file_resumes(tmp_path):
    """The fixture is half a day of this run. Never regenerate it."""
    model = sw.Model.from_case("mountain", 1, radius=1e6, rotation=0.0)
    model = model.replace(y0=1.1 * model.y0, forcing=lambda t, y: 1e-11 * t * np.ones_like(y))
    path = shutil.copy(DATA.with_name("version3.nc"), tmp_path)
    run = sw.resume(path, 1, forcing=model.forcing)
    assert (
        model.error_norms(run.y, sw.simulate(model, 1, dt=1800, precision="double").y).linf < 1e-9
    )


@pytest.mark.parametrize(
    ("level", "digest"), [(3, "142654c97247d4ba"), (7, "ea26df13799b7f9c"), (8, "9c6bc1e78dd2c190")]
)
def test_the_nodes_keep_their_numbers(level, digest):
    lattice = Lattice(level)
    neighbours = lattice.neighbours(np.arange(lattice.size)).astype("<i8")
    assert hashlib.sha256(neighbours.tobytes()).hexdigest()[:16] == digest


@pytest.mark.slow
def test_a_level_7_file_resumes(tmp_path):
    """Such a file is too large to keep, so the released code writes it."""
    archive = subprocess.run(["git", "archive", "4625d97"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("the release is not in this checkout's history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    script = (
        # An editable installation's finder would go before the path.
        "import sys\n"
        "sys.meta_path[:] = [f for f in sys.meta_path if 'ScikitBuild' not in type(f).__name__]\n"
        "import os, numpy, xpexp.shallow_water as sw\n"
        "assert sw.__file__.startswith(os.getcwd())\n"
        "model = sw.Model.from_case('mountain', 7)\n"
        "sw.simulate(model, 1 / 24, precision='double', output='run.nc')\n"
        "numpy.save('end.npy', sw.simulate(model, 1 / 12, precision='double').y)"
    )
    paths = {"PYTHONPATH": f"{tmp_path}:{tmp_path / 'backends'}"}
    written = run(sys.executable, "-c", script, cwd=tmp_path, env=paths)
    assert written.returncode == 0, written.stderr
    found, expected = sw.resume(tmp_path / "run.nc", 1 / 12).y, np.load(tmp_path / "end.npy")
    assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()
